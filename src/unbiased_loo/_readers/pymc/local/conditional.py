"""One factor's effects, as the plain functions of arrays that the quadrature takes."""

import numpy as np
from pytensor.graph.basic import Variable
from scipy import special

from unbiased_loo._core.arrays import LOG_2PI, Array, Indices, Mask
from unbiased_loo._core.local_effects import (
    NO_LEVEL,
    GivenDraws,
    LocalEffects,
    LogDensities,
)
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.graphs.nodes import kind
from unbiased_loo._readers.pymc.local.levels import EffectLevels
from unbiased_loo._readers.pymc.local.terms import DensityTape

IMPROPER = ("Flat", "HalfFlat")
GOLDEN_RATIO = (1 + 5**0.5) / 2  # The fractional parts of its multiples are spread evenly.


class ConditionalDensity:
    """A model's log density as a function of one factor's effects, at any of the fit's draws.

    The effects are laid out as (effects, levels). A level that has fewer than the others, as when
    its slope multiplies only zeros, is filled up with standard normal ones that nothing depends on.

    Attributes
    ----------
    density : DensityTape
    is_real : (effects, levels) array of bool
        Which places hold an effect, and no filler.
    """

    def __init__(self, density: DensityTape, levels: EffectLevels) -> None:
        self.density = density
        self._levels = levels
        sizes = levels.sizes
        self.is_real = np.arange(sizes.max())[:, None] < sizes

        # The elements, in the order in which indexing with `is_real` lists them.
        in_levels = np.flatnonzero(levels.of_element != NO_LEVEL)
        by_level = in_levels[np.argsort(levels.of_element[in_levels], kind="stable")]
        layout = np.zeros(self.is_real.shape, int)
        layout.T[self.is_real.T] = levels.elements[by_level]
        moving = layout[self.is_real]
        self._columns = np.searchsorted(density.tape.unknowns, moving)

        terms = np.arange(density.terms.size)
        self._other_terms = terms[(terms >= density.rows) & (levels.of_term != NO_LEVEL)]
        others = density.terms.take(self._other_terms)
        prior = others.scatter(levels.of_term[self._other_terms], sizes.shape)
        likelihood = density.terms.take(terms[: density.rows])
        self._replay = density.tape.compile_in_two_stages([prior, likelihood], moving)

    def as_local_effects(self) -> LocalEffects:
        """What the quadrature takes."""
        posterior = self.density.posterior
        variables = self._levels.variables
        is_normalised = all(distributions.is_normalised(posterior.model, rv) for rv in variables)
        is_flat = self._levels_with([rv for rv in variables if kind(rv) in IMPROPER])
        has_only_priors = self._has_only_priors()
        return LocalEffects(
            names=tuple(rv.name for rv in variables),
            level_of_row=self._levels.of_term[: self.density.rows],
            normalised=has_only_priors & is_normalised & ~is_flat,
            improper=np.flatnonzero(has_only_priors & is_flat),
            chains=posterior.group.sizes["chain"],
            draws=posterior.count,
            given=self._given,
            cells_per_draw=self.density.tape.count,
        )

    def with_effects(self, numbers: Indices, effects: Array) -> Array:
        """The tape's unknowns at these draws, but with these (effects, levels, draws) values."""
        nodes = self.density.nodes(numbers)
        nodes[:, self._columns] = effects[self.is_real].T
        return nodes

    def _levels_with(self, variables: list[Variable]) -> Mask:
        """The levels that hold an element of one of these variables."""
        levels = self._levels
        elements = [factor for rv in variables for factor in self.density.unknowns[rv]]
        holding = levels.of_element[np.isin(levels.elements, elements)]
        return np.isin(np.arange(len(levels.sizes)), holding)

    def _has_only_priors(self) -> Mask:
        """The levels whose only terms, beside the scored rows, are their own priors."""
        levels = self._levels
        is_own = np.array([variable in levels.variables for variable in self.density.variables])
        is_foreign = ~is_own[self.density.variable_of_term[self._other_terms]]
        return ~np.isin(np.arange(len(levels.sizes)), levels.of_term[self._other_terms[is_foreign]])

    def _given(self, numbers: Indices) -> GivenDraws:
        nodes = self.density.nodes(numbers)
        run = self._replay.given(nodes)
        is_real = self.is_real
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
