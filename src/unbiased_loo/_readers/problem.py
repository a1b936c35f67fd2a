"""Bind a model to its observations."""

import sys
from typing import Any

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian, with_noise_prior
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.labels import by_row, labelled
from unbiased_loo._core.problem import Problem, as_gaussian
from unbiased_loo._core.user_models import LinearModel, NormalMean, is_distribution
from unbiased_loo._readers.observations import is_container, open_if_path, read_observations
from unbiased_loo._readers.settings import model_from, stored_settings


def is_graph(value: Any) -> bool:
    """Whether the value is a PyMC or Bambi model. It imports neither."""
    libraries = (sys.modules.get(name) for name in ("pymc", "bambi"))
    return any(library and isinstance(value, library.Model) for library in libraries)


def read(data: Any, model: Any, var_name: str | None, predict: bool = False) -> Problem:
    """The problem that the arguments of ``loo`` describe."""
    if is_graph(data):
        if model is not None:
            raise TypeError("Expected the data first and the model second, got a model first.")
        data, model = None, data
    elif isinstance(data, NormalMean | LinearModel):
        raise TypeError("Expected the data first and the model second: ul.loo(y, model).")
    data = open_if_path(data)
    container = data if is_container(data) else None

    if is_graph(model):
        from unbiased_loo._readers.pymc.read import read_graph

        return read_graph(model, data, var_name, predict)
    if not isinstance(model, NormalMean | LinearModel | None):
        raise TypeError(
            "model must be a ul.NormalMean, a ul.LinearModel, a pymc.Model, a bambi.Model or None, "
            f"got {type(model).__name__}."
        )
    observations = read_observations(data, var_name)
    stored = None
    if model is None:
        model = stored = model_from(stored_settings(container), observations)
    # Within one container the labels have one origin, so they can be trusted.
    bound = bind(model, observations, doubtful=container is not None and stored is None)
    return Problem(observations, bound, repr(model), container is not None, container, stored)


def bind(
    model: NormalMean | LinearModel, observations: xr.DataArray, doubtful: bool
) -> NormalMean | Gaussian | ConditionalGaussian:
    """The model in the form that the maths takes."""
    unknown = is_distribution(model.sigma)
    if isinstance(model, NormalMean) and not unknown:
        return model
    if isinstance(model, NormalMean):
        gaussian = as_gaussian(model, observations.size)
    else:
        rows = settings_by_row(model, observations, doubtful)
        X, ones = rows["X"], np.ones(observations.size)
        mean = rows.get("offset", model.offset) + X @ np.broadcast_to(model.prior_mean, X.shape[1])
        sigma = ones if unknown else ones * rows.get("sigma", model.sigma)
        gaussian = Gaussian(mean, X, _prior_root(model), sigma)
    return (
        with_noise_prior(observations.values.ravel(), gaussian, model.sigma)
        if unknown
        else gaussian
    )


def settings_by_row(
    model: LinearModel, observations: xr.DataArray, doubtful: bool
) -> dict[str, Array]:
    """X, and sigma and offset if they vary, in the observations' flattened order."""
    given = {name: getattr(model, name) for name in ("X", "sigma", "offset")}
    return {
        name: by_row(labelled(value, np.asarray(value)), observations, name, doubtful, name == "X")
        for name, value in given.items()
        if np.ndim(value)
    }


def _prior_root(model: LinearModel) -> Array:
    if model.prior_cov is None:
        return np.full(model.X.shape[-1], model.prior_sd)
    cov = np.atleast_2d(model.prior_cov)
    # Through the correlations, so that coefficients in very different units keep their digits.
    sd = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / sd / sd[:, None])
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))
