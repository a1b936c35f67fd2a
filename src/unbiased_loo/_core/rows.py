"""Match an argument that has a value for each row, such as ``groups``, to the observations.

`locate` is the one way to do it. It follows the rules in `labels`, and also knows that a model may
hold fewer rows than the user does. The user's rows are then the observations' *origin*:

    Bambi's data frame             the observations
    index   y    site              __obs__   y
    "c"     0.3  north             0         0.3
    "a"     NaN  south
    "b"     1.2  south             1         1.2

Here ``frame.site``, in any order, is matched by the frame's index, and never by ``__obs__``. A
plain array may have three values or two.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from unbiased_loo._core import checks, limits
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.feedback import warn
from unbiased_loo._core.labels import by_row, label_order, label_positions, labelled, numbered

FRAME_INDEX = "data_index"  # the coordinate in which observations keep their data frame's index

FRAME_CHANGED = "The model's data frame has been reordered or edited since the model was made"
MAKE_AGAIN = "Make the model again from the frame as it is now, or undo the change."


@dataclass(frozen=True, eq=False)
class ArrayOrigin:
    """An array with missing cells, of which the observations are the others, flattened.

    Attributes
    ----------
    present : DataArray of bool
        Which cells were observed, under the whole array's dims and labels.
    """

    present: xr.DataArray

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole array."""
        return self.present.shape

    def is_spanned_by(self, rows: xr.DataArray) -> bool:
        """Whether an argument is for all the cells, and not for the observed ones alone."""
        names_some_dims = set(rows.dims) < set(self.present.dims)
        return names_some_dims or rows.size == self.present.size

    def locate(self, rows: xr.DataArray, name: str) -> Indices:
        """For each observation, its flat position in an argument that spans all the cells."""
        order = by_row(numbered(rows), self.present, name, refuse_ambiguous=True)
        return order[self.present.values.ravel()]


@dataclass(frozen=True, eq=False)
class FrameOrigin:
    """A data frame, of whose rows the observations are some or all.

    Attributes
    ----------
    used : DataFrame
        The rows and columns that the model took, as they were then. Row i is observation i.
    current : DataFrame
        The whole frame as it is now. The user may have changed it in place.
    """

    used: pd.DataFrame
    current: pd.DataFrame

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one of the frame's columns."""
        return (len(self.current),)

    @cached_property
    def positions(self) -> Indices | None:
        """Where each observation is in the current frame. None if that can no longer be told."""
        used = self.used
        current = self.current
        positions = label_positions(current.index, used.index)
        if positions is None:  # Repeated labels cannot be looked up, so they must be in order.
            is_complete = current.filter(used.columns).notna().all(axis="columns")
            positions = np.flatnonzero(is_complete)
            if not current.index[positions].equals(used.index):
                return None
        return positions if _are_same_rows(used, current.iloc[positions]) else None

    def locate(self, value: object, rows: xr.DataArray, name: str) -> Indices:
        """For each observation, its position in an argument with one dim."""
        labels = rows.indexes.get(rows.dims[0])
        if labels is None:
            return self._by_position(rows.size, name)
        if self.positions is None:
            raise ValueError(f"{FRAME_CHANGED}, so {name} cannot be matched to it. {MAKE_AGAIN}")

        if rows.size == len(self.current):
            frame = self.current
            observed = self.positions
        else:
            frame = self.current.iloc[self.positions]
            observed = np.arange(len(frame))
        column = _namesake(value, frame)
        if column is not None and _values(value).equals(column):
            return observed  # It is the frame's own column, even if its index has been reset.

        in_frame_order = label_order(labels, frame.index, name, "the model's data frame")
        order = np.arange(rows.size)[in_frame_order]
        if len(order) != len(frame):
            raise self._wrong_length(rows.size, name)
        if column is not None and _is_shuffled(_values(value)[order], column):
            raise ValueError(
                f"{name} holds the values of the column {column.name!r} of the model's data, but "
                "its index puts them on other rows: an index was probably reset after sorting. "
                f"Pass model.data[{column.name!r}]. If you do mean other rows, rename the Series."
            )
        return order[observed]

    def _by_position(self, length: int, name: str) -> Indices:
        """`locate` for an argument with no labels, which is for all the rows or the used ones."""
        in_order = self.positions is not None and (np.diff(self.positions) > 0).all()
        if length == len(self.used):
            if not in_order:
                warn(
                    f"{FRAME_CHANGED}. {name} has no labels, and is taken to be in the order that "
                    f"the rows had then. If it is not, the result is wrong. {MAKE_AGAIN}"
                )
            return np.arange(length)
        if length != len(self.current):
            raise self._wrong_length(length, name)
        if self.positions is None or not in_order:
            raise ValueError(f"{FRAME_CHANGED}, so {name} cannot be matched to it. {MAKE_AGAIN}")
        return self.positions

    def _wrong_length(self, length: int, name: str) -> ValueError:
        return ValueError(
            f"{name} must have a row for each of the {len(self.used)} observations, but has "
            f"{length}. Pass a Series or DataFrame with the index of the model's data frame."
        )


