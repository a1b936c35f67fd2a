"""A model that is Gaussian given its hyperparameters θ: what readers make and solvers take."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.gaussian import Gaussian

MEAN = -1  # in place of a coefficient, for a column that adds to the mean


class Parameters(NamedTuple):
    """All that depends on θ, with a row for each node."""

    log_prior: Array
    factors: Array  # the first is 1
    sds: Array
    covariance: Array | None = None  # (node, vector, m, m): the noise of the first rows, if any

    def take(self, nodes: Any) -> "Parameters":
        """The chosen nodes."""
        return Parameters(*(None if x is None else x[nodes] for x in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class ConditionalGaussian:
    """y = mean + design @ (factors[factor] * u[coefficient]) + sigma * sds[noise] * ε.

    The coefficients u are standard normal or flat, and ε is standard normal. Only the `Parameters`
    depend on θ, so the design is built once, and may be sparse. A coefficient has a column for
    each factor that multiplies it: a correlated intercept has one for each row of a Cholesky
    factor.
    """

    mean: Array
    design: Any
    coefficient: np.ndarray  # of each column
    factor: np.ndarray  # of each column
    flat: np.ndarray  # of each coefficient
    sigma: Array
    noise: np.ndarray  # of each row
    size: int  # of θ
    at: Callable[[Array], Parameters]
    correlated: bool = False  # whether the parameters have a covariance
    smooth: bool = True  # whether they are smooth in θ
    draws: Array | None = None  # (chain, draw, size), if the nodes are to be a fit's

    @classmethod
    def of(cls, model: Gaussian) -> "ConditionalGaussian":
        """The model with no hyperparameters."""
        n, flat = len(model.mean), model.flat
        if model.root.ndim == 2:
            design = model.loadings
        else:
            design = model.design * np.where(flat, 1.0, model.root)

        def at(nodes: Array) -> Parameters:
            ones = np.ones((len(nodes), 1))
            return Parameters(np.zeros(len(nodes)), ones, ones)

        design = sparse.csr_array(design) if sparse.issparse(design) else design
        columns, zeros = np.arange(design.shape[1]), np.zeros(design.shape[1], int)
        return cls(model.mean, design, columns, zeros, flat, model.sigma, np.zeros(n, int), 0, at)

    @cached_property
    def scales_only(self) -> bool:
        """Whether θ does no more than multiply the prior sds and the noise sds."""
        once = np.array_equal(self.coefficient, np.arange(len(self.flat)))
        return once and not self.correlated

    @cached_property
    def constant(self) -> np.ndarray:
        """Which coefficients no hyperparameter multiplies."""
        return ~np.isin(np.arange(len(self.flat)), self.coefficient[self.factor > 0])

    def loadings(self, factors: Array) -> Any:
        """The columns that multiply the coefficients, at one node."""
        if self.scales_only and not sparse.issparse(self.design):
            return self.design * factors[self.factor]
        own = np.flatnonzero(self.coefficient != MEAN)
        entries = factors[self.factor[own]], (own, self.coefficient[own])
        return self.design @ sparse.csr_array(entries, (len(self.factor), len(self.flat)))

    def means(self, factors: Array) -> Array:
        """The prior mean of y, for each node."""
        own = self.coefficient == MEAN
        if not own.any():
            return np.broadcast_to(self.mean, (len(factors), len(self.mean)))
        return self.mean + (self.design @ (factors[:, self.factor] * own).T).T

    def given(self, at: Parameters, dense: bool) -> Gaussian:
        """The model at the one node of ``at``."""
        design, sigma = self.loadings(at.factors[0]), self.sigma * at.sds[0, self.noise]
        if at.covariance is not None:
            # Correlated noise is independent noise, as large as it can be, plus further columns.
            values, vectors = np.linalg.eigh(at.covariance[0])
            least = np.maximum(0.999 * values[:, :1], 1e-14 * values[:, -1:])
            roots = vectors * np.sqrt(np.maximum(values - least, 0))[:, None]
            extra = sparse.block_diag([sparse.coo_array(root) for root in roots])
            sigma[: values.size] = np.sqrt(np.broadcast_to(least, values.shape)).ravel()
            extra.resize(len(sigma), values.size)
            design = sparse.hstack([sparse.coo_array(design), extra])
        if not design.shape[1]:  # a column of zeros changes nothing
            design = np.zeros((len(sigma), 1))
        elif sparse.issparse(design):
            dense = dense or 4 * design.nnz > np.prod(design.shape)
            design = design.toarray() if dense else sparse.csr_array(design)
        root = np.ones(design.shape[1])
        root[np.flatnonzero(self.flat)] = np.inf
        return Gaussian(self.means(at.factors)[0].copy(), design, root, sigma)


def with_noise_prior(y: Array, base: Gaussian, prior: Any) -> ConditionalGaussian:
    """The model with sigma multiplied by a draw from a frozen SciPy distribution."""
    low, high = prior.support()
    low = max(low, 0.0)  # a bound of zero can round to just below it
    typical = prior.median() - low
    if width := np.ptp(y - base.mean):  # the median of a vague prior can be absurd
        typical = np.clip(np.nan_to_num(typical), 1e-3 * width, 1e3 * width)

    def at(nodes: Array) -> Parameters:
        t = nodes[:, 0]
        if np.isinf(high):
            sigma, log_slope = low + typical * np.exp(t), t
        else:
            sigma = low + (high - low) * special.expit(t)
            log_slope = special.log_expit(t) + special.log_expit(-t)
        # Rounding can put a far node on the boundary, where the density may be infinite.
        sigma = np.clip(sigma, np.nextafter(low, high), np.nextafter(high, low))
        return Parameters(prior.logpdf(sigma) + log_slope, np.ones_like(nodes), sigma[:, None])

    return replace(ConditionalGaussian.of(base), size=1, at=at)
