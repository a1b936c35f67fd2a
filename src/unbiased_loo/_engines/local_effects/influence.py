"""What folds that share a level add to each other's terms.

The integrated weights vary only with θ, so they show only the dependence that acts through θ. Folds
that take rows from one level also depend on each other through its effects. Let δ_F be how far
leaving out fold F shifts the effects' posterior mean given θ, in units of their posterior sd. Then

    D_FG gains δ_F · δ_G        for F ≠ G

This is the part of Cov(w_F, w_G) that is linear in the effects. In a Gaussian model it is just what
the Gaussian engines have, so it cancels when the two kinds of result are compared. The plain
weights would not do: their roots understate so strong a dependence several times over.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse, special

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.influence import Order
from unbiased_loo._engines.local_effects.quadrature import Quadrature, spread_out
from unbiased_loo._engines.local_effects.rules import Rule
from unbiased_loo._engines.psis.influence import DrawInfluence

SHIFT_DRAWS = 256  # A shift varies little with θ, so that a few draws give its mean.


@dataclass(frozen=True)
class LevelInfluence(DrawInfluence):
    """The `DrawInfluence` of the integrated weights, with the dependence through shared levels.

    Attributes
    ----------
    parts : (2, parts) array of int
        A fold, and a level that it takes only some rows of.
    shifts : (2, effects, parts) array
        δ for that fold and level, as estimated from each half of the draws.
    """

    parts: Indices
    shifts: Array

    @cached_property
    def _shift_matrices(self) -> list[sparse.csr_array]:
        """For each half, δ as (folds, effects × levels)."""
        fold, level = self.parts
        shape = (len(self.terms), level.max() + 1)
        return [
            sparse.hstack([sparse.csr_array((shift, (fold, level)), shape) for shift in half])
            for half in self.shifts
        ]

    def multiply(self, x: Array) -> Array:
        """Two independent estimates of D x: from (folds, vectors) to (2, folds, vectors)."""
        products = super().multiply(x)
        for product, delta in zip(products, self._shift_matrices, strict=True):
            diagonal = delta.power(2) @ np.ones(delta.shape[1])
            product += delta @ (delta.T @ x) - diagonal[:, None] * x
        return products

    def reordered(self, order: Order) -> "LevelInfluence":
        """The same, with the folds in another order."""
        through_theta = super().reordered(order)
        fold, level = self.parts
        parts = np.array([np.argsort(order.folds)[fold], level])
        return replace(self, roots=through_theta.roots, terms=through_theta.terms, parts=parts)


def with_levels(
    through_theta: DrawInfluence, quadrature: Quadrature, rule: Rule, integrated: np.ndarray
) -> DrawInfluence:
    """The whole influence. ``integrated`` is the (folds, draws) log-likelihood behind the first."""
    parts = quadrature.parts
    shared = np.flatnonzero(parts.share[parts.open] < 1)
    if not len(shared):
        return through_theta
    fold = parts.fold[parts.open[shared]]
    level = parts.level[parts.open[shared]]

    halves = []
    for numbers in np.array_split(spread_out(quadrature.effects.draws, SHIFT_DRAWS), 2):
        # Each fold's shift is averaged over the posterior of θ without that fold.
        weights = special.softmax(-integrated[:, numbers].astype(float), axis=1)
        mean = np.zeros((quadrature.dimensions, len(shared)))
        for some, shifts in quadrature.shifts(numbers, rule):
            mean += np.sum(shifts[:, shared] * weights[:, np.isin(numbers, some)][fold], axis=-1)
        halves.append(mean)
    return LevelInfluence(
        roots=through_theta.roots,
        terms=through_theta.terms,
        parts=np.array([fold, level]),
        shifts=np.array(halves),
    )
