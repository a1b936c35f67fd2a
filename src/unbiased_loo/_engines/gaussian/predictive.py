"""Summarise each row's predictive distribution, which is a mixture of normals over the nodes.

The nodes come in batches and only sums are kept, so the memory does not grow with their number.
Values are measured from the observation y: a component with residual r is centred at -r.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array

# A moment may be infinite, and a finite sum cannot show that. So it is given as NaN if more than
# MAX_FRINGE_SHARE of it comes from the fringe: nodes with under FRINGE_WEIGHT of the mean weight.
FRINGE_WEIGHT = 1e-4
MAX_FRINGE_SHARE = 0.02

# The search for quantiles ends after a step from within this distance of the target, on the scale
# of Φ⁻¹. The error after a step of Halley's method is of the order of the cube of that before it.
LAST_STEP = 0.02
MAX_STEPS = 60  # enough for bisection alone to reach rounding


class NormalComponents(NamedTuple):
    """A batch of components N(y - residual, variance). Each field has the shape (nodes, rows)."""

    weights: Array
    residuals: Array
    variances: Array


# Each call makes a new pass over the nodes.
ComponentSource = Callable[[], Iterable[NormalComponents]]


class Summary(NamedTuple):
    """Each row's predictive, on the response's scale. A moment that may not exist is NaN."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array
    pit: Array


class _Average:
    """For each row, a weighted average over the nodes, and the part of it from the fringe."""

    def __init__(self, rows: int) -> None:
        self.weight = np.zeros(rows)
        self.total = np.zeros(rows)
        self.fringe = np.zeros(rows)

    def add(self, values: Array, weights: Array, fringe_weights: Array | None = None) -> None:
        self.weight += weights.sum(axis=0)
        self.total += _weighted_sum(weights, values)
        if fringe_weights is not None:
            self.fringe += _weighted_sum(fringe_weights, values)

    @property
    def value(self) -> Array:
        return self.total / self.weight

    @property
    def value_if_finite(self) -> Array:
        exists = np.isfinite(self.total) & (self.fringe <= MAX_FRINGE_SHARE * self.total)
        return np.where(exists, self.value, np.nan)


class _Moments(NamedTuple):
    """Averages for a new value x. They are taken about a rough mean, so that no digits are lost."""

    origin: Array  # that rough mean, measured from y
    below_y: _Average  # the probability that x < y
    first: _Average  # of x - origin
    second: _Average  # of (x - origin)²
    first_exp: _Average  # of exp(x - origin), for a log-normal response
    second_exp: _Average  # of its square


def summarise(y: Array, source: ComponentSource, nodes: int, prob: float, log: bool) -> Summary:
    """The summary, with a central interval of this probability.

    ``nodes`` counts the components of a row, whose weights sum to about 1. If ``log``, y is the log
    of the response.
    """
    moments = _moments(source, len(y), nodes, log)
    shift = moments.first.value
    centre = moments.origin + shift
    spread = np.sqrt(moments.second.value - shift**2)
    lower, upper = y + _quantiles(source, moments.first.weight, centre, spread, prob)
    pit = moments.below_y.value

    if not log:
        sd = np.sqrt(moments.second.value_if_finite - shift**2)
        return Summary(mean=y + centre, sd=sd, lower=lower, upper=upper, pit=pit)
    unit = np.exp(y + moments.origin)
    mean = moments.first_exp.value_if_finite
    sd = np.sqrt(moments.second_exp.value_if_finite - mean**2)
    return Summary(
        mean=unit * mean, sd=unit * sd, lower=np.exp(lower), upper=np.exp(upper), pit=pit
    )


def _weighted_sum(weights: Array, values: Array) -> Array:
    return np.einsum("ij,ij->j", weights, values)


def _moments(source: ComponentSource, rows: int, nodes: int, log: bool) -> _Moments:
    moments = _Moments(
        origin=np.zeros(rows),
        below_y=_Average(rows),
        first=_Average(rows),
        second=_Average(rows),
        first_exp=_Average(rows),
        second_exp=_Average(rows),
    )
    for batch, (weights, residuals, variances) in enumerate(source()):
        if batch == 0:
            moments.origin[:] = -residuals[weights.argmax(axis=0), np.arange(rows)]
        means = -residuals - moments.origin
        fringe_weights = np.where(weights < FRINGE_WEIGHT / nodes, weights, 0)
        moments.below_y.add(special.ndtr(residuals / np.sqrt(variances)), weights)
        moments.first.add(means, weights)
        moments.second.add(means**2 + variances, weights, fringe_weights)
        if log:
            moments.first_exp.add(np.exp(means + variances / 2), weights, fringe_weights)
            moments.second_exp.add(np.exp(2 * (means + variances)), weights, fringe_weights)
    return moments


def _quantiles(
    source: ComponentSource, total_weight: Array, centre: Array, spread: Array, prob: float
) -> Array:
    """The interval's ends, as (2, rows).

    Halley's method solves g(x) = Φ⁻¹(level) for g = Φ⁻¹(CDF), which is nearly a straight line. A
    step that would leave the bracket around the answer is replaced by bisection.
    """
    sides = np.array([[-1.0], [1.0]])
    targets = sides * special.ndtri((1 + prob) / 2)
    reach = spread * np.sqrt(2 / (1 - prob))  # By Chebyshev's inequality, both ends lie within it.
    low = np.tile(centre - reach, (2, 1))
    high = np.tile(centre + reach, (2, 1))

    x = centre + targets * spread
    for _ in range(MAX_STEPS):
        cdf, density, density_slope = _distribution_at(source, x) / total_weight
        g = special.ndtri(cdf)
        slope = density * np.exp(g**2 / 2)  # g'
        bend = density_slope / density + g * slope  # g'' / g'
        newton_step = (targets - g) / slope
        proposed = x + newton_step / (1 + newton_step * bend / 2)

        low = np.where(g < targets, x, low)
        high = np.where(g < targets, high, x)
        is_inside = (proposed >= low) & (proposed <= high)
        x = np.where(is_inside, proposed, (low + high) / 2)
        if (is_inside & (np.abs(targets - g) < LAST_STEP)).all():
            break
    return x


def _distribution_at(source: ComponentSource, x: Array) -> Array:
    """The CDF, the density and its slope at x, as (3, 2, rows). The last two lack their √(2π)."""
    cdf = np.zeros(x.shape)
    density = np.zeros(x.shape)
    density_slope = np.zeros(x.shape)
    for weights, residuals, variances in source():
        inverse_sds = 1 / np.sqrt(variances)
        peak_densities = weights * inverse_sds
        for side, end in enumerate(x):
            z = (residuals + end) * inverse_sds
            densities = peak_densities * np.exp(-0.5 * z * z)
            cdf[side] += _weighted_sum(weights, special.ndtr(z))
            density[side] += densities.sum(axis=0)
            density_slope[side] -= np.einsum("ij,ij,ij->j", densities, z, inverse_sds)
    return np.array([cdf, density, density_slope])
