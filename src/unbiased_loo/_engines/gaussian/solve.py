"""Each fold's term, for any model that is Gaussian given its hyperparameters.

A dense regression with known scales, scored by row, needs one QR decomposition. Any other model
gets a solver, which integrates out the coefficients at each value of the hyperparameters, and an
integrator, which integrates over those values.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.feedback import ImproperPosteriorError, Progress
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.methods import CLOSED_FORM, Diagnostics, Method
from unbiased_loo._core.problem import Problem, as_gaussian
from unbiased_loo._engines.gaussian import predictive
from unbiased_loo._engines.gaussian.densities import NANOSECOND, FoldDensities
from unbiased_loo._engines.gaussian.integration import fewest_nodes, integrate
from unbiased_loo._engines.gaussian.marginal import Marginal
from unbiased_loo._engines.gaussian.predictive import NormalComponents, Summary
from unbiased_loo._engines.gaussian.solvers import qr
from unbiased_loo._engines.gaussian.solvers.choose import check_proper, solvers_for
from unbiased_loo._engines.gaussian.solvers.protocol import ImproperError, Solver

# A solver is kept in reserve if a node takes it less than so many times as long as the best one,
# or less than a millisecond.
RESERVE_SLOWDOWN = 20
RESERVE_NANOSECONDS = 1e6


class Solution(Protocol):
    """The terms, each of shape (folds,) and on the normal scale, and what else a call may need."""

    @property
    def log_loo(self) -> Array:
        """log p(y_F | y_-F)."""

    @property
    def log_predictive(self) -> Array:
        """log p(y_F | y). It is NaN if it was not asked for, or may be infinite."""

    @property
    def method(self) -> Method:
        """How the hyperparameters were integrated out."""

    @property
    def diagnostics(self) -> Diagnostics:
        """The error of that integration."""

    @property
    def fit(self) -> qr.QrFit | None:
        """The model's QR decomposition, if one was made."""

    def mean_log_likelihood(self) -> Array:
        """The posterior mean of each fold's log-likelihood."""

    def summarise(self, y: Array, prob: float, log: bool) -> Summary:
        """Each scored row's predictive, given the other folds. See `predictive.summarise`."""

    def plug_in(self) -> Gaussian:
        """The model, with any hyperparameters at central values."""

    def scores(self) -> Array | None:
        """A root of the terms' posterior covariance over any hyperparameters: (folds, rank)."""


def solve(problem: Problem, folds: Folds, progress: Progress, in_sample: bool = True) -> Solution:
    """Solve the model. Call this, and the methods of its result, with NumPy's errors ignored.

    ``in_sample`` says whether `Solution.log_predictive` is wanted.
    """
    if folds.count == folds.rows and not folds.are_rows:
        # Groups of one row each are solved as rows, which is quicker and more accurate.
        by_row = solve(problem, _as_rows(folds), progress, in_sample)
        return _Reordered(by_row, row_of_fold=np.argsort(folds.of_row))

    assert problem.model is not None
    y = problem.y
    try:
        if isinstance(problem.model, ConditionalGaussian):
            return _by_integration(y, problem.model, folds, progress, in_sample)
        known = as_gaussian(problem.model, len(y))
        if folds.count == len(y) and not sparse.issparse(known.design):
            limits.limit_design(*known.design.shape)
            return _ByQr(model=known, fit=qr.fit(y, known))
        marginal = _by_integration(y, ConditionalGaussian.of(known), folds, progress, in_sample)
        return replace(marginal, known=known)
    except ImproperError as error:
        kind = ValueError if error.too_wide else ImproperPosteriorError
        raise kind(_cannot_predict(error, folds)) from None


def _as_rows(folds: Folds) -> Folds:
    """Groups of one row each, in the order of their rows. Messages still use the groups' labels."""
    labels = folds.labels
    template = labels[folds.of_row] if labels.ndim == 1 else None
    return Folds(folds.count, template=template, grouped=folds.grouped)


