"""A model's observations and other data, with their labels, and the user's copies of them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from unbiased_loo import _arviz
from unbiased_loo._core import checks
from unbiased_loo._core.arrays import Mask
from unbiased_loo._core.problem import Container
from unbiased_loo._core.rows import ArrayOrigin
from unbiased_loo._readers.observations import UserData, is_container, read_observations
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator, Placeholders
from unbiased_loo._readers.pymc.graphs.nodes import is_random, upstream
from unbiased_loo._readers.settings import VERSION_ATTR

MARKER = 2.0  # any value but the 1 that `Placeholders` gives every other random variable
LAST_DIGITS = 1e-15  # the relative error of a float64 that has been through a text file


def observed_values(model: pm.Model) -> dict[Variable, np.ndarray]:
    """The value of each observed variable that is plain data, and no Minibatch or the like."""
    values = {}
    for rv in model.observed_RVs:
        observed = model.rvs_to_values[rv]
        if not any(is_random(variable) for variable in upstream([observed])):
            values[rv] = Evaluator({})(observed)
    return values


def named_data(model: pm.Model) -> dict[Hashable, xr.DataArray]:
    """The value of each ``pm.Data`` that is a dense array."""
    named: dict[Hashable, xr.DataArray] = {}
    for variable in model.data_vars:
        values = Evaluator({})(variable)
        if isinstance(values, np.ndarray):
            named[variable.name] = _with_model_labels(model, variable.name, values)
    return named


def _with_model_labels(model: pm.Model, name: str, values: np.ndarray) -> xr.DataArray:
    """A variable's values, with the dims and labels that a fit would give them."""
    declared = model.named_vars_to_dims.get(name) or ()
    if len(declared) != np.ndim(values):
        declared = [None] * np.ndim(values)
    dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(declared)]
    coords = {}
    for dim, size in zip(dims, np.shape(values), strict=True):
        labels = model.coords.get(dim)
        if labels is not None and len(labels) == size:
            coords[dim] = pd.Index(labels, tupleize_cols=False)
        else:
            coords[dim] = np.arange(size)
    return xr.DataArray(values, coords=coords, dims=dims, name=name)


def model_observations(model: pm.Model, rv: Variable) -> tuple[xr.DataArray, ArrayOrigin | None]:
    """A variable's observations. If some are missing, also the array that they were cut from.

    PyMC splits a variable ``y`` with missing values into two flat ones, ``y_observed`` and
    ``y_unobserved``, and joins them again under the name ``y``, which alone has the dims.
    """
    values = Evaluator({})(model.rvs_to_values[rv])
    observations = _with_model_labels(model, rv.name, values)
    whole = rv.name.removesuffix("_observed")
    is_split = whole != rv.name and {whole, f"{whole}_unobserved"} <= model.named_vars.keys()
    if not is_split:
        return read_observations(observations, None), None

    evaluate = Placeholders({rv: np.full(observations.shape, MARKER)})
    present = _with_model_labels(model, whole, np.asarray(evaluate(model[whole])) == MARKER)
    observations = _with_cell_labels(observations, present)
    return read_observations(observations, None), ArrayOrigin(present)


def _with_cell_labels(observations: xr.DataArray, present: xr.DataArray) -> xr.DataArray:
    """Flat observations, labelled by the cells of the whole array that they are in."""
    if present.ndim == 1:
        return present[present.values].copy(data=observations.values).rename(observations.name)
    all_cells = pd.MultiIndex.from_product([present.get_index(dim) for dim in present.dims])
    cells = all_cells[present.values.ravel()]
    flat_dim = observations.dims[0]
    coords = {flat_dim: (flat_dim, cells.to_flat_index().to_numpy())}
    for level, dim in enumerate(present.dims):
        coords[dim] = (flat_dim, cells.get_level_values(level).to_numpy())
    return observations.assign_coords(coords)


def checked_against(
    observations: xr.DataArray, data: UserData, *, keep_labels: bool, fit_is_confirmed: bool
) -> xr.DataArray:
    """The model's observations, once the user's data are seen to hold the same.

    They take the data's labels, unless ``keep_labels``. A fit that is confirmed to be of the model
    may hold other observations, because predicting can overwrite them.
    """
    if is_container(data):
        stored = _arviz.group(data, "observed_data")
        if stored is None or (fit_is_confirmed and observations.name not in stored):
            return observations
    holds_several = is_container(data) or isinstance(data, xr.Dataset | pd.DataFrame | dict)
    given = read_observations(data, str(observations.name) if holds_several else None)

    flaw = _how_they_differ(given.values, observations.values)
    if flaw is not None and not fit_is_confirmed:
        raise ValueError(
            f"Expected the data to be the model's observations of {observations.name!r}, but they "
            f"{flaw}. Pass the model that was fitted, and undo any pm.set_data since; or pass the "
            "model alone."
        )
    if flaw is not None or keep_labels or not given.coords:
        return observations
    return given.copy(data=observations.values)


def _how_they_differ(given: np.ndarray, in_model: np.ndarray) -> str | None:
    if given.shape != in_model.shape:
        return f"have shape {given.shape} and the model's {in_model.shape}"
    same = _same_values(given, in_model)
    return None if same.all() else f"differ at position(s) {checks.positions(~same)}"


def _same_values(a: np.ndarray, b: np.ndarray) -> Mask:
    """Where the values are equal, or one array is the other stored as float32."""
    if np.array_equal(a, b.astype(np.float32)) or np.array_equal(b, a.astype(np.float32)):
        return np.ones(a.shape, bool)
    return np.isclose(a, b, rtol=LAST_DIGITS, atol=0, equal_nan=True)


def changed_data(model: pm.Model, container: Container) -> list[str]:
    """The ``pm.Data`` that the observations depend on, and that the fit holds other values of."""
    constants = _arviz.group(container, "constant_data")
    if constants is None:
        return []
    used = {variable.name for variable in upstream(model.observed_RVs)}
    changed = []
    for name, current in named_data(model).items():
        if name not in used or name not in constants:
            continue
        if VERSION_ATTR in constants[name].attrs:  # It is a setting that `attach` put there.
            continue
        if _how_they_differ(constants[name].values.ravel(), current.values.ravel()):
            changed.append(str(name))
    return sorted(changed)
