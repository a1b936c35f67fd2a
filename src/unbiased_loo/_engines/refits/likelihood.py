"""The folds' log-likelihood at the draws of a fit or a refit."""

import math

import numpy as np

from unbiased_loo import _arviz
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.problem import FittedModel, Problem
from unbiased_loo._readers.draws import in_order, log_likelihood

BLOCK_CELLS = 2**24  # 134 MB of float64: no more of a pointwise log-likelihood is held at a time
MIN_THINNED_DRAWS = 250

COMPARED_DRAWS = 10  # of each chain, to see whether two log-likelihoods differ by a constant
FLOAT32_ROUNDING = 1e-5  # relative; a fit may have been stored in float32


class FoldLikelihood:
    """The model's own log-likelihood, summed within the folds."""

    def __init__(self, folds: Folds, observations: int) -> None:
        # An observation that is a vector has several rows, all in one fold, and one log-likelihood.
        rows_per_observation = folds.rows // observations
        self._folds = Folds.of(folds.of_row[::rows_per_observation])

    @property
    def fold_of_row(self) -> Indices:
        """The fold of each observation."""
        return self._folds.of_row

    def of_fold(self, fitted: FittedModel, fold: int) -> Array:
        """One fold's, as (chain, draw)."""
        sizes = fitted.draws.sizes
        length = max(1, BLOCK_CELLS // (sizes["chain"] * self._folds.rows))
        members = self._folds.of_row == fold
        blocks = [
            _pointwise(fitted, slice(start, start + length))[..., members].sum(axis=-1)
            for start in range(0, sizes["draw"], length)
        ]
        return np.concatenate(blocks, axis=1)

    def of_all_folds(self, fitted: FittedModel) -> Array:
        """Every fold's, as (chain, draw, fold). The draws are thinned if the rows are many."""
        count = fitted.draws.sizes["chain"] * fitted.draws.sizes["draw"]
        to_fit = math.ceil(count * self._folds.rows / BLOCK_CELLS)
        step = max(1, min(to_fit, count // MIN_THINNED_DRAWS))
        return self._folds.sum(_pointwise(fitted, slice(None, None, step)))

    def added_by_user(self, problem: Problem) -> Array:
        """For each fold, the constant by which the fit's log-likelihood exceeds the model's.

        Users add a log-Jacobian to the stored one. PSIS then has it, and a refitted term must too.
        """
        nothing = np.zeros(self._folds.count)
        assert problem.fitted is not None
        if _arviz.group(problem.container, "log_likelihood") is None:
            return nothing
        stored = log_likelihood(problem)
        sizes = problem.fitted.draws.sizes
        if not problem.fitted.is_complete or stored.shape[:2] != (sizes["chain"], sizes["draw"]):
            return nothing

        first = slice(COMPARED_DRAWS)
        own = self._folds.sum(_pointwise(problem.fitted, first))
        gap = self._folds.sum(in_order(stored[:, first], problem)) - own
        rounding = FLOAT32_ROUNDING * (1 + np.abs(own).max(axis=(0, 1)))
        is_constant = np.ptp(gap, axis=(0, 1)) <= rounding
        return np.where(is_constant, gap.mean(axis=(0, 1)), 0.0)


def _pointwise(fitted: FittedModel, draws: slice) -> Array:
    """The log-likelihood at these draws of each chain, as (chain, draw, observation)."""
    values = fitted.with_draws(fitted.draws.isel(draw=draws)).log_likelihood().values
    return values.reshape(*values.shape[:2], -1)
