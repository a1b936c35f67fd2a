"""Exact LOO of a Gaussian linear model with unknown scales θ.

Given θ the model has a closed form, and p(y_i | y_-i) = ∫ p(y, θ) dθ / ∫ p(y_-i, θ) dθ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from . import Array
from .gaussian import Gaussian
from .integrators.lattice import DivergenceError, Integrand, integrate
from .solvers.dense import Reduction, Residuals, fit
from .solvers.evidence import Evidence

TYPICAL_NODES = {1: 300, 2: 3_000, 3: 15_000}


class Factors(NamedTuple):
    """The scales' effect at each node, a row per node."""

    log_prior: Array
    spread: Array  # multiplies the prior sds; a column per coefficient, or one for all
    noise: Array  # multiplies sigma; a column per observation, or one for all


@dataclass(frozen=True)
class Mixture:
    """A model whose sds are those of ``base`` times functions of ``size`` real variables."""

    base: Gaussian
    size: int
    factors: Callable[[Array], Factors]

    @property
    def work(self) -> float:
        """A rough count of the operations that `marginalise` takes."""
        n, p = self.base.design.shape
        rank = min(n, p)
        return TYPICAL_NODES[self.size] * (2.0 * (n + p + 2 * rank) * rank**2 + 200.0 * n)


class Marginal(NamedTuple):
    """Pointwise terms with the scales integrated out."""

    log_loo: Array
    log_predictive: Array  # NaN if it diverges
    mean_log_likelihood: Array
    plug_in: Gaussian  # with each variance at its posterior mean
    error: float


def with_noise_prior(y: Array, base: Gaussian, prior: Any) -> Mixture:
    """The model with sigma multiplied by a draw from a frozen SciPy distribution."""
    low, high = np.maximum(prior.support(), 0)  # a bound of zero can round below it
    typical = prior.median() - low
    if width := np.ptp(y - base.mean):  # the median of a vague prior can be absurd
        typical = np.clip(np.nan_to_num(typical), 1e-3 * width, 1e3 * width)

    def factors(nodes: Array) -> Factors:
        t = nodes[:, 0]
        if np.isinf(high):
            sigma, log_slope = low + typical * np.exp(t), t
        else:
            sigma = low + (high - low) * special.expit(t)
            log_slope = special.log_expit(t) + special.log_expit(-t)
        # Rounding can put a far node on the boundary, where the density may be infinite.
        sigma = np.clip(sigma, np.nextafter(low, high), np.nextafter(high, low))
        noise = sigma[:, None] / typical
        return Factors(prior.logpdf(sigma) + log_slope, np.ones_like(noise), noise)

    return Mixture(replace(base, sigma=typical * base.sigma), 1, factors)


def marginalise(y: Array, model: Mixture, on_nodes: Callable[[int], None]) -> Marginal:
    """Integrate the scales out. ``on_nodes`` is told of each batch of nodes done."""
    base, n = model.base, len(y)
    if base.flat.any():  # fitting the flat part alone fails if it leaves a posterior improper
        fit(y, replace(base, root=np.where(base.flat, np.inf, 0.0)))
    shared = Evidence(Reduction(y, base))
    rank, width = shared.reduction.triangle.shape

    def terms(nodes: Array, predictive: bool) -> tuple[Array, Array]:
        factors = model.factors(nodes)
        noise = factors.noise[:, :1]
        spread, pattern = factors.spread / noise, factors.noise / noise
        usable = (factors.log_prior < np.inf) & (np.abs(spread) < 1e120).all(axis=1)
        usable &= ((pattern > 1e-120) & (pattern < 1e120)).all(axis=1)
        spread[~usable], pattern[~usable] = 1, 1
        spread = np.broadcast_to(spread, (len(nodes), width))

        logs, parts = np.empty((len(nodes), 1 + n)), np.empty((3, len(nodes), n))
        for rows in _equal_rows(pattern):
            evidence, sigma = shared, pattern[rows[0]]
            if np.ptp(sigma) > 1e-13:
                evidence = Evidence(Reduction(y, replace(base, sigma=base.sigma * sigma)))
            reduction = evidence.reduction
            pull = reduction.pull(reduction.inverse_root(spread[rows]))
            logs[rows] = evidence.logs(pull, noise[rows, 0])
            parts[:, rows] = reduction.residuals(pull, noise[rows])
        logs += np.where(usable, factors.log_prior, np.nan)[:, None]
        residuals = Residuals(*parts)
        if predictive:
            logs = np.hstack([logs, logs[:, :1] + residuals.log_predictive()])

        values = residuals.mean_log_likelihood(), factors.spread**2, factors.noise**2
        sizes = n, width, n
        wide = [np.broadcast_to(x, (len(nodes), k)) for x, k in zip(values, sizes, strict=True)]
        return logs, np.hstack(wide)

    batch = max(1, 2**19 // ((n + width) * (rank + 4)))
    with np.errstate(all="ignore"):  # far nodes overflow, and get no weight
        run = partial(integrate, size=model.size, on_nodes=on_nodes)
        try:
            found = run(Integrand(partial(terms, predictive=True), batch))
        except DivergenceError:
            # If the model can fit every row, p(y_i | y) may be infinite while LOO exists.
            found = run(Integrand(partial(terms, predictive=False), batch))
    logs, means, error = found
    log_predictive = logs[n:] if len(logs) > n else np.full(n, np.nan)
    mean_log_likelihood, spread, noise = np.split(means, [n, n + width])
    plug_in = replace(base, root=base.root * np.sqrt(spread), sigma=base.sigma * np.sqrt(noise))
    return Marginal(-logs[:n], log_predictive, mean_log_likelihood, plug_in, error)


def _equal_rows(matrix: Array) -> list[list[int]]:
    groups: dict[bytes, list[int]] = {}
    for i, row in enumerate(np.round(np.log(matrix), 13)):
        groups.setdefault(row.tobytes(), []).append(i)
    return list(groups.values())
