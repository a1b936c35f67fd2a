"""Read a PyMC or Bambi model. Only this package knows PyTensor."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from ... import _arviz
from ..._feedback import listing, warn
from ..._maths.gaussian import Gaussian
from ..._maths.scales import Mixture
from .. import checks
from ..observations import choose, is_container, read_observations
from ..settings import VERSION_ATTR
from .affine import upstream
from .confirm import confirm
from .factors import mixture
from .latent import Latent
from .linearise import Linearised
from .program import value_of
from .structure import analyse


def read_graph(
    given: Any, data: Any, var_name: str | None
) -> tuple[xr.DataArray, Gaussian | Mixture, str]:
    """The observations, the model and a description of it. ``data`` may be None."""
    model = given if isinstance(given, pm.Model) else _backend(given)
    if not model.observed_RVs:
        raise ValueError(
            "Expected a model with an observed variable, but it has none. Pass observed=."
        )
    name = choose([rv.name for rv in model.observed_RVs], var_name, "The model")
    structure = analyse(model, model[name])
    observations = _observations(model, name)
    if data is not None:
        observations = _matching(observations, data)
        _check_predictors(model, structure.observed, data)

    with np.errstate(all="ignore"):  # probes reach values that overflow
        latent = Latent(model, structure)
        linearised = Linearised(latent, observations.shape)
        form = mixture(linearised) if structure.scales else linearised.base
        confirm(model, latent, observations.values.ravel(), form)
    unknown = f"unknown {listing([rv.name for rv in structure.scales])}"
    description = (
        f"the {'PyMC' if given is model else 'Bambi'} model of {name!r}, with "
        f"{len(latent.coefficient_names)} coefficient(s) and "
        f"{unknown if structure.scales else 'known scales'}"
    )
    return observations, form, description


def _backend(bambi_model: Any) -> Any:
    if bambi_model.backend is None:
        bambi_model = copy.copy(bambi_model)  # building would change the user's model
        bambi_model.build()
    return bambi_model.backend.model


def _observations(model: Any, name: str) -> xr.DataArray:
    values = value_of(model.rvs_to_values[model[name]])
    named = model.named_vars_to_dims.get(name) or ()
    named = named if len(named) == np.ndim(values) else [None] * np.ndim(values)
    dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(named)]
    coords = {}
    for dim, size in zip(dims, np.shape(values), strict=True):
        labels = model.coords.get(dim)
        fits = labels is not None and len(labels) == size
        coords[dim] = pd.Index(labels, tupleize_cols=False) if fits else np.arange(size)
    return read_observations(xr.DataArray(values, coords, dims, name), None)


def _matching(own: xr.DataArray, data: Any) -> xr.DataArray:
    """The observations in the data, which must be the model's own."""
    several = is_container(data) or isinstance(data, xr.Dataset | pd.DataFrame | dict)
    given = read_observations(data, str(own.name) if several else None)
    if given.shape != own.shape:
        problem = f"have shape {given.shape} and the model's {own.shape}"
    elif (differ := ~np.isclose(given.values, own.values, rtol=1e-15, atol=0)).any():
        problem = f"differ at position(s) {checks.positions(differ)}"
    else:
        return given if given.coords else own
    raise ValueError(
        f"Expected the data to be the model's observations of {own.name!r}, but they {problem}. "
        "Pass the model that was fitted, and undo any pm.set_data since; or pass the model alone."
    )


def _check_predictors(model: Any, observed: Any, data: Any) -> None:
    constants = _arviz.group(data, "constant_data") if is_container(data) else None
    if constants is None:
        return
    changed = [
        variable.name
        for variable in set(upstream([observed])).intersection(model.data_vars)
        if variable.name in constants
        and VERSION_ATTR not in constants[variable.name].attrs
        and not np.array_equal(value_of(variable), constants[variable.name])
    ]
    if changed:
        warn(
            f"The model's {listing(sorted(changed))} changed since this fit was made. The result "
            "is for the model as it is now; undo pm.set_data to get that of the fit."
        )
