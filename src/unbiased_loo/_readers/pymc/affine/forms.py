"""Tensors that are affine in the coefficients, kept as sparse sums.

Each element is a sum of entries value × factors[factor] × u[coefficient]. The factors are functions
of the hyperparameters, and the first is 1. An entry with the coefficient `MEAN` has no u.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import MEAN


class Form(NamedTuple):
    """The entries are sorted by ``element``, the element's flat position."""

    shape: tuple[int, ...]
    element: np.ndarray
    coefficient: np.ndarray
    factor: np.ndarray
    value: Array

    @classmethod
    def of(cls, x: Any) -> "Form":
        """A constant as a form. A form stays as it is."""
        if isinstance(x, Form):
            return x
        if sparse.issparse(x):
            entries = sparse.csr_array(x).tocoo()
            row, value = entries.row.astype(int) * x.shape[1] + entries.col, entries.data
        else:
            row = np.flatnonzero(x)
            value = np.ravel(x)[row]
        zeros = np.zeros(len(row), int)
        return cls(np.shape(x), row, zeros + MEAN, zeros, value.astype(float))

    @classmethod
    def symbols(cls, shape: tuple[int, ...], coefficient: Any = MEAN, factor: Any = 0) -> "Form":
        """One coefficient or factor for each element."""
        zeros = np.zeros(math.prod(shape), int)
        return cls(shape, np.arange(len(zeros)), zeros + coefficient, zeros + factor, zeros + 1.0)

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    @property
    def positions(self) -> np.ndarray:
        """The flat position of each element."""
        return np.arange(self.size).reshape(self.shape)

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficients that appear."""
        return np.flatnonzero(np.bincount(self.coefficient + 1)[1:])

    @property
    def is_monomial(self) -> bool:
        """Whether no element has more than one entry."""
        return bool((self.element[1:] > self.element[:-1]).all())

    def where(self, kept: np.ndarray) -> "Form":
        """The sum of the chosen entries."""
        return Form(self.shape, *(x[kept] for x in self[1:]))

    def reshape(self, *shape: int) -> "Form":
        """The same elements in another shape."""
        return self._replace(shape=shape)

    def times(self, number: float) -> "Form":
        """The form, multiplied by a number."""
        return self._replace(value=self.value * number)

    def entries_of(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every entry of each of these rows: its place in ``rows``, and its own number."""
        counts = np.bincount(self.element, minlength=self.size)
        starts, counts = (np.cumsum(counts) - counts)[rows], counts[rows]
        limits.limit_entries(counts.sum())
        place = np.repeat(np.arange(len(rows)), counts)
        return place, np.arange(len(place)) + (starts + counts - np.cumsum(counts))[place]

    def take(self, positions: np.ndarray) -> "Form":
        """The elements at these flat positions, in their shape."""
        row, entry = self.entries_of(np.ravel(positions))
        return Form(np.shape(positions), row, *(x[entry] for x in self[2:]))

    def broadcast(self, shape: tuple[int, ...]) -> "Form":
        """The form, broadcast to the shape."""
        if math.prod(shape) == self.size:
            return self.reshape(*shape)
        limits.limit_entries(math.prod(shape))
        return self.take(np.broadcast_to(self.positions, shape))

    def scatter(self, targets: np.ndarray, shape: tuple[int, ...]) -> "Form":
        """A form of this shape, with each element added at its flat target."""
        return self._replace(shape=shape, element=np.ravel(targets)[self.element]).collect()

    def transpose(self) -> "Form":
        """The form with its last two axes swapped."""
        *batch, rows, columns = self.shape
        matrix, within = np.divmod(self.element, rows * columns)
        row = matrix * rows * columns + within % columns * rows + within // columns
        return self._replace(shape=(*batch, columns, rows), element=row).collect()

    def collect(self) -> "Form":
        """Sort the entries, and add up those that differ only in value."""
        if self.is_monomial:
            return self
        column = (self.coefficient + 1) * (self.factor.max() + 1) + self.factor
        if (column.max() + 1.0) * self.size > 2**62:
            column = np.unique(column, return_inverse=True)[1]
        keys = self.element * (column.max() + 1) + column
        if (keys[1:] > keys[:-1]).all():
            return self
        order = np.argsort(keys, kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sums = np.add.reduceat(self.value[order], starts)
        first = order[starts[sums != 0]]
        return self.where(first)._replace(value=sums[sums != 0])

    def matrix(self) -> tuple[Any, np.ndarray, np.ndarray]:
        """A sparse row for each element, and the coefficient and the factor of each column."""
        width = self.factor.max(initial=0) + 1
        keys = (self.coefficient + 1) * width + self.factor
        if keys.max(initial=0) < 4 * len(keys):  # counting is quicker than sorting
            used = np.bincount(keys) > 0
            pairs, column = np.flatnonzero(used), (np.cumsum(used) - 1)[keys]
        else:
            pairs, column = np.unique(keys, return_inverse=True)
        bounds = np.append(0, np.cumsum(np.bincount(self.element, minlength=self.size)))
        matrix = sparse.csr_array((self.value, column, bounds), (self.size, len(pairs)))
        return matrix, pairs // width - 1, pairs % width

    def constant(self, dtype: str = "float64") -> np.ndarray:
        """The value of a form with neither factors nor coefficients."""
        value = self.at(np.ones(1), np.empty(0))
        return value if dtype.startswith("float") else value.astype(dtype)

    def at(self, factors: Array, u: Array) -> Array:
        """The value, given the factors and the coefficients."""
        terms = self.value * factors[self.factor] * np.append(u, 1)[self.coefficient]
        return np.bincount(self.element, terms, self.size).astype(float).reshape(self.shape)


def add(*terms: Any) -> Form:
    """The sum of forms and constants, broadcast."""
    forms = [Form.of(term) for term in terms]
    shape = np.broadcast_shapes(*(form.shape for form in forms))
    parts = (form.broadcast(shape)[1:] for form in forms)
    return Form(shape, *map(np.concatenate, zip(*parts, strict=True))).collect()


def concatenate(parts: Sequence[Any]) -> Form:
    """The flattened forms and constants, end to end."""
    forms = [Form.of(part) for part in parts]
    starts = np.cumsum([0, *(form.size for form in forms)]).tolist()
    moved = ((f.element + start, *f[2:]) for f, start in zip(forms, starts, strict=False))
    return Form((starts[-1],), *map(np.concatenate, zip(*moved, strict=True)))
