"""Read a PyMC or Bambi model. Only this package knows PyTensor."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from unbiased_loo import _arviz
from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.problem import Mismatch, Problem
from unbiased_loo._readers.observations import choose, is_container
from unbiased_loo._readers.pymc import bambi
from unbiased_loo._readers.pymc.agreement import Agreement, agreement
from unbiased_loo._readers.pymc.confirm import confirm
from unbiased_loo._readers.pymc.graphs.evaluate import ShapeError
from unbiased_loo._readers.pymc.graphs.nodes import kind
from unbiased_loo._readers.pymc.latent import rewrite
from unbiased_loo._readers.pymc.likelihood import Reading, assemble
from unbiased_loo._readers.pymc.observed import labelled_rows, matching, named_data
from unbiased_loo._readers.pymc.posterior import Posterior
from unbiased_loo._readers.pymc.structure import ROWS, Structure, analyse


def read_graph(given: Any, data: Any, var_name: str | None, predict: bool) -> Problem:
    """The problem of a model and its data, which may be None."""
    built = given if isinstance(given, pm.Model) else bambi.built(given)
    model = given if isinstance(given, pm.Model) else built.backend.model
    names = list(dict.fromkeys(rv.name for rv in model.observed_RVs))
    if not names:
        raise ValueError(
            "Expected a model with an observed variable, but it has none. Pass observed=."
        )
    scored = model[choose(names, var_name, "The model")]
    structure, container = analyse(model, scored), data if is_container(data) else None
    observations, present = labelled_rows(model, scored)
    vectors = kind(scored) not in ROWS and observations.ndim > 1
    finish = partial(assemble, observed=structure.observed, jointly=predict or not vectors)

    with np.errstate(all="ignore"):  # probes reach values that overflow
        try:
            reading = rewrite(model, structure.free, False, finish, limits.MAX_HYPERPARAMETERS)
        except ShapeError as error:
            raise ValueError(
                f"The model of {scored.name!r} does not fit together: {error}. If pm.set_data gave "
                "it rows to predict, set the data back. Else check for a column vector."
            ) from None
        posterior, found = None, Agreement()
        if container is not None:
            posterior = _posterior(built, model, container)
            found = agreement(model, container, posterior)
        if data is not None:
            observations = matching(observations, data, present is not None, found.confirmed)
        if reading is None:
            reading = rewrite(model, structure.free, True, finish, None)
            assert reading is not None
            nodes = _nodes(reading, posterior, found)
            reading = reading._replace(model=replace(reading.model, draws=nodes))
        confirm(reading, structure)
        form = _simplest(reading.model)

    return Problem(
        observations if model is given else bambi.with_index(built, observations),
        form,
        _describe("PyMC" if model is given else "Bambi", structure, reading),
        default_labels=True,
        container=container,
        response=reading.y,
        is_lognormal=kind(scored) == "LogNormal",
        has_vectors=vectors,
        present=present,
        named_data=lambda: named_data(model) | ({} if model is given else bambi.columns(built)),
        mismatch=Mismatch(found.difference) if found.difference else None,
    )


def _posterior(given: Any, model: Any, container: Any) -> Posterior | None:
    if (draws := _arviz.group(container, "posterior")) is None:
        return None
    try:
        return Posterior(model, draws if model is given else bambi.as_sampled(given, draws))
    except NotImplementedError:  # PyMC cannot tell the shape of a variable that LOO does not need
        return None


def _nodes(reading: Reading, posterior: Posterior | None, found: Agreement) -> Array:
    """The fit's draws of the hyperparameters, as (chain, draw, hyperparameter)."""
    variables = list(dict.fromkeys(reading.latent.hyperparameters))
    names = [rv.name for rv in variables]
    problem = (
        f"This model has {reading.model.size} hyperparameters, in {listing(names)}. Above "
        f"{limits.MAX_HYPERPARAMETERS}, they are taken from a fit's draws"
    )
    if posterior is None:
        raise ValueError(f"{problem}. Pass the fit too: ul.loo(idata, model).")
    if absent := [rv.name for rv in variables if rv not in posterior.values]:
        raise ValueError(f"{problem}, but the fit lacks {listing(absent)}. Sample and keep them.")
    if found.difference:
        raise ValueError(f"{problem}, but the fit is not of this model: {found.difference}.")
    nodes = np.concatenate([posterior.flat(rv) for rv in variables], axis=-1)
    if nodes[..., 0].size < 100:
        raise ValueError(f"{problem}, but it has only {nodes[..., 0].size}. Sample at least 100.")
    return nodes


def _simplest(model: ConditionalGaussian) -> Gaussian | ConditionalGaussian:
    """A model with nothing unknown is a `Gaussian`, which is dense if it can be."""
    if model.size or model.correlated:
        return model
    dense = limits.fits_densely(len(model.mean), len(model.flat))
    return model.given(model.at(np.empty((1, 0))), dense)


def _describe(library: str, structure: Structure, reading: Reading) -> str:
    unknown = [rv.name for rv in dict.fromkeys(reading.latent.hyperparameters)]
    return (
        f"the {library} model of {structure.observed[0].name!r}, with "
        f"{len(reading.model.flat)} coefficient(s) and "
        f"{f'unknown {listing(unknown)}' if unknown else 'known scales'}"
    )
