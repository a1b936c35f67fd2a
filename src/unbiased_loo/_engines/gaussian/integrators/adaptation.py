"""Fit proposals to densities, in rounds: draw nodes, weight them, and match their moments.

These nodes are then thrown away, so the fitting cannot bias the integrals.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.integrators.points import sobol_points
from unbiased_loo._engines.gaussian.integrators.proposal import MappedNodes, Proposal
from unbiased_loo._engines.gaussian.integrators.protocol import IntegrationError, LogDensity

# Fitting one proposal.
MAX_ROUNDS = 16
GOOD_EFFICIENCY = 1 / 2  # effective nodes per node, at which the rounds end
LEAST_PROGRESS = 1.1  # they also end when the effective nodes grow by less than this factor
NODES_PER_AXIS = 3  # weights are tempered until so many nodes are effective
FAR_DENSITY = 10  # one with so many times fewer effective nodes than the first is left out

# Splitting it into a mixture.
CURVED_EFFICIENCY = 1 / 3  # a proposal that does worse than this is split
PARTS = 8
MAX_SPLIT_ROUNDS = 16
SPLIT_NODES = 4  # a round for the mixture takes so many times the nodes of a round for one part
CAPPED_PER_AXIS = 4  # so many of the largest weights are made equal, so that a few cannot rule


def effective_count(weights: Array) -> Array:
    """The effective sample size of each column of weights: (Σw)² / Σw²."""
    return weights.sum(axis=0) ** 2 / np.sum(weights**2, axis=0)


def adapt(
    proposal: Proposal, targets: Callable[[Array], Array], count: int, rng: np.random.Generator
) -> Proposal:
    """Fit one proposal to several densities, with ``count`` nodes in each round.

    ``targets`` gives their logs, as (nodes, densities).
    """
    size = len(proposal.mean)
    previous = 0.0
    for _ in range(MAX_ROUNDS):
        mapped = MappedNodes(proposal.nodes(sobol_points(size, count, rng)))
        log_ratios = targets(mapped.nodes) - proposal.log_density(mapped)[:, None]
        log_weights = _pooled(np.where(log_ratios < np.inf, log_ratios, -np.inf))
        proposal = proposal.fitted_to(mapped, _tempered(log_weights, NODES_PER_AXIS * size))

        effective = float(effective_count(special.softmax(log_weights)))
        if effective < NODES_PER_AXIS * size:  # The proposal is still on its way.
            previous = 0.0
        elif effective > GOOD_EFFICIENCY * count or effective < LEAST_PROGRESS * previous:
            break
        else:
            previous = effective
    return proposal


def _pooled(log_ratios: Array) -> Array:
    """Log weights for all the densities at once: from (nodes, densities) to (nodes,).

    The root mean square of the densities is the proposal with the least summed variance. A density
    that lies far from the first is left out, since it will get a proposal of its own.
    """
    weights = special.softmax(log_ratios, axis=0)
    effective = effective_count(weights)
    if not effective[0] > 2:  # Most weights may have underflowed, so only the logs are of use.
        return log_ratios[:, 0]
    near = effective >= effective[0] / FAR_DENSITY
    return np.log(np.mean(weights[:, near] ** 2, axis=1)) / 2


def _tempered(log_weights: Array, least_effective: int) -> Array:
    """The weights, flattened by square roots until enough nodes are effective."""
    if np.isfinite(log_weights).sum() < 2 * least_effective:
        raise IntegrationError("it is zero, or lost to rounding, at nearly every point")
    weights = special.softmax(log_weights)
    while effective_count(weights) < least_effective:
        log_weights = log_weights / 2
        weights = special.softmax(log_weights)
    return weights


def split(
    proposal: Proposal, density: LogDensity, count: int, rng: np.random.Generator
) -> list[Proposal]:
    """The proposal and, if it cannot follow a curved density, parts that together can.

    This is population Monte Carlo: each round is a step of EM on a weighted sample of the mixture.
    The proposal itself stays as it is, and covers the gaps between the parts.
    """
    mapped, weights, _ = _weighted_sample([proposal], density, count, rng)
    if not _is_uneven(weights):
        return [proposal]
    capped = _capped(weights, len(proposal.mean))
    centres = rng.choice(mapped.nodes, PARTS, p=capped / capped.sum())
    parts = [proposal.moved_to(centre) for centre in centres]

    for _ in range(MAX_SPLIT_ROUNDS):
        mixture = [proposal, *parts]
        mapped, weights, log_densities = _weighted_sample(
            mixture, density, SPLIT_NODES * count, rng
        )
        if not _is_uneven(weights):
            break
        responsibilities = special.softmax(log_densities[1:], axis=0)
        shares = responsibilities * _capped(weights, len(proposal.mean))
        for index in np.flatnonzero(shares.sum(axis=1) > 0):
            parts[index] = parts[index].fitted_to(mapped, shares[index])
    return [proposal, *parts]


def _weighted_sample(
    mixture: list[Proposal], density: LogDensity, most: int, rng: np.random.Generator
) -> tuple[MappedNodes, Array, Array]:
    """Nodes from an equal mixture, their weights, and the log densities, as (proposals, nodes)."""
    size = len(mixture[0].mean)
    each = 2 ** int(np.log2(most / len(mixture)))
    mapped = MappedNodes(np.vstack([x.nodes(sobol_points(size, each, rng)) for x in mixture]))
    log_densities = np.array([proposal.log_density(mapped) for proposal in mixture])
    log_ratios = density(mapped.nodes) - special.logsumexp(log_densities, axis=0)
    if not np.isfinite(log_ratios.max()):
        raise IntegrationError("it is zero, or lost to rounding, at nearly every point")
    return mapped, special.softmax(log_ratios), log_densities


def _is_uneven(weights: Array) -> bool:
    return bool(effective_count(weights) < CURVED_EFFICIENCY * len(weights))


def _capped(weights: Array, size: int) -> Array:
    largest = np.sort(weights[weights > 0])[-CAPPED_PER_AXIS * size :]
    return np.minimum(weights, largest[0])
