"""A model that is Gaussian given its hyperparameters θ: what readers make and solvers take.

All that depends on θ is a few numbers: *factors* that multiply the columns of a constant design,
and the sds of the noise. So the design is built once, and may be sparse.

Take y = a + τ z[group] + σ ε with two groups, where a has a prior sd of 5 and θ = (log τ, log σ):

                       a   z₀  z₁
    design         [[  5   1   0 ]        at(θ).factors = [1, τ]
                    [  5   1   0 ]        at(θ).sds     = [σ]
                    [  5   0   1 ]]
    coefficient     [  0   1   2 ]        the coefficient that each column multiplies
    factor          [  0   1   1 ]        the factor that each column is multiplied by

A coefficient has a column for each factor that it meets. With correlated intercepts and slopes,
for example, it has one for each entry in its column of the Cholesky factor.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse, special

from unbiased_loo._core.arrays import Array, Indices, Mask
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.matrices import DENSE_SHARE, Matrix

MEAN = -1  # in place of a coefficient, for a column that adds to the mean

# Correlated noise is split into independent noise and further columns. The independent part
# takes this share of the least eigenvalue, which leaves each column clear of rounding.
INDEPENDENT_SHARE = 0.999
EIGENVALUE_ROUNDING = 1e-14  # relative to the largest one

# The search for sigma starts within this factor of the range of the data.
PLAUSIBLE_SIGMA_RATIO = 1e3


class Parameters(NamedTuple):
    """All that depends on θ, at a batch of its values, which are called nodes.

    Attributes
    ----------
    log_prior : (nodes,) array
        log p(θ).
    factors : (nodes, factors) array
        What the design's columns are multiplied by. Factor 0 is always 1.
    sds : (nodes, noise sds) array
        The distinct sds of the noise.
    covariance : (nodes, vectors, m, m) array or None
        If the first rows are vectors of m values with correlated noise, its covariance in each.
    """

    log_prior: Array
    factors: Array
    sds: Array
    covariance: Array | None = None

    def take(self, nodes: Indices | slice) -> "Parameters":
        """The chosen nodes."""
        return Parameters(
            log_prior=self.log_prior[nodes],
            factors=self.factors[nodes],
            sds=self.sds[nodes],
            covariance=None if self.covariance is None else self.covariance[nodes],
        )


@dataclass(frozen=True)
class ConditionalGaussian:
    """y = mean + design @ (factors[factor] * u[coefficient]) + sigma * sds[noise] * ε.

    Each coefficient u is standard normal or flat, and ε is standard normal.

    Attributes
    ----------
    mean : (rows,) array
        The part of the prior mean that is constant.
    design : (rows, columns) array or csr_array
    coefficient : (columns,) array of int
        Each column's coefficient, or `MEAN` if it has none.
    factor : (columns,) array of int
        Each column's place in `Parameters.factors`.
    flat : (coefficients,) array of bool
        Which priors are flat.
    sigma : (rows,) array
        The constant part of each row's noise sd, such as a weight gives.
    noise : (rows,) array of int
        Each row's place in `Parameters.sds`.
    size : int
        The length of θ.
    at : callable
        From nodes, of shape (nodes, size), to their `Parameters`.
    correlated : bool
        Whether those have a covariance.
    smooth : bool
        Whether they are smooth in θ.
    draws : (chains, draws, size) array or None
        A fit's draws of θ, if those are to be the nodes.
    """

    mean: Array
    design: Matrix
    coefficient: Indices
    factor: Indices
    flat: Mask
    sigma: Array
    noise: Indices
    size: int
    at: Callable[[Array], Parameters]
    correlated: bool = False
    smooth: bool = True
    draws: Array | None = None

    @classmethod
    def of(cls, model: Gaussian) -> "ConditionalGaussian":
        """The same model in this form, with a θ of length 0."""
        if model.root.ndim == 2:
            design = model.loadings
        else:
            design = model.design * np.where(model.flat, 1.0, model.root)
        if sparse.issparse(design):
            design = sparse.csr_array(design)

        rows, columns = design.shape
        return cls(
            mean=model.mean,
            design=design,
            coefficient=np.arange(columns),
            factor=np.zeros(columns, int),
            flat=model.flat,
            sigma=model.sigma,
            noise=np.zeros(rows, int),
            size=0,
            at=_constant_parameters,
        )

    @cached_property
    def scales_only(self) -> bool:
        """Whether θ does no more than multiply the prior sds and the noise sds."""
        one_column_each = np.array_equal(self.coefficient, np.arange(len(self.flat)))
        return one_column_each and not self.correlated

    @cached_property
    def constant(self) -> Mask:
        """Which coefficients no hyperparameter multiplies."""
        varying = self.coefficient[self.factor > 0]
        return ~np.isin(np.arange(len(self.flat)), varying)

    @property
    def factor_count(self) -> int:
        """How many of the factors the columns use, counting factor 0."""
        return int(self.factor.max(initial=0)) + 1

    def loadings(self, factors: Array) -> Matrix:
        """W, of shape (rows, coefficients), with y = mean + W u + noise at one node's factors."""
        columns = np.flatnonzero(self.coefficient != MEAN)
        to_coefficients = sparse.csr_array(
            (factors[self.factor[columns]], (columns, self.coefficient[columns])),
            shape=(len(self.factor), len(self.flat)),
        )
        return self.design @ to_coefficients

    def means(self, factors: Array) -> Array:
        """The prior mean of y: from factors of shape (nodes, factors) to (nodes, rows)."""
        adds_to_mean = self.coefficient == MEAN
        if not adds_to_mean.any():
            return np.broadcast_to(self.mean, (len(factors), len(self.mean)))
        multiples = np.where(adds_to_mean, factors[:, self.factor], 0.0)
        return self.mean + (self.design @ multiples.T).T

    def given(self, at: Parameters, dense: bool) -> Gaussian:
        """The model at a single node. Unless ``dense``, a design of mostly zeros stays sparse."""
        design = self.loadings(at.factors[0])
        sigma = self.sigma * at.sds[0, self.noise]
        if at.covariance is not None:
            independent_sds, noise_columns = _split_covariance(at.covariance[0], len(sigma))
            sigma[: len(independent_sds)] = independent_sds
            design = sparse.hstack([sparse.coo_array(design), noise_columns])

        if not design.shape[1]:
            design = np.zeros((len(sigma), 1))  # The solvers need a column, and this one is idle.
        elif sparse.issparse(design):
            is_filled = design.nnz > DENSE_SHARE * np.prod(design.shape)
            design = design.toarray() if dense or is_filled else sparse.csr_array(design)

        root = np.ones(design.shape[1])
        root[np.flatnonzero(self.flat)] = np.inf
        mean = self.means(at.factors)[0].copy()
        return Gaussian(mean=mean, design=design, root=root, sigma=sigma)


