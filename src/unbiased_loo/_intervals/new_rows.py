"""An interval for the elpd of new folds, drawn as the observed ones were. Every engine uses it.

This goes beyond Sivula, Magnusson and Vehtari (2022). docs/intervals.md gives the reasons, with the
same symbols:

    d     the n terms, or their differences between two models
    u     the unit vector along d - mean(d)
    V₀    the naive variance of their sum
    D     what each fold adds to each term, with its rows and columns centred
    m     a result's numerical error, such as its mcse

The interval is centred on Σd + u'Du, and has the variance V = V₀ + ‖D (I - uu')‖² + Σm². Its two
sides differ, because the error is skewed: see `skewness`.
"""

from dataclasses import replace

import numpy as np

from unbiased_loo._core.arrays import EPS, Array
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.influence import Influence
from unbiased_loo._core.intervals import MIN_FOLDS, NewRowsInterval
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._intervals import skewness
from unbiased_loo._intervals.dependence import Dependence, dependence_of

ROUNDING = 8 * EPS  # the relative error of a term that is computed in closed form


def with_interval(estimate: Estimate, a: FoldScores, b: FoldScores | None = None) -> Estimate:
    """The estimate of model ``a``, or of ``a`` minus ``b``, with its interval.

    The two must have the same folds in the same order.
    """
    count = a.folds.count
    if count < MIN_FOLDS:
        return _with_too_few_folds(estimate)
    if a.influence is None or (b is not None and b.influence is None):
        return with_naive_interval(estimate, count)
    if not np.isfinite(estimate.var_naive):
        interval = symmetric_interval(estimate, dof_of_one_model(count), Dependence())
        return replace(estimate, new_rows=interval)
    if b is None:
        return replace(estimate, new_rows=_of_one_model(estimate, a))
    heavy_tail = skewness.has_heavy_tail(a.pointwise - b.pointwise)
    return replace(estimate, new_rows=_of_difference(estimate, a, b), heavy_tail=heavy_tail)


def with_naive_interval(estimate: Estimate, count: float) -> Estimate:
    """The estimate with Student's interval for the sum of ``count`` independent terms."""
    if count < MIN_FOLDS:
        return _with_too_few_folds(estimate)
    interval = NewRowsInterval(centre=estimate.value, scale=estimate.se, dof=count - 1)
    return replace(estimate, new_rows=interval, naive=True)


def dof_of_one_model(count: float) -> float:
    """The terms have heavy tails, so V is known no better than that of n/3 normal values.

    Simulation chose this, and the next. docs/intervals.md shows what they buy.
    """
    return count / 3


def dof_of_difference(count: float) -> float:
    """Fewer than one model has, below 12 folds. Above, the stretch allows for the heavy tail."""
    return max(count / 2 - 2, count / 4)


def symmetric_interval(
    estimate: Estimate, dof: float, dependence: Dependence, numerical_variance: float = 0.0
) -> NewRowsInterval:
    """The interval before it allows for skewness."""
    variance = estimate.var_naive + dependence.variance + numerical_variance
    return NewRowsInterval(
        centre=float(estimate.value + dependence.shift),
        scale=float(np.sqrt(variance)),
        dof=dof,
    )


def _of_one_model(estimate: Estimate, scores: FoldScores) -> NewRowsInterval:
    influence = _influence(scores)
    terms = scores.pointwise
    dependence = dependence_of(influence.multiply, _direction(terms), estimate.var_naive)
    dof = dof_of_one_model(len(terms))
    interval = symmetric_interval(estimate, dof, dependence, _numerical_error(scores) ** 2)
    return interval.bent(skewness.curvature(influence, terms, interval.scale))


def _of_difference(estimate: Estimate, a: FoldScores, b: FoldScores) -> NewRowsInterval:
    first = _influence(a)
    second = _influence(b)
    terms = a.pointwise - b.pointwise
    dof = dof_of_difference(len(terms))
    if not terms.any():  # A model differs from itself by zero, with no error.
        return symmetric_interval(estimate, dof, Dependence())

    def multiply(x: Array) -> Array:
        return first.multiply(x) - second.multiply(x)

    direction = _direction(terms)
    dependence = dependence_of(multiply, direction, estimate.var_naive)
    # With this in V, two fits of one model, or two ways of writing it, cannot be told apart.
    numerical_variance = _numerical_error(a) ** 2 + _numerical_error(b) ** 2
    interval = symmetric_interval(estimate, dof, dependence, numerical_variance)

    skew = skewness.skew(direction, dependence.shift, interval.scale)
    leverage = skewness.leverage(first, second, direction)
    return interval.stretched(skewness.stretch(skew, leverage, interval.scale))


def _with_too_few_folds(estimate: Estimate) -> Estimate:
    obstacles = estimate.variances.obstacles
    if Obstacle.TOO_FEW_OBSERVATIONS not in obstacles:
        obstacles = (Obstacle.TOO_FEW_OBSERVATIONS, *obstacles)
    return replace(estimate, variances=estimate.variances._replace(obstacles=obstacles))


def _influence(scores: FoldScores) -> Influence:
    assert scores.influence is not None
    return scores.influence


def _direction(terms: Array) -> Array:
    """u. It is zero if the terms are all equal."""
    centred = terms - terms.mean()
    length = np.linalg.norm(centred)
    return centred / length if length > 0 else centred


def _numerical_error(scores: FoldScores) -> float:
    """m: how far the terms' sum may be off through sampling, quadrature or rounding."""
    terms = scores.pointwise
    quadrature = scores.diagnostics.error * len(terms)
    if scores.diagnostics.draws:  # Local effects' integrals err at random, and not all one way.
        quadrature /= np.sqrt(len(terms))
    rounding = ROUNDING * np.abs(terms).sum()
    return max(scores.diagnostics.mcse, quadrature, rounding)
