"""What each fold adds to the other folds' terms, from posterior draws alone.

This goes beyond Sivula, Magnusson and Vehtari (2022). Let w_i be fold i's importance weights,
scaled to a mean of 1. If the folds are independent given the parameters, then

    D_ij = log E[w_i w_j] ≈ Cov(2 √w_i, 2 √w_j)        for i ≠ j

The two agree to first order, where both are the covariance of the log-likelihoods. The roots always
have a finite variance, which the weights may not.

Each entry is estimated with Monte Carlo noise, and the squares of n² noises add up. So each half of
the draws gives its own D, and the interval multiplies the one by the other.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.influence import Order

Roots = NDArray[np.float32]  # √w, of shape (folds, draws)

# A result keeps its roots, so that it can be compared later. They are thinned to fit in this many
# cells (134 MB), but never to fewer than so many draws.
MAX_KEPT_CELLS = 2**25
MIN_KEPT_DRAWS = 250

BLOCK_CELLS = 2**18  # 2 MB of float64, so that the work arrays stay in the cache
TINY = np.finfo(np.float32).tiny


def thinning(draws: int, folds: int) -> int:
    """Every how many-th draw to keep."""
    to_fit = math.ceil(draws * folds / MAX_KEPT_CELLS)
    return max(1, min(to_fit, draws // MIN_KEPT_DRAWS))


@dataclass(frozen=True)
class DrawInfluence:
    """The `Influence` of any model that has been sampled.

    Attributes
    ----------
    roots : (folds, draws) float32 array
        √w. The draws run through the chains in turn, so their two halves are all but independent.
    terms : (folds,) array
        The terms, without any log-Jacobian.
    """

    roots: Roots
    terms: Array

    @cached_property
    def _halves(self) -> list[Roots]:
        middle = self.roots.shape[1] // 2
        return [self.roots[:, :middle], self.roots[:, middle:]]

    @cached_property
    def _diagonals(self) -> list[Array]:
        """For each half, what the formula gives for i = j, which the products must leave out."""
        return [4 * _row_variances(half) for half in self._halves]

    def multiply(self, x: Array) -> Array:
        """Two independent estimates of D x: from (folds, vectors) to (2, folds, vectors)."""
        products = []
        for half, diagonal in zip(self._halves, self._diagonals, strict=True):
            # A covariance needs only one of its two sides centred.
            by_draw = half.T @ x.astype(np.float32)
            by_draw -= by_draw.mean(axis=0, dtype=float).astype(np.float32)
            covariances = (half @ by_draw) / (half.shape[1] - 1)
            products.append(4 * covariances - diagonal[:, None] * x)
        return np.array(products)

    def squared_errors(self) -> Array:
        """For each fold, how far its term lies below the largest, as a square would put it."""
        return self.terms.max() - self.terms

    def leverages(self) -> Array:
        """For each fold, from the skewness of its log-likelihood l over the draws.

        Let l have the slope a and the curvature -h in a normal parameter whose posterior sd is 1.
        Then h is the leverage, and l has the variance a² + h²/2 and the third moment -3a²h - h³.
        Those two equations give h. A row that pulls on an unknown scale also shows some.
        """
        block_count = math.ceil(self.roots.size / BLOCK_CELLS)
        return np.concatenate([_leverages(x) for x in np.array_split(self.roots, block_count)])

    def predictive_variances(self) -> None:
        """A log-likelihood does not show them."""

    def reordered(self, order: Order) -> "DrawInfluence":
        """The same, with the folds in another order."""
        if np.array_equal(order.folds, np.arange(len(self.terms))):
            return self  # which saves a copy of the roots
        return DrawInfluence(roots=self.roots[order.folds], terms=self.terms[order.folds])

    def compact(self) -> "DrawInfluence":
        """Itself: its work arrays are no larger than its terms."""
        return self


def _leverages(roots: Roots) -> Array:
    """`DrawInfluence.leverages` for some of the folds. A constant log-likelihood has none."""
    log_likelihood = -2 * np.log(np.maximum(roots, TINY))  # up to a constant
    centred = log_likelihood - log_likelihood.mean(axis=1, keepdims=True)
    squares = centred**2
    variance = np.maximum(squares.mean(axis=1, dtype=float), TINY)
    skewness = np.mean(squares * centred, axis=1, dtype=float) / variance**1.5
    # Without a, the equations are a cubic in h. At a = 0 the skewness is at its limit, -√8.
    angle = np.arcsin(np.clip(-skewness / np.sqrt(8), -1, 1))
    return np.sqrt(8 * variance) * np.sin(angle / 3)


def _row_variances(values: Roots) -> Array:
    """The variance of each row, summed in float64 and with no copy of the whole array."""
    count = values.shape[1]
    sums = values.sum(axis=1, dtype=float)
    squares = np.einsum("ij,ij->i", values, values, dtype=float)
    return (squares - sums**2 / count) / (count - 1)