def _by_integration(
    y: Array, model: ConditionalGaussian, folds: Folds, progress: Progress, in_sample: bool
) -> Marginal:
    solvers = _affordable_solvers(y, model, folds)
    check_proper(model, folds)
    # If the model can fit every row, p(y_F | y) may be infinite although LOO exists.
    in_sample_choices = [True, False] if in_sample else [False]
    candidates = [
        FoldDensities(model=model, folds=folds, solver=solver, progress=progress, in_sample=choice)
        for solver in solvers
        for choice in in_sample_choices
    ]
    return integrate(candidates)


def _affordable_solvers(y: Array, model: ConditionalGaussian, folds: Folds) -> list[Solver]:
    """The best solver within the limits on size, and then any in reserve."""
    solvers = solvers_for(y, model, folds)

    def seconds(solver: Solver) -> float:
        return fewest_nodes(model) * solver.cost.nanoseconds * NANOSECOND

    affordable = [x for x in solvers if limits.is_affordable(x.cost.cells, seconds(x))]
    if not affordable:
        limits.refuse_cost(solvers[0].cost.cells, seconds(solvers[0]))
    slowest = max(RESERVE_SLOWDOWN * affordable[0].cost.nanoseconds, RESERVE_NANOSECONDS)
    return [solver for solver in affordable if solver.cost.nanoseconds < slowest]


def _cannot_predict(error: ImproperError, folds: Folds) -> str:
    if error.too_wide:
        return (
            f"Without {folds.names(error.folds)}, the posterior is too wide to compute with: a "
            f"coefficient with a flat or very wide prior depends almost wholly on that {folds.unit}"
            ". Give it a narrower prior, such as a smaller prior_sd, or drop those rows."
        )
    return (
        f"Without {folds.names(error.folds)}, the posterior is improper: a coefficient with a flat "
        f"prior depends on that {folds.unit} alone. Give it a proper prior, such as a finite "
        "prior_sd, or drop those rows."
    )


@dataclass(frozen=True)
class _ByQr:
    """A `Solution` for a dense regression with known scales, by row."""

    model: Gaussian
    fit: qr.QrFit
    method: Method = CLOSED_FORM
    diagnostics: Diagnostics = field(default_factory=Diagnostics)

    @property
    def log_loo(self) -> Array:
        return self.fit.residuals.log_loo()

    @property
    def log_predictive(self) -> Array:
        return self.fit.residuals.log_predictive()

    def mean_log_likelihood(self) -> Array:
        return self.fit.residuals.mean_log_likelihood()

    def summarise(self, y: Array, prob: float, log: bool) -> Summary:
        residuals, variances = self.fit.residuals.prediction()
        normals = NormalComponents(
            weights=np.ones((1, len(y))), residuals=residuals[None], variances=variances[None]
        )
        return predictive.summarise(y, lambda: [normals], 1, prob, log)

    def plug_in(self) -> Gaussian:
        return self.model

    def scores(self) -> None:
        return None


@dataclass(frozen=True)
class _Reordered:
    """A `Solution` for groups of one row each, from that for the rows."""

    by_row: Solution
    row_of_fold: Indices

    @property
    def log_loo(self) -> Array:
        return self.by_row.log_loo[self.row_of_fold]

    @property
    def log_predictive(self) -> Array:
        return self.by_row.log_predictive[self.row_of_fold]

    @property
    def method(self) -> Method:
        return self.by_row.method

    @property
    def diagnostics(self) -> Diagnostics:
        by_row = self.by_row.diagnostics
        k = None if by_row.pareto_k is None else by_row.pareto_k[self.row_of_fold]
        doubtful = np.flatnonzero(np.isin(self.row_of_fold, by_row.doubtful))
        return replace(by_row, pareto_k=k, doubtful=doubtful)

    @property
    def fit(self) -> qr.QrFit | None:
        return self.by_row.fit

    def mean_log_likelihood(self) -> Array:
        return self.by_row.mean_log_likelihood()[self.row_of_fold]

    def summarise(self, y: Array, prob: float, log: bool) -> Summary:
        return self.by_row.summarise(y, prob, log)

    def plug_in(self) -> Gaussian:
        return self.by_row.plug_in()

    def scores(self) -> Array | None:
        scores = self.by_row.scores()
        return None if scores is None else scores[self.row_of_fold]
