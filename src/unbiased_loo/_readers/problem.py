"""Turn the arguments ``data``, ``model`` and ``var_name`` into a `Problem`.

A PyMC or Bambi model goes to the package `pymc`. A NormalMean or a LinearModel, passed or stored
with the data, is bound to the observations here.
"""

import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian, with_noise_prior
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.labels import by_row, labelled
from unbiased_loo._core.problem import Problem, as_gaussian
from unbiased_loo._core.user_models import LinearModel, NormalMean, is_distribution
from unbiased_loo._readers.observations import (
    UserData,
    is_container,
    named_columns,
    open_if_path,
    read_observations,
)
from unbiased_loo._readers.settings import check_complete, model_from, stored_settings


def is_graph(value: object) -> bool:
    """Whether the value is a PyMC or Bambi model. It imports neither, since both are optional."""
    imported = [sys.modules.get(name) for name in ("pymc", "bambi")]
    return any(library is not None and isinstance(value, library.Model) for library in imported)


def read(data: UserData, model: object, var_name: str | None, predict: bool = False) -> Problem:
    """The problem that the arguments of ``loo`` describe.

    With ``predict``, the model must give the predictive of each element of an observed vector,
    and not just the vector's density.
    """
    if isinstance(data, NormalMean | LinearModel):
        raise TypeError("Expected the data first and the model second: ul.loo(y, model).")
    if is_graph(data):
        if model is not None:
            raise TypeError(
                "Expected the data first and the model second, as in (fit, model), "
                "but got a model first."
            )
        model = data
        data = None
    data = open_if_path(data)

    if is_graph(model):
        from unbiased_loo._readers.pymc.read import read_graph  # It imports PyMC.

        return read_graph(model, data, var_name, predict)
    if model is None:
        settings = stored_settings(data) if is_container(data) else {}
        return read_stored(data, settings, var_name)
    if isinstance(model, NormalMean | LinearModel):
        observations = read_observations(data, var_name)
        return _regression_problem(data, observations, model, refuse_ambiguous=is_container(data))
    raise TypeError(
        "model must be a ul.NormalMean, a ul.LinearModel, a pymc.Model, a bambi.Model or None, "
        f"got {type(model).__name__}."
    )


def read_stored(
    data: UserData, settings: Mapping[str, xr.DataArray], var_name: str | None
) -> Problem:
    """The problem of the settings that are stored with the data."""
    if is_container(data):  # Without a model, its observations would be of no use.
        check_complete(settings)
    observations = read_observations(data, var_name)
    model = model_from(settings, observations)
    # All the labels in one container mean the same, so none is ambiguous.
    problem = _regression_problem(data, observations, model, refuse_ambiguous=False)
    return replace(problem, stored_model=model)


def _regression_problem(
    data: UserData,
    observations: xr.DataArray,
    model: NormalMean | LinearModel,
    refuse_ambiguous: bool,
) -> Problem:
    """The problem of one of our own models."""
    container = data if is_container(data) else None
    return Problem(
        observations=observations,
        model=bind(model, observations, refuse_ambiguous),
        description=repr(model),
        default_labels=container is not None,
        container=container,
        named_data=partial(named_columns, data),
    )


def bind(
    model: NormalMean | LinearModel, observations: xr.DataArray, refuse_ambiguous: bool
) -> NormalMean | Gaussian | ConditionalGaussian:
    """The model in the form that the engines take, with its rows in the observations' order."""
    sigma_is_known = not is_distribution(model.sigma)
    if isinstance(model, LinearModel):
        gaussian = _regression(model, observations, refuse_ambiguous)
    elif sigma_is_known:
        return model
    else:
        gaussian = as_gaussian(model, observations.size)
    if sigma_is_known:
        return gaussian
    return with_noise_prior(observations.values.ravel(), gaussian, model.sigma)


def _regression(model: LinearModel, observations: xr.DataArray, refuse_ambiguous: bool) -> Gaussian:
    """The model with its prior mean moved into the offset. An unknown sigma is set to 1."""
    varying = settings_by_row(model, observations, refuse_ambiguous)
    design = varying["X"]
    offset = varying.get("offset", model.offset)
    sigma = 1.0 if is_distribution(model.sigma) else varying.get("sigma", model.sigma)
    prior_mean = np.broadcast_to(model.prior_mean, design.shape[1])
    return Gaussian(
        mean=offset + design @ prior_mean,
        design=design,
        root=_prior_root(model),
        sigma=np.full(observations.size, sigma),
    )


def settings_by_row(
    model: LinearModel, observations: xr.DataArray, refuse_ambiguous: bool
) -> dict[str, Array]:
    """X, and sigma and offset if they vary, in the observations' flattened order."""
    varying = {}
    for name, value in (("X", model.X), ("sigma", model.sigma), ("offset", model.offset)):
        if np.ndim(value) > 0:
            array = labelled(value, np.asarray(value))
            varying[name] = by_row(array, observations, name, refuse_ambiguous, columns=name == "X")
    return varying


def _prior_root(model: LinearModel) -> Array:
    """The prior's sds, of shape (columns,), or a matrix R with R R' = prior_cov."""
    if model.prior_cov is None:
        return np.full(model.X.shape[-1], model.prior_sd)
    cov = np.atleast_2d(model.prior_cov)
    # Factorising the correlations lets coefficients in very different units keep their digits.
    sd = np.sqrt(np.diag(cov))
    eigenvalues, eigenvectors = np.linalg.eigh(cov / sd / sd[:, None])
    return sd[:, None] * eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
