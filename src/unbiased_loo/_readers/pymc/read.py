"""Turn a PyMC or Bambi model, and any data or fit beside it, into a `Problem`.

The steps of `read_graph` each have a module:

1. `structure` finds the variables that bear on the scored one.
2. `rewrite` writes them as a model that is Gaussian given its hyperparameters.
3. `agreement` and `observed` check that the fit and the data are this model's.
4. `confirm` holds the result of step 2 against PyMC's own log density.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.problem import Container, Mismatch, Problem
from unbiased_loo._core.rows import FrameOrigin, Origin
from unbiased_loo._readers.draws import sampled_group
from unbiased_loo._readers.observations import (
    UserData,
    choose_variable,
    is_container,
    named_columns,
)
from unbiased_loo._readers.pymc import bambi, observed
from unbiased_loo._readers.pymc.agreement import Agreement, agreement
from unbiased_loo._readers.pymc.confirm import confirm
from unbiased_loo._readers.pymc.distributions import is_multivariate
from unbiased_loo._readers.pymc.fitted import FittedGraph
from unbiased_loo._readers.pymc.graphs.evaluate import ShapeError
from unbiased_loo._readers.pymc.graphs.nodes import kind
from unbiased_loo._readers.pymc.likelihood import Reading
from unbiased_loo._readers.pymc.posterior import PosteriorDraws
from unbiased_loo._readers.pymc.rewrite import rewrite, rewrite_for_draws
from unbiased_loo._readers.pymc.structure import Structure, analyse

MIN_DRAWS = 100  # With fewer, the tail of the importance weights cannot be judged.


def read_graph(
    user_model: pm.Model | bambi.BambiModel, data: UserData, var_name: str | None, predict: bool
) -> Problem:
    """The problem of a model and its data, which may be None. See `problem.read`."""
    model, bambi_model = _graph_of(user_model)
    scored = _scored_variable(model, var_name)
    structure = analyse(model, scored)

    with np.errstate(all="ignore"):  # The graph is probed at values that overflow.
        reading = _read_to_integrate(model, structure, predict)
        problem, posterior = _beside_data(model, bambi_model, scored, data)
        if reading is None:
            reading = _read_with_draws(model, structure, predict, posterior, problem.mismatch)
        confirm(reading, structure)
        simplest = _simplest(reading.model)
    return replace(
        problem,
        model=simplest,
        description=f"{problem.description}, {_describe(reading)}",
        response=reading.y,
        is_lognormal=structure.is_lognormal,
        has_vectors=structure.has_vectors,
    )


def read_fitted_graph(
    user_model: pm.Model | bambi.BambiModel, data: UserData, var_name: str | None
) -> Problem:
    """The problem of any model and its fit, with no attempt to write it as a Gaussian one."""
    model, bambi_model = _graph_of(user_model)
    scored = _scored_variable(model, var_name)
    if "Minibatch" in kind(scored):
        raise ValueError(
            f"{scored.name!r} has a total_size, as for a Minibatch, so its density is not that of "
            "its rows. Compute the log-likelihood with a model of all the rows, and pass the fit "
            "alone: ul.loo(fit)."
        )
    try:
        with np.errstate(all="ignore"):
            problem, _ = _beside_data(model, bambi_model, scored, data)
    except ShapeError as error:
        raise error.explained(scored.name) from None
    has_vectors = is_multivariate(scored) and problem.observations.ndim > 1
    return replace(problem, has_vectors=has_vectors)


def _graph_of(user_model: pm.Model | bambi.BambiModel) -> tuple[pm.Model, bambi.BambiModel | None]:
    """The PyMC model, and any Bambi model that holds it."""
    if isinstance(user_model, pm.Model):
        return user_model, None
    bambi_model = bambi.built(user_model)
    return bambi_model.backend.model, bambi_model


def _beside_data(
    model: pm.Model, bambi_model: bambi.BambiModel | None, scored: Variable, data: UserData
) -> tuple[Problem, PosteriorDraws | None]:
    """The model's observations, held against the data and the fit, and the fit's draws."""
    container = data if is_container(data) else None
    origin: Origin | None
    observations, origin = observed.model_observations(model, scored)
    posterior = _posterior(model, bambi_model, container)
    fit = Agreement() if container is None else agreement(model, container, posterior)
    if data is not None:
        observations = observed.checked_against(
            observations, data, keep_labels=origin is not None, fit_is_confirmed=fit.confirmed
        )
    if bambi_model is not None:
        origin = bambi.frame_origin(bambi_model)
        observations = bambi.with_frame_index(observations, origin)

    library = "PyMC" if bambi_model is None else "Bambi"
    problem = Problem(
        observations=observations,
        model=None,
        description=f"the {library} model of {scored.name!r}",
        default_labels=True,
        container=container,
        origin=origin,
        named_data=partial(_named_data, model, data, origin, observations),
        mismatch=fit.mismatch,
        fitted=None if posterior is None else FittedGraph(posterior, scored),
    )
    return problem, posterior


def _scored_variable(model: pm.Model, var_name: str | None) -> Variable:
    names = list(dict.fromkeys(rv.name for rv in model.observed_RVs))
    if not names:
        raise ValueError(
            "Expected a model with an observed variable, but it has none. Pass observed=."
        )
    return model[choose_variable(names, var_name, "The model")]


def _posterior(
    model: pm.Model, bambi_model: bambi.BambiModel | None, container: Container
) -> PosteriorDraws | None:
    """The fit's draws of the model's variables, if there are any that can be read."""
    group = sampled_group(container, "posterior")
    if group is None:
        return None
    if bambi_model is not None:
        group = bambi.as_sampled(bambi_model, group)
    try:
        return PosteriorDraws(model, group)
    except NotImplementedError:  # PyMC cannot tell the shape of a variable that LOO does not need.
        return None


def _read_to_integrate(model: pm.Model, structure: Structure, predict: bool) -> Reading | None:
    """The model, with its hyperparameters on scales that suit integration. None if too many."""
    try:
        return rewrite(model, structure, predict)
    except ShapeError as error:
        raise error.explained(structure.observed[0].name) from None


def _read_with_draws(
    model: pm.Model,
    structure: Structure,
    predict: bool,
    posterior: PosteriorDraws | None,
    mismatch: Mismatch | None,
) -> Reading:
    """The model, with its hyperparameters on the fit's scales, and the fit's draws of them."""
    reading = rewrite_for_draws(model, structure, predict)
    draws = _hyperparameter_draws(reading, posterior, mismatch)
    return reading._replace(model=replace(reading.model, draws=draws))


def _hyperparameters(reading: Reading) -> list[Variable]:
    return list(dict.fromkeys(reading.latent.hyperparameters))


def _hyperparameter_draws(
    reading: Reading, posterior: PosteriorDraws | None, mismatch: Mismatch | None
) -> Array:
    """The fit's draws of the hyperparameters, as (chain, draw, hyperparameter)."""
    variables = _hyperparameters(reading)
    need = (
        f"This model has {reading.model.size} hyperparameters, in "
        f"{listing([rv.name for rv in variables])}. Above {limits.MAX_HYPERPARAMETERS}, they are "
        "taken from a fit's draws"
    )
    if posterior is None:
        raise ValueError(f"{need}. Pass the fit too: ul.loo(idata, model).")
    absent = [rv.name for rv in variables if rv not in posterior.values]
    if absent:
        raise ValueError(f"{need}, but the fit lacks {listing(absent)}. Sample and keep them.")
    if mismatch is not None:
        raise ValueError(
            f"{need}, but these will not do. {mismatch.note} Sample this model with NUTS, and "
            "pass that fit."
        )
    if posterior.count < MIN_DRAWS:
        raise ValueError(f"{need}, but it has only {posterior.count}. Sample at least {MIN_DRAWS}.")
    return np.concatenate([posterior.flat(rv) for rv in variables], axis=-1)


def _simplest(model: ConditionalGaussian) -> Gaussian | ConditionalGaussian:
    """A model with nothing unknown is a `Gaussian`, which is dense if it can be."""
    if model.size or model.correlated:
        return model
    dense = limits.fits_densely(len(model.mean), len(model.flat))
    no_hyperparameters = np.empty((1, 0))
    return model.given(model.at(no_hyperparameters), dense)


def _describe(reading: Reading) -> str:
    unknown = [rv.name for rv in _hyperparameters(reading)]
    scales = f"unknown {listing(unknown)}" if unknown else "known scales"
    coefficients = len(reading.model.flat)
    return f"with {coefficients} coefficient(s) and {scales}"


def _named_data(
    model: pm.Model, data: UserData, origin: Origin | None, observations: xr.DataArray
) -> dict[Hashable, ArrayLike]:
    """All the data that ``groups`` may name. The model's own come before the user's copy."""
    named: dict[Hashable, ArrayLike] = {}
    named.update(named_columns(data))
    named.update(observed.named_data(model))
    if isinstance(origin, FrameOrigin):
        named.update(bambi.named_data(origin, observations))
    return named
