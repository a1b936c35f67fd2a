"""The multilevel solver: sparse designs with independent noise.

It finds the `levels` of the largest grouping factor, prepares the normal `equations` once, and
solves them at each node by a `schur` complement. Folds are then left out in one of three ways:

- single rows, by their leverages;
- many small groups, from the same fit, by way of `cells`;
- a few large groups, by a refit for each, in which its rows have a weight of zero.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import LOG_2PI, Array, Indices
from unbiased_loo._core.conditional import ConditionalGaussian, Parameters
from unbiased_loo._core.folds import NO_FOLD, Folds
from unbiased_loo._core.matrices import DENSE_SHARE, distinct_rows
from unbiased_loo._engines.gaussian.solvers.cells import RotatedFolds, cell_of_rows, cells_cost
from unbiased_loo._engines.gaussian.solvers.columns import PartlyDense, sparsity_pattern, whitened
from unbiased_loo._engines.gaussian.solvers.equations import NormalEquations
from unbiased_loo._engines.gaussian.solvers.folds import RowPredictives
from unbiased_loo._engines.gaussian.solvers.levels import find_levels
from unbiased_loo._engines.gaussian.solvers.pairs import distinct_pairs
from unbiased_loo._engines.gaussian.solvers.protocol import (
    CACHE_CELLS,
    CANCELLED,
    Cost,
    Predictives,
    SolvedNodes,
)
from unbiased_loo._engines.gaussian.solvers.schur import SchurPosterior

# For the cost of a node. `protocol.Cost` says how to measure them.
NS_PER_ROW = 25  # for its residual and its log densities
NS_PER_CROSS_PRODUCT = 5  # to add a constant's share to the normal equations
BLAS_SAVING = 0.85  # the share of an entry's time that is saved if its column is held dense
REFITS_PER_FOLD = 2  # one for log p(y_F | y_-F), and one for log p(y_F | y)

MIN_CHUNK_ROWS = 128  # with fewer, the overhead of a call outweighs what the cache saves


class RowClasses(NamedTuple):
    """Sets of rows that have the same weight in every fit."""

    of_row: Indices
    noise: Indices  # each class's place in `Parameters.sds`
    fold: Indices  # each class's fold if folds are refitted, and otherwise NO_FOLD
    sizes: Indices
    log_sigma: Array  # Σ log(σ √2π) over each class's rows, for the constant part of σ


class MultilevelFit(NamedTuple):
    """The model conditioned on the data, at a batch of nodes."""

    log_evidence: Array
    posterior: SchurPosterior
    residual: Array  # (nodes, all rows), in units of the noise
    sds: Array  # `Parameters.sds`


class MultilevelSolver:
    """A node costs O(Jkq² + q³ + n(k + q)), for J levels of k coefficients and q shared ones.

    ``refits`` says whether to leave groups out by refitting. By default the quicker way is taken.
    """

    def __init__(
        self, y: Array, model: ConditionalGaussian, folds: Folds, refits: bool | None = None
    ) -> None:
        self.folds = folds
        self._sigma = model.sigma
        self._data, self._model = whitened(y, model)
        self._pattern = sparsity_pattern(self._model)
        self.levels = find_levels(self._pattern)

        # Equal rows have equal leverages, and designs made of dummy variables have many.
        self._scored_noise = model.noise[: folds.rows]
        scored_design = self._model.design[: folds.rows]
        self._distinct, self._kind = distinct_rows(scored_design, self._scored_noise)

        self.cost = self._cost_of_one_fit()
        self.refits = False
        if not folds.are_rows:
            self.refits, self.cost = self._plan_groups(self.cost, refits)

    def _cost_of_one_fit(self) -> Cost:
        design = self._model.design
        n_rows, n_columns = design.shape
        by_column = np.diff(self._pattern.indptr)
        dense_entries = by_column[by_column > DENSE_SHARE * n_rows].sum()
        entries = design.nnz - BLAS_SAVING * dense_entries
        distinct_entries = entries * len(self._distinct) / n_rows

        cross_products = _count_cross_products(design, self._model.noise)
        time = (
            self.levels.nanoseconds(distinct_entries)
            + NS_PER_CROSS_PRODUCT * cross_products
            + NS_PER_ROW * n_rows
        )
        root_cells = (n_columns + self.levels.n_blocked) * (self.levels.width + 1.0)
        return Cost(nanoseconds=time, cells=max(n_rows, root_cells, cross_products))

    def _plan_groups(self, one_fit: Cost, refits: bool | None) -> tuple[bool, Cost]:
        """Whether to refit, and the cost of a node with its groups left out."""
        cell = cell_of_rows(self.folds, self._scored_level, self._scored_noise)
        by_cells = cells_cost(self._pattern, self.levels, self.folds, cell)
        refit_time = REFITS_PER_FOLD * self.folds.count * one_fit.nanoseconds
        if refits is None:
            refits = bool(refit_time < by_cells.nanoseconds)

        extra = Cost(nanoseconds=refit_time, cells=0) if refits else by_cells
        return refits, Cost(
            nanoseconds=one_fit.nanoseconds + extra.nanoseconds,
            cells=max(one_fit.cells, extra.cells),
        )

    @cached_property
    def _scored_level(self) -> Indices:
        return self.levels.of_rows(self._pattern)[: self.folds.rows]

    @cached_property
    def classes(self) -> RowClasses:
        """The rows by their noise sd, and for refits by their fold too."""
        n_rows = len(self._data)
        fold = self.folds.padded(n_rows) if self.refits else np.full(n_rows, NO_FOLD)
        pairs = distinct_pairs(self._model.noise, fold)
        return RowClasses(
            of_row=pairs.number,
            noise=pairs.first,
            fold=pairs.second,
            sizes=np.bincount(pairs.number),
            log_sigma=np.bincount(pairs.number, np.log(self._sigma) + 0.5 * LOG_2PI),
        )

    @cached_property
    def equations(self) -> NormalEquations:
        """The normal equations."""
        return NormalEquations(self._data, self._model, self.levels, self.classes.of_row)

    @cached_property
    def _rotated_folds(self) -> RotatedFolds:
        return RotatedFolds(
            self.equations,
            self.folds,
            level=self._scored_level,
            noise=self._scored_noise,
            sigma=self._sigma[: self.folds.rows],
        )

    @cached_property
    def _chunks(self) -> list[PartlyDense]:
        """The distinct rows of the design, in pieces whose products fit the cache."""
        design = self.equations.design[self._distinct]
        cells_per_row = (self.levels.width + 1) * self.cost.batch
        step = max(MIN_CHUNK_ROWS, CACHE_CELLS // cells_per_row)
        return [PartlyDense(design[i : i + step]) for i in range(0, design.shape[0], step)]

    def solve(self, at: Parameters) -> SolvedNodes:
        """Solve a batch of nodes."""
        fit = self.fit(at)
        return SolvedNodes(fit.log_evidence, predictives=lambda: self.predictives(at, fit))

    def fit(self, at: Parameters, repeats: Array | None = None) -> MultilevelFit:
        """Condition on the data. ``repeats`` counts the rows of each class so many times."""
        classes = self.classes
        counts = np.ones(len(classes.noise)) if repeats is None else repeats
        class_sds = at.sds[:, classes.noise]
        weights = counts / class_sds**2
        posterior = SchurPosterior(self.equations, at.factors.T.copy(), weights.T.copy())

        row_sds = self._row_sds(at.sds, slice(None))
        residual = np.divide(posterior.residual.T, row_sds, order="C")
        counted = residual if repeats is None else residual * repeats[classes.of_row]
        squares = np.einsum("ni,ni->n", counted, residual) + posterior.penalty
        squares[squares * CANCELLED > 1] = np.nan  # Its rounding would swamp any one fold's share.

        log_sds = np.log(class_sds) @ (counts * classes.sizes) + counts @ classes.log_sigma
        log_evidence = -log_sds - 0.5 * (posterior.log_determinant + squares)
        return MultilevelFit(log_evidence, posterior, residual, at.sds)

    def predictives(self, at: Parameters, fit: MultilevelFit) -> Predictives:
        """Leave each fold out of the fit."""
        if self.refits:
            return RefitPredictives(self, at, fit)
        if not self.folds.are_rows:
            return self._rotated_folds.predictives(fit.posterior, fit.residual, at.sds)
        rows = self.row_predictives(fit)
        if not rows.complement.min() > CANCELLED:  # One pass, where mostly nothing is lost.
            rows.complement[rows.complement <= CANCELLED] = np.nan
        return rows

    def row_predictives(self, fit: MultilevelFit) -> RowPredictives:
        """Each scored row's residual and leverage."""
        roots = (chunk @ fit.posterior.covariance_root for chunk in self._chunks)
        fitted_variance = np.vstack([np.einsum("ikn,ikn->in", root, root) for root in roots])
        noise_variance = self._row_sds(fit.sds, self._distinct) ** 2
        complement = 1 - np.divide(fitted_variance.T, noise_variance, order="C")

        scored = slice(self.folds.rows)
        sigma = self._sigma[scored] if np.ptp(self._sigma) else self._sigma[0]
        return RowPredictives(
            residual=fit.residual[:, scored],
            complement=complement.take(self._kind, axis=1),
            sigma=self._row_sds(fit.sds, scored) * sigma,
        )

    def _row_sds(self, sds: Array, rows: Indices | slice) -> Array:
        """These rows' sds, as (nodes, rows). A common sd stays one column, which saves its logs."""
        if sds.shape[1] == 1:
            return sds
        return sds[:, self._model.noise[rows]]


