"""What folds that share a level add to each other's terms.

The integrated weights vary only with θ, so they show only the dependence that acts through θ. Folds
that take rows from one level also depend on each other through its effect. For those pairs, D comes
from the plain weights, which vary with both. Folds that are linked in this way form a *block*.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.influence import Order
from unbiased_loo._engines.psis.influence import DrawInfluence, Roots

# A larger block would have too many pairs to keep. Its folds just keep their plain weights.
MAX_BLOCK = 128


@dataclass(frozen=True)
class LevelInfluence(DrawInfluence):
    """The `DrawInfluence` of the integrated weights, with more for the pairs within a block.

    Attributes
    ----------
    pairs : (2, pairs) array of int
        Each pair of folds, once.
    extra : (2, pairs) float32 array
        What their entry of D gains, as estimated from each half of the draws.
    """

    pairs: Indices
    extra: NDArray[np.float32]

    @cached_property
    def _triangles(self) -> list[sparse.csr_array]:
        shape = (len(self.terms), len(self.terms))
        return [sparse.csr_array((half, tuple(self.pairs)), shape) for half in self.extra]

    def multiply(self, x: Array) -> Array:
        """Two independent estimates of D x: from (folds, vectors) to (2, folds, vectors)."""
        within_blocks = [triangle @ x + triangle.T @ x for triangle in self._triangles]
        return super().multiply(x) + np.array(within_blocks)

    def reordered(self, order: Order) -> "LevelInfluence":
        """The same, with the folds in another order."""
        through_theta = super().reordered(order)
        new_number = np.argsort(order.folds)
        return replace(
            self, roots=through_theta.roots, terms=through_theta.terms, pairs=new_number[self.pairs]
        )


def with_levels(
    integrated: DrawInfluence, plain: np.ndarray, levels_of_fold: sparse.csr_array
) -> DrawInfluence:
    """The influence of the integrated weights, completed. Its roots are changed in place.

    ``plain`` is the plain log-likelihood at the same draws as the roots, of shape (folds, draws).
    """
    pairs = []
    extra = []
    for block in _blocks(levels_of_fold):
        if len(block) > MAX_BLOCK:
            for some in np.array_split(block, len(block) // MAX_BLOCK):
                integrated.roots[some] = _roots(plain[some])
            continue
        gain = _dependence(_roots(plain[block])) - _dependence(integrated.roots[block])
        first, second = np.triu_indices(len(block), k=1)
        pairs.append(np.array([block[first], block[second]], np.int32))
        extra.append(gain[:, first, second].astype(np.float32))
    if not pairs:
        return integrated
    return LevelInfluence(
        roots=integrated.roots,
        terms=integrated.terms,
        pairs=np.hstack(pairs),
        extra=np.hstack(extra),
    )


def _blocks(levels_of_fold: sparse.csr_array) -> list[Indices]:
    """The sets of two or more folds that are linked through levels."""
    links = sparse.bmat([[None, levels_of_fold], [levels_of_fold.T, None]])
    _, labels = csgraph.connected_components(links, directed=False)
    block_of_fold = labels[: levels_of_fold.shape[0]]
    ends = np.cumsum(np.bincount(block_of_fold))
    blocks = np.split(np.argsort(block_of_fold, kind="stable"), ends[:-1])
    return [block for block in blocks if len(block) > 1]


def _roots(log_likelihood: np.ndarray) -> Roots:
    """√w, for weights with a mean of 1. The root tames their tails, so they need no smoothing."""
    weights = np.exp(log_likelihood.min(axis=1, keepdims=True) - log_likelihood)
    return np.sqrt(weights / weights.mean(axis=1, keepdims=True), dtype=np.float32)


def _dependence(roots: Roots) -> Array:
    """Cov(2 √w_i, 2 √w_j) from each half of the draws, of shape (2, folds, folds)."""
    middle = roots.shape[1] // 2
    return 4 * np.array([np.cov(roots[:, :middle]), np.cov(roots[:, middle:])])
