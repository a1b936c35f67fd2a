"""Arrays that are affine in the coefficients u, for any given hyperparameters θ.

Each element of such an array is a sum of *entries*, and each entry is a product::

    value × f[factor] × u[coefficient]

The value is a number. The *factors* f are functions of θ, which a `Tape` knows how to compute.
Factor `ONE` is the constant 1, and an entry whose coefficient is `MEAN` has no u.

Take ``a[g] + b * x`` with g = [0, 1, 0] and x = [2, 0, 5], where a ~ Normal(0, τ) and
b ~ Normal(1, 3). In standard normal coefficients, a = τ (u₀, u₁) and b = 1 + 3 u₂. With f₁ = τ::

    element  coefficient  factor  value
       0        MEAN       ONE      2     ┐
       0         0          1       1     │ 2 + τ u₀ + 6 u₂
       0         2         ONE      6     ┘
       1         1          1       1       τ u₁
       2        MEAN       ONE      5     ┐
       2         0          1       1     │ 5 + τ u₀ + 15 u₂
       2         2         ONE     15     ┘

Indexing, sums and reshaping only copy or renumber entries, and are in this module. Products may
need new factors, and are in `algebra`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array, Indices, Mask
from unbiased_loo._core.conditional import MEAN

Shape: TypeAlias = tuple[int, ...]
Operand: TypeAlias = "Form | np.ndarray | sparse.spmatrix | float"  # a form or a constant

ONE = 0  # the number of the factor that is always 1

LARGEST_KEY = 2**62  # sort keys stay below this, so that they fit in an int64
# Counting finds the distinct keys faster than sorting does, unless their range is more than this
# many times their number.
COUNTING_RANGE = 4


class FormMatrix(NamedTuple):
    """A flattened form as ``matrix @ (f[factor] * u[coefficient])``."""

    matrix: sparse.csr_array  # (elements, columns)
    coefficient: Indices  # (columns,)
    factor: Indices  # (columns,)


@dataclass(frozen=True, eq=False)
class Form:
    """An array of this shape, as a table of entries that is sorted by element.

    Attributes
    ----------
    element : (entries,) array of int
        The flat position, in C order, of the element that each entry adds to.
    coefficient, factor : (entries,) array of int
    value : (entries,) array
    """

    shape: Shape
    element: Indices
    coefficient: Indices
    factor: Indices
    value: Array

    @classmethod
    def of(cls, x: Operand) -> "Form":
        """A constant as a form, with an entry for each non-zero element. A form stays as it is."""
        if isinstance(x, Form):
            return x
        if sparse.issparse(x):
            matrix = sparse.csr_array(x, copy=True)
            matrix.sum_duplicates()  # this also sorts each row
            matrix.eliminate_zeros()
            element = np.ravel_multi_index(matrix.nonzero(), matrix.shape)
            value = matrix.data
        else:
            element = np.flatnonzero(x)
            value = np.ravel(x)[element]
        return cls(
            shape=np.shape(x),
            element=element,
            coefficient=np.full(len(element), MEAN),
            factor=np.full(len(element), ONE),
            value=value.astype(float),
        )

    @classmethod
    def symbols(
        cls, shape: Shape, coefficient: Indices | int = MEAN, factor: Indices | int = ONE
    ) -> "Form":
        """The array whose flat element i is ``f[factor[i]] * u[coefficient[i]]``."""
        size = math.prod(shape)
        return cls(
            shape=shape,
            element=np.arange(size),
            coefficient=np.full(size, coefficient, int),
            factor=np.full(size, factor, int),
            value=np.ones(size),
        )

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.shape)

    @property
    def positions(self) -> Indices:
        """Each element's flat position, in the form's shape. Index this to `take` a part."""
        return np.arange(self.size).reshape(self.shape)

    @property
    def entry_counts(self) -> Indices:
        """The number of entries in each element, of shape (size,)."""
        return np.bincount(self.element, minlength=self.size)

    @property
    def coefficients(self) -> Indices:
        """The coefficients that appear, in order."""
        return np.flatnonzero(np.bincount(self.coefficient[self.coefficient != MEAN]))

    @property
    def has_coefficients(self) -> bool:
        """Whether the form depends on u."""
        return bool((self.coefficient != MEAN).any())

    @property
    def has_factors(self) -> bool:
        """Whether the form depends on θ."""
        return bool((self.factor != ONE).any())

    @property
    def is_constant(self) -> bool:
        """Whether the form depends on neither."""
        return not (self.has_factors or self.has_coefficients)

    @property
    def is_monomial(self) -> bool:
        """Whether no element has more than one entry."""
        return _is_increasing(self.element)

    def where(self, chosen: Mask | Indices) -> "Form":
        """The form with only the chosen entries."""
        return Form(
            shape=self.shape,
            element=self.element[chosen],
            coefficient=self.coefficient[chosen],
            factor=self.factor[chosen],
            value=self.value[chosen],
        )

    def reshape(self, *shape: int) -> "Form":
        """The same elements in another shape."""
        return replace(self, shape=shape)

    def times(self, number: float) -> "Form":
        """The form, multiplied by a number."""
        return replace(self, value=self.value * number)

    def entries_of(self, elements: Indices) -> tuple[Indices, Indices]:
        """List the entries of each of these elements in turn. Elements may repeat.

        For each item in that list, return which of ``elements`` it is for, and which entry it is.
        In the module's example, elements [1, 2] give [0, 1, 1, 1] and [3, 4, 5, 6].
        """
        all_counts = self.entry_counts
        counts = all_counts[elements]
        limits.limit_entries(int(counts.sum()))
        start_in_form = _starts(all_counts)[elements]
        start_in_list = _starts(counts)

        which = np.repeat(np.arange(len(elements)), counts)
        entries = np.arange(len(which)) + (start_in_form - start_in_list)[which]
        return which, entries

    def take(self, positions: Indices) -> "Form":
        """``form.ravel()[positions]``."""
        which, entries = self.entries_of(np.ravel(positions))
        return Form(
            shape=np.shape(positions),
            element=which,
            coefficient=self.coefficient[entries],
            factor=self.factor[entries],
            value=self.value[entries],
        )

    def broadcast(self, shape: Shape) -> "Form":
        """The form, broadcast to the shape."""
        if math.prod(shape) == self.size:
            return self.reshape(*shape)
        limits.limit_entries(math.prod(shape))
        return self.take(np.broadcast_to(self.positions, shape))

    def scatter(self, targets: Indices, shape: Shape) -> "Form":
        """Zeros of this shape, with each element added at the flat position of its target."""
        return replace(self, shape=shape, element=np.ravel(targets)[self.element]).collect()

    def matrix_indices(self) -> tuple[Indices, Indices, Indices]:
        """For a stack of matrices: each entry's matrix, counted flat, its row and its column."""
        rows, columns = self.shape[-2:]
        stacked_row, column = np.divmod(self.element, columns)
        matrix, row = np.divmod(stacked_row, rows)
        return matrix, row, column

    def transpose(self) -> "Form":
        """The form with its last two axes swapped."""
        *batch, rows, columns = self.shape
        matrix, row, column = self.matrix_indices()
        element = (matrix * columns + column) * rows + row
        return replace(self, shape=(*batch, columns, rows), element=element).collect()

    def collect(self) -> "Form":
        """Sort the entries, and add up those that differ only in value."""
        if self.is_monomial:
            return self
        symbol = self._symbol_keys()
        if (int(symbol.max()) + 1) * self.size > LARGEST_KEY:
            _, symbol = np.unique(symbol, return_inverse=True)
        keys = self.element * (symbol.max() + 1) + symbol
        if _is_increasing(keys):
            return self

        order = np.argsort(keys, kind="stable")
        run_starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sums = np.add.reduceat(self.value[order], run_starts)
        nonzero = sums != 0
        first_of_run = order[run_starts[nonzero]]
        return replace(self.where(first_of_run), value=sums[nonzero])

    def _symbol_keys(self) -> Indices:
        """A number from 0 up for each entry, which sorts by coefficient and then by factor."""
        return (self.coefficient - MEAN) * self._factor_range + self.factor

    @property
    def _factor_range(self) -> int:
        return int(self.factor.max(initial=ONE)) + 1

    def matrix(self) -> FormMatrix:
        """The values, with a column for each pair of a coefficient and a factor that appears."""
        keys, column = _distinct(self._symbol_keys())
        row_bounds = np.append(0, np.cumsum(self.entry_counts))
        coefficient, factor = np.divmod(keys, self._factor_range)
        return FormMatrix(
            matrix=sparse.csr_array((self.value, column, row_bounds), (self.size, len(keys))),
            coefficient=coefficient + MEAN,
            factor=factor,
        )

    def constant(self, dtype: str = "float64") -> np.ndarray:
        """The value of a form that `is_constant`. Floats of any width come as float64."""
        value = self._summed(self.value)
        return value if dtype.startswith("float") else value.astype(dtype)

    def at(self, factors: Array, u: Array) -> Array:
        """The value, given all the factors and all the coefficients."""
        u_or_one = np.append(u, 1)[self.coefficient]  # MEAN is -1, so it picks the 1
        return self._summed(self.value * factors[self.factor] * u_or_one)

    def _summed(self, terms: Array) -> Array:
        """Add up a number for each entry into the elements."""
        sums = np.bincount(self.element, weights=terms, minlength=self.size)
        return sums.astype(float).reshape(self.shape)


