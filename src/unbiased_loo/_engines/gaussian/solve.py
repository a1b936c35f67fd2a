"""Run the maths on a problem, within the size limits, and put its failures into words."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.methods import METHODS, Diagnostics, Method
from unbiased_loo._core.problem import Problem, as_gaussian
from unbiased_loo._engines.gaussian.integrators.protocol import Integrals, IntegrationError
from unbiased_loo._engines.gaussian.marginal import Marginal, integrator_for
from unbiased_loo._engines.gaussian.predictive import Summary, summarise
from unbiased_loo._engines.gaussian.solvers.choose import check_proper, solvers_for
from unbiased_loo._engines.gaussian.solvers.protocol import ImproperError
from unbiased_loo._engines.gaussian.solvers.qr import QrFit, fit

NO_INTEGRAL = Integrals(np.empty(0), np.empty((1, 0)), np.zeros(1), np.ones(1))


class Solution(NamedTuple):
    """Each fold's terms on the normal scale. What not every call needs is computed on demand."""

    log_loo: Array
    log_predictive: Array
    mean_log_likelihood: Callable[[], Array]
    predictions: Callable[[], Iterable[tuple[Array, Array, Array]]]
    plug_in: Callable[[], Gaussian]
    scores: Callable[[], Array | None] = lambda: None
    integration: str = "none"
    integrals: Integrals = NO_INTEGRAL
    fit: QrFit | None = None

    @property
    def method(self) -> Method:
        """How the hyperparameters were integrated out."""
        return METHODS[self.integration]

    @property
    def diagnostics(self) -> Diagnostics:
        """The error of that integration."""
        found = self.integrals
        return Diagnostics(found.error, found.mcse, found.pareto_k, found.doubtful)

    def summarise(self, y: Array, prob: float, log: bool) -> Summary:
        """Each scored row's predictive, given the other folds."""
        return summarise(y, self.predictions, len(self.integrals.nodes), prob, log)


def solve(problem: Problem, folds: Folds, progress: Progress, in_sample: bool = True) -> Solution:
    """The terms of any supported model. Call it, and its functions, with NumPy's errors off."""
    y, model = problem.y, problem.model
    shuffled_rows = folds.count == folds.rows and not folds.are_rows
    try:
        if not shuffled_rows:
            return _solve(y, model, folds, progress, in_sample)
        return _reordered(_solve(y, model, Folds(folds.count), progress, in_sample), folds.of_row)
    except ImproperError as error:
        alone = folds.of_row[error.folds] if shuffled_rows else error.folds
        raise ValueError(
            f"Without {folds.names(alone)}, the posterior is improper or too wide to compute with: "
            f"a coefficient with a flat prior depends on that {folds.unit} "
            "alone. Give it a proper prior, such as a finite prior_sd, or drop those rows."
        ) from None
    except IntegrationError:
        if not isinstance(model, ConditionalGaussian) or not model.size:
            raise ValueError(
                "The covariance of the observations is singular to rounding, with all the data or "
                "with one fold left out. Narrow the widest priors, or add noise or jitter."
            ) from None
        raise ValueError(
            "The posterior of the hyperparameters is improper, with all the data or with one fold "
            "left out, or too extreme to integrate. Either the model fits the data perfectly, or "
            "a flat prior on a scale meets too few observations. Give each scale a proper prior "
            "that is not extremely vague and keeps it from zero, such as a log-normal. If "
            "hyperparameters have a hierarchical prior, write it non-centred."
        ) from None


def _solve(y: Array, model: Any, folds: Folds, progress: Progress, in_sample: bool) -> Solution:
    if not isinstance(model, ConditionalGaussian):
        known = as_gaussian(model, len(y))
        if folds.count == len(y) and not sparse.issparse(known.design):
            return _by_qr(y, known)
        return _solve(y, ConditionalGaussian.of(known), folds, progress, in_sample)._replace(
            plug_in=lambda: known
        )

    nodes, solvers = integrator_for(model)[2], solvers_for(y, model, folds)
    costs = [(x.cost.cells, 1e-9 * x.cost.nanoseconds * nodes) for x in solvers]
    feasible = [x for x, cost in zip(solvers, costs, strict=True) if limits.is_affordable(*cost)]
    if not feasible:
        limits.refuse_cost(*costs[0])
    check_proper(model, folds)
    # Solvers lose their digits in different corners, so where one fails another may not.
    *first, last = [
        x for x in feasible if x.cost.nanoseconds < max(20 * feasible[0].cost.nanoseconds, 1e6)
    ]
    for solver in first:
        with contextlib.suppress(IntegrationError):
            return _of(Marginal(model, folds, solver, progress, in_sample))
    return _of(Marginal(model, folds, last, progress, in_sample))


def _of(x: Marginal) -> Solution:
    functions = x.mean_log_likelihood, x.predictions, x.plug_in, x.scores
    return Solution(x.log_loo, x.log_predictive, *functions, x.integration, x.integrals)


def _by_qr(y: Array, model: Gaussian) -> Solution:
    limits.limit_design(*model.design.shape)
    fitted = fit(y, model)
    rows = fitted.residuals

    def predictions() -> list[tuple[Array, Array, Array]]:
        residual, variance = rows.prediction()
        return [(np.ones((1, len(y))), residual[None], variance[None])]

    terms = rows.log_loo(), rows.log_predictive()
    return Solution(*terms, rows.mean_log_likelihood, predictions, lambda: model, fit=fitted)


def _reordered(rows: Solution, fold: np.ndarray) -> Solution:
    """The solution for groups of one row each."""
    order, found = np.argsort(fold), rows.integrals
    k = None if found.pareto_k is None else found.pareto_k[order]
    return rows._replace(
        log_loo=rows.log_loo[order],
        log_predictive=rows.log_predictive[order],
        mean_log_likelihood=lambda: rows.mean_log_likelihood()[order],
        scores=lambda: None if (scores := rows.scores()) is None else scores[order],
        integrals=found._replace(doubtful=fold[found.doubtful], pareto_k=k),
    )
