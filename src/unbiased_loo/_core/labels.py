"""Put labelled arrays in one order, so that no value is paired with the wrong observation.

A *template* is a DataArray with an element for each observation. Only its dims and labels matter.
Along each dim, an array is paired with a template by these rules, in this order:

    the array's labels   the template's   paired
    (none)               a b c            by position
    c a b                a b c            by label
    0 1 2                a b c            by position: pandas and ArviZ put in 0, 1, 2 by default
    a b z                a b c            an error, unless they match once both are made text

The rules are the same with the two sides swapped. That leaves 2 0 1 against 0 1 2. They are paired
by label, unless the caller knows that 0 1 2 may have been put in after the rows were shuffled. It
then sets ``refuse_ambiguous``, and gets an error.

An array is *stacked* if several dims have been flattened into one, whose labels are then tuples.
Except in `labelled`, a ``name`` is only what an error message calls the array.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core.arrays import Indices
from unbiased_loo._core.feedback import listing

AS_THEY_ARE = slice(None)  # an order that moves nothing, and so copies nothing


def labelled(source: object, values: np.ndarray, name: str = "unlabelled") -> xr.DataArray:
    """The values, with the dims and labels of the object that they came from.

    A dim with no name of its own is called ``<name>_dim_<axis>``, as in ArviZ.
    """
    if isinstance(source, xr.DataArray):
        array = source.copy(deep=False, data=values.reshape(source.shape))
        array.attrs = {}
        array.encoding = {}
        return array
    dims = [f"{name}_dim_{axis}" for axis in range(values.ndim)]
    if not isinstance(source, pd.Series | pd.DataFrame):
        return xr.DataArray(values, dims=dims)

    coords = {}
    for dim, index in zip(dims, source.axes, strict=True):
        if isinstance(index.name, str):
            dim = index.name
        if dim in coords:  # The rows and the columns of a covariance may have one name.
            dim += "_bis"
        # Tuples keep a MultiIndex's labels without the names of its levels, which could clash.
        coords[dim] = index.to_flat_index().to_numpy()
    return xr.DataArray(values.reshape(source.shape), coords=coords, dims=list(coords))


def is_default_index(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2 and so on, which libraries put in when given none."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def label_positions(source: pd.Index, target: pd.Index) -> Indices | None:
    """Where each of the target's labels is in the source. None if any is absent or repeated."""
    if not (source.is_unique and target.is_unique):
        return None
    order = source.get_indexer(target)
    return order if (order >= 0).all() else None


def label_order(
    source: pd.Index | None,
    target: pd.Index | None,
    source_name: str,
    target_name: str,
    refuse_ambiguous: bool = False,
) -> slice | Indices:
    """What to index the source with, to put it in the target's order. See the module's rules."""
    if source is None or target is None or source.equals(target):
        return AS_THEY_ARE
    source = source.to_flat_index()
    target = target.to_flat_index()
    has_defaults = is_default_index(source) or is_default_index(target)

    order = label_positions(source, target)
    if order is not None and has_defaults and refuse_ambiguous:
        raise ValueError(
            f"The labels of {source_name} and of {target_name} are 0 to {len(order) - 1} in "
            "different orders, and one side's may be mere defaults. If the rows are in one order "
            "already, as when both come from one data frame, drop the labels (.to_numpy()). Only "
            "if equal labels mean the same row, sort by them (.sort_index())."
        )
    if order is not None:
        return order
    if has_defaults:
        return AS_THEY_ARE

    # netCDF holds some labels only as text: a whole tuple, or each of its levels.
    for as_text in (str, _levels_as_text):
        source_text = _converted(source, as_text)
        target_text = _converted(target, as_text)
        if source_text.equals(target_text):
            return AS_THEY_ARE
        order = label_positions(source_text, target_text)
        if order is not None:
            return order

    missing = target.difference(source, sort=False).tolist()
    flaw = f"lacks {listing(missing)}" if missing else "has repeated labels in another order"
    raise ValueError(
        f"Expected the labels of {source_name} to match those of {target_name}, but {source_name} "
        f"{flaw}. Give both the same unique labels. Or put the rows in one order yourself, and "
        "then drop the labels (.to_numpy())."
    )


