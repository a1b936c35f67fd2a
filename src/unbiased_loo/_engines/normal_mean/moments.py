"""Sample moments up to the fourth, accurate at any offset and scale."""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array

BLOCK = 2**17  # elements at a time, so that the temporaries stay in the processor's cache
SPREAD_ROUNDING = 1e-12  # a difference of squares below this share of them is rounding


class Moments(NamedTuple):
    """The mean, and the sums of the 2nd to 4th powers of deviations from it, by data set."""

    n: int
    mean: Array
    sum2: Array
    sum3: Array
    sum4: Array


def moments(y: Array, origin: float, unit: float) -> Moments:
    """Moments of ``(y - origin) / unit``, for one data set or for one per column."""
    n = len(y)
    rows = max(1, BLOCK * n // y.size)
    centre = y.sum(axis=0) / n
    sums = np.zeros((4, *y.shape[1:]))
    for start in range(0, n, rows):
        first = np.subtract(y[start : start + rows], centre, order="C")
        first *= 1 / unit
        second = first * first
        sums[0] += np.einsum("i...->...", first)
        sums[1] += np.einsum("i...->...", second)
        sums[2] += np.einsum("i...,i...->...", second, first)
        sums[3] += np.einsum("i...,i...->...", second, second)

    # The centre was rounded: move the sums to the true mean, by the binomial theorem.
    sum1, sum2, sum3, sum4 = sums
    shift = sum1 / n
    excess = shift * sum1
    varies = sum2 - excess > SPREAD_ROUNDING * excess  # Constant data must leave no spread.
    unless_constant = np.where(varies, 1.0, 0.0)  # As a factor, it lets a NaN through.
    return Moments(
        n=n,
        mean=(centre - origin) / unit + shift,
        sum2=unless_constant * (sum2 - excess),
        sum3=unless_constant * (sum3 - shift * (3 * sum2 - 2 * excess)),
        sum4=unless_constant * (sum4 - shift * (4 * sum3 - shift * (6 * sum2 - 3 * excess))),
    )
