"""Exact leave-one-out cross-validation of one model."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._feedback import Progress, warn
from .._input.groups import Partition, partition
from .._input.models import NormalMean
from .._input.problem import Problem, as_gaussian, read
from .._maths import Array, Obstacle
from .._maths.gaussian import Gaussian
from .._maths.normal_mean import estimator as normal_mean
from .._maths.normal_mean.moments import moments
from .._maths.uncertainty.estimate import uncertainty
from .._maths.uncertainty.new_rows import MAX_EXACT, new_rows
from .._maths.uncertainty.noise import Assumptions
from .._maths.uncertainty.result import MIN_FOLDS, Uncertainty
from .._maths.uncertainty.validation import Validation
from .._output.report import NEGATIVE, REASONS, Report
from .._output.results import Details, LooResult, Source
from .mismatch import warn_of_mismatch
from .solve import NO_INTEGRAL, Solution, solve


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
    groups: Any = None,
    progressbar: bool | None = None,
) -> LooResult:
    """Compute LOO without sampling, with an interval for the elpd.

    It takes any model that is Gaussian given its hyperparameters. With up to 16 of those, only the
    model and the observations are needed: no posterior and no log-likelihood.

    Parameters
    ----------
    data : InferenceData, DataTree, path, DataArray, Series, array-like or model
        The observations, a fit that holds them, or a PyMC or Bambi model alone. A fit passed
        with such a model is checked against it.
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
    groups : array-like or str, optional
        Leave out a whole group at a time. It is a label for each observation, or the name of a
        coordinate of the observations, of a variable in ``constant_data`` or ``pm.Data``, or of a
        column of a Bambi model's data. ``elpd_i`` then has one joint term for each group.
    progressbar : bool, optional
        By default, a bar appears for long work on a terminal or in a notebook.

    Returns
    -------
    ELPDData
        With ``se_unbiased``, ``se_total``, ``interval()`` and the other :doc:`fields </results>`.

    Warns
    -----
    UnbiasedLooWarning
        If ``var_unbiased`` is negative, there are fewer than 4 observations, the integration
        cannot be trusted, or the fit in ``data`` is not of the model.

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> result = ul.loo([1, 2, 4, 7, -3], ul.NormalMean(sigma=1.2, prior_sd=2))
    >>> round(result.elpd, 2), round(result.se, 2), round(result.se_unbiased, 2)
    (-29.46, 12.29, 14.75)
    """
    progress, problem = Progress(progressbar), read(data, model, var_name)
    folds = partition(problem, groups)
    jacobian = None if log_jacobian is None else problem.rows(log_jacobian, "log_jacobian")
    columns = None if mean_design is None else problem.rows(mean_design, "mean_design", True)
    assume = Assumptions(bool(zero_skewness), bool(zero_excess_kurtosis))
    with progress:
        result = exact_loo(problem, folds, assume, progress, pointwise, jacobian, columns)
    if problem.y.size < 4:
        warn(REASONS[Obstacle.TOO_FEW_OBSERVATIONS])
    elif result.var_unbiased < 0:
        warn(NEGATIVE.format(result.var_unbiased))
    warn_of_mismatch(problem)
    return result


class _Estimates(NamedTuple):
    elpd: Any
    p: Any
    var_naive: Any
    uncertainty: Uncertainty
    terms: Array  # empty if they were not asked for
    model: NormalMean | Gaussian
    scores: Array | None = None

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
    folds: Partition,
    solution: Solution,
    jacobian: Array | None,
    columns: Array,
    assume: Assumptions,
) -> _Estimates:
    terms, model, scores = solution.log_loo, solution.plug_in(), solution.scores()
    p, known = np.sum(solution.log_predictive - terms), solution.integration == "none"
    terms = terms if jacobian is None else terms + folds.sum(jacobian)
    of_row = _fold_of_rows(problem, folds)
    validation = Validation(terms, problem.y, model, known, jacobian, of_row, scores, solution.fit)
    spread = uncertainty(validation, None, columns, assume)
    if np.isnan(p):
        spread = spread._replace(obstacles=(*spread.obstacles, Obstacle.INFINITE_P))
    return _Estimates(None, p, None, spread, terms, model, scores).with_terms(terms)


def _fold_of_rows(problem: Problem, folds: Partition) -> np.ndarray | None:
    """Each row's fold, and -1 for the rows of other variables; None if each row is its own."""
    scored, others = problem.observations.size, len(problem.y) - problem.observations.size
    if folds.of_row is None and not others:
        return None
    return np.append(
        np.arange(scored) if folds.of_row is None else folds.of_row, np.full(others, -1)
    )


def exact_loo(
    problem: Problem,
    folds: Partition,
    assume: Assumptions,
    solution: Solution | Progress,
    pointwise: bool = True,
    jacobian: Array | None = None,
    columns: Array | None = None,
) -> LooResult:
    """The result for a problem, from its solution or with the bar to show while solving it."""
    y, model, like = problem.y, problem.model, folds.like
    columns = np.empty((problem.observations.size, 0)) if columns is None else columns
    if problem.log:
        jacobian = (0 if jacobian is None else jacobian) - y[: problem.observations.size]
    integration, integrals, doubt = "none", NO_INTEGRAL, None
    with np.errstate(all="ignore"):  # an overflow is reported below
        if isinstance(model, NormalMean) and not columns.size and not folds.grouped:
            found = _from_moments(y, model, assume, pointwise or jacobian is not None, jacobian)
        else:
            solution = (
                solve(problem, folds, solution) if isinstance(solution, Progress) else solution
            )
            found = _from_solution(problem, folds, solution, jacobian, columns, assume)
            integration, integrals, doubt = (
                solution.integration,
                solution.integrals,
                solution.doubt(folds),
            )
    if not math.isfinite(found.var_naive):
        raise ValueError(
            "The observations lie too many sigmas from the model's mean for float64. Check that "
            f"they are in the units of {problem.description}."
        )
    if doubt:
        warn(doubt)

    elpd_i = source = None
    if pointwise:
        elpd_i = like.copy(deep=False, data=found.terms.reshape(like.shape))
        of_row, labels = _fold_of_rows(problem, folds), problem.default_labels
        source = Source(y.copy(), found.model, jacobian, columns, labels, of_row, found.scores)
    notes = [doubt, problem.mismatch and f"The fit is not of this model: {problem.mismatch}."]
    details = Details(
        Report(float(found.elpd), float(found.var_naive), found.uncertainty, assume),
        source,
        problem.description,
        elpd_i,
        integration,
        integrals.error,
        integrals.mcse,
        tuple(filter(None, notes)),
        folds.grouped,
    )
    return LooResult._of(details, float(found.p), like.size, bool(doubt), integrals.pareto_k)
