"""Summarise each row's predictive distribution, a mixture of normals over the nodes.

Only running sums are kept, so the memory does not grow with the number of nodes. Everything is
relative to the observation: a residual r and a variance v stand for N(y - r, v).
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array

Components = Callable[[], Iterable[tuple[Array, Array, Array]]]  # weights, residuals, variances
FRINGE = 1e-4  # of the mean weight: nodes below it are the far tail of the posterior


class Summary(NamedTuple):
    """On the response's scale. A moment that the tail of the posterior rules is NaN."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array
    pit: Array


def summarise(y: Array, components: Components, nodes: int, prob: float, log: bool) -> Summary:
    """The summary. If ``log``, y is the log of the response."""
    sums, fringe, origin = np.zeros((6, len(y))), np.zeros((2, len(y))), np.empty(0)
    for weights, residual, variance in components():
        if not origin.size:  # moments about a rough mean lose no digits
            origin = residual[weights.argmax(axis=0), np.arange(len(y))]
        shift = origin - residual
        parts = [special.ndtr(residual / np.sqrt(variance)), shift, shift * shift + variance]
        if log:
            parts += [np.exp(shift + variance / 2), np.exp(2 * (shift + variance))]
        sums[0] += weights.sum(axis=0)
        for total, part in zip(sums[1:], parts, strict=False):
            total += np.einsum("ij,ij->j", weights, part)
        far = weights * (weights < FRINGE / nodes)
        for total, part in zip(fringe, parts[3:] or parts[2:], strict=False):
            total += np.einsum("ij,ij->j", far, part)

    pit, shift, second, first_exp, second_exp = sums[1:] / sums[0]
    centre, spread = shift - origin, np.sqrt(second - shift**2)
    lower, upper = y + _quantiles(components, sums[0], centre, spread, prob)
    if not log:
        return Summary(
            y + centre, np.where(fringe[0] > 0.02 * second, np.nan, spread), lower, upper, pit
        )
    first_exp[~(fringe[0] <= 0.02 * first_exp) | np.isinf(first_exp)] = np.nan
    second_exp[~(fringe[1] <= 0.02 * second_exp) | np.isinf(second_exp)] = np.nan
    unit = np.exp(y - origin)
    sd = unit * np.sqrt(second_exp - first_exp**2)
    return Summary(unit * first_exp, sd, np.exp(lower), np.exp(upper), pit)


def _quantiles(
    components: Components, total: Array, centre: Array, spread: Array, prob: float
) -> Array:
    """Both quantiles, by Halley's method on Φ⁻¹(CDF), which is nearly a straight line."""
    targets = special.ndtri((1 + prob) / 2) * np.array([[-1.0], [1.0]])
    reach = spread * np.sqrt(2 / (1 - prob))  # Cantelli's inequality brackets them
    low, high = np.tile(centre - reach, (2, 1)), np.tile(centre + reach, (2, 1))
    x = centre + targets * spread
    for _ in range(60):
        cdf, density, slope = sums = np.zeros((3, *x.shape))
        for weights, residual, variance in components():
            inverse = 1 / np.sqrt(variance)
            scaled = weights * inverse
            for side in range(2):
                z = (residual + x[side]) * inverse
                cdf[side] += np.einsum("ij,ij->j", weights, special.ndtr(z))
                heights = np.exp(-0.5 * z * z) * scaled
                density[side] += heights.sum(axis=0)
                slope[side] -= np.einsum("ij,ij,ij->j", heights, z, inverse)
        sums /= total
        g = special.ndtri(cdf)
        rate = density * np.exp(0.5 * g * g)
        bend, step = slope / density + g * rate, (targets - g) / rate
        low, high = np.where(g < targets, x, low), np.where(g < targets, high, x)
        proposed = x + step / (1 + 0.5 * step * bend)
        inside = (proposed >= low) & (proposed <= high)
        x = np.where(inside, proposed, (low + high) / 2)
        # The error after a step is of the order of its cube.
        if (inside & (np.abs(targets - g) < 0.02)).all():
            break
    return x
