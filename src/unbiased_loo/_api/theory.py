"""The true variance of elpd_loo, for data from a known distribution."""

import math
from typing import Any

from unbiased_loo._core import checks
from unbiased_loo._core.user_models import NormalMean, known_normal_mean
from unbiased_loo._engines.normal_mean.experiment import term_moments
from unbiased_loo._output.experiment import Theory
from unbiased_loo._readers.distributions import shape_of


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
    model = known_normal_mean(model, "theory")
    n = checks.count(n, "n", least=2)
    variance, covariance = term_moments(model, shape_of(distribution), n)

    total = n * variance + n * (n - 1) * covariance
    expected_naive = n * (variance - covariance)
    return Theory(
        variance=total,
        pointwise_variance=variance,
        pointwise_covariance=covariance,
        expected_naive=expected_naive,
        naive_ratio=math.sqrt(max(expected_naive, 0) / total) if total > 0 else math.nan,
    )
