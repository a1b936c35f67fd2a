"""What an integrator is: from the densities of θ, with and without each fold, to their integrals.

p(y_F | y_-F) = ∫ p(y, θ) dθ / ∫ p(y_-F, θ) dθ, so one set of nodes serves every fold.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import Progress

PATIENCE = 6e11  # nanoseconds of estimated work, after which an integrator stops refining


class IntegrationError(ValueError):
    """A function has no finite integral, or none that float64 can find."""


class Integrand(NamedTuple):
    """Functions of ``size`` real variables, as logs, with a row for each node.

    A node that float64 cannot handle has NaN.
    """

    log_density: Callable[[Array], Array]  # p(y, θ) alone, which is cheaper
    logs: Callable[[Array], Array]  # p(y, θ), each p(y_-F, θ), then any further functions
    size: int
    folds: int
    batch: int  # nodes at a time
    nanoseconds: float  # a node
    progress: Progress

    def batches(self, count: int) -> Iterator[slice]:
        """The pieces in which to work through so many nodes."""
        for start in range(0, count, self.batch):
            yield slice(start, start + self.batch)
            self.progress.advance(min(self.batch, count - start))

    def height(self, reduce: Callable[[Array], Array] | None = None) -> Callable[[Array], Array]:
        """The log density, or ``reduce`` of the logs, for any number of nodes; -inf for NaN."""

        def one(nodes: Array) -> Array:
            return self.log_density(nodes) if reduce is None else reduce(self.logs(nodes))

        return lambda x: np.fmax(np.concatenate([one(x[i]) for i in self.batches(len(x))]), -np.inf)


class Integrals(NamedTuple):
    """The integrals, and the rule that gave them, for further averages over the same nodes."""

    log_ratios: Array  # each function's log integral, minus the density's
    nodes: Array
    log_weights: Array  # of the rule, such that it integrates the density to 1
    posterior: Array  # the rule's weights times the density
    error: float = 0.0  # the estimated largest, in a fold's log ratio
    mcse: float = 0.0  # of the sum of the folds' log ratios
    doubtful: np.ndarray = np.empty(0, int)  # the folds whose integrals cannot be trusted
    pareto_k: Array | None = None


class Integrator(Protocol):
    """An integrator is a function."""

    def __call__(self, integrand: Integrand, /) -> Integrals:
        """Integrate, or raise `IntegrationError`."""


class Sums:
    """Running sums of exponentials, by column, each kept relative to its largest term."""

    def __init__(self) -> None:
        # Scalars at first; they take their shapes from the first batch.
        self.peaks, self.totals, self.rescale = np.array(-1e300), np.array(0.0), np.array(0.0)

    def add(self, logs: Array, members: Array) -> Array:
        """Add each row to the parts that it is a member of. Returns its highest relative log.

        ``logs`` is overwritten with the relative weights. A row with NaN is skipped, and gets NaN.
        """
        peaks, void = logs.max(axis=0), None
        if not (peaks < np.inf).all():
            void = ~(logs.max(axis=1) < np.inf)
            logs[void] = -np.inf
            peaks = logs.max(axis=0)
        peaks = np.maximum(self.peaks, peaks)
        self.rescale, self.peaks = np.exp(self.peaks - peaks), peaks
        logs -= peaks
        heights = logs.max(axis=1)
        # Single precision is several times quicker, and its rounding averages out over the nodes.
        weights = np.maximum(logs, -80, dtype=np.float32)  # denormal numbers are slow
        logs[:] = np.exp(weights, out=weights)
        if not self.totals.ndim:
            self.totals = np.zeros((members.shape[1], len(peaks)))
        if self.rescale.min() < 1:
            self.totals *= self.rescale
        parts = np.flatnonzero(members.any(axis=0))
        self.totals[parts] += members[:, parts].T @ logs
        return heights if void is None else np.where(void, np.nan, heights)

    def logs(self) -> Array:
        """The log of each column's sum over all the parts."""
        return self.peaks + np.log(self.totals.sum(axis=0))


def no_integral(integrand: Integrand) -> Integrals:
    """With no hyperparameters there is one node."""
    node = np.empty((1, 0))
    logs = integrand.logs(node)[0]
    if not np.isfinite(logs).all():
        raise IntegrationError
    return Integrals(logs[1:] - logs[0], node, -logs[:1], np.ones(1))
