"""One model's terms minus another's, with the uncertainty of their sum."""

from dataclasses import replace
from typing import Any

import numpy as np

from unbiased_loo._comparison.entries import Entry
from unbiased_loo._comparison.pairing import pair
from unbiased_loo._comparison.responses import are_equal, have_same_jacobian, jacobian_is_off
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.feedback import warn
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.rows import numbers_by_row
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.gaussian.influence import GaussianInfluence
from unbiased_loo._engines.gaussian.uncertainty.estimate import variances_of_difference
from unbiased_loo._intervals.new_rows import with_interval


def subtract(first: Entry, second: Entry, mean_design: Any = None) -> Estimate:
    """The first result minus the second. ``mean_design`` is the argument of `difference`."""
    a = first.scores.compact()  # a copy, so that no work arrays stay behind in the user's result
    b = second.scores.reordered(pair(first, second))
    b = _on_one_scale(a, b)

    assumptions = a.estimate.assumptions.shared_with(b.estimate.assumptions)
    variances = _variances(a, b, mean_design, assumptions)
    estimate = Estimate.of_terms(a.pointwise - b.pointwise, variances, assumptions)
    return replace(with_interval(estimate, a, b), doubtful=a.warning or b.warning)


def _on_one_scale(a: FoldScores, b: FoldScores) -> FoldScores:
    """b, with a's numbers wherever they differ by rounding. It warns if the scales differ."""
    if a.response is None or b.response is None:
        return b
    if not are_equal(a.response, b.response):
        if jacobian_is_off(a.response, b.response):
            warn(
                "log_jacobian does not fit the two responses, so their elpd are on different "
                "scales. For z(y) it must be log |dz/dy| at each observation: -np.log(y) for log y."
            )
        return b

    if isinstance(b.influence, GaussianInfluence):
        b = replace(b, influence=b.influence.with_scored_rows(a.response.y))
    assert b.response is not None
    if have_same_jacobian(a.response, b.response):
        return replace(b, response=b.response._replace(log_jacobian=a.response.log_jacobian))
    warn(
        "Two models of the same response have different log_jacobian, so their elpd are on "
        "different scales. Pass the same one to both."
    )
    return b


def _variances(
    a: FoldScores, b: FoldScores, mean_design: Any, assumptions: Assumptions
) -> Variances:
    """The estimates that exist only if both models are Gaussian."""
    if a.influence is None or b.influence is None:
        return Variances(obstacles=(Obstacle.NO_MODEL,))
    if not isinstance(a.influence, GaussianInfluence):
        return Variances(obstacles=(Obstacle.FROM_DRAWS,))
    if not isinstance(b.influence, GaussianInfluence):
        return Variances(obstacles=(Obstacle.FROM_DRAWS,))
    assert a.response is not None
    assert b.response is not None

    variances = variances_of_difference(
        a.influence,
        b.influence,
        log_jacobian=a.response.jacobian_or_zeros - b.response.jacobian_or_zeros,
        mean_design=_joint_mean_design(a, b, mean_design),
        assumptions=assumptions,
    )
    all_known = a.method.all_known and b.method.all_known
    # A model differs from itself by zero, with no error, whatever its scales are.
    if all_known or np.array_equal(a.pointwise, b.pointwise):
        return variances
    return variances.with_estimated_scales()


def _joint_mean_design(a: FoldScores, b: FoldScores, given: Any) -> Array:
    """The further columns of both results, and those given for the difference."""
    assert a.response is not None
    assert b.response is not None
    columns = [a.response.mean_design, b.response.mean_design]
    if given is not None and a.folds.count == a.folds.rows:  # groups have no use for it
        default_labels = a.response.default_labels
        columns.append(
            numbers_by_row(given, a.folds.labels, "mean_design", default_labels, columns=True)
        )
    return np.hstack(columns)
