"""Importance sampling on scrambled Sobol points, for more hyperparameters than a lattice takes.

The spread between independent scrambles gives the Monte Carlo error. It cannot show mass that the
proposal misses, so each fold is also judged by its weights, and a fold that fails gets a proposal
of its own, mixed in with the others.
"""

from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from .. import Array
from .modes import find_mode, other_modes
from .pareto import GOOD_K, smooth
from .proposal import Proposal, adapt, around, split
from .protocol import PATIENCE, DivergenceError, Integrals, Integrand, Sums

MAX_SIZE = 16
SCRAMBLES = 12
BUDGET = 2**19  # nodes
MAX_OTHERS = 24  # proposals beside the main ones
WIDEST = 2.0  # the largest sd that the curvature at a mode is taken to mean
WATCHED = 16  # the folds with the least even weights, whose tails are fitted
MIN_EFFECTIVE = 100
LOOK = 5000  # nodes, after which the effective sample sizes are taken at their word
UNEVEN = 5  # a fold with so many times fewer effective points than is typical gets its own proposal


def sobol(integrand: Integrand, seed: int = 0) -> Integrals:
    """Integrate, with more proposals and then more points until every fold is served."""
    rng = np.random.default_rng(seed)
    main, others, count = _for_all_folds(integrand, rng)
    sample, own = Sample(integrand, main, others, rng), {0: main[-1]}
    budget = min(BUDGET, PATIENCE / 5 / integrand.nanoseconds)
    while True:
        effective, precise = sample.effective(), sample.is_precise()
        failing = (effective < np.median(effective) / UNEVEN) | (effective < 30)
        if sample.count > LOOK:  # a curved posterior makes all the weights uneven
            failing |= effective < sample.count / 20
        worst = [i for i in np.argsort(effective).tolist() if failing[i]]
        if worst and len(others) < MAX_OTHERS and not precise and budget > 4 * sample.count:
            # One proposal often serves many folds, so only the worst get one before the next look.
            integrand.progress.begin(None)
            for column in worst[: max(1, len(others) // 2)]:
                if column in own:  # where its weights are highest, the mixture is too thin
                    new = own[column].moved_to(sample.heaviest[column])
                else:
                    new = own[column] = _for_one_fold(integrand, column, sample, count, rng)
                others = [*others, new]
            budget -= sample.count
            sample = Sample(integrand, main, others, rng)
        elif len(sample.nodes) > 1 and (precise or 2 * sample.count > budget):
            return sample.integrals()
        else:
            sample.double()


def _for_all_folds(
    integrand: Integrand, rng: np.random.Generator
) -> tuple[list[Proposal], list[Proposal], int]:
    """The proposals for the highest mode, one for each other mode, and the nodes in a round."""
    density, size, folds = integrand.height(), integrand.size, integrand.folds
    integrand.progress.begin(None)
    count = 2**9 if size <= 5 else 2**11
    modes = other_modes(density, find_mode(density, np.zeros(size), WIDEST), count // 2, WIDEST)

    def logs(nodes: Array) -> Array:
        if folds * count > 2**21:  # so many folds hardly move the posterior
            return density(nodes)[:, None]
        return np.vstack(
            [integrand.logs(nodes[i])[:, : 1 + folds] for i in integrand.batches(count)]
        )

    first = [around(density, mode) for mode in modes if mode.height > modes[0].height - 20]
    main = adapt(first[0], logs, count, rng)
    return split(main, density, count, rng), first[1:], count


def _for_one_fold(
    integrand: Integrand, column: int, sample: "Sample", count: int, rng: np.random.Generator
) -> Proposal:
    height = integrand.height(lambda logs: logs[:, column])
    nodes = np.vstack(sample.nodes)[:64]
    first = around(height, find_mode(height, nodes[height(nodes).argmax()], WIDEST))
    return adapt(first, lambda nodes: height(nodes)[:, None], count, rng)


class Sample:
    """Weighted nodes from a mixture, in which the main proposals have at least half the points."""

    def __init__(
        self,
        integrand: Integrand,
        main: list[Proposal],
        others: list[Proposal],
        rng: np.random.Generator,
    ) -> None:
        self.integrand, self.proposals = integrand, main + others
        each = 2 ** np.ceil(np.log2(max(128, 32 * len(others)) / len(main))).astype(int)
        self.counts = np.array([each] * len(main) + [32] * len(others))
        self.engines = [
            [qmc.Sobol(integrand.size, seed=rng) for _ in range(SCRAMBLES)] for _ in self.proposals
        ]
        self.sums, self.squares = Sums(), np.array(0.0)
        self.nodes: list[Array] = []
        self.log_weights: list[Array] = []
        self.watched: Any = np.zeros(1, int)
        self.kept: list[Array] = []
        self.heaviest = np.zeros((1 + integrand.folds, integrand.size))  # each function's node
        self._add(1)

    def _add(self, multiple: int) -> None:
        counts, integrand = self.counts * multiple, self.integrand
        nodes = np.vstack(
            [
                proposal.sample(np.vstack([engine.random(count) for engine in engines]))
                for proposal, engines, count in zip(
                    self.proposals, self.engines, counts, strict=True
                )
            ]
        )
        scramble = np.concatenate([np.repeat(np.arange(SCRAMBLES), count) for count in counts])
        densities = np.array([proposal.log_density(nodes) for proposal in self.proposals])
        log_weights = -special.logsumexp(densities, axis=0, b=self.counts[:, None])
        # Control variates: a regression takes out the error that each scramble makes on them.
        members, controls = (
            np.eye(SCRAMBLES)[scramble],
            self.proposals[0].controls(nodes, log_weights),
        )
        members -= (
            controls @ np.linalg.lstsq(controls.T @ controls, controls.T @ members, rcond=1e-10)[0]
        )
        shares = np.maximum(members.sum(axis=1), 0.1)
        members /= shares[:, None]
        log_weights += np.log(shares)
        kept = np.empty((len(nodes), len(self.watched)))
        integrand.progress.begin(len(nodes))
        for i in integrand.batches(len(nodes)):
            logs = integrand.logs(nodes[i])
            logs += log_weights[i, None]
            kept[i] = logs[:, self.watched]
            kept[i][np.isnan(self.sums.add(logs, members[i]))] = np.nan
            own = logs[:, : 1 + integrand.folds]
            rescale = self.sums.rescale[: own.shape[1]] ** 2
            raised = np.flatnonzero(rescale < 1)
            self.heaviest[raised] = nodes[i][own[:, raised].argmax(axis=0)]
            self.squares = self.squares * rescale + np.einsum("ij,ij->j", own, own)
        self.nodes.append(nodes)
        self.log_weights.append(log_weights)
        self.kept.append(kept)

    def effective(self) -> Array:
        """The effective sample size of the density and of each fold."""
        return self.sums.totals.sum(axis=0)[: len(self.squares)] ** 2 / self.squares

    def _errors(self) -> Array:
        """Each scramble's part in the error of each fold's log ratio."""
        totals = self.sums.totals[:, : len(self.squares)]
        shares = totals / totals.sum(axis=0)
        return (shares[:, 1:] - shares[:, :1]) * np.sqrt(SCRAMBLES / (SCRAMBLES - 1))

    @property
    def count(self) -> int:
        """The number of nodes."""
        return sum(map(len, self.nodes))

    def double(self) -> None:
        """Add as many points again."""
        if len(self.nodes) == 1:
            self.watched = np.append(0, 1 + np.argsort(self.effective()[1:])[:WATCHED])
        self._add(2 ** (len(self.nodes) - 1))

    def mcse(self) -> float:
        """The Monte Carlo error of the sum over the folds."""
        return float(np.linalg.norm(self._errors().sum(axis=1)))

    def is_precise(self) -> bool:
        """Whether the error is below its target, and every fold has points enough."""
        target = 0.009 if self.integrand.size <= 8 else 0.025
        return bool(self.mcse() < target and self.effective().min() > 2 * MIN_EFFECTIVE)

    def integrals(self) -> Integrals:
        """The integrals, with each fold judged."""
        log_density, logs = np.concatenate([x[:, 0] for x in self.kept]), self.sums.logs()
        if np.isnan(log_density).mean() > 0.05:
            raise DivergenceError
        effective, k = self.effective(), np.zeros(len(self.squares))
        k[self.watched] = smooth(np.fmax(np.vstack(self.kept[1:]), -np.inf))[1]
        # Even weights with a few strays fit a high k too, so it counts only if the strays matter.
        largest = 1 / self.sums.totals.sum(axis=0)[: len(k)]
        bad = (effective < MIN_EFFECTIVE) | ((k > GOOD_K) & (largest > 0.01))
        live = np.isfinite(log_density)
        logs[len(k) :][self.sums.totals[:, len(k) :].sum(axis=0) < 20] = np.nan  # one node rules
        return Integrals(
            logs[1:] - logs[0],
            np.vstack(self.nodes)[live],
            np.concatenate(self.log_weights)[live] - logs[0],
            np.exp(log_density[live] - logs[0]),
            error=3 * float(np.linalg.norm(self._errors(), axis=0).max()),
            mcse=self.mcse(),
            doubtful=np.flatnonzero(bad[1:] | bad[0]),
        )