def _constant_parameters(nodes: Array) -> Parameters:
    ones = np.ones((len(nodes), 1))
    return Parameters(log_prior=np.zeros(len(nodes)), factors=ones, sds=ones)


def _split_covariance(covariance: Array, rows: int) -> tuple[Array, sparse.coo_array]:
    """Write each (m, m) covariance as s² I + C C', with s about as large as it can be.

    This gives s for each correlated row, and the block diagonal matrix of the C, with so many rows.
    """
    values, vectors = np.linalg.eigh(covariance)
    smallest = values[:, :1]
    largest = values[:, -1:]
    variance = np.maximum(INDEPENDENT_SHARE * smallest, EIGENVALUE_ROUNDING * largest)

    roots = vectors * np.sqrt(np.maximum(values - variance, 0))[:, None]
    columns = sparse.block_diag([sparse.coo_array(root) for root in roots])
    columns.resize(rows, values.size)
    return np.repeat(np.sqrt(variance), values.shape[1]), columns


class ScalePrior(Protocol):
    """What is needed of a frozen SciPy distribution."""

    def support(self) -> tuple[float, float]:
        """Its bounds."""

    def median(self) -> float:
        """Its median."""

    def logpdf(self, x: Array) -> Array:
        """Its log density."""


def with_noise_prior(y: Array, base: Gaussian, prior: ScalePrior) -> ConditionalGaussian:
    """The model with sigma multiplied by a draw from the prior.

    θ is the log of that draw's distance from the lower bound, or its logit between two bounds.
    """
    low, high = prior.support()
    low = max(low, 0.0)  # A bound of zero can round to just below it.

    # The integrators start at θ = 0. That is the prior's median, unless a vague prior makes that
    # absurd for these data.
    start = prior.median() - low
    data_range = np.ptp(y - base.mean)
    if data_range:
        plausible = data_range / PLAUSIBLE_SIGMA_RATIO, data_range * PLAUSIBLE_SIGMA_RATIO
        start = np.clip(np.nan_to_num(start), *plausible)

    def at(nodes: Array) -> Parameters:
        theta = nodes[:, 0]
        if np.isinf(high):
            sigma = low + start * np.exp(theta)
            log_jacobian = theta  # Both Jacobians omit a constant.
        else:
            sigma = low + (high - low) * special.expit(theta)
            log_jacobian = special.log_expit(theta) + special.log_expit(-theta)
        # Rounding can put a far node on the boundary, where the density may be infinite.
        sigma = np.clip(sigma, np.nextafter(low, high), np.nextafter(high, low))
        return Parameters(
            log_prior=prior.logpdf(sigma) + log_jacobian,
            factors=np.ones_like(nodes),
            sds=sigma[:, None],
        )

    return replace(ConditionalGaussian.of(base), size=1, at=at)
