"""Put a solution and its uncertainty together into a result."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._feedback import Progress, warn
from .._input.groups import Partition
from .._input.models import NormalMean
from .._input.problem import Problem, as_gaussian
from .._maths import Array, Obstacle
from .._maths.gaussian import Gaussian
from .._maths.normal_mean import estimator as normal_mean
from .._maths.normal_mean.moments import moments
from .._maths.uncertainty.estimate import uncertainty
from .._maths.uncertainty.new_rows import MAX_EXACT, new_rows
from .._maths.uncertainty.noise import Assumptions
from .._maths.uncertainty.result import MIN_FOLDS, Uncertainty
from .._maths.uncertainty.validation import Validation
from .._output.report import Report
from .._output.results import Details, LooResult, Source
from .solve import NO_INTEGRAL, Solution, solve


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


def result_of(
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
