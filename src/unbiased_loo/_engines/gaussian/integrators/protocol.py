"""What an integrator takes, and what it gives.

A fold's term is a ratio of two integrals over the hyperparameters θ:

    p(y_F | y_-F) = ∫ p(y, θ) dθ / ∫ p(y_-F, θ) dθ.

A solver gives all of these functions at once at a *node*, which is one value of θ. So an integrator
chooses one set of nodes and weights that serves every fold. It knows nothing else about the model,
except that θ ranges over all real vectors, with 0 near the prior's mode and 1 as a natural unit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.methods import Diagnostics, Method

# The log of one function: from nodes of shape (nodes, size) to (nodes,). It is never NaN.
LogDensity = Callable[[Array], Array]

# An integrator stops refining after about so many seconds. They are counted from the solver's
# estimate for one node, and never by the clock, so that a call always gives the same digits.
REFINING_SECONDS = 600

# A term that was sampled is taken to be off by at most so many standard errors.
ERROR_BOUND = 3


class IntegrationError(ValueError):
    """An integrator has failed. The message says how, as a clause about the posterior density."""


@dataclass(frozen=True)
class Integrand:
    """The functions to integrate. Each is NaN at a node where rounding has destroyed its value.

    Attributes
    ----------
    log_joint : callable
        From nodes of shape (nodes, size) to log p(y, θ), of shape (nodes,).
    log_functions : callable
        From nodes to the logs of all the functions, of shape (nodes, functions). Column 0 is
        p(y, θ), and column 1 + F is p(y_-F, θ): these are the *densities*. Any further columns are
        integrated too, but have no say in the diagnostics. This costs more than `log_joint`.
    size : int
        The number of hyperparameters.
    folds : int
        The number of folds.
    batch : int
        How many nodes to pass to those two at a time.
    node_seconds : float
        The solver's estimate of the time for one node. It decides how much work is worth doing,
        and never how accurate a result must be.
    progress : Progress
        It is told of every batch.
    """

    log_joint: Callable[[Array], Array]
    log_functions: Callable[[Array], Array]
    size: int
    folds: int
    batch: int
    node_seconds: float
    progress: Progress

    @property
    def densities(self) -> int:
        """The number of leading columns that are densities of θ."""
        return 1 + self.folds

    @property
    def affordable_nodes(self) -> float:
        """The number of nodes after which an integrator stops refining."""
        return REFINING_SECONDS / self.node_seconds

    def batches(self, count: int) -> Iterator[slice]:
        """The pieces in which to work through so many nodes."""
        for start in range(0, count, self.batch):
            yield slice(start, start + self.batch)
            self.progress.advance(min(self.batch, count - start))

    def log_posterior(self, nodes: Array) -> Array:
        """`log_joint` for any number of nodes, as a `LogDensity`."""
        return self._in_batches(self.log_joint, nodes)

    def reduced(self, reduce: Callable[[Array], Array]) -> LogDensity:
        """The `LogDensity` that ``reduce`` makes of the log densities, from (nodes, densities)."""

        def reduce_batch(nodes: Array) -> Array:
            return reduce(self.log_functions(nodes)[:, : self.densities])

        return lambda nodes: self._in_batches(reduce_batch, nodes)

    def _in_batches(self, function: Callable[[Array], Array], nodes: Array) -> Array:
        logs = np.concatenate([function(nodes[batch]) for batch in self.batches(len(nodes))])
        return np.where(logs < np.inf, logs, -np.inf)


@dataclass(frozen=True)
class Integrals:
    """The integrals, and the rule that gave them, for further averages over the same nodes.

    Attributes
    ----------
    log_ratios : (functions - 1,) array
        The log integral of each function after the first, minus that of p(y, θ).
    nodes : (nodes, size) array
    log_weights : (nodes,) array
        The rule's weights, scaled so that p(y, θ) integrates to 1.
    posterior : (nodes,) array
        Each node's share of the posterior: its weight times p(y, θ).
    method : Method
    diagnostics : Diagnostics
    """

    log_ratios: Array
    nodes: Array
    log_weights: Array
    posterior: Array
    method: Method
    diagnostics: Diagnostics

    @property
    def is_trusted(self) -> bool:
        """Whether no fold is doubtful."""
        return not len(self.diagnostics.doubtful)


def error_bounds(standard_errors: Array) -> Array:
    """`Diagnostics.term_errors` for sampled terms with these standard errors."""
    return ERROR_BOUND * standard_errors