def _levels_as_text(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(str(level) for level in label)
    return str(label)


def _converted(index: pd.Index, convert: Callable[[Hashable], Hashable]) -> pd.Index:
    return pd.Index([convert(label) for label in index], dtype=object, tupleize_cols=False)


def by_row(
    array: xr.DataArray,
    template: xr.DataArray,
    name: str,
    refuse_ambiguous: bool,
    columns: bool = False,
) -> np.ndarray:
    """The array's values in the template's flattened order, of shape (rows,).

    The array has the template's shape, or is flat, or names some of the template's dims and is
    repeated along the others. With ``columns`` it has one more dim, and the result is
    (rows, columns). The module's rules explain ``refuse_ambiguous``.
    """
    array = _on_template_dims(array, template, name, columns)
    row_shape = array.shape[:-1] if columns else array.shape
    if row_shape == template.shape:
        for dim, template_dim in zip(array.dims, template.dims, strict=False):
            source = array.indexes.get(dim)
            target = template.indexes.get(template_dim)
            order = label_order(source, target, name, "the observations", refuse_ambiguous)
            array = array.isel({dim: order})
    elif row_shape == (template.size,):
        _check_stacking(flat=array, grid=template, name=name)
    else:
        raise ValueError(
            f"{name} must have a row for each of the {template.size} observations, which have "
            f"shape {template.shape}, but has shape {array.shape}. Drop or reorder the same rows "
            "in both."
        )
    if columns:
        return array.values.reshape(template.size, -1)
    return array.values.reshape(template.size)


def _on_template_dims(
    array: xr.DataArray, template: xr.DataArray, name: str, columns: bool
) -> xr.DataArray:
    """The array broadcast and transposed to the template's dims, if it names its rows by them."""
    other_dims = [dim for dim in array.dims if dim not in template.dims]
    column_dims = 1 if columns else 0
    if len(other_dims) != column_dims:
        return array
    if columns and other_dims[0] != array.dims[-1]:
        raise ValueError(f"{name} must have its columns last, got dims {array.dims}. Transpose it.")
    absent = {dim: size for dim, size in template.sizes.items() if dim not in array.dims}
    return array.expand_dims(absent).transpose(*template.dims, *other_dims)


def _check_stacking(flat: xr.DataArray, grid: xr.DataArray, name: str) -> None:
    """Refuse a stacked array whose labels show another order than the grid's flattened one."""
    index = flat.get_index(flat.dims[0])
    if not isinstance(index[0], tuple):
        return
    expected = pd.MultiIndex.from_product([grid.get_index(dim) for dim in grid.dims])
    same_labels = index.to_flat_index().equals(expected.to_flat_index())
    if not same_labels:
        index_text = _converted(index, _levels_as_text)
        same_labels = index_text.equals(_converted(expected, _levels_as_text))
    levels_swapped = set(index.names) == set(grid.dims) and tuple(index.names) != grid.dims
    if levels_swapped or not same_labels:
        raise ValueError(
            f"Expected the stacked labels of {name} and the observations to follow the dims "
            f"{grid.dims} in order, but they do not. Unstack them, or stack both alike."
        )


def numbered(array: xr.DataArray) -> xr.DataArray:
    """Each element's flat position, under the array's labels."""
    return array.copy(deep=False, data=np.arange(array.size).reshape(array.shape))


def row_order(
    array: xr.DataArray, template: xr.DataArray, name: str, refuse_ambiguous: bool
) -> Indices:
    """For each element of the flattened template, its flat position in the array.

    Either of the two may be the stacked form of the other.
    """
    if template.ndim == 1 and array.ndim > 1:
        _check_stacking(flat=template, grid=array, name=name)
        return np.arange(array.size)
    return by_row(numbered(array), template, name, refuse_ambiguous)


def labels_at(template: xr.DataArray, rows: np.ndarray) -> list[Any]:
    """The labels at these flat positions. With several dims, each is a tuple."""
    indices = np.unravel_index(rows, template.shape)
    by_dim = [
        template.get_index(dim)[along_dim].tolist()
        for dim, along_dim in zip(template.dims, indices, strict=True)
    ]
    if template.ndim == 1:
        return by_dim[0]
    return list(zip(*by_dim, strict=True))


def storable(dataset: xr.Dataset) -> xr.Dataset:
    """A copy that netCDF can hold: labels such as tuples become text."""
    stacked = [dim for dim in dataset.dims if isinstance(dataset.indexes.get(dim), pd.MultiIndex)]
    dataset = dataset.reset_index(stacked).copy(deep=True)
    for name, coord in list(dataset.coords.items()):
        if isinstance(coord.dtype, np.dtype) and coord.dtype != object:
            continue
        values = np.asarray(coord.to_index() if coord.ndim == 1 else coord)
        if values.dtype == object:
            values = np.vectorize(str, otypes=[object])(values)
        dataset.coords[name] = (coord.dims, values)
    return dataset
