"""A fitted model's local effects, as the plain functions that the quadrature takes."""

import numpy as np
from pytensor.graph.basic import Variable
from scipy import special

from unbiased_loo._core.arrays import LOG_2PI, Array, Indices, Mask
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.local_effects import (
    MAX_EFFECTS,
    NO_LEVEL,
    GivenDraws,
    LocalEffects,
    LogDensities,
    NoLocalEffectsError,
)
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.graphs.nodes import kind
from unbiased_loo._readers.pymc.local.confirm import confirm
from unbiased_loo._readers.pymc.local.levels import Dependencies, Levels
from unbiased_loo._readers.pymc.local.terms import DensityTape, candidates, parents
from unbiased_loo._readers.pymc.posterior import PosteriorDraws

IMPROPER = ("Flat", "HalfFlat")
GOLDEN_RATIO = (1 + 5**0.5) / 2  # The fractional parts of its multiples are spread evenly.


def local_effects(posterior: PosteriorDraws, scored: Variable) -> list[LocalEffects]:
    """The effects of each factor that is local, confirmed against the model's own density."""
    transforms = candidates(posterior, scored)
    if not transforms:
        raise NoLocalEffectsError(
            f"{scored.name!r} depends on no array of continuous parameters that are free of each "
            "other"
        )
    density = DensityTape(posterior, scored, transforms)
    factors = Dependencies(density).factors()
    if not factors:
        raise NoLocalEffectsError(
            f"the graph does not split {listing([rv.name for rv in transforms])} into levels of "
            f"at most {MAX_EFFECTS} effects, with independent priors and rows of their own"
        )
    _check_draws_were_kept(density)

    found = []
    for levels in factors:
        conditional = ConditionalDensity(density, levels)
        effects = conditional.as_local_effects()
        confirm(effects, density, conditional.with_effects)
        found.append(effects)
    return found


def _check_draws_were_kept(density: DensityTape) -> None:
    model = density.posterior.model
    needed = set(density.variables).union(*(parents(each, model) for each in density.variables))
    absent = [rv.name for rv in density.posterior.absent if rv in needed]
    if absent:
        raise ValueError(f"the fit lacks the draws of {listing(absent)}")


class ConditionalDensity:
    """A model's log density as a function of one factor's effects, at any of the fit's draws.

    The effects are laid out as (effects, levels). A level that has fewer than the others, as when
    its slope multiplies only zeros, is filled up with standard normal ones that nothing depends on.
    """

    def __init__(self, density: DensityTape, levels: Levels) -> None:
        self._density = density
        self._levels = levels
        sizes = levels.sizes
        self._is_real = np.arange(sizes.max())[:, None] < sizes

        # The elements, in the order in which indexing with `_is_real` lists them.
        in_levels = np.flatnonzero(levels.of_element != NO_LEVEL)
        by_level = in_levels[np.argsort(levels.of_element[in_levels], kind="stable")]
        layout = np.zeros(self._is_real.shape, int)
        layout.T[self._is_real.T] = levels.elements[by_level]
        moving = layout[self._is_real]
        self._columns = np.searchsorted(density.tape.unknowns, moving)

        terms = np.arange(density.terms.size)
        self._other_terms = terms[(terms >= density.rows) & (levels.of_term != NO_LEVEL)]
        others = density.terms.take(self._other_terms)
        prior = others.scatter(levels.of_term[self._other_terms], sizes.shape)
        likelihood = density.terms.take(terms[: density.rows])
        self._replay = density.tape.compile_in_two_stages([prior, likelihood], moving)

    def as_local_effects(self) -> LocalEffects:
        """What the quadrature takes."""
        posterior = self._density.posterior
        return LocalEffects(
            names=tuple(rv.name for rv in self._levels.variables),
            level_of_row=self._levels.of_term[: self._density.rows],
            normalised=self._normalised(),
            chains=posterior.group.sizes["chain"],
            draws=posterior.count,
            given=self._given,
            cells_per_draw=self._density.tape.count,
        )

    def with_effects(self, numbers: Indices, effects: Array) -> Array:
        """The tape's unknowns at these draws, but with these (effects, levels, draws) values."""
        nodes = self._density.nodes(numbers)
        nodes[:, self._columns] = effects[self._is_real].T
        return nodes

    def _normalised(self) -> Mask:
        """The levels whose only terms, beside the scored rows, are their own normalised priors."""
        model = self._density.posterior.model
        own = self._levels.variables
        if not all(distributions.is_normalised(model, rv) for rv in own):
            return np.zeros(len(self._levels.sizes), bool)
        is_own = np.array([variable in own for variable in self._density.variables])
        is_foreign = ~is_own[self._density.variable_of_term[self._other_terms]]
        normalised = np.full(len(self._levels.sizes), not any(kind(rv) in IMPROPER for rv in own))
        normalised[self._levels.of_term[self._other_terms[is_foreign]]] = False
        return normalised

    def _given(self, numbers: Indices) -> GivenDraws:
        nodes = self._density.nodes(numbers)
        run = self._replay.given(nodes)
        is_real = self._is_real
        is_filler = ~is_real[..., None]

        def log_densities(z: Array) -> LogDensities:
            prior, likelihood = run(z[is_real])
            prior = np.broadcast_to(prior, z.shape[1:])
            if is_filler.any():
                prior = prior - np.sum(is_filler * (z**2 + LOG_2PI), axis=0) / 2
            return LogDensities(prior=np.array(prior), likelihood=likelihood)

        effects = np.empty((*is_real.shape, len(numbers)))
        effects[:] = special.ndtri((numbers + 1) * GOLDEN_RATIO % 1)
        effects[is_real] = nodes[:, self._columns].T
        return GivenDraws(effects=effects, log_densities=log_densities)
