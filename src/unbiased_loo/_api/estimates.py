"""Put a solution and its uncertainty together into a result."""

import math
from typing import Any, NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import Progress, warn
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.methods import Diagnostics
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.problem import Problem, as_gaussian
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.solve import Solution, solve
from unbiased_loo._engines.gaussian.uncertainty.estimate import uncertainty
from unbiased_loo._engines.gaussian.uncertainty.new_rows import MAX_EXACT, new_rows
from unbiased_loo._engines.gaussian.uncertainty.result import MIN_FOLDS, Uncertainty
from unbiased_loo._engines.gaussian.uncertainty.validation import Validation
from unbiased_loo._engines.normal_mean import estimator as normal_mean
from unbiased_loo._engines.normal_mean.moments import moments
from unbiased_loo._output.report import Report
from unbiased_loo._output.results import Details, LooResult, Source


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
    folds: Folds,
    solution: Solution,
    jacobian: Array | None,
    columns: Array,
    assume: Assumptions,
) -> _Estimates:
    terms, model, scores = solution.log_loo, solution.plug_in(), solution.scores()
    p, known = np.sum(solution.log_predictive - terms), solution.method.all_known
    terms = terms if jacobian is None else terms + folds.sum(jacobian)
    of_row = _fold_of_rows(problem, folds)
    validation = Validation(terms, problem.y, model, known, jacobian, of_row, scores, solution.fit)
    spread = uncertainty(validation, None, columns, assume)
    if np.isnan(p):
        spread = spread._replace(obstacles=(*spread.obstacles, Obstacle.INFINITE_P))
    return _Estimates(None, p, None, spread, terms, model, scores).with_terms(terms)


def _fold_of_rows(problem: Problem, folds: Folds) -> np.ndarray | None:
    """Each row's fold, and -1 for the rows of other variables; None if each row is its own."""
    if folds.are_rows and len(problem.y) == folds.rows:
        return None
    return folds.padded(len(problem.y))


def result_of(
    problem: Problem,
    folds: Folds,
    assume: Assumptions,
    solution: Solution | Progress,
    pointwise: bool = True,
    jacobian: Array | None = None,
    columns: Array | None = None,
) -> LooResult:
    """The result for a problem, from its solution or with the bar to show while solving it."""
    y, model, like = problem.y, problem.model, folds.labels
    columns = np.empty((problem.observations.size, 0)) if columns is None else columns
    if problem.is_lognormal:
        jacobian = (0 if jacobian is None else jacobian) - y[: problem.observations.size]
    integration, integrals, doubt = "none", Diagnostics(), None
    with np.errstate(all="ignore"):  # an overflow is reported below
        if isinstance(model, NormalMean) and not columns.size and not folds.grouped:
            found = _from_moments(y, model, assume, pointwise or jacobian is not None, jacobian)
        else:
            solution = (
                solve(problem, folds, solution) if isinstance(solution, Progress) else solution
            )
            found = _from_solution(problem, folds, solution, jacobian, columns, assume)
            integration, integrals, doubt = (
                solution.method.name,
                solution.diagnostics,
                solution.method.doubt_about(folds, solution.diagnostics),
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
    notes = [doubt, problem.mismatch.note if problem.mismatch else None]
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
