"""From each fold's log-likelihood draws to its term, by PSIS, a block of folds at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unbiased_loo._core import pareto
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._engines.psis.influence import BLOCK_CELLS, Roots


class Smoothing(NamedTuple):
    """What is the same for all the blocks."""

    tail_length: int  # how many of each fold's largest weights are smoothed
    thinning: int  # every how many-th draw's weight is kept


class WeightedFolds(NamedTuple):
    """What importance sampling gives for some of the folds. The weights w have a mean of 1.

    Attributes
    ----------
    folds : (folds,) array of int
        Their numbers.
    terms : (folds,) array
        log p(y_F | y without F).
    log_predictive : (folds,) array
        log p(y_F | y).
    mean_log_likelihood : (folds,) array
    pareto_k : (folds,) array
    weight_variance : (folds,) array
        The variance of w over the draws.
    roots : (folds, kept draws) array
        √w.
    weight_sums : (draws,) array
        The sum of w over these folds. To first order, the error of the terms' sum is that of its
        mean.
    """

    folds: Indices
    terms: Array
    log_predictive: Array
    mean_log_likelihood: Array
    pareto_k: Array
    weight_variance: Array
    roots: Roots
    weight_sums: Array

    @classmethod
    def empty(cls, count: int, draws: int, smoothing: Smoothing) -> "WeightedFolds":
        """Room for so many folds, which `fill` puts in."""
        kept = len(range(0, draws, smoothing.thinning))
        return cls(
            folds=np.arange(count),
            terms=np.empty(count),
            log_predictive=np.empty(count),
            mean_log_likelihood=np.empty(count),
            pareto_k=np.empty(count),
            weight_variance=np.empty(count),
            roots=np.empty((count, kept), np.float32),
            weight_sums=np.zeros(draws),
        )

    def fill(self, blocks: Sequence["WeightedFolds"]) -> None:
        """Put each block's folds in their places."""
        for block in blocks:
            self.terms[block.folds] = block.terms
            self.log_predictive[block.folds] = block.log_predictive
            self.mean_log_likelihood[block.folds] = block.mean_log_likelihood
            self.pareto_k[block.folds] = block.pareto_k
            self.weight_variance[block.folds] = block.weight_variance
            self.roots[block.folds] = block.roots
            self.weight_sums[:] += block.weight_sums


def weigh(log_likelihood: np.ndarray, folds: Indices, smoothing: Smoothing) -> list[WeightedFolds]:
    """PSIS for the (draws, folds) log-likelihood of these folds, in blocks that fit the cache."""
    blocks = []
    width = max(1, BLOCK_CELLS // len(log_likelihood))
    for start in range(0, len(folds), width):
        block = slice(start, start + width)
        by_fold = np.array(log_likelihood[:, block].T, dtype=float, order="C")
        blocks.append(_weigh_block(by_fold, folds[block], smoothing))
    return blocks


def _weigh_block(log_likelihood: Array, folds: Indices, smoothing: Smoothing) -> WeightedFolds:
    """The same for one block, of shape (folds, draws)."""
    draws = log_likelihood.shape[1]
    log_weights, pareto_k = pareto.smooth_rows(-log_likelihood, smoothing.tail_length)
    weights = draws * np.exp(log_weights)
    return WeightedFolds(
        folds=folds,
        terms=log_sum_exp(log_weights + log_likelihood),
        log_predictive=log_sum_exp(log_likelihood) - np.log(draws),
        mean_log_likelihood=log_likelihood.mean(axis=1),
        pareto_k=pareto_k,
        weight_variance=np.einsum("ij,ij->i", weights, weights) / draws - 1,
        roots=np.sqrt(weights[:, :: smoothing.thinning], dtype=np.float32),
        weight_sums=weights.sum(axis=0),
    )


def log_sum_exp(values: Array) -> Array:
    """Along the rows of finite values. SciPy's allows for more, and is slower."""
    largest = values.max(axis=1)
    relative = values - largest[:, None]
    return largest + np.log(np.exp(relative, out=relative).sum(axis=1))
