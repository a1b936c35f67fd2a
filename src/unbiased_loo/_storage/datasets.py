"""A result's stored form as an xarray Dataset that netCDF and zarr can hold, and back.

Numbers and arrays become variables, and text becomes attributes. The terms keep their labels, which
takes most of the code here: netCDF holds no tuples, and a label may have the name of a variable.
"""

import json
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core.labels import storable
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._readers.settings import VERSION_ATTR
from unbiased_loo._storage import format_1
from unbiased_loo._storage.schema import State, check_format, format_of, read_result, write_result


def to_dataset(scores: FoldScores) -> xr.Dataset:
    """The stored form of a result, as a Dataset."""
    state = write_result(scores)
    terms = state.pop("elpd_i", None)
    by_fold = {key: state.pop(key) for key in ("pareto_k", "refitted") if key in state}

    attrs: dict[str, Any] = {key: x for key, x in state.items() if isinstance(x, str)}
    attrs[VERSION_ATTR] = format_of(state)
    variables = {key: _with_own_dims(key, x) for key, x in state.items() if key not in attrs}
    unlabelled = xr.Dataset(variables, attrs=attrs)
    if terms is None:
        return unlabelled

    # The positions show if the terms were sorted or cut later, which the other arrays would not be.
    pointwise = {"elpd_i": terms.values, "position": np.arange(terms.size).reshape(terms.shape)}
    return _with_pointwise(unlabelled, pointwise | by_fold, terms)


def from_dataset(dataset: xr.Dataset) -> FoldScores:
    """The result that a Dataset of any format holds."""
    number = dataset.attrs.get(VERSION_ATTR, 1)
    check_format(number)
    state: State = {str(key): _plain(variable) for key, variable in dataset.items()}
    state |= dataset.attrs
    try:
        _check_unchanged(state)
        if number == 1:
            return format_1.read_dataset(state, dataset.get("elpd_i"))
        if "elpd_i" in state:
            state["elpd_i"] = _relabelled(dataset["elpd_i"].copy(), state)
        return read_result(state)
    except KeyError as error:
        raise ValueError(
            f"Expected a result as to_dataset() writes it, but this Dataset lacks {error}. Pass "
            "it whole, with its attributes."
        ) from None


def _with_own_dims(key: str, value: Any) -> xr.Variable:
    return xr.Variable([f"{key}_dim_{axis}" for axis in range(np.ndim(value))], value)


def _plain(variable: xr.DataArray) -> Any:
    return variable.values if variable.ndim else variable.values.item()


def _with_pointwise(
    unlabelled: xr.Dataset, pointwise: dict[str, np.ndarray], terms: xr.DataArray
) -> xr.Dataset:
    """The Dataset, with these arrays added under the labels of the terms."""
    levels = _level_coords(terms)
    ours = {*pointwise, *levels, *unlabelled.variables, *unlabelled.dims}
    renamed = {name: f"{name}_coord" for name in ours & {*terms.coords, *terms.dims}}
    dims = [renamed.get(dim, dim) for dim in terms.dims]

    dataset = xr.Dataset(coords=terms.rename(renamed).coords)
    for key, (dim, labels) in levels.items():
        dataset.coords[key] = renamed.get(dim, dim), labels
    for key, values in pointwise.items():
        dataset[key] = dims, values

    dims_and_levels = [[dim, list(terms.get_index(dim).names)] for dim in terms.dims]
    attrs = unlabelled.attrs | {"dims": json.dumps(dims_and_levels, default=str)}
    dataset = dataset.assign(unlabelled).assign_attrs(attrs)
    return storable(dataset).reset_coords(list(levels))


def _level_coords(terms: xr.DataArray) -> dict[str, tuple[Hashable, np.ndarray]]:
    """Labels that are tuples, level by level. As text they would pair with no grid."""
    coords = {}
    for axis, dim in enumerate(terms.dims):
        index = _as_multi_index(terms.get_index(dim))
        if index is None:
            continue
        for level in range(index.nlevels):
            coords[f"level_{axis}_{level}"] = dim, index.get_level_values(level).to_numpy()
    return coords


def _as_multi_index(index: pd.Index) -> pd.MultiIndex | None:
    """The labels as a MultiIndex, if they are tuples of one length."""
    if isinstance(index, pd.MultiIndex):
        return index
    if index.dtype != object or not all(isinstance(label, tuple) for label in index):
        return None
    if len({len(label) for label in index}) > 1:
        return None
    return pd.MultiIndex.from_tuples(list(index))


def _check_unchanged(state: State) -> None:
    joined = np.ndim(state["n_data_points"]) > 0
    if joined or not _is_in_order(state):
        raise ValueError(
            "Expected one result as to_dataset() writes it, but this Dataset was cut, reordered "
            "or joined to another. Pass it unchanged: observations are matched by their labels."
        )


def _is_in_order(state: State) -> bool:
    if "elpd_i" not in state:
        return True
    positions = state.get("position", np.arange(np.size(state["elpd_i"])))  # format 1 has none
    return np.array_equal(np.ravel(positions), np.arange(state["n_data_points"]))


def _relabelled(stored: xr.DataArray, state: State) -> xr.DataArray:
    """The terms with the names of their dims, and their tuples, as they were."""
    dims_and_levels = json.loads(state["dims"])
    terms = xr.DataArray(stored.values, dims=[dim for dim, _ in dims_and_levels])
    for axis, (dim, level_names) in enumerate(dims_and_levels):
        index = _stored_levels(state, axis)
        if index is not None and len(level_names) > 1:
            named = index.set_names(level_names)
            terms = terms.assign_coords(xr.Coordinates.from_pandas_multiindex(named, dim))
        elif index is not None:
            terms.coords[dim] = index.to_flat_index().to_numpy()
        elif stored.dims[axis] in stored.indexes:
            terms.coords[dim] = stored[stored.dims[axis]].values
    return terms


def _stored_levels(state: State, axis: int) -> pd.MultiIndex | None:
    count = sum(key.startswith(f"level_{axis}_") for key in state)
    if not count:
        return None
    return pd.MultiIndex.from_arrays([state[f"level_{axis}_{level}"] for level in range(count)])
