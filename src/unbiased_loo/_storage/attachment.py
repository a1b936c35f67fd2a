"""Write a model's settings into a copy of a fit. `_readers.settings` reads them back.

The user's variables are never changed. PyMC holds each variable of ``constant_data`` against the
``pm.Data`` of its name, and predicts from the prior if they differ. So the settings go there
(format 1) only if their names are free, and otherwise into a group of their own (format 2).
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.labels import storable
from unbiased_loo._core.problem import Container, Problem
from unbiased_loo._core.rows import ArrayOrigin
from unbiased_loo._core.user_models import LinearModel, NormalMean
from unbiased_loo._readers.problem import settings_by_row
from unbiased_loo._readers.settings import (
    FORMAT_IN_CONSTANT_DATA,
    FORMAT_IN_OWN_GROUP,
    SETTINGS,
    SETTINGS_GROUP,
    STANDARDISED_ATTR,
    VERSION_ATTR,
)

COLUMN_DIMS = ("X_column", "X_column_bis")  # Only prior_cov has the second.

StoredSettings = dict[str, xr.DataArray]


def in_arviz_container(tree: xr.DataTree) -> Container:
    """A file's groups, in the installed ArviZ's own type of container."""
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    container = _arviz.container_of(groups)
    container.attrs = tree.attrs
    return container


def with_model(problem: Problem, model: object) -> Container:
    """A copy of the problem's container, or a new one, that holds the observations and the model.

    ``model`` is what the problem was read from. Its scales must be known.
    """
    container = problem.container
    observed = _arviz.group(container, "observed_data")
    if observed is None:
        observed = storable(problem.observations.to_dataset())
        if container is None:
            container = _arviz.container_of({"observed_data": observed})
        else:
            container = _arviz.with_group(container, "observed_data", observed)

    observations = problem.observations
    if isinstance(problem.origin, ArrayOrigin):  # A fit has the observed cells on a dim of its own.
        observations = observed[observations.name]

    if isinstance(model, NormalMean):
        settings = _normal_mean_settings(model)
    elif isinstance(model, LinearModel):
        settings = _regression_settings(model, observations, observed, problem.default_labels)
    else:
        assert isinstance(problem.model, Gaussian)
        settings = _graph_settings(problem.model, observations, observed)
    return _with_settings(container, settings)


def _normal_mean_settings(model: NormalMean) -> StoredSettings:
    return {
        "sigma": xr.DataArray(model.sigma),
        "prior_sd": xr.DataArray(model.prior_sd),
        "prior_mean": xr.DataArray(model.prior_mean),
    }


def _graph_settings(
    model: Gaussian, observations: xr.DataArray, observed: xr.Dataset
) -> StoredSettings:
    """The settings of a PyMC model, whose coefficients were standardised when it was read."""
    regression = LinearModel(
        model.design, sigma=model.sigma, prior_sd=model.root, offset=model.mean
    )
    settings = _regression_settings(regression, observations, observed, refuse_ambiguous=True)
    settings["X"] = settings["X"].assign_attrs({STANDARDISED_ATTR: 1})
    return settings


def _regression_settings(
    model: LinearModel, observations: xr.DataArray, observed: xr.Dataset, refuse_ambiguous: bool
) -> StoredSettings:
    """The settings, with their rows in the observations' order and under the labels in a fit."""
    by_row = settings_by_row(model, observations, refuse_ambiguous)
    stored = xr.Dataset()
    row_dims: list[Hashable] = []
    for dim in observations.dims:
        if dim in SETTINGS or dim in COLUMN_DIMS:
            row_dims.append(f"{dim}_")
            continue
        row_dims.append(dim)
        if dim in observed.indexes:
            stored.coords[dim] = observed.indexes[dim].to_flat_index().to_numpy()

    stored["X"] = ([*row_dims, COLUMN_DIMS[0]], by_row["X"].reshape(*observations.shape, -1))
    for name, value in (("sigma", model.sigma), ("offset", model.offset)):
        if name in by_row:
            stored[name] = (row_dims, by_row[name].reshape(observations.shape))
        else:
            stored[name] = value
    prior = {
        "prior_sd": model.prior_sd,
        "prior_cov": model.prior_cov,
        "prior_mean": model.prior_mean,
    }
    for name, value in prior.items():
        if value is not None:
            stored[name] = (COLUMN_DIMS[: np.ndim(value)], value)

    if isinstance(model.X, xr.DataArray) and model.X.dims[-1] in model.X.indexes:
        columns = [str(label) for label in model.X.indexes[model.X.dims[-1]]]
        stored.coords.update(dict.fromkeys(COLUMN_DIMS, columns))
    return {name: stored[name] for name in SETTINGS if name in stored}


def _with_settings(container: Container, settings: StoredSettings) -> Container:
    """A copy of the container in which these are the only settings."""
    constants = _arviz.group(container, "constant_data") or xr.Dataset()
    attached_earlier = [
        name for name in SETTINGS if name in constants and VERSION_ATTR in constants[name].attrs
    ]
    user_constants = constants.drop_vars(attached_earlier).copy(deep=True)

    would_be_read = any(name in user_constants.variables for name in SETTINGS)
    would_be_labels = any(name in user_constants.dims for name in settings)
    has_own_group = _arviz.group(container, SETTINGS_GROUP) is not None
    if would_be_read or would_be_labels or has_own_group:
        if attached_earlier:
            container = _arviz.with_group(container, "constant_data", user_constants)
        group = {name: _marked(array, FORMAT_IN_OWN_GROUP) for name, array in settings.items()}
        return _arviz.with_group(container, SETTINGS_GROUP, xr.Dataset(group))

    constants = user_constants.copy()
    for name, array in settings.items():
        constants[name] = _marked(_beside(array, user_constants), FORMAT_IN_CONSTANT_DATA)
    return _arviz.with_group(container, "constant_data", constants)


def _marked(array: xr.DataArray, version: int) -> xr.DataArray:
    """A copy that says which format it is in."""
    return array.assign_attrs({VERSION_ATTR: version}).copy()


def _beside(array: xr.DataArray, constants: xr.Dataset) -> xr.DataArray:
    """The array, on dims that neither realign the user's variables nor give them labels."""
    taken = {*constants.dims, *constants.variables}
    for dim in array.dims:
        if dim in constants.dims and array.get_index(dim).equals(constants.get_index(dim)):
            array = array.drop_vars([dim], errors="ignore")
        elif dim in taken:
            free_name = str(dim)
            while free_name in taken:
                free_name += "_"
            array = array.rename({dim: free_name})
    return array
