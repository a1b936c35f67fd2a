"""Exact leave-one-out cross-validation of one model."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._feedback import warn
from .._input.models import NormalMean
from .._input.problem import Problem, as_gaussian, read
from .._maths import Array, Obstacle
from .._maths.gaussian import Gaussian
from .._maths.integrators.lattice import TOLERANCE
from .._maths.normal_mean import estimator as normal_mean
from .._maths.normal_mean.moments import moments
from .._maths.scales import Mixture
from .._maths.uncertainty.estimate import uncertainty
from .._maths.uncertainty.new_rows import MAX_EXACT, new_rows
from .._maths.uncertainty.noise import Assumptions
from .._maths.uncertainty.result import MIN_FOLDS, Uncertainty
from .._maths.uncertainty.validation import Validation
from .._output.report import NEGATIVE, REASONS, Report
from .._output.results import Details, LooResult, Source
from .mismatch import posterior_mismatch
from .solve import Solution, solve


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
        If the observations are a transform z(y), ``log |dz/dy|`` for each. Adding it to the terms
        puts the result on the scale of y. For z = log y, it is ``-np.log(y)``.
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
    jacobian = None if log_jacobian is None else problem.rows(log_jacobian, "log_jacobian")
    columns = None if mean_design is None else problem.rows(mean_design, "mean_design", True)
    assume = Assumptions(bool(zero_skewness), bool(zero_excess_kurtosis))
    result = exact_loo(problem, assume, pointwise=pointwise, jacobian=jacobian, columns=columns)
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


class _Estimates(NamedTuple):
    elpd: Any
    p: Any
    var_naive: Any
    uncertainty: Uncertainty
    terms: Array  # empty if they were not asked for
    model: NormalMean | Gaussian
    error: float = 0.0

    def with_terms(self, terms: Array) -> "_Estimates":
        naive = len(terms) * terms.var(ddof=1)
        return self._replace(elpd=terms.sum(), var_naive=naive, terms=terms)


def _from_moments(
    y: Array, model: NormalMean, assume: Assumptions, pointwise: bool, jacobian: Array | None
) -> _Estimates:
    sample = moments(y, model.prior_mean, model.sigma)
    k = normal_mean.Shrinkage.of(len(y), model.sigma, model.prior_sd)
    general = jacobian is not None or len(y) <= MAX_EXACT  # else moments give the interval too
    terms = np.empty(0)
    if pointwise or general:
        terms = normal_mean.pointwise(y, model.sigma, sample.mean, k)
    spread = normal_mean.uncertainty(sample, k, assume)
    found = _Estimates(*normal_mean.totals(sample, k), spread, terms, model)
    if jacobian is not None:
        found, spread = found.with_terms(terms + jacobian), spread.plus(jacobian)
    if general and len(y) >= MIN_FOLDS:
        validation = Validation(found.terms, y, as_gaussian(model, len(y)), True)
        spread = spread._replace(new_rows=new_rows(validation))
    return found._replace(uncertainty=spread)


def _from_solution(
    problem: Problem,
    solution: Solution,
    jacobian: Array | None,
    columns: Array,
    assume: Assumptions,
) -> _Estimates:
    terms, predictive, _, fit, error = solution
    p, known = np.sum(predictive - terms), not isinstance(problem.model, Mixture)
    terms = terms if jacobian is None else terms + jacobian
    validation = Validation(terms, problem.y, fit.model, known, jacobian, fit=fit)
    spread = uncertainty(validation, None, columns, assume)
    if np.isnan(p):
        spread = spread._replace(obstacles=(*spread.obstacles, Obstacle.INFINITE_P))
    return _Estimates(None, p, None, spread, terms, fit.model, error).with_terms(terms)


def exact_loo(
    problem: Problem,
    assume: Assumptions,
    *,
    pointwise: bool = True,
    jacobian: Array | None = None,
    columns: Array | None = None,
    solution: Solution | None = None,
) -> LooResult:
    """The result for a problem. ``solution`` saves solving it again."""
    y, model, like = problem.y, problem.model, problem.observations
    columns = np.empty((len(y), 0)) if columns is None else columns
    with np.errstate(over="ignore", invalid="ignore"):  # an overflow is reported below
        if isinstance(model, NormalMean) and not columns.size:
            found = _from_moments(y, model, assume, pointwise or jacobian is not None, jacobian)
        else:
            found = _from_solution(problem, solution or solve(problem), jacobian, columns, assume)
    if not math.isfinite(found.var_naive):
        raise ValueError(
            "The observations lie too many sigmas from the model's mean for float64. Check that "
            f"they are in the units of {problem.description}."
        )
    spread = found.uncertainty

    elpd_i = source = None
    if pointwise:
        elpd_i = like.copy(deep=False, data=found.terms.reshape(like.shape))
        source = Source(y.copy(), found.model, jacobian, columns, problem.default_labels)
    report = Report(float(found.elpd), float(found.var_naive), spread, assume)
    integration = "lattice" if isinstance(model, Mixture) else "none"
    details = Details(report, source, problem.description, elpd_i, integration, found.error)
    return LooResult._of(details, float(found.p), len(y), warning=not found.error < TOLERANCE)