def add(*terms: Operand) -> Form:
    """The sum of forms and constants, broadcast."""
    forms = [Form.of(term) for term in terms]
    shape = np.broadcast_shapes(*(form.shape for form in forms))
    return _pooled([form.broadcast(shape) for form in forms], shape).collect()


def concatenate(parts: Sequence[Operand]) -> Form:
    """The flattened forms and constants, end to end."""
    shifted = []
    size = 0
    for part in parts:
        form = Form.of(part)
        shifted.append(replace(form, element=size + form.element))
        size += form.size
    return _pooled(shifted, (size,))


def _pooled(forms: list[Form], shape: Shape) -> Form:
    """One table with the entries of all the forms."""
    if len(forms) == 1:
        return forms[0].reshape(*shape)
    return Form(
        shape=shape,
        element=np.concatenate([form.element for form in forms]),
        coefficient=np.concatenate([form.coefficient for form in forms]),
        factor=np.concatenate([form.factor for form in forms]),
        value=np.concatenate([form.value for form in forms]),
    )


def _is_increasing(keys: Indices) -> bool:
    return bool((keys[1:] > keys[:-1]).all())


def _starts(counts: Indices) -> Indices:
    """Where each run begins, when runs of these lengths are laid end to end."""
    return np.cumsum(counts) - counts


def _distinct(keys: Indices) -> tuple[Indices, Indices]:
    """The distinct keys in order, and which of them each key is."""
    if keys.max(initial=0) >= COUNTING_RANGE * len(keys):
        return np.unique(keys, return_inverse=True)
    appears = np.bincount(keys) > 0
    rank = np.cumsum(appears) - 1
    return np.flatnonzero(appears), rank[keys]