Origin = ArrayOrigin | FrameOrigin


def _are_same_rows(then: pd.DataFrame, now: pd.DataFrame) -> bool:
    """Whether two frames hold the same rows in the same order, although values may be edited.

    Equal labels do not show it, since an index can be reset. A column that has kept its ranks
    does, for the rows that it tells apart. Rescaling a column, or taking its log, keeps its ranks.
    """
    if then.columns.empty:
        return True
    unmoved = [
        column
        for column in then.columns
        if column in now.columns and np.array_equal(_ranks(then[column]), _ranks(now[column]))
    ]
    return bool(unmoved) and then.duplicated(unmoved).sum() == then.duplicated().sum()


def _ranks(column: pd.Series) -> Indices:
    """Equal values have equal ranks. The order of a categorical's categories has no say."""
    ranks, _ = pd.factorize(column.to_numpy(), sort=True)
    return ranks


def _values(series: pd.Series) -> pd.Index:
    """A Series' values without its labels, in a form that compares any types, and NaN with NaN."""
    return pd.Index(series.to_numpy(), name=series.name, tupleize_cols=False)


def _namesake(value: object, frame: pd.DataFrame) -> pd.Index | None:
    """The values of the frame's column that has the name of this Series, if there is just one."""
    if not isinstance(value, pd.Series) or list(frame.columns).count(value.name) != 1:
        return None
    return _values(frame[value.name])


def _is_shuffled(values: pd.Index, column: pd.Index) -> bool:
    """Whether these are the column's values, in another order."""
    same_counts = values.value_counts().to_dict() == column.value_counts().to_dict()
    return same_counts and not values.equals(column)


def locate(
    value: object,
    rows: xr.DataArray,
    template: xr.DataArray,
    name: str,
    refuse_ambiguous: bool,
    origin: Origin | None,
) -> Indices:
    """For each observation, the flat position of its row in an argument.

    Parameters
    ----------
    value : object
        The argument, as the user gave it.
    rows : DataArray
        An element for each of the argument's rows, with its dims and labels.
    template : DataArray
        The same for the observations.
    name : str
        What messages call the argument.
    refuse_ambiguous : bool
        Whether the template's labels may be mere defaults. See `labels`.
    origin : ArrayOrigin, FrameOrigin or None
        The rows as the user holds them, if the model holds them otherwise.
    """
    if origin is None and FRAME_INDEX in template.coords:  # A result keeps only the frame's index.
        frame = pd.DataFrame(index=pd.Index(template[FRAME_INDEX].values, tupleize_cols=False))
        origin = FrameOrigin(used=frame, current=frame)

    if isinstance(origin, ArrayOrigin) and origin.is_spanned_by(rows):
        return origin.locate(rows, name)
    if isinstance(origin, FrameOrigin) and rows.ndim == 1 and rows.dims != template.dims:
        return origin.locate(value, rows, name)
    return by_row(numbered(rows), template, name, refuse_ambiguous)


def numbers_by_row(
    value: ArrayLike,
    template: xr.DataArray,
    name: str,
    refuse_ambiguous: bool,
    columns: bool,
    origin: Origin | None = None,
) -> Array:
    """A copy of a numeric argument, in the observations' flattened order.

    The result is (observations,), or with ``columns`` (observations, columns). One number stands
    for every row. A row that belongs to no observation may hold NaN.
    """
    limits.limit_shape(value, name)
    values = checks.as_floats(value, name)
    if values.ndim == 0 or values.size == 0:
        table = np.full((template.size, 1), checks.finite(values, name))
        return table if columns else table[:, 0]

    rows = labelled(value, values)
    if columns and _has_columns(rows, template, origin):
        if rows.dims[-1] in template.dims:
            raise ValueError(
                f"{name} must have its columns last, got dims {rows.dims}. Transpose it."
            )
        rows = rows.isel({rows.dims[-1]: 0}, drop=True)
    order = locate(value, rows, template, name, refuse_ambiguous, origin)

    table = values.reshape(rows.size, -1)
    is_used = np.isin(np.arange(rows.size), order)
    checks.finite(np.where(is_used[:, None], table, 0.0).reshape(values.shape), name)
    return table[order] if columns else table[order, 0]


def _has_columns(array: xr.DataArray, template: xr.DataArray, origin: Origin | None) -> bool:
    """Whether the array's last dim is its columns. If not, it is a single column."""
    if origin is not None and array.shape == origin.shape:
        return False
    return array.ndim > 1 and array.shape != template.shape
