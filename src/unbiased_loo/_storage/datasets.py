"""A result's saved form as an xarray Dataset, and back."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core.labels import storable
from unbiased_loo._output.report import Report
from unbiased_loo._output.results import Details, LooResult
from unbiased_loo._readers.observations import is_saved_result, open_if_path
from unbiased_loo._readers.settings import VERSION_ATTR
from unbiased_loo._storage.saved import (
    VERSION,
    State,
    check_version,
    result_from,
    result_state,
    section,
)

FORMAT_1_ERROR = 1e-6  # the quadrature error from which results of format 1 had a warning


def to_dataset(result: LooResult) -> xr.Dataset:
    """The saved form with its text as attributes, and labels that netCDF can hold."""
    state = result_state(result)
    attrs = {name: state.pop(name) for name in list(state) if isinstance(state[name], str)}
    terms, k = state.pop("elpd_i", None), state.pop("pareto_k", None)
    own = xr.Dataset(
        {
            name: ([f"{name}_dim_{i}" for i in range(np.ndim(value))], value)
            for name, value in state.items()
        },
        attrs=attrs | {VERSION_ATTR: VERSION},
    )
    if terms is None:
        return own

    # The positions show if the terms were sorted or cut, which the source's arrays would not be.
    pointwise = {"elpd_i": terms.values, "position": np.arange(terms.size), "pareto_k": k}
    variables = {
        name: (terms.dims, np.reshape(x, terms.shape))
        for name, x in pointwise.items()
        if x is not None
    }
    levels = {}
    for axis, dim in enumerate(terms.dims):
        if (index := _levels(terms.get_index(dim))) is not None:
            for i in range(index.nlevels):
                levels[f"level_{axis}_{i}"] = dim, index.get_level_values(i).to_numpy()
    stacked = {dim: terms.get_index(dim).names for dim in terms.dims}
    own.attrs["dims"] = json.dumps([[dim, list(x)] for dim, x in stacked.items()], default=str)
    taken = {*variables, *levels, *own.variables, *own.dims} & {*terms.coords, *terms.dims}
    names = {name: f"{name}_coord" for name in taken}
    labelled = xr.Dataset(coords=terms.rename(names).coords).assign_coords(
        {name: (names.get(dim, dim), x) for name, (dim, x) in levels.items()}
    )
    labelled = labelled.assign(
        {name: ([names.get(d, d) for d in dims], x) for name, (dims, x) in variables.items()}
    )
    return storable(labelled.assign(own).assign_attrs(own.attrs)).reset_coords(list(levels))


def _levels(index: pd.Index) -> pd.MultiIndex | None:
    """The labels level by level, if they are tuples, which as text would pair with no grid."""
    if isinstance(index, pd.MultiIndex):
        return index
    if index.dtype != object or not all(isinstance(label, tuple) for label in index):
        return None
    return pd.MultiIndex.from_tuples(list(index)) if len(set(map(len, index))) == 1 else None


def restored(entry: Any) -> Any:
    """The result, if the entry is a saved one or its path. Any other path is opened."""
    entry = open_if_path(entry)
    dataset = entry.to_dataset() if isinstance(entry, xr.DataTree) else entry
    if not is_saved_result(dataset):
        return entry
    version = dataset.attrs.get(VERSION_ATTR, 1)
    check_version(version)
    try:
        return _from_dataset(dataset, version)
    except KeyError as error:
        raise ValueError(
            f"Expected a result as to_dataset() writes it, but this Dataset lacks {error}. Pass "
            "it whole, with its attributes."
        ) from None


def _from_dataset(dataset: xr.Dataset, version: int) -> LooResult:
    state: State = {str(k): x.values if x.ndim else x.values.item() for k, x in dataset.items()}
    state |= dataset.attrs
    if np.ndim(state["n_data_points"]) or not _in_order(state):
        raise ValueError(
            "Expected one result as to_dataset() writes it, but this Dataset was cut, reordered "
            "or joined to another. Pass it unchanged: observations are matched by their labels."
        )
    if "elpd_i" in state:
        terms = dataset["elpd_i"].copy()
        state["elpd_i"] = _relabelled(terms, state) if version > 1 else _restacked(terms)
    if version > 1:
        return result_from(state)
    report = Report.without_model(state["elpd"], state["var_naive"], state["n_data_points"])
    kept = {name: state[name] for name in ("var_unbiased", "var_error", "bias")}
    found = report.uncertainty._replace(**kept)
    report = replace(report, uncertainty=found.approximate() if state["approximate"] else found)
    error = state["quadrature_error"]
    integration = "lattice" if state["approximate"] else "none"
    details = Details(report, None, state["model"], state.get("elpd_i"), integration, error)
    return LooResult._of(details, state["p"], state["n_data_points"], not error < FORMAT_1_ERROR)


def _in_order(state: State) -> bool:
    if "elpd_i" not in state:
        return True
    expected = np.arange(state["n_data_points"])
    positions = state.get("position", np.arange(np.size(state["elpd_i"])))
    return np.array_equal(np.ravel(positions), expected)


def _relabelled(terms: xr.DataArray, state: State) -> xr.DataArray:
    """The terms with the names of their dims, and their tuples, as they were."""
    dims = json.loads(state["dims"])
    array = xr.DataArray(terms.values, dims=[dim for dim, _ in dims])
    for axis, (saved, (dim, names)) in enumerate(zip(terms.dims, dims, strict=True)):
        if levels := section(state, f"level_{axis}_"):
            index = pd.MultiIndex.from_arrays([levels[str(i)] for i in range(len(levels))])
            if len(names) > 1:
                stacked = xr.Coordinates.from_pandas_multiindex(index.set_names(names), dim)
                array = array.assign_coords(stacked)
            else:
                array.coords[dim] = index.to_flat_index().to_numpy()
        elif saved in terms.indexes:
            array.coords[dim] = terms[saved].values
    return array


def _restacked(terms: xr.DataArray) -> xr.DataArray:
    """Format 1 kept a MultiIndex only as a coordinate for each level."""
    for dim in set(terms.dims) - set(terms.indexes):
        levels: Any = [name for name, coord in terms.coords.items() if coord.dims == (dim,)]
        if len(levels) > 1:
            terms = terms.set_index({dim: levels})
    return terms
