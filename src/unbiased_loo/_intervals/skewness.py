"""How much further the interval must reach on one side, because a sample can lack the rare rows.

The symbols are those of `new_rows`, and

    q     the part of minus each term that is a square, such as half a squared residual
    g     the curvature that q gives to the ends of one model's interval
    λ     the leverage of the rows that one model's extra freedom rests on
    c     the curvature of the side of a difference that is stretched
"""

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.influence import Influence

# Simulation chose these weights, and the form of λ. docs/intervals.md shows what each term buys.
SKEW_WEIGHT = 0.5
LEVERAGE_WEIGHT = 3.0

MAX_LEVERAGE = 0.95  # An estimate from draws can pass 1, which no leverage does.

# Where terms have no finite variance, the largest keeps about this share of it in a sample of any
# size. So it often does by chance in a small near tie, but there it is not far from the others.
DOMINANT_SHARE = 0.5
FAR_TERM = 2.0  # from the median: a ratio of densities about 7 times the usual one


def curvature(influence: Influence, terms: Array, scale: float) -> float:
    """g = (n cov(q, d))² / (V Σq), where ``terms`` is d and ``scale`` is √V.

    A sample that happens to lack large squares understates both their sum and its variance. So the
    model may be much worse than it looks, but hardly much better.
    """
    squared_errors = influence.squared_errors()
    total = squared_errors.sum()
    if not total * scale > 0:
        return 0.0
    count = len(terms)
    covariance = squared_errors @ (terms - terms.mean()) / (count - 1)
    return float((count * covariance / scale) ** 2 / total)


def skew(direction: Array, shift: float, scale: float) -> float:
    """Σu³ + u'Du / √V for a difference, where ``shift`` is u'Du and ``scale`` is √V.

    A sum of dependent terms is skewed in two ways, as a U-statistic is: by the terms' own third
    moment, and by large terms that make each other larger.
    """
    if not scale > 0:
        return 0.0
    return float(np.sum(direction**3) + shift / scale)


def stretch(skew: float, leverage: float, scale: float) -> float:
    """c for a minus b, which is positive if a may be much further ahead than it looks."""
    return (SKEW_WEIGHT * skew + LEVERAGE_WEIGHT * leverage * abs(leverage)) * scale


def leverage(a: Influence, b: Influence, direction: Array) -> float:
    """λ for a minus b. It is negative if b has the extra freedom.

    If a few rows hold most of a predictor's variance, what it gains in the population is poorly
    known. Those rows have a much higher leverage in the model that has the predictor.
    """
    log_inflation = _log_inflation(a, b)
    h = np.tanh(log_inflation - log_inflation.mean())
    total = np.sum(h**2)
    if not total > 0:
        return 0.0
    # It cannot matter unless a few terms make up most of the variance.
    limit = np.sqrt(np.sum(direction**4))
    return float(np.clip(np.sum(h**3) / total, -limit, limit))


def _log_inflation(a: Influence, b: Influence) -> Array:
    """The log of a's predictive variances over b's, up to a constant, or zero if it is not known.

    A leverage inflates the variance by 1 / (1 - leverage). The variances themselves are preferred,
    since they do not depend on whether an effect is written as a coefficient or as noise.
    """
    first = a.predictive_variances()
    second = b.predictive_variances()
    if first is not None and second is not None:
        return np.log(first / second)
    first = a.leverages()
    second = b.leverages()
    if first is not None and second is not None:
        return np.log1p(-second.clip(max=MAX_LEVERAGE)) - np.log1p(-first.clip(max=MAX_LEVERAGE))
    return np.zeros(1)


def has_heavy_tail(terms: Array) -> bool:
    """Whether one of a difference's terms lies far out, and makes up most of their variance."""
    squares = (terms - terms.mean()) ** 2
    distance = np.max(np.abs(terms - np.median(terms)))
    return bool(squares.max() > DOMINANT_SHARE * squares.sum() and distance > FAR_TERM)
