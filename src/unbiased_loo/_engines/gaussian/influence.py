"""What each fold adds to the other folds' terms, in a Gaussian model.

`Influence` defines that matrix, D. Let e_i be fold i's residuals from the other folds' prediction,
and P_ij the block of the data's precision matrix for folds i and j. Let s_i be fold i's *score* in
Fisher's sense: in effect the gradient of its term in the hyperparameters θ, times a root of their
posterior covariance. To first order,

    D_ij = -e_i' P_ij e_j + s_i' s_j        for i ≠ j

The first part acts through the coefficients, and the second through the hyperparameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.influence import Order
from unbiased_loo._core.problem import as_gaussian
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._engines.gaussian.solvers.known import Conditioned, condition, condition_by_qr
from unbiased_loo._engines.gaussian.solvers.qr import QrFit, fit


@dataclass(frozen=True)
class GaussianInfluence:
    """The `Influence` of a Gaussian model. It is also what the unbiased variance is found from.

    Attributes
    ----------
    y : (all rows,) array
        The observations, on the scale on which they are normal. First come the *scored* ones, which
        are in the folds, and then those of any other observed variable.
    model : NormalMean or Gaussian
        Their model, with estimates in place of any unknown hyperparameters.
    folds : Folds
        The partition of the scored rows.
    hyperparameter_scores : (folds, rank) array or None
        Row i is s_i, so that s_i' s_j is the posterior covariance over θ of two folds' terms
        log p(y_F | y without F, θ). None if all the hyperparameters are known.
    ready_qr : QrFit or None
        The model's decomposition, if it has been made already.
    """

    y: Array
    model: NormalMean | Gaussian
    folds: Folds
    hyperparameter_scores: Array | None = None
    ready_qr: QrFit | None = None

    @cached_property
    def gaussian(self) -> Gaussian:
        """The model as a regression."""
        return as_gaussian(self.model, len(self.y))

    @cached_property
    def qr(self) -> QrFit:
        """The model's decomposition. It makes a sparse design dense."""
        if self.ready_qr is not None:
            return self.ready_qr
        model = self.gaussian
        if sparse.issparse(model.design):
            model = replace(model, design=model.design.toarray())
        return fit(self.y, model)

    @property
    def by_row(self) -> bool:
        """Whether row i of the model is fold i, for all its rows."""
        return self.folds.are_rows and self.folds.rows == len(self.y)

    @cached_property
    def _conditioned(self) -> Conditioned:
        if self.by_row and not sparse.issparse(self.gaussian.design):
            return condition_by_qr(self.qr)
        return condition(self.y, self.gaussian, self.folds)

    @cached_property
    def _distances(self) -> Array:
        """e_F' P_FF e_F for each fold F: its squared Mahalanobis distance from its prediction."""
        residual = self._conditioned.residual
        if self.by_row:
            return residual**2 / self._conditioned.variance
        # P_FF e_F is that fold's part of P (y - mean).
        from_mean = self.y - self.gaussian.mean
        gradient = self._conditioned.precision(from_mean[:, None])[:, 0]
        return self.folds.sum(residual * gradient)

    @cached_property
    def _diagonal(self) -> Array:
        """What the formula gives for i = j, which the products must leave out."""
        if self.hyperparameter_scores is None:
            return -self._distances
        return np.sum(self.hyperparameter_scores**2, axis=1) - self._distances

    def multiply(self, x: Array) -> Array:
        """D x: from shape (folds, vectors) to (1, folds, vectors)."""
        # Rows in no fold have a residual of zero, so whichever fold they index adds nothing.
        residual = self._conditioned.residual[:, None]
        x_of_rows = x if self.by_row else x[self.folds.padded(len(self.y))]
        row_products = residual * self._conditioned.precision(residual * x_of_rows)
        product = -self.folds.sum(row_products.T).T
        product -= self._diagonal[:, None] * x

        scores = self.hyperparameter_scores
        if scores is not None:
            product += scores @ (scores.T @ x)
        return product[None]

    def squared_errors(self) -> Array:
        """Half of each fold's squared distance. Its term is a normalising constant minus this."""
        return np.maximum(self._distances, 0) / 2

    def leverages(self) -> Array | None:
        """1 - σ² / v for each row. A group has a matrix in its place, and so none is given."""
        if not self.folds.are_rows:
            return None
        return 1 - self.gaussian.sigma[: self.folds.rows] ** 2 / self.predictive_variances()

    def predictive_variances(self) -> Array:
        """For each scored row, the variance of its prediction from the other folds."""
        return self._conditioned.variance[: self.folds.rows]

    def reordered(self, order: Order) -> "GaussianInfluence":
        """The same, with the folds and the scored rows in another order."""
        rows = np.append(order.rows, np.arange(self.folds.rows, len(self.y)))
        scores = self.hyperparameter_scores
        return GaussianInfluence(
            y=self.y[rows],
            model=self.gaussian.take(rows),
            folds=self.folds.reordered(order.folds, order.rows),
            hyperparameter_scores=None if scores is None else scores[order.folds],
        )

    def compact(self) -> "GaussianInfluence":
        """A copy without the decompositions, which are several times as large as the design."""
        # A copy also starts with none of the cached properties.
        return replace(self, ready_qr=None)

    def with_scored_rows(self, y: Array) -> "GaussianInfluence":
        """The same model, with these values of the scored rows."""
        return replace(self, y=np.append(y, self.y[len(y) :]), ready_qr=None)

    def with_scores_of_one_scale(self) -> "GaussianInfluence":
        """A copy with the scores of one unknown sigma, for older files that do not hold their own.

        A fold's score for log sigma is its squared distance minus its size, and the posterior
        variance of log sigma is about 1 / 2n.
        """
        score = 2 * self.squared_errors() - self.folds.sizes
        scores = score[:, None] / np.sqrt(2 * len(self.y))
        return replace(self, hyperparameter_scores=scores)
