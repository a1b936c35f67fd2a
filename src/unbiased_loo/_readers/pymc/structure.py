"""Find the variables that bear on the scored one, and refuse those that cannot be taken."""

from typing import Any, NamedTuple

import pymc as pm

from unbiased_loo._readers.pymc.graphs.nodes import is_random, kind, op_names, refuse, upstream

ROWS = ("Normal", "LogNormal")
VECTORS = ("MvNormal", "KroneckerNormal", "AutoRegressive", "RandomWalk")


class Structure(NamedTuple):
    """The scored variable is the first observed one. Among the free ones, parents come first."""

    observed: list[Any]
    free: list[Any]


def analyse(model: Any, scored: Any) -> Structure:
    """The part of the model that decides the scored variable's predictions."""
    if model.potentials:
        refuse(model.potentials, "a Potential changes the posterior in a way of its own")
    observed, free = list(dict.fromkeys([scored, *model.observed_RVs])), set(model.free_RVs)
    if labelled := [rv for rv in model.basic_RVs if hasattr(rv.type, "dims")]:
        refuse(labelled, "pymc.dims is not supported; use pm.Normal and the like, with dims=")

    # An observed parent is data. A variable with no observed child integrates out, if its density
    # is normalised. Any other joins in if it shares a parameter with those that have.
    reach = {
        rv: free.intersection([rv, *upstream(rv.owner.inputs, stop=observed)])
        for rv in [*observed, *free]
    }
    joined, relevant = {scored}, reach[scored]
    while new := [
        rv
        for rv in reach.keys() - joined - relevant
        if reach[rv] & relevant and (rv not in free or _is_unnormalised(model, rv))
    ]:
        joined, relevant = joined.union(new), relevant.union(*(reach[rv] for rv in new))

    structure = Structure(
        [rv for rv in observed if rv in joined], [rv for rv in model.free_RVs if rv in relevant]
    )
    for rv in structure.observed:
        _check_likelihood(rv, scored)
        if any(map(is_random, upstream([model.rvs_to_values[rv]]))):
            refuse([rv], "its observations are a Minibatch, or depend on parameters")
    for rv in structure.free:
        _check_prior(model, rv)
    return structure


def default_transform(rv: Any) -> Any:
    """The transform that PyMC gives the variable, unless it is told otherwise."""
    scratch = pm.Model(model=None)
    copy = scratch.register_rv(rv.owner.clone().outputs[rv.index], "copy")
    return scratch.rvs_to_transforms[copy]


def _is_unnormalised(model: Any, rv: Any) -> bool:
    transform = model.rvs_to_transforms[rv]
    constrained = transform is not None and type(transform) is not type(default_transform(rv))
    return constrained or "Custom" in kind(rv)


def _check_likelihood(rv: Any, scored: Any) -> None:
    name = kind(rv)
    if name in ROWS + VECTORS:
        return
    if "Minibatch" in name:
        refuse([rv], "it has a total_size, as for a Minibatch")
    if "PartialObserved" in name:
        refuse([rv], "some elements of its vectors are missing; drop those vectors")
    shared = "" if rv is scored else f"it shares parameters with {scored.name!r}, and "
    refuse([rv], f"{shared}its likelihood is {name}, not normal or log-normal")


def _check_prior(model: Any, rv: Any) -> None:
    name = kind(rv)
    if not rv.dtype.startswith("float"):
        refuse([rv], f"it is discrete ({name}), and parameters must be continuous")
    if any(word in name for word in ("Censored", "Hurdle", "Dirac")):
        refuse([rv], f"its {name} prior has a point mass")
    if "Mixture" in op_names(rv.owner.op)[0] and model.rvs_to_transforms[rv] is None:
        refuse([rv], "its prior is a mixture, whose posterior can have modes that are not found")
