"""An importance sample from a mixture of proposals: its integrals, their error, and its health.

Each proposal gets a fixed number of Sobol points in each of several independent replicates, and
every node is weighted by the density of the whole mixture. The spread between the replicates gives
the Monte Carlo error.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array, Indices, Mask
from unbiased_loo._core.methods import SOBOL, Diagnostics
from unbiased_loo._engines.gaussian.integrators.controls import (
    corrected_membership,
    hermite_controls,
)
from unbiased_loo._engines.gaussian.integrators.points import ReplicatedSobol
from unbiased_loo._engines.gaussian.integrators.proposal import MappedNodes, Proposal
from unbiased_loo._engines.gaussian.integrators.protocol import (
    Integrals,
    Integrand,
    IntegrationError,
    error_bounds,
)
from unbiased_loo._engines.gaussian.integrators.sums import RunningSums

# With fewer, the error is itself too uncertain. With more, each has too few points for their even
# spread to pay. tests/benchmarks/sampled.py and change_points.py measure both effects.
REPLICATES = 16

# Points in one replicate at first: for the main proposals together, for each extra one, and for
# the defensive ones together.
MAIN_POINTS = 64
EXTRA_POINTS = 16
DEFENSIVE_POINTS = 16

# A density's integral is trusted if it has so many effective nodes, and no node holds more than
# this share of it.
MIN_EFFECTIVE = 100
MAX_SHARE = 0.01

# A further function may have no finite integral. It is given as NaN if one node holds this share.
MAX_FURTHER_SHARE = 0.05

# Nodes that are lost to rounding count as 0. That is doubted, and then refused, if they are more
# than these shares of the nodes that were aimed at a posterior.
DOUBTFUL_LOSS = 0.01
MAX_LOSS = 0.05

# A node is not kept for later averages if every function's log is so far below its top there.
KEPT_DEPTH = 25


class ProposalMixture(NamedTuple):
    """The proposals of a sample, by what they are for."""

    main: list[Proposal]  # for the posterior and the folds near it; the first covers all of it
    extra: list[Proposal]  # for further modes, and for single folds
    defensive: list[Proposal]  # for mass that nobody has seen yet

    @property
    def proposals(self) -> list[Proposal]:
        """All of them, with the defensive ones last."""
        return [*self.main, *self.extra, *self.defensive]

    @property
    def counts(self) -> Indices:
        """Each proposal's points in one replicate at first. They are powers of 2."""
        main_total = max(MAIN_POINTS, EXTRA_POINTS * len(self.extra))
        each_main = _power_of_two(main_total / len(self.main))
        each_defensive = _power_of_two(DEFENSIVE_POINTS / len(self.defensive))
        return np.repeat(
            [each_main, EXTRA_POINTS, each_defensive],
            [len(self.main), len(self.extra), len(self.defensive)],
        )


def _power_of_two(about: float) -> int:
    return 2 ** max(0, round(np.log2(about)))


class _Stage(NamedTuple):
    """The nodes that were added in one go."""

    nodes: Array
    log_weights: Array
    log_posterior: Array  # the log of each node's weight times p(y, θ)
    heights: Array  # as in `AddedBatch`: NaN if the node was lost to rounding
    is_aimed: Mask  # whether the node is of a main or an extra proposal
    mcse: float  # of the whole sample, up to this stage


