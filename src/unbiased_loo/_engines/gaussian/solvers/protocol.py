"""What a solver is: from a batch of nodes to the evidence and each fold's predictive."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import Parameters

# A difference this small, relative to what was subtracted, is mostly rounding.
CANCELLED = 1e-13


class ImproperError(ValueError):
    """The other observations say nothing about the mean of these folds."""

    def __init__(self, folds: np.ndarray) -> None:
        super().__init__(folds)
        self.folds = folds


class Predictives(Protocol):
    """Each method gives a row for each node, and a column for each fold."""

    def log_loo(self) -> Array:
        """log p(y_F | y_-F, θ)."""

    def log_predictive(self) -> Array:
        """log p(y_F | y, θ), for new data that happen to equal y_F."""

    def mean_log_likelihood(self) -> Array:
        """The mean of log p(y_F | coefficients, θ), given y and θ."""

    def prediction(self) -> tuple[Array, Array]:
        """For each row in a fold: y minus its mean given the other folds, and its variance."""


class SolvedNodes(NamedTuple):
    """A batch of nodes, solved. A node at which rounding rules has NaN."""

    log_evidence: Array  # log p(y | θ), up to a constant
    predictives: Callable[[], Predictives]  # the larger part of the work, so only on demand
    log_without: Callable[[], Array] | None = None  # log p(y_-F | θ), if better than subtracting


class Cost(NamedTuple):
    """What one node takes, estimated before anything large is made."""

    nanoseconds: float
    cells: float  # of its largest arrays

    @property
    def batch(self) -> int:
        """How many nodes to solve at a time, so that their arrays stay in the cache."""
        nodes = int(min(2**17 / self.cells, 2048))
        return nodes if nodes >= 8 else 8 if self.cells < 2**19 else 1


class Solver(Protocol):
    """Made from the data, the model and the folds. Its preparation waits for the first call."""

    cost: Cost

    def solve(self, at: Parameters) -> SolvedNodes:
        """Solve a batch of nodes."""
