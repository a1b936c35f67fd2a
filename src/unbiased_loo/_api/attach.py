"""Store a model's settings beside its data."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._comparison.mismatch import warn_of_mismatch
from unbiased_loo._core import limits
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.labels import storable
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.user_models import LinearModel, NormalMean
from unbiased_loo._readers.observations import is_container, open_if_path
from unbiased_loo._readers.problem import is_graph, read, settings_by_row
from unbiased_loo._readers.settings import NAMES, STANDARDISED_ATTR, with_settings

COLUMN_DIMS = ("X_column", "X_column_bis")


def attach(data: Any, model: Any) -> Any:
    """Copy the data, with the model's settings stored beside them.

    `loo`, `check_psis`, `compare` and the command then need no model, also after the copy has
    been saved as netCDF or zarr. Settings attached earlier are replaced. They go into
    ``constant_data``, or into a group of their own if a variable there has a setting's name: your
    variables are never touched. See :doc:`/formats`.

    Parameters
    ----------
    data : InferenceData, DataTree, path, DataArray, Series or array-like
        The observations, or a fit that holds them. It is not changed.
    model : NormalMean, LinearModel, pymc.Model or bambi.Model
        A model whose scales are all known, with one observed variable.

    Returns
    -------
    InferenceData or DataTree
        Of the same type as ``data``, or else the installed ArviZ's own.

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> idata = ul.attach([1, 2, 4, 7, -3], ul.NormalMean(sigma=1.2, prior_sd=2))
    >>> round(ul.loo(idata).elpd, 2)
    -29.46
    """
    if model is None:
        raise TypeError("attach needs a model to store, such as ul.NormalMean(...), got None.")
    opened = open_if_path(data)
    problem = _first_that_fits(opened, model)
    if isinstance(problem.model, ConditionalGaussian):
        raise ValueError(
            f"Only known scales can be stored, but got {problem.description}. Pass this model to "
            "each call instead, as in ul.loo(data, model)."
        )
    if not problem.is_plain:
        raise ValueError(
            f"Only a Normal likelihood with no other observed variable can be stored, but got "
            f"{problem.description}. Pass this model to each call instead: ul.loo(data, model)."
        )
    if isinstance(problem.model, Gaussian):
        limits.limit_design(*problem.model.design.shape)  # it is stored as a dense one
    warn_of_mismatch(problem)
    container = problem.container
    if container is None:
        container = _arviz.container_of(
            {"observed_data": storable(problem.observations.to_dataset())}
        )
    elif opened is not data:
        groups = {name: node.to_dataset() for name, node in container.children.items()}
        container = _arviz.container_of(groups)
        container.attrs = opened.attrs
    observed = _arviz.group(container, "observed_data")
    if observed is None:  # they came from the model, which later calls will not have
        observed = storable(problem.observations.to_dataset())
        container = _arviz.with_group(container, "observed_data", observed)
    if problem.present is not None:  # the fit has the observed rows under a dim of their own
        problem = replace(problem, observations=observed[problem.observations.name])
    return with_settings(container, _settings(model, problem, observed))


def _first_that_fits(data: Any, model: Any) -> Problem:
    """The settings name no variable, so any observed one with the right rows will do."""
    if is_graph(model):
        return read(data, model, None)
    names = list(_arviz.group(data, "observed_data") or ()) if is_container(data) else []
    errors = []
    for name in names or [None]:
        try:
            return read(data, model, None if name is None else str(name))
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _settings(model: Any, problem: Problem, observed: xr.Dataset) -> dict[str, xr.DataArray]:
    if isinstance(model, NormalMean):
        return {name: xr.DataArray(value) for name, value in vars(model).items()}
    observations, attrs = problem.observations, {}
    if not isinstance(model, LinearModel):
        assert isinstance(problem.model, Gaussian)
        graph, attrs = problem.model, {STANDARDISED_ATTR: 1}
        model = LinearModel(graph.design, sigma=graph.sigma, prior_sd=graph.root, offset=graph.mean)

    labels = model.X.indexes.get(model.X.dims[-1]) if isinstance(model.X, xr.DataArray) else None
    rows = settings_by_row(model, observations, problem.default_labels)
    # The rows take the observations' dims and labels, unless a dim has the name of a setting.
    own = {dim: f"{dim}_" if dim in (*NAMES, *COLUMN_DIMS) else dim for dim in observations.dims}
    kept = [dim for dim in own if own[dim] == dim and dim in observed.indexes]
    stored = xr.Dataset(
        coords={dim: observed.indexes[dim].to_flat_index().to_numpy() for dim in kept}
    )
    for name in NAMES:
        value = rows.get(name, getattr(model, name))
        if name in rows:
            dims = (*own.values(), "X_column")[: observations.ndim + value.ndim - 1]
            stored[name] = dims, value.reshape(observations.shape + value.shape[1:])
        elif value is not None:
            stored[name] = COLUMN_DIMS[: np.ndim(value)], value
    stored["X"].attrs = attrs
    if labels is not None:
        stored.coords.update({dim: list(map(str, labels)) for dim in COLUMN_DIMS})
    return {name: stored[name] for name in NAMES if name in stored}
