"""What a solver is.

A *node* is one value of the hyperparameters θ. Given a batch of nodes, a solver integrates out
the coefficients, and returns the evidence p(y | θ) and the predictive of each fold F.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.conditional import Parameters

# A difference below this share of what was subtracted has at most three true digits.
CANCELLED = 1e-13

# The sizes of a batch. To tune them, time the models of tests/benchmarks/against_sampling.py.
CACHE_CELLS = 2**17  # a megabyte of floats, which stays in the processor's cache
MAX_BATCH = 2048  # beyond it, the overhead of a call is already negligible
MIN_BATCH = 8  # the nodes are NumPy's inner loop, and a shorter one is slower than a cache miss
LARGE_NODE_CELLS = 2**19  # a node this large keeps BLAS busy, and goes alone to save memory


class ImproperError(ValueError):
    """Without one of these folds, the other rows cannot predict it.

    Attributes
    ----------
    folds : array of int
        The folds.
    too_wide : bool
        False if the posterior is shown to be improper: a combination of the coefficients with
        flat priors appears in that fold alone. True if it is not shown, and the prediction is
        merely so wide that rounding leaves no digit of it.
    """

    def __init__(self, folds: Indices, too_wide: bool = False) -> None:
        super().__init__(folds, too_wide)
        self.folds = folds
        self.too_wide = too_wide


class Predictives(Protocol):
    """The predictive distributions of the folds. Each log density has shape (nodes, folds)."""

    def log_loo(self) -> Array:
        """log p(y_F | y_-F, θ)."""

    def log_predictive(self) -> Array:
        """log p(y_F | y, θ), for new data that happen to equal y_F."""

    def mean_log_likelihood(self) -> Array:
        """The mean of log p(y_F | coefficients, θ), given y and θ."""

    def prediction(self) -> tuple[Array, Array]:
        """y minus its mean given the other folds, and that variance: each (nodes, scored rows)."""


class SolvedNodes(NamedTuple):
    """A batch of nodes, solved. Wherever rounding leaves no digit of a value, it is NaN.

    Attributes
    ----------
    log_evidence : (nodes,) array
        log p(y | θ), up to a constant.
    predictives : callable
        Gives the folds' predictives. That is most of the work, so it is done only on demand.
    log_without : callable or None
        Gives log p(y_-F | θ) as (nodes, folds), up to the same constant. It is None unless the
        solver has a more accurate way than to subtract `log_loo` from the evidence.
    """

    log_evidence: Array
    predictives: Callable[[], Predictives]
    log_without: Callable[[], Array] | None = None


class Cost(NamedTuple):
    """What one node takes, estimated from sizes alone, before anything large is made.

    The time is a formula and never a measurement, so that a model gets the same solver and the
    same result on every machine. The constants of each solver's formula are rough timings on one
    core. To measure them again, time ``solver.solve(at).predictives().log_loo()`` over a range
    of sizes, and regress the time for a node on the formula's terms.
    """

    nanoseconds: float
    cells: float  # of its largest arrays

    @property
    def batch(self) -> int:
        """How many nodes to solve at a time."""
        if self.cells >= LARGE_NODE_CELLS:
            return 1
        fit_in_cache = int(CACHE_CELLS / self.cells)
        return min(max(fit_in_cache, MIN_BATCH), MAX_BATCH)


class Solver(Protocol):
    """Made from the data, the model and the folds. Large preparations wait for the first batch."""

    cost: Cost

    def solve(self, at: Parameters) -> SolvedNodes:
        """Solve a batch of nodes."""
