"""A model's observations and other data, with their labels."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core import checks
from unbiased_loo._readers.observations import is_container, read_observations
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator, Placeholders
from unbiased_loo._readers.pymc.graphs.nodes import is_random, upstream
from unbiased_loo._readers.settings import VERSION_ATTR


def _labelled(model: Any, name: str, values: np.ndarray) -> xr.DataArray:
    named = model.named_vars_to_dims.get(name) or ()
    named = named if len(named) == np.ndim(values) else [None] * np.ndim(values)
    dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(named)]
    coords = {}
    for dim, size in zip(dims, np.shape(values), strict=True):
        labels = model.coords.get(dim)
        fits = labels is not None and len(labels) == size
        coords[dim] = pd.Index(labels, tupleize_cols=False) if fits else np.arange(size)
    return xr.DataArray(values, coords, dims, name)


def observed_values(model: Any) -> dict[Any, Any]:
    """The value of each observed variable that is plain data."""
    plain = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    return {
        rv: Evaluator({})(x) for rv, x in plain.items() if not any(map(is_random, upstream([x])))
    }


def labelled_rows(model: Any, rv: Any) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The observations. If others are missing, also which of them all are present."""
    own = _labelled(model, rv.name, Evaluator({})(model.rvs_to_values[rv]))
    name = rv.name.removesuffix("_observed")
    if name == rv.name or not {name, f"{name}_unobserved"} <= model.named_vars.keys():
        return read_observations(own, None), None

    # PyMC has split the variable in two, and joins the parts again under the user's name.
    evaluate = Placeholders({rv: np.full(own.shape, 2.0)})
    present = _labelled(model, name, np.asarray(evaluate(model[name])) == 2)
    if present.ndim == 1:
        own = present[present.values].copy(data=own.values).rename(rv.name)
    else:
        labels = pd.MultiIndex.from_product([present.get_index(dim) for dim in present.dims])
        own.coords[own.dims[0]] = labels[present.values.ravel()].to_flat_index().to_numpy()
    return read_observations(own, None), present


def matching(own: xr.DataArray, data: Any, imputed: bool, confirmed: bool) -> xr.DataArray:
    """The observations in the data, which must be the model's own.

    A fit that is ``confirmed`` to be of the model may hold others: predicting can overwrite them.
    """
    if is_container(data):
        stored = _arviz.group(data, "observed_data")
        if stored is None or (confirmed and own.name not in stored):
            return own
    several = is_container(data) or isinstance(data, xr.Dataset | pd.DataFrame | dict)
    given = read_observations(data, str(own.name) if several else None)
    if given.shape != own.shape:
        problem = f"have shape {given.shape} and the model's {own.shape}"
    elif (differ := ~_same(given.values, own.values)).any():
        problem = f"differ at position(s) {checks.positions(differ)}"
    else:
        return given.copy(data=own.values) if given.coords and not imputed else own
    if confirmed:
        return own
    raise ValueError(
        f"Expected the data to be the model's observations of {own.name!r}, but they {problem}. "
        "Pass the model that was fitted, and undo any pm.set_data since; or pass the model alone."
    )


def _same(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Where the values are equal, or one array is the other stored as float32."""
    if any(np.array_equal(x, y.astype(np.float32)) for x, y in ((a, b), (b, a))):
        return np.ones(a.shape, bool)
    return np.isclose(a, b, rtol=1e-15, atol=0, equal_nan=True)


def named_data(model: Any) -> dict[Any, xr.DataArray]:
    """The value of each ``pm.Data``."""
    found = {x.name: Evaluator({})(x) for x in model.data_vars}
    return {
        name: _labelled(model, name, x) for name, x in found.items() if isinstance(x, np.ndarray)
    }


def changed_data(model: Any, container: Any) -> list[str]:
    """The ``pm.Data`` that the observations depend on, and that the fit holds other values of."""
    constants: Any = _arviz.group(container, "constant_data") or {}
    used, changed = {x.name for x in upstream(model.observed_RVs)}, []
    for name, own in named_data(model).items():
        if name in used and name in constants and VERSION_ATTR not in constants[name].attrs:
            stored = constants[name].values
            if stored.size != own.size or not _same(stored.ravel(), own.values.ravel()).all():
                changed.append(name)
    return sorted(changed)
