"""What the uncertainty is estimated from."""

from typing import NamedTuple

import numpy as np

from .. import Array
from ..gaussian import Gaussian
from ..solvers.dense import Fit


class Validation(NamedTuple):
    """One model's cross-validation. The scored rows come first in ``y`` and ``model``."""

    terms: Array  # one for each fold, with any log-Jacobian
    y: Array  # on the scale on which it is normal
    model: Gaussian  # with estimates in place of any unknown hyperparameters
    known: bool  # whether it has none
    log_jacobian: Array | None = None  # of each scored row
    folds: np.ndarray | None = None  # each row's term, or -1; None if every row is its own
    scores: Array | None = None  # a root of the terms' covariance over the hyperparameters
    fit: Fit | None = None  # saves fitting the model again
