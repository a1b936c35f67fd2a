"""The first four cumulants of a SciPy distribution, if they exist."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from unbiased_loo._core.user_models import describe, is_distribution

# A density that falls as x^-5 or more slowly has no fourth moment. Its slope on log scales is
# measured between these two distances from the median, in sds.
LIGHTEST_HEAVY_SLOPE = 5
FAR = 1e20
FARTHER = 1e30
SLOPE_ROUNDING = 1e-6
KURTOSIS_ROUNDING = 1e-9


class Shape(NamedTuple):
    """A distribution's first four cumulants, as SciPy gives them."""

    mean: float
    variance: float
    skewness: float
    excess_kurtosis: float


def shape_of(distribution: Any) -> Shape:
    """The moments of the argument ``distribution``, which must have four finite ones."""
    distribution = _frozen(distribution)
    # SciPy integrates numerically where it has no formula, and warns when that fails.
    with warnings.catch_warnings(record=True) as trouble, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        moments = np.array(distribution.stats("mvsk"), dtype=float)
    if moments.ndim > 1:
        raise ValueError(f"distribution must have scalar parameters, got {describe(distribution)}.")

    shape = Shape(*moments)
    if trouble or not _is_possible(shape) or _has_heavy_tail(distribution):
        raise ValueError(
            "distribution must have four finite moments and a positive variance, but "
            f"{describe(distribution)} does not, or SciPy cannot compute them. Without them "
            "elpd_loo has no variance; choose lighter tails."
        )
    return shape


def _frozen(distribution: Any) -> Any:
    """A family with no shape parameters, such as ``stats.norm``, stands for its standard member."""
    if is_distribution(distribution):
        return distribution
    from_values = hasattr(distribution, "xk")  # stats.rv_discrete(values=...)
    if from_values or getattr(distribution, "numargs", None) == 0:
        return distribution()
    raise TypeError(
        "distribution must be a frozen scipy.stats distribution, such as stats.norm(0, 1.2), got "
        f"{type(distribution).__name__}."
    )


def _is_possible(shape: Shape) -> bool:
    """Whether some distribution has these moments, by Pearson's inequality."""
    least_kurtosis = shape.skewness**2 - 2 - KURTOSIS_ROUNDING
    finite = bool(np.isfinite(shape).all())
    return finite and shape.variance > 0 and shape.excess_kurtosis > least_kurtosis


def _has_heavy_tail(distribution: Any) -> bool:
    """Whether a tail has no fourth moment. SciPy's formulas can then give finite nonsense."""
    if not hasattr(distribution, "logpdf"):
        return False
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        sides = distribution.std() * np.array([-1, 1])
        far = distribution.logpdf(distribution.median() + FAR * sides)
        farther = distribution.logpdf(distribution.median() + FARTHER * sides)
        slopes = (far - farther) / np.log(FARTHER / FAR)
    # No density falls more slowly than 1/x, so a slope below 1 is an artefact of rounding.
    return bool(np.any((slopes > 1) & (slopes < LIGHTEST_HEAVY_SLOPE + SLOPE_ROUNDING)))
