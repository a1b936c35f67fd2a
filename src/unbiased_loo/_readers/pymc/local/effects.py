"""From a fitted model to its local effects, or to the reason that it has none."""

from pytensor.graph.basic import Variable

from unbiased_loo._core.feedback import listing
from unbiased_loo._core.local_effects import (
    MAX_EFFECTS,
    LocalEffects,
    NoLocalEffectsError,
)
from unbiased_loo._readers.pymc.local.conditional import ConditionalDensity
from unbiased_loo._readers.pymc.local.confirm import confirm
from unbiased_loo._readers.pymc.local.levels import Dependencies
from unbiased_loo._readers.pymc.local.terms import DensityTape, candidates, parents
from unbiased_loo._readers.pymc.posterior import PosteriorDraws


def local_effects(posterior: PosteriorDraws, scored: Variable) -> list[LocalEffects]:
    """The effects of each factor that is local, confirmed against the model's own density."""
    transforms = candidates(posterior, scored)
    if not transforms:
        raise NoLocalEffectsError(
            f"{scored.name!r} has no effects for its rows or groups that are continuous and "
            "independent of each other"
        )
    density = DensityTape(posterior, scored, transforms)
    _check_draws_were_kept(density)
    factors = Dependencies(density).factors()
    if not factors:
        raise NoLocalEffectsError(
            f"the graph does not split {listing([rv.name for rv in transforms])} into levels of "
            f"at most {MAX_EFFECTS} effects, with independent priors and rows of their own"
        )

    found = []
    for levels in factors:
        conditional = ConditionalDensity(density, levels)
        effects = conditional.as_local_effects()
        confirm(effects, conditional)
        found.append(effects)
    return found


def _check_draws_were_kept(density: DensityTape) -> None:
    model = density.posterior.model
    needed = set(density.variables).union(*(parents(each, model) for each in density.variables))
    absent = [rv.name for rv in density.posterior.absent if rv in needed]
    if absent:
        raise NoLocalEffectsError(f"the fit lacks the draws of {listing(absent)}")
