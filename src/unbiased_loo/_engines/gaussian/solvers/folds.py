"""Folds, and their predictive densities.

With y ~ N(m, K), P = K⁻¹ and g = P(y - m), a fold F given the rest has the residual P_FF⁻¹ g_F and
the covariance P_FF⁻¹. In units of the noise, g is the residual from the fit to all the data, and
P = I - H, where H is the hat matrix.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._engines.gaussian.solvers.batched import Cholesky, cholesky


class RowPredictives(NamedTuple):
    """The predictives of single rows, which lie along the last axis."""

    residual: Array  # g
    complement: Array  # of the leverage: 1 - h
    sigma: Array

    def _density(self, variance: Array, sign: int) -> Array:
        terms = np.square(self.residual)
        terms /= variance
        # For a large batch of nodes, single precision is quicker and its rounding averages out.
        single = variance.ndim > 1 and len(variance) > 1 and variance.size > 20_000
        logs = np.log(variance, dtype=np.float32 if single and variance.min() > 1e-30 else float)
        (np.add if sign > 0 else np.subtract)(terms, logs, out=terms)
        terms *= -0.5
        terms -= 0.5 * LOG_2PI + np.log(self.sigma)
        return terms

    def log_loo(self) -> Array:
        """log p(y_i | y_-i)."""
        return self._density(self.complement, -1)

    def log_predictive(self) -> Array:
        """log p(y_i | y)."""
        return self._density(2 - self.complement, 1)

    def mean_log_likelihood(self) -> Array:
        """The posterior mean of log p(y_i | coefficients)."""
        return -0.5 * (LOG_2PI + self.residual**2 + 1 - self.complement) - np.log(self.sigma)

    def prediction(self) -> tuple[Array, Array]:
        """The residual from the other rows' prediction, and its variance."""
        scale = self.sigma / self.complement
        return self.residual * scale, self.sigma * scale


class Block:
    """Folds of one size. The arrays are (row, [row,] fold, node)."""

    def __init__(self, folds: np.ndarray, residual: Array, precision: Array) -> None:
        self.folds, self.residual, self.precision = folds, residual, precision
        self.identity = np.eye(len(residual))[..., None, None]

    @cached_property
    def root(self) -> Cholesky:
        """The factor of I - H_FF."""
        return cholesky(self.precision, 1.0)


class GroupPredictives(NamedTuple):
    """The joint predictives of folds with several rows."""

    blocks: list[Block]
    normaliser: Array  # the part of each log density that all three kinds share
    predict: Callable[[], tuple[Array, Array]]

    def _collect(self, deviance: Callable[[Block], Array]) -> Array:
        terms = self.normaliser.copy()
        for block in self.blocks:
            terms[:, block.folds] -= 0.5 * deviance(block).T
        return terms

    def log_loo(self) -> Array:
        """log p(y_F | y_-F)."""
        return self._collect(lambda b: b.root.quadratic(b.residual) - b.root.log_determinant)

    def log_predictive(self) -> Array:
        """log p(y_F | y)."""

        def deviance(block: Block) -> Array:
            root = cholesky(2 * block.identity - block.precision, 1.0)
            return root.quadratic(block.residual) + root.log_determinant

        return self._collect(deviance)

    def mean_log_likelihood(self) -> Array:
        """The posterior mean of log p(y_F | coefficients)."""
        return self._collect(lambda b: (b.residual**2 + 1).sum(axis=0) - np.trace(b.precision))

    def prediction(self) -> tuple[Array, Array]:
        """Each row's residual from the other folds' prediction, and its variance."""
        return self.predict()
