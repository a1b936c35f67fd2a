"""Importance sampling on Sobol points, for models that the lattice does not take.

1. A proposal is fitted to the posterior and the folds near it. It is split if they are curved.
2. Weights cannot show a region that no node visits, such as the next plateau of a change point. So
   a share of the nodes is *defensive*: each has one element of θ spread far and wide.
3. A fold whose weights are uneven gets a proposal of its own, and the sample starts again.
4. The sample is doubled until its error is small.
"""

import contextlib

import numpy as np

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._engines.gaussian.integrators.adaptation import adapt, split
from unbiased_loo._engines.gaussian.integrators.modes import (
    Mode,
    Starts,
    find_mode,
    search_for_modes,
)
from unbiased_loo._engines.gaussian.integrators.proposal import Proposal
from unbiased_loo._engines.gaussian.integrators.protocol import (
    Integrals,
    Integrand,
    IntegrationError,
)
from unbiased_loo._engines.gaussian.integrators.sample import ImportanceSample, ProposalMixture

# The Monte Carlo error of the elpd that the manual promises. With many hyperparameters, the first
# would take minutes.
TARGET_MCSE = 0.01
LOOSE_TARGET_MCSE = 0.025
MAX_SIZE_FOR_TARGET = 8

TYPICAL_NODES = 6000  # for an easy posterior, with the fitting of its proposal
MAX_NODES = 2**19
AFFORDABLE_SHARE = 1 / 5  # of the lattice's time, since the error falls only slowly with more nodes

# The nodes in a round of fitting.
FEW_AXES = 5
ROUND_FOR_FEW_AXES = 2**9
ROUND_FOR_MANY_AXES = 2**11
MAX_ROUND_CELLS = 2**21  # nodes × folds; with more folds, none moves the posterior much

WIDEST_SD = 2.0  # that the curvature at a mode is taken to mean
NEGLIGIBLE_MODE = 20  # a mode whose log mass is this far below the first's gets no proposal
MISSED_MASS = 3  # the modes are of no use if the starts alone show this much more log mass

# A density gets an extra proposal if it has UNEVEN times fewer effective nodes than is typical, or
# fewer than FEW_EFFECTIVE. Once the sample is large enough to tell, a low efficiency counts too.
MAX_EXTRA = 24
UNEVEN = 5
FEW_EFFECTIVE = 30
LOW_EFFICIENCY = 1 / 20
NODES_TO_TELL = 5000
RESTART_RESERVE = 4  # a sample starts again only if so many times its nodes are left


def sobol(integrand: Integrand, seed: int = 0) -> Integrals:
    """Integrate, with more proposals and then more nodes until every fold is served."""
    rng = np.random.default_rng(seed)
    mixture = _first_mixture(integrand, rng)
    sample = ImportanceSample(integrand, mixture, rng)
    fitted = {0: mixture.main[-1]}  # by column, the proposal that was fitted to that density
    nodes_left = min(MAX_NODES, AFFORDABLE_SHARE * integrand.affordable_nodes)

    while not _is_precise(sample):
        neglected = _neglected_densities(sample)
        has_room = len(mixture.extra) < MAX_EXTRA and nodes_left > RESTART_RESERVE * sample.count
        if len(neglected) and has_room:
            # One proposal often serves many folds, so only the worst get one before the next look.
            worst = neglected[: max(1, len(mixture.extra) // 2)]
            extra = [_extra_proposal(sample, column, fitted, rng) for column in worst]
            fitted = dict(zip(worst.tolist(), extra, strict=True)) | fitted
            mixture = mixture._replace(extra=mixture.extra + extra)
            nodes_left -= sample.count
            sample = ImportanceSample(integrand, mixture, rng)
        elif 2 * sample.count <= nodes_left or sample.mcse == np.inf:
            sample.double()
        else:
            break
    return sample.integrals()


def _is_precise(sample: ImportanceSample) -> bool:
    is_small = sample.integrand.size <= MAX_SIZE_FOR_TARGET
    target = TARGET_MCSE if is_small else LOOSE_TARGET_MCSE
    return bool(sample.mcse < target and sample.is_covered.all())


def _neglected_densities(sample: ImportanceSample) -> Indices:
    """The columns of the densities that need an extra proposal, with the worst first."""
    effective = sample.effective
    enough = max(np.median(effective) / UNEVEN, FEW_EFFECTIVE)
    if sample.count > NODES_TO_TELL:
        enough = max(enough, LOW_EFFICIENCY * sample.count)
    order = np.argsort(effective)
    return order[effective[order] < enough]


def _nodes_in_a_round(integrand: Integrand) -> int:
    return ROUND_FOR_FEW_AXES if integrand.size <= FEW_AXES else ROUND_FOR_MANY_AXES


def _first_mixture(integrand: Integrand, rng: np.random.Generator) -> ProposalMixture:
    """The proposals that can be made before any fold has been judged."""
    integrand.progress.begin(None)
    count = _nodes_in_a_round(integrand)
    around_modes = [Proposal.around(integrand.log_posterior, mode) for mode in _modes(integrand)]
    first, *others = around_modes or [Proposal.near_prior(integrand.size)]

    def targets(nodes: Array) -> Array:
        if integrand.folds * count > MAX_ROUND_CELLS:
            return integrand.log_posterior(nodes)[:, None]
        batches = [integrand.log_functions(nodes[batch]) for batch in integrand.batches(count)]
        return np.vstack(batches)[:, : integrand.densities]

    whole = adapt(first, targets, count, rng)
    return ProposalMixture(
        main=split(whole, integrand.log_posterior, count, rng),
        extra=others,
        defensive=[whole.widened(index) for index in range(integrand.size)],
    )


def _modes(integrand: Integrand) -> list[Mode]:
    """The modes that matter, with the most mass first. A funnel has none."""
    density = integrand.log_posterior
    modes = []
    with contextlib.suppress(IntegrationError):
        modes.append(find_mode(density, np.zeros(integrand.size), WIDEST_SD))
    starts = Starts.spread(density, integrand.size, _nodes_in_a_round(integrand) // 2)
    modes = search_for_modes(density, modes, starts, WIDEST_SD)
    if not modes or modes[0].log_mass < starts.log_mass - MISSED_MASS:
        return []
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - NEGLIGIBLE_MODE]


def _extra_proposal(
    sample: ImportanceSample, column: int, fitted: dict[int, Proposal], rng: np.random.Generator
) -> Proposal:
    """A proposal for one density, near the node where the mixture is thinnest for it."""
    heaviest = sample.heaviest[column]
    if column in fitted:
        return fitted[column].moved_to(heaviest)

    integrand = sample.integrand
    integrand.progress.begin(None)
    density = integrand.reduced(lambda logs: logs[:, column])
    try:
        first = Proposal.around(density, find_mode(density, heaviest, WIDEST_SD))
    except IntegrationError:
        first = sample.mixture.main[0].moved_to(heaviest)
    return adapt(first, lambda nodes: density(nodes)[:, None], _nodes_in_a_round(integrand), rng)
