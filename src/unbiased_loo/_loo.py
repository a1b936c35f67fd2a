"""Exact leave-one-out cross-validation of one model."""

import math
from typing import Any

import numpy as np

from ._draws import posterior_mismatch
from ._exact import estimate_uncertainty, solve
from ._feedback import warn
from ._maths import Array, Obstacle, normal_mean
from ._maths.moments import moments
from ._maths.noise import Assumptions
from ._maths.quadrature import TOLERANCE
from ._maths.scales import Mixture
from ._models import NormalMean
from ._readers.problem import Problem, read
from ._results import NEGATIVE, REASONS, Details, LooResult, Report, Source


def loo(
    data: Any,
    model: Any = None,
    *,
    var_name: str | None = None,
    pointwise: bool = True,
    log_jacobian: Any = None,
    zero_skewness: bool = False,
    zero_excess_kurtosis: bool = False,
    mean_design: Any = None,
) -> LooResult:
    """Compute exact LOO, an unbiased estimate of its variance, and an interval for the elpd.

    Only the observations are needed: no posterior and no log-likelihood.

    Parameters
    ----------
    data : InferenceData, DataTree, path, DataArray, Series, array-like or model
        The observations, a fit that holds them, or a PyMC or Bambi model alone. Each element is
        one observation.
    model : NormalMean, LinearModel, pymc.Model or bambi.Model, optional
        By default, the settings are read from ``constant_data``. See `attach`.
    var_name : str, optional
        The observed variable, where there are several.
    pointwise : bool, default True
        Whether to keep the pointwise terms, which `difference` and `compare` need.
    log_jacobian : float or array-like, optional
        If the observations are a transform z(y), log |dz/dy| for each. It is added to each term,
        which puts the result on the scale of y. For z = log y, it is ``-np.log(y)``.
    zero_skewness, zero_excess_kurtosis : bool, default False
        Assume this of the noise instead of estimating it (Remark 1 of Sivula, Magnusson and
        Vehtari, 2022). The variance estimates get steadier, and biased if the assumption fails.
    mean_design : array-like, optional
        Further columns that the true mean may depend on, a row per observation. The variance
        estimates are unbiased if the true mean lies in the span of these and the model's columns.

    Returns
    -------
    ELPDData
        With ``se_unbiased``, ``se_total``, ``interval()`` and the other :doc:`fields </results>`.

    Warns
    -----
    UnbiasedLooWarning
        If ``var_unbiased`` is negative, there are fewer than 4 observations, the quadrature does
        not converge, or the posterior in ``data`` is plainly not that of its stored settings.

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> result = ul.loo([1, 2, 4, 7, -3], ul.NormalMean(sigma=1.2, prior_sd=2))
    >>> round(result.elpd, 2), round(result.se, 2), round(result.se_unbiased, 2)
    (-29.46, 12.29, 14.75)
    """
    problem = read(data, model, var_name)
    result = exact_loo(
        problem,
        pointwise=pointwise,
        jacobian=None if log_jacobian is None else problem.rows(log_jacobian, "log_jacobian"),
        columns=None if mean_design is None else problem.rows(mean_design, "mean_design", True),
        assume=Assumptions(bool(zero_skewness), bool(zero_excess_kurtosis)),
    )[0]
    if problem.y.size < 4:
        warn(REASONS[Obstacle.TOO_FEW_OBSERVATIONS])
    elif result.var_unbiased < 0:
        warn(NEGATIVE.format(result.var_unbiased))
    if problem.stored is not None and (sign := posterior_mismatch(problem)):
        warn(
            f"The posterior does not seem to be that of the settings in constant_data, "
            f"{problem.description}: {sign}. The result is for those settings. To use the model "
            "that was fitted, pass it: ul.loo(idata, pymc_model)."
        )
    return result


@np.errstate(over="ignore", invalid="ignore")  # an overflow is reported below
def exact_loo(
    problem: Problem,
    pointwise: bool = True,
    jacobian: Array | None = None,
    columns: Array | None = None,
    assume: Assumptions = Assumptions(),  # noqa: B008
) -> tuple[LooResult, Array | None]:
    """The result, and the posterior mean of the log-likelihood where that came with it."""
    y, model, n = problem.y, problem.model, problem.y.size
    extra = np.empty((n, 0)) if columns is None else columns
    terms, expected, error = None, None, 0.0
    if isinstance(model, NormalMean) and columns is None:
        sample = moments(y, model.prior_mean, model.sigma)
        shrinkage = normal_mean.Shrinkage.of(n, model.sigma, model.prior_sd)
        elpd, p, var_naive = normal_mean.totals(sample, shrinkage)
        uncertainty = normal_mean.uncertainty(sample, shrinkage, assume)
        if pointwise or jacobian is not None:
            terms = normal_mean.pointwise(y, model.sigma, sample.mean, shrinkage)
        known: Any = model
    else:
        terms, predictive, expected, fit, error = solve(problem)
        elpd, p, var_naive = terms.sum(), (predictive - terms).sum(), n * terms.var(ddof=1)
        uncertainty, known = estimate_uncertainty(fit, None, extra, assume), fit.model
        if isinstance(model, Mixture):
            uncertainty = uncertainty.approximate()
    if jacobian is not None:
        terms = terms + jacobian
        elpd, var_naive, uncertainty = (
            terms.sum(),
            n * terms.var(ddof=1),
            uncertainty.plus(jacobian),
        )
    if not math.isfinite(var_naive):
        raise ValueError(
            "The observations lie too many sigmas from the model's mean for float64. Check that "
            f"they are in the units of {problem.description}."
        )

    elpd_i = source = None
    if pointwise:
        like = problem.observations
        elpd_i = like.copy(deep=False, data=np.reshape(terms, like.shape))
        source = Source(y.copy(), known, jacobian, extra, problem.container is not None)
    details = Details(Report(float(elpd), float(var_naive), uncertainty, assume), source)
    description, converged = problem.description, error < TOLERANCE
    return LooResult._of(details, description, float(p), n, elpd_i, error, converged), expected
