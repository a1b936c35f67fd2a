"""The true variance of elpd_loo, for data from a known distribution."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from unbiased_loo._core import checks
from unbiased_loo._core.user_models import NormalMean, describe, is_distribution, known_normal_mean
from unbiased_loo._engines.normal_mean import estimator as normal_mean


@dataclass(frozen=True)
class Theory:
    """Moments of the LOO terms over repeated data sets.

    Attributes
    ----------
    variance : float
        Var(elpd_loo), which ``var_unbiased`` estimates.
    pointwise_variance, pointwise_covariance : float
        The variance of one term, and the covariance of two.
    expected_naive : float
        The expectation of ``var_naive``.
    naive_ratio : float
        ``sqrt(expected_naive / variance)``. Below 1, the usual standard error is too small.
    """

    variance: float
    pointwise_variance: float
    pointwise_covariance: float
    expected_naive: float
    naive_ratio: float


def theory(model: NormalMean, distribution: Any, n: int) -> Theory:
    """Compute how far off the usual standard error is, for data from a given distribution.

    These are Lemma 1 and the appendix of Sivula, Magnusson and Vehtari (2022), extended to any
    prior mean.

    Parameters
    ----------
    model : NormalMean
        With a known sigma.
    distribution : frozen scipy.stats distribution
        Of each observation. It may be discrete, and must have four finite moments.
    n : int
        The number of observations, at least 2.

    Returns
    -------
    Theory
        With ``variance``, ``pointwise_variance``, ``pointwise_covariance``, ``expected_naive`` and
        ``naive_ratio``.

    Examples
    --------
    >>> from scipy import stats
    >>> import unbiased_loo as ul
    >>> model = ul.NormalMean(sigma=1.2, prior_sd=2)
    >>> round(ul.theory(model, stats.norm(0, 1.2), 16).naive_ratio, 3)
    0.966
    """
    model, n = known_normal_mean(model, "theory"), checks.count(n, "n", 2)
    mean, variance, skewness, kurtosis = _moments(distribution)
    sd = np.sqrt(variance) / model.sigma
    single, pair = normal_mean.true_moments(
        normal_mean.Shrinkage.of(n, model.sigma, model.prior_sd),
        (mean - model.prior_mean) / model.sigma,
        sd**2,
        skewness * sd**3,
        kurtosis * sd**4,
    )
    total, naive = float(n * (single + (n - 1) * pair)), float(n * (single - pair))
    ratio = (max(naive, 0) / total) ** 0.5 if total > 0 else float("nan")
    return Theory(total, float(single), float(pair), naive, ratio)


def _moments(distribution: Any) -> tuple[float, ...]:
    if not is_distribution(distribution):
        if getattr(distribution, "numargs", None) != 0 and not hasattr(distribution, "xk"):
            raise TypeError(
                "distribution must be a frozen scipy.stats distribution, such as "
                f"stats.norm(0, 1.2), got {type(distribution).__name__}."
            )
        distribution = distribution()
    # SciPy integrates numerically where it has no formula, and warns when that fails.
    with warnings.catch_warnings(record=True) as trouble, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        moments = np.array(distribution.stats("mvsk"), dtype=float)
    if moments.shape != (4,):
        raise ValueError(f"distribution must have scalar parameters, got {describe(distribution)}.")
    _, variance, skewness, kurtosis = moments
    possible = np.isfinite(moments).all() and variance > 0 and kurtosis > skewness**2 - 2 - 1e-9
    if trouble or not possible or _heavy_tailed(distribution):
        raise ValueError(
            "distribution must have four finite moments and a positive variance, but "
            f"{describe(distribution)} does not, or SciPy cannot compute them. Without them "
            "elpd_loo has no variance; choose lighter tails."
        )
    return tuple(moments)


def _heavy_tailed(distribution: Any) -> bool:
    """Whether a tail falls as slowly as x⁻⁴, where SciPy's formulas can give finite nonsense."""
    if not hasattr(distribution, "logpdf"):
        return False
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        far = distribution.std() * np.array([[1e20, 1e30], [-1e20, -1e30]])
        near, further = distribution.logpdf(distribution.median() + far).T
        slopes = (near - further) / np.log(1e10)
    return bool(((slopes > 1) & (slopes < 5 + 1e-6)).any())
