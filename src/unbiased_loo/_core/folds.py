"""Which rows are left out, and scored, together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.labels import labels_at

NO_FOLD = -1  # marks a row that is conditioned on, but never left out


@dataclass(frozen=True, eq=False)
class Folds:
    """A partition of the scored rows.

    The scored rows are a model's first rows. Any further ones belong to other observed variables,
    and are only conditioned on. ``Folds(n)`` makes each of n rows a fold of its own, and
    ``Folds.of([0, 0, 1])`` puts the first two of three rows together.

    Attributes
    ----------
    count : int
        The number of folds.
    assignment : (rows,) array or None
        Each row's fold, or None if row i is fold i. Read it through `of_row`.
    template : DataArray or None
        An element for each fold, with the dims and labels that the user knows the folds by. Its
        values mean nothing. Code that only computes needs none.
    grouped : bool
        Whether the user asked for groups. A fold also has several rows if each observation is a
        vector, and a group may have just one.
    """

    count: int
    assignment: Indices | None = None
    template: xr.DataArray | None = None
    grouped: bool = False

    @classmethod
    def of(
        cls, of_row: Indices, template: xr.DataArray | None = None, grouped: bool = False
    ) -> "Folds":
        """The folds for these numbers, which run from 0 with no gap."""
        count = int(np.max(of_row)) + 1
        if np.array_equal(of_row, np.arange(count)):
            return cls(count, None, template, grouped)
        return cls(count, np.asarray(of_row), template, grouped)

    @property
    def are_rows(self) -> bool:
        """Whether row i is fold i."""
        return self.assignment is None

    @property
    def rows(self) -> int:
        """The number of scored rows."""
        return self.count if self.assignment is None else len(self.assignment)

    @cached_property
    def of_row(self) -> Indices:
        """Each scored row's fold, of shape (rows,)."""
        return np.arange(self.count) if self.assignment is None else self.assignment

    def padded(self, all_rows: int) -> Indices:
        """`of_row`, and then `NO_FOLD` for each of a model's further rows."""
        return np.append(self.of_row, np.full(all_rows - self.rows, NO_FOLD))

    @cached_property
    def sizes(self) -> Indices:
        """The number of rows in each fold."""
        return np.bincount(self.of_row)

    @cached_property
    def _rows_by_fold(self) -> Indices:
        """The rows of fold 0, then those of fold 1, and so on."""
        return np.argsort(self.of_row, kind="stable")

    @cached_property
    def _starts(self) -> Indices:
        """Where each fold begins in `_rows_by_fold`."""
        return np.cumsum(self.sizes) - self.sizes

    def sum(self, values: Array) -> Array:
        """Add up within the folds: from shape (..., rows) to (..., folds)."""
        if self.are_rows:
            return values[..., : self.count]
        return np.add.reduceat(values[..., self._rows_by_fold], self._starts, axis=-1)

    @cached_property
    def by_size(self) -> list[tuple[Indices, Indices]]:
        """For each size of fold: the folds that have it, and their rows as (size, folds)."""
        classes: list[tuple[Indices, Indices]] = []
        for size in np.unique(self.sizes):
            members = np.flatnonzero(self.sizes == size)
            places = self._starts[members] + np.arange(size)[:, None]
            classes.append((members, self._rows_by_fold[places]))
        return classes

    def reordered(self, folds: Indices, rows: Indices) -> "Folds":
        """The same partition, with its folds and its rows taken in these orders."""
        new_number = np.argsort(folds)
        return Folds.of(new_number[self.of_row[rows]], grouped=self.grouped)

    @property
    def labels(self) -> xr.DataArray:
        """The template, or plain positions if there is none."""
        if self.template is None:
            return xr.DataArray(np.zeros(self.count), dims="fold")
        return self.template

    def labelled(self, values: np.ndarray) -> xr.DataArray:
        """A value for each fold, under the folds' dims and labels."""
        return self.labels.copy(deep=False, data=values.reshape(self.labels.shape))

    @property
    def unit(self) -> str:
        """What a message calls one fold."""
        return "group" if self.grouped else "row"

    def names(self, chosen: Indices) -> str:
        """The chosen folds, for a message."""
        return f"{self.unit}(s) {listing(labels_at(self.labels, chosen))}"