def _count_cross_products(design: sparse.csr_array, noise: Indices) -> float:
    """About how many constants the normal equations take, where that adds to the cost."""
    n_rows, n_columns = design.shape
    if not noise.any() and n_columns <= n_rows:
        return 0.0  # There are about as many as the equations have entries, which are counted.
    by_row = np.diff(design.indptr).astype(float)
    pairs_in_rows = by_row @ by_row / 2
    pairs_in_classes = (noise.max() + 1.0) * n_columns**2  # The rows of a class share theirs.
    return min(pairs_in_rows, pairs_in_classes)


class RefitPredictives(NamedTuple):
    """The predictives of large folds, each from a fit that counts it twice or not at all."""

    solver: MultilevelSolver
    at: Parameters
    fit: MultilevelFit

    def log_loo(self) -> Array:
        """log p(y_F | y_-F) = log p(y) - log p(y_-F)."""
        return self.fit.log_evidence[:, None] - self._log_evidences(repeats=0)

    def log_predictive(self) -> Array:
        """log p(y_F | y) = log p(y, y_F) - log p(y)."""
        return self._log_evidences(repeats=2) - self.fit.log_evidence[:, None]

    def mean_log_likelihood(self) -> Array:
        """The posterior mean of log p(y_F | coefficients)."""
        by_row = self.solver.row_predictives(self.fit).mean_log_likelihood()
        return self.solver.folds.sum(by_row)

    def prediction(self) -> tuple[Array, Array]:
        """Each row's residual from the other folds' prediction, and its variance."""
        folds = self.solver.folds
        residual = np.empty((len(self.at.sds), folds.rows))
        variance = np.empty_like(residual)
        for fold in range(folds.count):
            # To this fit the fold's rows are new data, whose variance is 1 + h.
            rows = self.solver.row_predictives(self._refit(fold, repeats=0))
            in_fold = folds.of_row == fold
            residual[:, in_fold] = (rows.residual * rows.sigma)[:, in_fold]
            variance[:, in_fold] = ((2 - rows.complement) * rows.sigma**2)[:, in_fold]
        return residual, variance

    def _refit(self, fold: int, repeats: int) -> MultilevelFit:
        in_fold = self.solver.classes.fold == fold
        return self.solver.fit(self.at, np.where(in_fold, repeats, 1.0))

    def _log_evidences(self, repeats: int) -> Array:
        """With each fold in turn counted so many times, as (nodes, folds)."""
        folds = range(self.solver.folds.count)
        return np.column_stack([self._refit(fold, repeats).log_evidence for fold in folds])
