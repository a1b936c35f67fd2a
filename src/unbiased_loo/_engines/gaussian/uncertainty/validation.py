"""What the uncertainty is estimated from."""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._engines.gaussian.solvers.qr import QrFit


class Validation(NamedTuple):
    """One model's cross-validation. The scored rows come first in ``y`` and ``model``."""

    terms: Array  # one for each fold, with any log-Jacobian
    y: Array  # on the scale on which it is normal
    model: Gaussian  # with estimates in place of any unknown hyperparameters
    known: bool  # whether it has none
    log_jacobian: Array | None = None  # of each scored row
    folds: np.ndarray | None = None  # each row's term, or -1; None if every row is its own
    scores: Array | None = None  # a root of the terms' covariance over the hyperparameters
    fit: QrFit | None = None  # saves fitting the model again
    error: float = 0.0  # of the terms' sum, from rounding and integration

    @property
    def scored(self) -> int:
        """The number of scored rows."""
        return len(self.y) if self.folds is None else int(np.sum(self.folds >= 0))

    def same_response(self, other: "Validation") -> bool:
        """Whether the scored rows hold the very same numbers."""
        return np.array_equal(self.y[: self.scored], other.y[: other.scored])

    def take(self, terms: np.ndarray, rows: np.ndarray) -> "Validation":
        """With the terms, and the scored rows, in these orders."""
        every = np.append(rows, np.arange(len(rows), len(self.y)))
        folds = np.append(np.argsort(terms), -1)[every if self.folds is None else self.folds[every]]
        return self._replace(
            terms=self.terms[terms],
            y=self.y[every],
            model=self.model.take(every),
            log_jacobian=None if self.log_jacobian is None else self.log_jacobian[rows],
            folds=None if np.array_equal(folds, np.arange(len(folds))) else folds,
            scores=None if self.scores is None else self.scores[terms],
            fit=None,
        )
