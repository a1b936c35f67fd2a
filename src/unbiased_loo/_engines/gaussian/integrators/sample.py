"""Sobol points from a mixture of proposals: their weights, their error and their diagnostics."""

from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.pareto import MAX_GOOD_K, smooth
from unbiased_loo._engines.gaussian.integrators.proposal import Proposal
from unbiased_loo._engines.gaussian.integrators.protocol import (
    Integrals,
    Integrand,
    IntegrationError,
    Sums,
)

SCRAMBLES = 12
WATCHED = 16  # the folds with the least even weights, whose tails are fitted
MIN_EFFECTIVE = 100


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
            raise IntegrationError
        effective, k = self.effective(), np.zeros(len(self.squares))
        k[self.watched] = smooth(np.fmax(np.vstack(self.kept[1:]), -np.inf))[1]
        # Even weights with a few strays fit a high k too, so it counts only if the strays matter.
        largest = 1 / self.sums.totals.sum(axis=0)[: len(k)]
        bad = (effective < MIN_EFFECTIVE) | ((k > MAX_GOOD_K) & (largest > 0.01))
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