class ImportanceSample:
    """A sample that can be doubled. It keeps sums, and not each function's value at each node.

    Attributes
    ----------
    heaviest : (densities, size) array
        The node that holds the largest share of each density.
    """

    def __init__(
        self, integrand: Integrand, mixture: ProposalMixture, rng: np.random.Generator
    ) -> None:
        self.integrand = integrand
        self.mixture = mixture
        self.heaviest = np.zeros((integrand.densities, integrand.size))
        self._points = [ReplicatedSobol(integrand.size, REPLICATES, rng) for _ in mixture.proposals]
        self._sums = RunningSums()  # with a part for each replicate
        self._squares = np.zeros(integrand.densities)  # the sum of each density's squared terms
        self._stages: list[_Stage] = []
        self._add_stage(mixture.counts)

    def double(self) -> None:
        """Add as many nodes again."""
        self._add_stage(self.mixture.counts * 2 ** (len(self._stages) - 1))

    def _add_stage(self, counts: Indices) -> None:
        proposals = self.mixture.proposals
        sources = zip(proposals, self._points, counts, strict=True)
        nodes = np.vstack([proposal.nodes(points.take(n)) for proposal, points, n in sources])
        source = np.repeat(np.arange(len(proposals)), REPLICATES * counts)
        replicate = np.concatenate([np.repeat(np.arange(REPLICATES), n) for n in counts])

        mapped = MappedNodes(nodes)
        log_densities = np.array([proposal.log_density(mapped) for proposal in proposals])
        log_weights = -special.logsumexp(log_densities, axis=0, b=self.mixture.counts[:, None])
        controls = hermite_controls(proposals[0], mapped, log_weights)
        membership = corrected_membership(replicate, controls)
        # The correction's net effect goes into the weights, so that later averages have it too.
        net_factor = membership.sum(axis=1)
        log_weights += np.log(net_factor)
        membership /= net_factor[:, None]

        log_posterior, heights = self._accumulate(nodes, log_weights, membership)
        stage = _Stage(
            nodes=nodes,
            log_weights=log_weights,
            log_posterior=log_posterior,
            heights=heights,
            is_aimed=source < len(proposals) - len(self.mixture.defensive),
            mcse=float(np.linalg.norm(self._replicate_errors().sum(axis=1))),
        )
        self._stages.append(stage)

    def _accumulate(
        self, nodes: Array, log_weights: Array, membership: Array
    ) -> tuple[Array, Array]:
        """Evaluate the functions, and add them to the sums. Returns two fields of `_Stage`."""
        densities = self.integrand.densities
        log_posterior = np.empty(len(nodes))
        heights = np.empty(len(nodes))
        self.integrand.progress.begin(len(nodes))
        for batch in self.integrand.batches(len(nodes)):
            logs = self.integrand.log_functions(nodes[batch])
            logs += log_weights[batch, None]
            log_posterior[batch] = logs[:, 0]
            added = self._sums.add(logs, membership[batch])
            heights[batch] = added.heights

            terms = added.terms[:, :densities]
            rescale = added.rescale[:densities]
            self._squares = self._squares * rescale**2 + np.einsum("ij,ij->j", terms, terms)
            has_new_peak = np.flatnonzero(rescale < 1)
            self.heaviest[has_new_peak] = nodes[batch][terms[:, has_new_peak].argmax(axis=0)]
        return log_posterior, heights

    def _replicate_errors(self) -> Array:
        """Each replicate's part in the error of each fold's log ratio: (replicates, folds).

        To first order, it is the replicate's share of the fold's integral minus its share of the
        posterior's. The norm of a column is that fold's standard error.
        """
        shares = (self._sums.parts / self._sums.totals)[:, : self.integrand.densities]
        return (shares[:, 1:] - shares[:, :1]) * np.sqrt(REPLICATES / (REPLICATES - 1))

    @property
    def count(self) -> int:
        """The number of nodes."""
        return sum(len(stage.nodes) for stage in self._stages)

    @property
    def effective(self) -> Array:
        """The effective number of nodes for each density."""
        return self._sums.totals[: self.integrand.densities] ** 2 / self._squares

    @property
    def is_covered(self) -> Mask:
        """Whether each density's weights are even enough to be trusted."""
        largest_share = 1 / self._sums.totals[: self.integrand.densities]
        return (self.effective >= MIN_EFFECTIVE) & (largest_share <= MAX_SHARE)

    @property
    def mcse(self) -> float:
        """The Monte Carlo error of the sum over the folds. It is inf before the first doubling.

        Sampling stops when this is small, which favours an estimate that is small by chance. So it
        is not taken to fall by more than half in a doubling, which is about the best that Sobol
        points can do.
        """
        if len(self._stages) == 1:
            return np.inf
        earlier, latest = self._stages[-2:]
        return max(latest.mcse, earlier.mcse / 2)

    def integrals(self) -> Integrals:
        """The integrals, with each fold judged."""
        heights = np.concatenate([stage.heights for stage in self._stages])
        is_aimed = np.concatenate([stage.is_aimed for stage in self._stages])
        loss = np.isnan(heights[is_aimed]).mean()
        if loss > MAX_LOSS or not np.isfinite(self.mcse):
            raise IntegrationError("much of its mass lies where rounding takes over")

        covered = self.is_covered
        is_trusted = covered[1:] & covered[0] & (loss <= DOUBTFUL_LOSS)
        term_errors = error_bounds(np.linalg.norm(self._replicate_errors(), axis=0))
        diagnostics = Diagnostics(
            error=float(term_errors.max()),
            term_errors=term_errors,
            mcse=self.mcse,
            doubtful=np.flatnonzero(~is_trusted),
        )

        log_totals = self._sums.log_totals
        is_unstable = 1 / self._sums.totals > MAX_FURTHER_SHARE
        is_unstable[: self.integrand.densities] = False
        log_totals[is_unstable] = np.nan

        kept = heights > -KEPT_DEPTH
        log_posterior = np.concatenate([stage.log_posterior for stage in self._stages])
        log_weights = np.concatenate([stage.log_weights for stage in self._stages])
        return Integrals(
            log_ratios=log_totals[1:] - log_totals[0],
            nodes=np.vstack([stage.nodes for stage in self._stages])[kept],
            log_weights=log_weights[kept] - log_totals[0],
            posterior=np.exp(log_posterior[kept] - log_totals[0]),
            method=SOBOL,
            diagnostics=diagnostics,
        )
