"""The grouped solver: sparse designs with independent noise, as multilevel models have."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._core.conditional import ConditionalGaussian, Parameters
from unbiased_loo._core.folds import Folds
from unbiased_loo._engines.gaussian.solvers.cells import Cells, cells_cost
from unbiased_loo._engines.gaussian.solvers.columns import (
    Multiplier,
    distinct_rows,
    pattern_of,
    whitened,
)
from unbiased_loo._engines.gaussian.solvers.folds import RowPredictives
from unbiased_loo._engines.gaussian.solvers.levels import find_levels
from unbiased_loo._engines.gaussian.solvers.protocol import (
    CANCELLED,
    Cost,
    Predictives,
    SolvedNodes,
)
from unbiased_loo._engines.gaussian.solvers.schur import Equations, Posterior


class Grouped:
    """A node costs O(levels · kq² + q³ + n(k + q)), for k effects in each level and q others."""

    def __init__(self, y: Array, model: ConditionalGaussian, folds: Folds) -> None:
        self.sigma, self.folds = model.sigma, folds
        self.data, self.model = whitened(y, model)
        pattern, design = pattern_of(self.model), self.model.design
        self.levels = levels = find_levels(pattern)
        self.distinct, self.kind = distinct_rows(design[: folds.rows], model.noise[: folds.rows])

        n, width = len(y), levels.k + levels.q
        filled = 4 * np.diff(pattern.indptr) > n
        entries = design.nnz - 0.85 * np.diff(pattern.indptr)[filled].sum()  # BLAS is quicker
        per_row = np.diff(design.indptr).astype(float)
        # The Gram entries: one for each pair in a row, unless rows of one class share them.
        self.pairs = min(per_row @ per_row / 2, (model.noise.max() + 1.0) * design.shape[1] ** 2)
        gram = self.pairs * (5 if model.noise.any() or design.shape[1] > n else 0)
        time = levels.nanoseconds(entries * len(self.distinct) / n) + gram + 25 * n
        cells = (design.shape[1] + levels.n_levels * levels.k) * (width + 1.0)
        self.cost, self.refits = Cost(time, max(n, cells, gram / 5)), False
        if not folds.are_rows:
            # Many small folds are taken out of one fit; a few large ones are refitted.
            by_cells = cells_cost(pattern, levels, model.noise, folds)
            self.refits = 2 * folds.count * time < by_cells.nanoseconds
            extra = Cost(2 * folds.count * time, 0) if self.refits else by_cells
            self.cost = Cost(time + extra.nanoseconds, max(self.cost.cells, extra.cells))

    @cached_property
    def classes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's class, and each class's noise sd and fold. Only refits tell folds apart."""
        fold = (self.folds.padded(len(self.data)) + 1) * self.refits
        keys, of_row = np.unique(self.model.noise * (fold.max() + 1) + fold, return_inverse=True)
        return of_row, keys // (fold.max() + 1), keys % (fold.max() + 1) - 1

    @cached_property
    def equations(self) -> Equations:
        """The normal equations."""
        return Equations(self.data, self.model, self.levels, self.classes[0])

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self.equations, self.folds, self.model.noise, self.sigma)

    @cached_property
    def _chunks(self) -> list[Multiplier]:
        """The distinct rows of the design, in pieces whose products fit the cache."""
        design = self.equations.design[self.distinct]
        step = max(128, 2**17 // ((self.levels.k + self.levels.q + 1) * self.cost.batch))
        return [Multiplier(design[i : i + step]) for i in range(0, design.shape[0], step)]

    @cached_property
    def _log_sigma(self) -> tuple[np.ndarray, Array]:
        """Each class's number of rows, and its sum of log(σ √2π) for the noise's pattern."""
        of_row = self.classes[0]
        return np.bincount(of_row), np.bincount(of_row, np.log(self.sigma) + 0.5 * LOG_2PI)

    def fit(self, at: Parameters, times: Array | float = 1.0) -> "QrFit":
        """Condition on the data, with the rows of each class counted so many times."""
        of_row, noise, _ = self.classes
        sds, (counts, log_sigma) = at.sds[:, noise], self._log_sigma
        posterior = Posterior(self.equations, at.factors.T.copy(), (times / sds**2).T.copy())
        by_row = sds if len(noise) == 1 else sds[:, of_row]
        residual = np.divide(posterior.residual.T, by_row, order="C")
        counted = residual if np.ndim(times) == 0 else residual * np.asarray(times)[of_row]
        squares = np.einsum("ij,ij->i", counted, residual) + posterior.penalty
        squares[squares * CANCELLED > 1] = np.nan  # no fold's share of it could be taken out
        normaliser = np.log(sds) @ (times * counts) + np.sum(times * log_sigma)
        log_evidence = -normaliser - 0.5 * (posterior.log_determinant + squares)
        return QrFit(log_evidence, posterior, residual, by_row)

    def rows(self, fit: "QrFit") -> RowPredictives:
        """Each row's residual and leverage."""
        parts = (chunk @ fit.posterior.root for chunk in self._chunks)
        spread = np.vstack([np.einsum("ikn,ikn->in", part, part) for part in parts]).T
        count, one = self.folds.rows, fit.sds.shape[1] == 1
        sds = fit.sds if one else fit.sds[:, :count]
        complement = 1 - np.divide(spread, (sds if one else sds[:, self.distinct]) ** 2, order="C")
        sigma = self.sigma[:count] if np.ptp(self.sigma) else self.sigma[0]
        return RowPredictives(
            fit.residual[:, :count], complement.take(self.kind, axis=1), sds * sigma
        )

    def predictives(self, at: Parameters, fit: "QrFit") -> Predictives:
        """Take each fold out of the fit."""
        if self.refits:
            return Refits(self, at, fit)
        if not self.folds.are_rows:
            return self._cells.predictives(fit.posterior, fit.residual, at.sds)
        rows = self.rows(fit)
        if not rows.complement.min() > CANCELLED:
            rows.complement[rows.complement <= CANCELLED] = np.nan
        return rows

    def solve(self, at: Parameters) -> SolvedNodes:
        """Solve a batch of nodes."""
        fit = self.fit(at)
        return SolvedNodes(fit.log_evidence, lambda: self.predictives(at, fit))


class QrFit(NamedTuple):
    """The model conditioned on the data, at each node."""

    log_evidence: Array
    posterior: Posterior
    residual: Array  # in units of the noise
    sds: Array  # by row, or one for all


class Refits(NamedTuple):
    """The predictives of large folds, each from a fit that counts it twice or not at all."""

    solver: Grouped
    at: Parameters
    fit: QrFit

    def _refit(self, fold: int, times: float) -> QrFit:
        return self.solver.fit(self.at, np.where(self.solver.classes[2] == fold, times, 1.0))

    def _gain(self, times: float) -> Array:
        logs = [self._refit(fold, times).log_evidence for fold in range(self.solver.folds.count)]
        return np.transpose(logs - self.fit.log_evidence)

    def log_loo(self) -> Array:
        """log p(y_F | y_-F)."""
        return -self._gain(0)

    def log_predictive(self) -> Array:
        """log p(y_F | y)."""
        return self._gain(2)

    def mean_log_likelihood(self) -> Array:
        """The posterior mean of log p(y_F | coefficients)."""
        return self.solver.folds.sum(self.solver.rows(self.fit).mean_log_likelihood())

    def prediction(self) -> tuple[Array, Array]:
        """Each row's residual from the other folds' prediction, and its variance."""
        folds = self.solver.folds
        residual, variance = np.empty((2, len(self.at.sds), folds.rows))
        for fold in range(folds.count):
            rows, own = self.solver.rows(self._refit(fold, 0)), folds.of_row == fold
            residual[:, own] = (rows.residual * rows.sigma)[:, own]
            variance[:, own] = ((2 - rows.complement) * rows.sigma**2)[:, own]
        return residual, variance
