"""Importance sampling on scrambled Sobol points, for more hyperparameters than a lattice takes.

The spread between independent scrambles gives the Monte Carlo error. It cannot show mass that the
proposal misses, so each fold is also judged by its weights, and a fold that fails gets a proposal
of its own, mixed in with the others.
"""

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.limits import MAX_HYPERPARAMETERS
from unbiased_loo._engines.gaussian.integrators.modes import find_mode, other_modes
from unbiased_loo._engines.gaussian.integrators.proposal import Proposal, adapt, around, split
from unbiased_loo._engines.gaussian.integrators.protocol import PATIENCE, Integrals, Integrand
from unbiased_loo._engines.gaussian.integrators.sample import Sample

MAX_SIZE = MAX_HYPERPARAMETERS
BUDGET = 2**19  # nodes
MAX_OTHERS = 24  # proposals beside the main ones
WIDEST = 2.0  # the largest sd that the curvature at a mode is taken to mean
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
    integrand: Integrand, column: int, sample: Sample, count: int, rng: np.random.Generator
) -> Proposal:
    height = integrand.height(lambda logs: logs[:, column])
    nodes = np.vstack(sample.nodes)[:64]
    first = around(height, find_mode(height, nodes[height(nodes).argmax()], WIDEST))
    return adapt(first, lambda nodes: height(nodes)[:, None], count, rng)
