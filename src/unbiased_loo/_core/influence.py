"""What each fold adds to the other folds' terms. It is all that the interval knows of a model."""

from typing import NamedTuple, Protocol

from unbiased_loo._core.arrays import Array, Indices


class Order(NamedTuple):
    """A reordering of a result: new place i takes the fold ``folds[i]``, or the row ``rows[i]``."""

    folds: Indices
    rows: Indices


class Influence(Protocol):
    """The matrix D, of shape (folds, folds), which is never formed.

    Each fold is training data for all the others, so the terms are not independent::

        D_ij = log p(y_i | y without i) - log p(y_i | y without i and j),      D_ii = 0
    """

    def multiply(self, x: Array) -> Array:
        """D x: from shape (folds, vectors) to (estimates, folds, vectors).

        There is one estimate if D is known, and two independent ones if it has Monte Carlo noise.
        """

    def squared_errors(self) -> Array:
        """For each fold, q: its term is about a constant minus q, which is a square and so skewed.

        With a normal predictive, q is half the squared standardised error of the prediction.
        """

    def leverages(self) -> Array | None:
        """For each fold, about what share of its own fit it decides, if that is known."""

    def predictive_variances(self) -> Array | None:
        """For each scored row, the variance v of its prediction from the others, if it is known."""

    def reordered(self, order: Order) -> "Influence":
        """The same, with the folds and rows in another order."""

    def compact(self) -> "Influence":
        """A copy without the work arrays that the products have built up."""
