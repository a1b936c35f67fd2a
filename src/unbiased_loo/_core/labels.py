"""Match rows by their labels, so that no value is paired with the wrong observation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core import checks, limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import listing


def labelled(source: Any, values: Array, name: str = "unlabelled") -> xr.DataArray:
    """The values, with the dims and labels of the object that they came from."""
    if isinstance(source, xr.DataArray):
        array = source.copy(deep=False, data=values.reshape(source.shape))
        array.attrs, array.encoding = {}, {}
        return array
    dims = [f"{name}_dim_{i}" for i in range(values.ndim)]
    if not isinstance(source, pd.Series | pd.DataFrame):
        return xr.DataArray(values, dims=dims)
    dims = [
        i.name if isinstance(i.name, str) else d for i, d in zip(source.axes, dims, strict=False)
    ]
    if len(set(dims)) < len(dims):
        dims[1] += "_bis"
    # Tuples keep a MultiIndex's labels without the names of its levels, which could clash.
    coords = {d: i.to_flat_index().to_numpy() for d, i in zip(dims, source.axes, strict=True)}
    return xr.DataArray(values.reshape(source.shape), coords, dims)


def is_default_index(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2 and so on, which libraries put in when given none."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def reorder(
    source: pd.Index | None,
    target: pd.Index | None,
    name: str,
    other: str,
    refuse_ambiguous: bool = False,
) -> slice | np.ndarray:
    """The positions in ``source`` of the labels in ``target``.

    If ``refuse_ambiguous``, labels that count from 0 may be mere defaults.
    """
    if source is None or target is None or source.equals(target):
        return slice(None)
    source, target = source.to_flat_index(), target.to_flat_index()
    by_default = is_default_index(source) or is_default_index(target)
    if (order := _positions(source, target)) is not None:
        if refuse_ambiguous and by_default:
            raise ValueError(
                f"The labels of {name} and of {other} are 0 to {len(order) - 1} in different "
                "orders, and one side's may be mere defaults. To match by position, drop the "
                "labels (.to_numpy()); to match by label, sort them (.sort_index())."
            )
        return order
    if by_default:
        return slice(None)
    for text in (str, _by_level):  # netCDF holds some labels only as text
        own, other_text = _mapped(source, text), _mapped(target, text)
        if own.equals(other_text):
            return slice(None)
        if (order := _positions(own, other_text)) is not None:
            return order
    missing = target.difference(source, sort=False).tolist()
    problem = f"lacks {listing(missing)}" if missing else "has repeated labels in another order"
    raise ValueError(
        f"Expected the labels of {name} to match those of {other}, but {name} {problem}. Give both "
        "the same labels, or drop the labels (.to_numpy()) to match by position."
    )


def _positions(source: pd.Index, target: pd.Index) -> np.ndarray | None:
    if not (source.is_unique and target.is_unique):
        return None
    order = source.get_indexer(target)
    return order if (order >= 0).all() else None


def _by_level(label: Any) -> Any:
    return tuple(map(str, label)) if isinstance(label, tuple) else str(label)


def _mapped(index: pd.Index, text: Callable[[Any], Any]) -> pd.Index:
    return pd.Index([text(label) for label in index], dtype=object, tupleize_cols=False)


def by_row(
    array: xr.DataArray,
    like: xr.DataArray,
    name: str,
    refuse_ambiguous: bool,
    columns: bool = False,
) -> Array:
    """The array's values with a row per element of ``like``, in its order.

    With ``columns``, the array has one more dim, which is kept.
    """
    extra = [dim for dim in array.dims if dim not in like.dims]
    if len(extra) == columns:  # it names the observations' dims, or some of them
        if columns and extra[0] != array.dims[-1]:
            raise ValueError(
                f"{name} must have its columns last, got dims {array.dims}. Transpose it."
            )
        absent = {dim: size for dim, size in like.sizes.items() if dim not in array.dims}
        array = array.expand_dims(absent).transpose(*like.dims, *extra)
    shape = array.shape[:-1] if columns else array.shape
    if shape not in (like.shape, (like.size,)):
        raise ValueError(
            f"{name} must have a row for each of the {like.size} observations, which have shape "
            f"{like.shape}, but has shape {array.shape}. Drop or reorder the same rows in both."
        )
    if shape != like.shape:
        _check_stacking(array, like, name)
    else:
        for own, dim in zip(array.dims, like.dims, strict=False):
            source, target = array.indexes.get(own), like.indexes.get(dim)
            array = array.isel(
                {own: reorder(source, target, name, "the observations", refuse_ambiguous)}
            )
    return array.values.reshape(like.size, -1) if columns else array.values.reshape(like.size)


def _check_stacking(flat: xr.DataArray, grid: xr.DataArray, name: str) -> None:
    """Refuse a stacked array whose labels show another order than the grid's flattened one."""
    index = flat.get_index(flat.dims[0])
    if isinstance(index[0], tuple):
        same_levels = set(index.names) != set(grid.dims) or tuple(index.names) == grid.dims
        expected = pd.MultiIndex.from_product([grid.get_index(dim) for dim in grid.dims])
        same_labels = index.to_flat_index().equals(expected.to_flat_index()) or (
            _mapped(index, _by_level).equals(_mapped(expected, _by_level))
        )
        if not (same_levels and same_labels):
            raise ValueError(
                f"Expected the stacked labels of {name} and the observations to follow the dims "
                f"{grid.dims} in order, but they do not. Unstack them, or stack both alike."
            )


def row_order(
    array: xr.DataArray, like: xr.DataArray, name: str, refuse_ambiguous: bool
) -> np.ndarray:
    """For each element of ``like``, flattened, its flat position in the array."""
    if like.ndim == 1 < array.ndim:
        _check_stacking(like, array, name)
        return np.arange(array.size)
    return by_row(
        array.copy(data=np.arange(array.size).reshape(array.shape)), like, name, refuse_ambiguous
    )


def numbers_by_row(
    value: Any, like: xr.DataArray, name: str, refuse_ambiguous: bool, columns: bool
) -> Array:
    """`by_row` for an argument as the user gave it, as a copy."""
    limits.limit_shape(value, name)
    array = labelled(value, checks.finite(value, name).copy())
    if array.ndim == 0:
        array = xr.DataArray(np.full(like.size, array.item()))
    if columns and (array.ndim == 1 or array.shape == like.shape):
        array = array.expand_dims("_column", axis=-1)
    return by_row(array, like, name, refuse_ambiguous, columns)


def labels_at(like: xr.DataArray, rows: np.ndarray) -> list[Any]:
    """The labels of the observations at these flat positions."""
    axes = zip(like.dims, np.unravel_index(rows, like.shape), strict=True)
    labels = [like.get_index(dim)[at].tolist() for dim, at in axes]
    return labels[0] if len(labels) == 1 else list(zip(*labels, strict=True))


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """A copy that netCDF can hold: labels such as tuples become text."""
    stacked = [dim for dim, index in dataset.indexes.items() if isinstance(index, pd.MultiIndex)]
    dataset = dataset.reset_index([dim for dim in stacked if dim in dataset.dims]).copy(deep=True)
    for name, coord in list(dataset.coords.items()):
        if not isinstance(coord.dtype, np.dtype) or coord.dtype == object:
            values = np.asarray(coord.to_index() if coord.ndim == 1 else coord)
            if values.dtype == object:
                values = np.vectorize(str, otypes=[object])(values)
            dataset.coords[name] = (coord.dims, values)
    return dataset
