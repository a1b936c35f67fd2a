"""Read an interval's ends, or a probability, off an estimate."""

import math

from scipy import optimize, special

from unbiased_loo._core.estimate import Estimate

WIDEST = 1 - 1e-12  # the largest coverage whose quantiles float64 still gives well


def bounds(estimate: Estimate, prob: float, fixed_design: bool) -> tuple[float, float]:
    """The ends of the interval that was asked for if it exists, and else of the other.

    They are NaN if there is neither.
    """
    same_rows = estimate.variances.fixed_design
    if fixed_design and same_rows is not None:
        lower, upper = same_rows.bounds(prob)
        return float(lower), float(upper)

    interval = estimate.new_rows or same_rows
    if interval is None:
        return math.nan, math.nan
    low, high = interval.bounds(prob)

    # The interval is widened to hold the naive one, so that it never covers less often.
    naive_reach = -special.ndtri((1 - prob) / 2) * estimate.se
    return (
        min(float(low), float(estimate.value - naive_reach)),
        max(float(high), float(estimate.value + naive_reach)),
    )


def probability_negative(estimate: Estimate, fixed_design: bool) -> float:
    """The probability that the true value is below zero.

    It is read off the interval that just reaches zero, so it always agrees with `bounds`.
    """

    def distance_to_zero(prob: float) -> float:
        """Negative once the interval holds zero."""
        lower, upper = bounds(estimate, prob, fixed_design)
        return max(lower, -upper)

    if math.isnan(distance_to_zero(0)):
        return math.nan
    if distance_to_zero(0) <= 0:
        return 0.5
    if distance_to_zero(WIDEST) > 0:
        coverage = 1.0
    else:
        coverage = optimize.brentq(distance_to_zero, 0, WIDEST, xtol=1e-15)

    _, upper = bounds(estimate, 0, fixed_design)
    if upper < 0:
        return (1 + coverage) / 2
    return (1 - coverage) / 2
