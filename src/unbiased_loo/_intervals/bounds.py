"""Read an interval's ends, or a probability, off an estimate."""

import math

from scipy import optimize, special

from unbiased_loo._core.estimate import Estimate

WIDEST = 1 - 1e-12  # the largest coverage whose quantiles float64 still gives well
COVERAGE_TOLERANCE = 1e-15  # so that a probability near 0 or 1 keeps its digits


def bounds(estimate: Estimate, prob: float, fixed_design: bool) -> tuple[float, float]:
    """The ends of the interval that was asked for if it exists, and else of the other.

    They are NaN if there is neither.
    """
    same_rows = estimate.variances.fixed_design
    if same_rows is not None and fixed_design:
        lower, upper = same_rows.bounds(prob)
        return float(lower), float(upper)
    if estimate.new_rows is not None:
        return estimate.new_rows.bounds(prob)
    if same_rows is None:
        return math.nan, math.nan

    # A pickle of format 1 may hold only the interval for the same rows, which is too narrow for new
    # ones. It is widened to hold the naive one, as it was when it was saved.
    lower, upper = same_rows.bounds(prob)
    naive_reach = -special.ndtri((1 - prob) / 2) * estimate.se
    return (
        float(min(lower, estimate.value - naive_reach)),
        float(max(upper, estimate.value + naive_reach)),
    )


def probability_negative(estimate: Estimate, fixed_design: bool) -> float:
    """The probability that the true value is below zero.

    It is the tail beyond the interval that just reaches zero, so it always agrees with `bounds`.
    """
    median, _ = bounds(estimate, 0, fixed_design)
    if math.isnan(median):
        return math.nan
    if median == 0:
        return 0.5

    def distance_to_zero(prob: float) -> float:
        """Negative once the interval holds zero."""
        lower, upper = bounds(estimate, prob, fixed_design)
        return max(lower, -upper)

    coverage = 1.0
    if distance_to_zero(WIDEST) <= 0:
        coverage = optimize.brentq(distance_to_zero, 0, WIDEST, xtol=COVERAGE_TOLERANCE)
    if median < 0:
        return (1 + coverage) / 2
    return (1 - coverage) / 2
