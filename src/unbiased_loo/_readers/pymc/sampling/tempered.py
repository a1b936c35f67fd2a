"""A copy of a model in which a fold's likelihood has a power. Both are data, to compile once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from unbiased_loo._readers.pymc.graphs.stable import stabilised

# The names of what the copy adds to the model.
IN_FOLD = "unbiased_loo_in_fold"
POWER = "unbiased_loo_power"
LIKELIHOOD = "unbiased_loo_likelihood"
FOLD_LOG_LIKELIHOOD = "unbiased_loo_fold_log_likelihood"


class TemperedModel(NamedTuple):
    """The copy, and the data in it that hold a `Tempering`."""

    model: pm.Model
    in_fold: SharedVariable
    power: SharedVariable

    @property
    def recorded(self) -> list[Variable]:
        """What a sampler must keep: the free variables, and the fold's log-likelihood."""
        return [*self.model.free_RVs, self.model[FOLD_LOG_LIKELIHOOD]]


class Chains(NamedTuple):
    """What a sampler gives: each recorded variable's (chain, draw, ...) draws, by its name."""

    draws: dict[str, np.ndarray]
    divergences: int


def tempered(
    model: pm.Model, scored: Variable, observations: int, initvals: Mapping[Any, Any] | None
) -> TemperedModel:
    """The model with the scored variable's density replaced by its tempered one."""
    copy = _without(model, scored)
    for key, value in (initvals or {}).items():
        copy.rvs_to_initial_values[model[str(key)]] = value

    in_fold = pytensor.shared(np.zeros(observations, bool), name=IN_FOLD, shape=(observations,))
    power = pytensor.shared(np.array(1.0), name=POWER)
    pointwise = stabilised(_log_likelihood(model, scored)).ravel()
    powers = pt.switch(in_fold, power, 1.0)
    # An observation with a power of 0 is gone, even where it has no density: 0 × -inf is NaN.
    pm.Potential(LIKELIHOOD, pt.switch(powers > 0, powers * pointwise, 0.0).sum(), model=copy)
    # A refit takes this far into the tails, where only the compiled graph keeps its digits.
    pm.Deterministic(FOLD_LOG_LIKELIHOOD, pt.switch(in_fold, pointwise, 0.0).sum(), model=copy)
    return TemperedModel(model=copy, in_fold=in_fold, power=power)


def _log_likelihood(model: pm.Model, scored: Variable) -> Variable:
    """The pointwise log-likelihood in the free variables, as a Deterministic must be written.

    ``pm.logp`` could take a parent for a part of the scored variable, so the parents get values.
    """
    stand_ins = {rv: rv.type() for rv in model.free_RVs}
    observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    density = conditional_logp(stand_ins | observed, warn_rvs=False)[observed[scored]]
    return graph_replace(density, {value: rv for rv, value in stand_ins.items()}, strict=False)


def _without(model: pm.Model, scored: Variable) -> pm.Model:
    """A new model of the same graph, without the scored variable's density.

    Nothing changes a graph, so the two models can share it. PyMC's own ``clone_model`` refuses
    models with initial values. No refit needs the Deterministics or the dims.
    """
    copy = pm.Model(model=None, check_bounds=model.check_bounds)
    copy.free_RVs.extend(model.free_RVs)
    copy.observed_RVs.extend(rv for rv in dict.fromkeys(model.observed_RVs) if rv is not scored)
    copy.potentials.extend(model.potentials)
    copy.named_vars.update({rv.name: rv for rv in model.basic_RVs})
    # The scored variable keeps its value, since other variables may depend on it.
    copy.rvs_to_values.update(model.rvs_to_values)
    copy.values_to_rvs.update(model.values_to_rvs)
    copy.rvs_to_transforms.update(model.rvs_to_transforms)
    copy.rvs_to_initial_values.update(model.rvs_to_initial_values)
    return copy
