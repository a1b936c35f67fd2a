"""The predictive densities of folds, from one fit to all the data.

With y ~ N(m, K), P = K⁻¹ and g = P(y - m), a fold F given the rest has the residual P_FF⁻¹ g_F and
the covariance P_FF⁻¹. In units of the noise, g is the residual from the fit to all the data, and
P = I - H, where H is the hat matrix. Given all the data, the fold's fitted values have the
covariance H_FF. So, in those units,

    log p(y_F | y_-F)           = -[g_F' (I - H_FF)⁻¹ g_F - log|I - H_FF|] / 2 + c
    log p(y_F | y)              = -[g_F' (I + H_FF)⁻¹ g_F + log|I + H_FF|] / 2 + c
    E log p(y_F | coefficients) = -[g_F' g_F + tr H_FF] / 2 + c

where c = -Σ log(σ_i √2π), over the fold's rows. Both classes here are `protocol.Predictives`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import LOG_2PI, Array, Indices
from unbiased_loo._engines.gaussian.solvers.batched import Cholesky, cholesky


class RowPredictives(NamedTuple):
    """The predictives of single rows. The arrays broadcast to (..., rows)."""

    residual: Array  # g
    complement: Array  # of the leverage: 1 - h
    sigma: Array  # the sd of the noise

    def log_loo(self) -> Array:
        """log p(y_i | y_-i)."""
        deviance = self._squares_over(self.complement)
        deviance -= np.log(self.complement)
        return self._log_density(deviance)

    def log_predictive(self) -> Array:
        """log p(y_i | y)."""
        variance = 2 - self.complement  # 1 + h
        deviance = self._squares_over(variance)
        deviance += np.log(variance)
        return self._log_density(deviance)

    def mean_log_likelihood(self) -> Array:
        """The posterior mean of log p(y_i | coefficients)."""
        return self._log_density(self.residual**2 + 1 - self.complement)

    def prediction(self) -> tuple[Array, Array]:
        """The residual from the other rows' prediction, and its variance, in the data's units."""
        scale = self.sigma / self.complement
        return self.residual * scale, self.sigma * scale

    # These two work in place, as a large model spends much of its time in them.

    def _squares_over(self, denominator: Array) -> Array:
        squares = np.square(self.residual)
        squares /= denominator
        return squares

    def _log_density(self, deviance: Array) -> Array:
        deviance *= -0.5
        deviance -= 0.5 * LOG_2PI + np.log(self.sigma)
        return deviance


@dataclass(frozen=True)
class EqualFolds:
    """The folds that have one size, stacked as `batched` wants them.

    Attributes
    ----------
    folds : (folds,) array of int
        Their numbers.
    rows : (size, folds) array of int
        Their rows.
    residual : (size, folds, nodes) array
        g_F.
    precision : (size, size, folds, nodes) array
        I - H_FF.
    """

    folds: Indices
    rows: Indices
    residual: Array
    precision: Array

    @cached_property
    def root(self) -> Cholesky:
        """The factor of I - H_FF."""
        return cholesky(self.precision, scale=1.0)

    def loo_deviance(self) -> Array:
        """The bracket of log p(y_F | y_-F), as (folds, nodes)."""
        return self.root.quadratic(self.residual) - self.root.log_determinant

    def predictive_deviance(self) -> Array:
        """The bracket of log p(y_F | y)."""
        covariance = 2 * identities(len(self.rows)) - self.precision  # I + H_FF
        root = cholesky(covariance, scale=1.0)
        return root.quadratic(self.residual) + root.log_determinant

    def mean_deviance(self) -> Array:
        """The bracket of the mean log-likelihood."""
        leverage = len(self.rows) - np.trace(self.precision)
        return np.sum(self.residual**2, axis=0) + leverage


def identities(size: int) -> Array:
    """The identity matrix, in a shape that broadcasts to (size, size, folds, nodes)."""
    return np.eye(size)[..., None, None]


class GroupPredictives(NamedTuple):
    """The joint predictives of folds that may have several rows."""

    stacks: list[EqualFolds]
    normaliser: Array  # (nodes, folds): c, and whatever else the three log densities share
    predict_rows: Callable[[], tuple[Array, Array]]  # only the solver can undo its change of units

    def log_loo(self) -> Array:
        """log p(y_F | y_-F)."""
        return self._log_density(EqualFolds.loo_deviance)

    def log_predictive(self) -> Array:
        """log p(y_F | y)."""
        return self._log_density(EqualFolds.predictive_deviance)

    def mean_log_likelihood(self) -> Array:
        """The posterior mean of log p(y_F | coefficients)."""
        return self._log_density(EqualFolds.mean_deviance)

    def prediction(self) -> tuple[Array, Array]:
        """Each row's residual from the other folds' prediction, and its variance."""
        return self.predict_rows()

    def _log_density(self, deviance: Callable[[EqualFolds], Array]) -> Array:
        terms = self.normaliser.copy()
        for stack in self.stacks:
            terms[:, stack.folds] -= 0.5 * deviance(stack).T
        return terms
