"""An interval for the elpd of new folds, drawn as the observed ones were.

This goes beyond Sivula, Magnusson and Vehtari (2022). docs/intervals.md gives the reasons, with the
same symbols:

    d     the n terms, or their differences between two models
    u     the unit vector along d - mean(d)
    V₀    the naive variance of their sum
    D     what each fold adds to each term, with its rows and columns centred

The interval is centred on Σd + u'Du, and has the variance V = V₀ + ‖D (I - uu')‖².
"""

from dataclasses import replace

import numpy as np

from unbiased_loo._core.arrays import EPS, Array
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.influence import Influence
from unbiased_loo._core.intervals import MIN_FOLDS, NewRowsInterval
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._intervals.dependence import Dependence, dependence_of

# The terms have heavy tails, so their variance is known no better than that of n/3 normal values.
# Simulation chose this and the two weights: tests/benchmarks/interval_coverage.py --chosen-on.
FOLDS_PER_DOF = 3
SKEW_WEIGHT = 1.5
LEVERAGE_WEIGHT = 1.25

ROUNDING = 8 * EPS  # the relative error of a term that is computed in closed form


def with_interval(estimate: Estimate, a: FoldScores, b: FoldScores | None = None) -> Estimate:
    """The estimate of model ``a``, or of ``a`` minus ``b``, with its interval.

    The two must have the same folds in the same order.
    """
    sides = [a] if b is None else [a, b]
    if a.folds.count < MIN_FOLDS:
        return _with_too_few_folds(estimate)
    if any(side.influence is None for side in sides):
        return with_naive_interval(estimate, a.folds.count)
    if b is None:
        return replace(estimate, new_rows=_of_one_model(estimate, a))
    return replace(estimate, new_rows=_of_difference(estimate, a, b))


def with_naive_interval(estimate: Estimate, count: float) -> Estimate:
    """The estimate with Student's interval for the sum of ``count`` independent terms."""
    if count < MIN_FOLDS:
        return _with_too_few_folds(estimate)
    interval = NewRowsInterval(centre=estimate.value, scale=estimate.se, dof=count - 1)
    return replace(estimate, new_rows=interval, naive=True)


def _with_too_few_folds(estimate: Estimate) -> Estimate:
    obstacles = estimate.variances.obstacles
    if Obstacle.TOO_FEW_OBSERVATIONS not in obstacles:
        obstacles = (Obstacle.TOO_FEW_OBSERVATIONS, *obstacles)
    return replace(estimate, variances=estimate.variances._replace(obstacles=obstacles))


def from_sums(
    estimate: Estimate, count: int, dependence: Dependence, total_squared_error: float
) -> NewRowsInterval:
    """One model's interval, from the few sums that it depends on.

    ``total_squared_error`` is Σq. For one model q is minus d, up to a constant, so the curvature
    g(q) is about V₀² / (V Σq).
    """
    interval = _symmetric(estimate, count, dependence)
    if not total_squared_error * interval.scale > 0:
        return interval
    curvature = (estimate.var_naive / interval.scale) ** 2 / total_squared_error
    return interval._replace(curvature_below=curvature, curvature_above=-curvature)


def _of_one_model(estimate: Estimate, scores: FoldScores) -> NewRowsInterval:
    assert scores.influence is not None
    terms = scores.pointwise
    if not np.isfinite(estimate.var_naive):
        return _symmetric(estimate, len(terms), Dependence())

    direction = _direction(terms)
    dependence = dependence_of(scores.influence.multiply, direction, estimate.var_naive)
    interval = _symmetric(estimate, len(terms), dependence)
    curvature = _curvature(scores.influence, direction, estimate, interval)
    return interval._replace(curvature_below=curvature, curvature_above=-curvature)


def _of_difference(estimate: Estimate, a: FoldScores, b: FoldScores) -> NewRowsInterval:
    first = a.influence
    second = b.influence
    assert first is not None
    assert second is not None
    terms = a.pointwise - b.pointwise
    if not terms.any() or not np.isfinite(estimate.var_naive):
        return _symmetric(estimate, len(terms), Dependence())

    def multiply(x: Array) -> Array:
        return first.multiply(x) - second.multiply(x)

    direction = _direction(terms)
    dependence = dependence_of(multiply, direction, estimate.var_naive)
    # With this in V, two ways of writing one model cannot be told apart.
    numerical_variance = _numerical_error(a) ** 2 + _numerical_error(b) ** 2
    interval = _symmetric(estimate, len(terms), dependence, numerical_variance)

    # c± = |Δ| ± (3/2 Δ + 5/4 λ √V). Each part vanishes as the two models become one.
    skew = _curvature(second, direction, estimate, interval)
    skew -= _curvature(first, direction, estimate, interval)
    leverage = _leverage(first, second, direction)
    tilt = SKEW_WEIGHT * skew + LEVERAGE_WEIGHT * leverage * interval.scale
    return interval._replace(curvature_below=abs(skew) - tilt, curvature_above=abs(skew) + tilt)


def _direction(terms: Array) -> Array:
    """u. It is zero if the terms are all equal."""
    centred = terms - terms.mean()
    length = np.linalg.norm(centred)
    return centred / length if length > 0 else centred


def _symmetric(
    estimate: Estimate, count: int, dependence: Dependence, numerical_variance: float = 0.0
) -> NewRowsInterval:
    variance = estimate.var_naive + dependence.variance + numerical_variance
    return NewRowsInterval(
        centre=float(estimate.value + dependence.shift),
        scale=float(np.sqrt(variance)),
        dof=count / FOLDS_PER_DOF,
    )


def _numerical_error(scores: FoldScores) -> float:
    """How far the terms' sum may be off through sampling, quadrature or rounding."""
    terms = scores.pointwise
    quadrature = scores.diagnostics.error * len(terms)
    if scores.diagnostics.draws:  # Local effects' integrals err at random, and not all one way.
        quadrature /= np.sqrt(len(terms))
    rounding = ROUNDING * np.abs(terms).sum()
    return max(scores.diagnostics.mcse, quadrature, rounding)


def _curvature(
    influence: Influence, direction: Array, estimate: Estimate, interval: NewRowsInterval
) -> float:
    """g(q) = (n cov(q, d))² / (V Σq).

    A sample that happens to lack large squares understates both their sum and its variance, which
    skews the error.
    """
    squared_errors = influence.squared_errors()
    total = squared_errors.sum()
    if not total * interval.scale > 0:
        return 0.0
    count = len(direction)
    covariance = (squared_errors @ direction) * estimate.se * np.sqrt(count / (count - 1))
    return float((covariance / interval.scale) ** 2 / total)


def _leverage(a: Influence, b: Influence, direction: Array) -> float:
    """λ: the leverage of the rows that a's extra freedom rests on; negative if b has the freedom.

    A row of leverage h has its predictive variance inflated by 1 / (1 - h).
    """
    first = a.predictive_variances()
    second = b.predictive_variances()
    if first is None or second is None:
        return 0.0
    log_inflation = np.log(first / second)
    h = np.tanh(log_inflation - log_inflation.mean())
    if not h.any():
        return 0.0
    leverage = (h**2 @ h) / (h @ h)
    # It cannot matter unless a few terms make up most of the variance.
    limit = np.linalg.norm(direction**2)
    return float(np.clip(leverage, -limit, limit))
