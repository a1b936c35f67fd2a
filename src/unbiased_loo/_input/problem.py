"""Bind a model to its observations."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._maths import Array
from .._maths.gaussian import Gaussian
from .._maths.mixture import Mixture, with_noise_prior
from .labels import by_row, labelled, rows_of
from .models import LinearModel, NormalMean, is_distribution
from .observations import is_container, open_if_path, read_observations
from .settings import model_from, stored_settings


@dataclass(frozen=True)
class Problem:
    """Observations, and a model with a row for each in their flattened order."""

    observations: xr.DataArray
    model: NormalMean | Gaussian | Mixture  # a NormalMean here has a known sigma
    description: str
    default_labels: bool  # whether labels that count from 0 may be PyMC's or ArviZ's defaults
    container: Any = None  # the InferenceData or DataTree, if the data came in one
    stored: NormalMean | LinearModel | None = None  # the model, if read from constant_data
    response: Array | None = None  # `y`, if a graph gave it
    log: bool = False  # whether `y` has the logs of the observations
    vectors: bool = False  # whether the last axis makes up one observation
    present: xr.DataArray | None = None  # which of all the rows are observed, if some are missing
    named: Callable[[], dict[Any, Any]] = dict  # the model's own data, by name
    mismatch: str | None = None  # what differs between the model and the fit beside it

    @property
    def y(self) -> Array:
        """The flattened observations on their normal scale, then those of any other variable."""
        return self.observations.values.reshape(-1) if self.response is None else self.response

    @property
    def units(self) -> xr.DataArray:
        """An element for each observation, with its labels."""
        return (
            self.observations[..., 0].drop_vars([self.observations.dims[-1]], errors="ignore")
            if self.vectors
            else self.observations
        )

    @property
    def is_plain(self) -> bool:
        """Whether each row of the model is one observation, on its own scale."""
        return not (self.log or self.vectors) and len(self.y) == self.observations.size

    def rows(self, value: Any, name: str, columns: bool = False) -> Array:
        """A value given per observation, in the order of `y`."""
        return rows_of(value, self.observations, name, self.default_labels, columns)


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
        from .pymc import read_graph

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
) -> NormalMean | Gaussian | Mixture:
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


def as_gaussian(model: NormalMean | Gaussian, n: int) -> Gaussian:
    """The normal mean as a regression on a column of ones, with an unknown sigma at 1."""
    if isinstance(model, Gaussian):
        return model
    ones, sigma = np.ones(n), 1.0 if is_distribution(model.sigma) else model.sigma
    return Gaussian(
        model.prior_mean * ones, ones[:, None], np.array([model.prior_sd]), sigma * ones
    )


def _prior_root(model: LinearModel) -> Array:
    if model.prior_cov is None:
        return np.full(model.X.shape[-1], model.prior_sd)
    cov = np.atleast_2d(model.prior_cov)
    # Through the correlations, so that coefficients in very different units keep their digits.
    sd = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / sd / sd[:, None])
    return sd[:, None] * vectors * np.sqrt(np.maximum(values, 0))
