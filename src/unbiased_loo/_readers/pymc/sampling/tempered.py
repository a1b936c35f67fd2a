"""A copy of a model whose density is p(θ) ∏ p(y_i | θ)^β_i, with the powers β as data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable

POWERS = "unbiased_loo_powers"
TEMPERED_LIKELIHOOD = "unbiased_loo_likelihood"


class TemperedModel(NamedTuple):
    """The copy, and the powers in it: one for each observation, in their flattened order."""

    model: pm.Model
    powers: SharedVariable


class Chains(NamedTuple):
    """What a sampler gives: each free variable's (chain, draw, ...) draws, by its name."""

    draws: dict[str, np.ndarray]
    divergences: int


def tempered(
    model: pm.Model, scored: Variable, observations: int, initvals: Mapping[Any, Any] | None
) -> TemperedModel:
    """The model with the scored variable's density replaced by its tempered one."""
    copy = _without(model, scored)
    for key, value in (initvals or {}).items():
        copy.rvs_to_initial_values[model[str(key)]] = value

    powers = pytensor.shared(np.ones(observations), name=POWERS, shape=(observations,))
    (pointwise,) = model.logp(vars=[scored], sum=False)
    # An observation with a power of 0 is gone, even where it has no density: 0 × -inf is NaN.
    weighted = pt.switch(powers > 0, powers * pointwise.ravel(), 0.0)
    pm.Potential(TEMPERED_LIKELIHOOD, weighted.sum(), model=copy)
    return TemperedModel(model=copy, powers=powers)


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
