"""What a refitted fold adds to the other terms, and they to it, from the draws of its refit.

The fit's importance weights of such a fold are worthless, and so is its part of their D. But D is
symmetric, and its row i is what the other terms lose in the refit without fold i:

    D_ij = D_ji = log p(y_j | y without j) - log p(y_j | y without i and j)

Each of the two is ∫ E_β[l_j] dβ, over the power β of fold j. The midpoint rule takes the mean of
l_j under the weights √w_j, whose variance is finite. If fold j is doubtful too, even those cannot
be trusted, and the plain mean at β = 1 is taken, which is right to first order.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.influence import Order
from unbiased_loo._engines.psis.influence import DrawInfluence

MIDPOINT = 0.5


def rough_terms(log_likelihood: Array, doubtful: Indices) -> Array:
    """The terms by that rule, for each half of the draws: (chain, draw, fold) to (2, folds)."""
    log_likelihood = log_likelihood.reshape(-1, log_likelihood.shape[-1])
    removed_power = np.full(log_likelihood.shape[1], MIDPOINT)
    removed_power[doubtful] = 0.0
    by_half = []
    for half in np.array_split(log_likelihood, 2):
        weights = special.softmax(-removed_power * half, axis=0)
        by_half.append(np.sum(weights * half, axis=0))
    return np.array(by_half)


@dataclass(frozen=True)
class RefitInfluence:
    """An `Influence` from draws, with the rows and columns of the refitted folds replaced.

    Attributes
    ----------
    others : DrawInfluence
        It serves for the pairs of folds of which neither was refitted.
    refitted : (refitted,) array of int
    rows : (2, refitted, folds) array
        Two independent estimates of their rows of D.
    """

    others: DrawInfluence
    refitted: Indices
    rows: Array

    @classmethod
    def of(cls, others: DrawInfluence, refitted: Indices, losses: Array) -> "RefitInfluence":
        """From what each term loses in each refit, as (2, refitted, folds)."""
        # A log-likelihood that has underflowed at some draw says nothing of the dependence.
        rows = np.where(np.isfinite(losses), losses, 0.0)
        rows[:, np.arange(len(refitted)), refitted] = 0.0
        # A pair of refitted folds has an estimate from either refit.
        pairs = rows[:, :, refitted]
        rows[:, :, refitted] = (pairs + pairs.transpose(0, 2, 1)) / 2
        return cls(others=others, refitted=refitted, rows=rows)

    def multiply(self, x: Array) -> Array:
        """Two independent estimates of D x: from (folds, vectors) to (2, folds, vectors)."""
        at_others = x.copy()
        at_others[self.refitted] = 0.0
        columns = self.rows.transpose(0, 2, 1)
        products = self.others.multiply(at_others) + columns @ x[self.refitted]
        products[:, self.refitted] = self.rows @ x
        return products

    def squared_errors(self) -> Array:
        """Those of `others`, which must have the mended terms."""
        return self.others.squared_errors()

    def leverages(self) -> Array:
        """Those of `others`. A refitted fold's is rough, since its weights are."""
        return self.others.leverages()

    def predictive_variances(self) -> None:
        """A log-likelihood does not show them."""

    def reordered(self, order: Order) -> "RefitInfluence":
        """The same, with the folds in another order."""
        return RefitInfluence(
            others=self.others.reordered(order),
            refitted=np.argsort(order.folds)[self.refitted],
            rows=self.rows[:, :, order.folds],
        )

    def compact(self) -> "RefitInfluence":
        """A copy without work arrays."""
        return replace(self, others=self.others.compact())
