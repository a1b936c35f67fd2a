"""The normal equations of a multilevel model, assembled for a batch of nodes by one product.

A node is one value of the hyperparameters, and gives the factors that multiply the design's columns
(see `ConditionalGaussian`). The module `levels` sorts the coefficients into levels and shared ones.

Let r be the data minus their prior mean, so that r = W u + noise, for coefficients u that are
standard normal or flat. Let Σ be the noise's diagonal covariance. The equations are the
cross-products [W r]' Σ⁻¹ [W r], plus the prior's precision on the diagonal. Each coefficient has a
*slot* among their rows and columns, and so has r. For J = 3 levels, each with k = 2 coefficients a
and b, and q = 2 shared coefficients s:

    slot      0  1  2  3  4  5    6  7    8
              a₀ a₁ a₂ b₀ b₁ b₂   s₀ s₁   r
    0  a₀     w
    1  a₁     .  w                                w   within    (k, k, J)
    2  a₂     .  .  w                             x   across    (k, J, q + 1)
    3  b₀     w  .  .  w                          c   corner    (q + 1, q + 1)
    4  b₁     .  w  .  .  w                       .   zero, as no row touches two levels
    5  b₂     .  .  w  .  .  w
    6  s₀     x  x  x  x  x  x    c
    7  s₁     x  x  x  x  x  x    c  c
    8  r      x  x  x  x  x  x    c  c    c

So a level's coefficient has the slot place × J + level, where its *place* is 0 for a and 1 for b.
Only the lower triangle is filled. Arrays have the nodes on a further, last axis.

A *class* is a set of rows that have the same weight, 1 / σ², at every node. So each entry is a sum
of products constant × factor × factor × weight. The constants take one pass over the rows, which
serves all the nodes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array, Indices, Mask
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian
from unbiased_loo._engines.gaussian.solvers.batched import diagonals
from unbiased_loo._engines.gaussian.solvers.columns import PartlyDense, orthogonalised, split_off
from unbiased_loo._engines.gaussian.solvers.levels import NO_LEVEL, Levels
from unbiased_loo._engines.gaussian.solvers.pairs import distinct_pairs

# Orthogonalising columns makes them dense. That is done to those with entries in more than this
# share of the rows, which lose little by it.
FILLED_SHARE = 0.2
# It is also done to flat columns, as collinear ones would make the equations singular. But this
# many would not fit in memory: they stay sparse, and must not be collinear.
MAX_FLAT = 500


class Assembled(NamedTuple):
    """The three parts of the equations, at a batch of nodes."""

    within: Array  # (k, k, J, nodes)
    across: Array  # (k, J, q + 1, nodes)
    corner: Array  # (q + 1, q + 1, nodes)


class NormalEquations:
    """All that the equations of different nodes have in common.

    ``data`` and ``model`` come from `columns.whitened`, and ``classes`` gives each row's class.

    Attributes
    ----------
    levels : Levels
        Of the coefficients as they are after orthogonalising, which can lower q.
    design : (rows, columns) csr_array
        The model's columns, and then the data. Those that add to the mean are negated and have
        the slot of r, so that they are subtracted from the data.
    quick_design : PartlyDense
        The same matrix, in the form that multiplies most quickly.
    data_slot : int
        The slot of r, which is Jk + q.
    slot, factor : (columns,) array of int
        Of each column.
    prior_precision : (Jk + q,) array
        Of the coefficient in each slot: 0 if it is flat, and otherwise 1.
    """

    def __init__(
        self, data: Array, model: ConditionalGaussian, levels: Levels, classes: Indices
    ) -> None:
        model, self.levels = _with_orthogonal_columns(model, levels)
        self.data_slot = self.levels.n_blocked + self.levels.n_shared
        slot_of_coefficient = _slots(self.levels)

        adds_to_mean = model.coefficient == MEAN
        signed = model.design @ sparse.diags_array(np.where(adds_to_mean, -1.0, 1.0))
        self.design = sparse.csr_array(sparse.hstack([signed, sparse.csr_array(data[:, None])]))
        self.quick_design = PartlyDense(self.design)
        self.factor = np.append(model.factor, 0)
        self.slot = np.full(len(self.factor), self.data_slot)
        columns_of_w = np.flatnonzero(~adds_to_mean)
        self.slot[columns_of_w] = slot_of_coefficient[model.coefficient[columns_of_w]]

        self.prior_precision = np.ones(self.data_slot)
        self.prior_precision[slot_of_coefficient[model.flat]] = 0
        self._cross_products = _CrossProducts(self, classes)

    @property
    def has_coefficient(self) -> Mask:
        """Which of the design's columns belong to W, and not to r."""
        return self.slot != self.data_slot

    def assemble(self, factors: Array, weights: Array) -> Assembled:
        """The equations, for factors of shape (factors, nodes) and weights of (classes, nodes)."""
        parts = self._cross_products.at(factors, weights)
        levels = self.levels
        in_levels, shared = np.split(self.prior_precision, [levels.n_blocked])
        diagonals(parts.within)[:] += in_levels.reshape(levels.block_size, levels.n_levels, 1)
        diagonals(parts.corner)[:-1] += shared[:, None]
        return parts


def _with_orthogonal_columns(
    model: ConditionalGaussian, levels: Levels
) -> tuple[ConditionalGaussian, Levels]:
    """The same prior for y, with the constant shared columns replaced by orthogonal ones."""
    n_rows, n_columns = model.design.shape
    entries = np.bincount(model.design.indices, minlength=n_columns)
    filled = model.coefficient[entries > FILLED_SHARE * n_rows]
    may_be_dense = np.isin(np.arange(len(model.flat)), filled)
    if model.flat.sum() < MAX_FLAT:
        may_be_dense |= model.flat
    chosen = may_be_dense & model.constant & (levels.of_coefficient == NO_LEVEL)

    columns, rest = split_off(model, chosen)
    columns, flat = orthogonalised(columns, model.flat[chosen])
    added = len(flat)
    new_model = replace(
        rest,
        design=sparse.hstack([rest.design, sparse.csr_array(columns)], format="csr"),
        coefficient=np.append(rest.coefficient, len(rest.flat) + np.arange(added)),
        factor=np.append(rest.factor, np.zeros(added, int)),
        flat=np.append(rest.flat, flat),
    )
    of_coefficient = np.append(levels.of_coefficient[~chosen], np.full(added, NO_LEVEL))
    return new_model, levels._replace(of_coefficient=of_coefficient)


def _slots(levels: Levels) -> Indices:
    """Each coefficient's slot."""
    level = levels.of_coefficient
    by_level = np.argsort(level, kind="stable")
    sorted_level = level[by_level]
    start_of_level = np.searchsorted(sorted_level, sorted_level)

    place = np.empty(len(level), int)  # how many earlier coefficients have the same level, or none
    place[by_level] = np.arange(len(level)) - start_of_level
    return np.where(level == NO_LEVEL, levels.n_blocked + place, place * levels.n_levels + level)


class _CrossProducts:
    """[W r]' Σ⁻¹ [W r], as a constant sparse matrix times a vector of multipliers.

    A multiplier is a distinct product factor × factor × weight. The matrix has a column for each,
    and a row for each entry of `within`, `across` and `corner`, flattened and in that order.
    """

    def __init__(self, equations: NormalEquations, classes: Indices) -> None:
        self._levels = equations.levels
        products = _column_products(equations.design, classes)
        in_triangle = equations.slot[products.left] >= equations.slot[products.right]
        left = products.left[in_triangle]
        right = products.right[in_triangle]

        # The order of two factors does not matter.
        lower, higher = np.sort([equations.factor[left], equations.factor[right]], axis=0)
        factor_pairs = distinct_pairs(lower, higher)
        multipliers = distinct_pairs(products.row_class[in_triangle], factor_pairs.number)
        self._class = multipliers.first
        self._first_factor = factor_pairs.first[multipliers.second]
        self._second_factor = factor_pairs.second[multipliers.second]

        self._border = self._levels.n_shared + 1  # the shared coefficients, and r
        self._across_start = self._levels.block_size * self._levels.n_blocked
        self._corner_start = self._across_start + self._levels.n_blocked * self._border
        positions = self._positions(equations.slot[left], equations.slot[right])
        self._constants = sparse.csc_array(
            (products.value[in_triangle], (positions, multipliers.number)),
            shape=(self._corner_start + self._border**2, len(self._class)),
        )

    def _positions(self, row: Indices, column: Indices) -> Indices:
        """Where the entries at these slots lie in the flattened parts.

        Their indices are as follows, where a shared slot is counted from Jk:

            within[the row's place, the column's place, their level]
            across[the column's place, its level, the row]
            corner[the row, the column]
        """
        blocked = self._levels.n_blocked
        row_place = row // max(self._levels.n_levels, 1)  # with no levels, it goes unused
        # As a level's slot is place × J + level, it already runs over two axes of each part.
        within = row_place * blocked + column
        across = self._across_start + column * self._border + (row - blocked)
        corner = self._corner_start + (row - blocked) * self._border + (column - blocked)
        return np.select([row < blocked, column < blocked], [within, across], default=corner)

    def at(self, factors: Array, weights: Array) -> Assembled:
        """The cross-products at a batch of nodes."""
        multipliers = factors[self._first_factor] * factors[self._second_factor]
        multipliers *= weights[self._class]
        entries = self._constants @ multipliers
        within, across, corner = np.split(entries, [self._across_start, self._corner_start])

        k = self._levels.block_size
        n_levels = self._levels.n_levels
        nodes = factors.shape[1]
        return Assembled(
            within=within.reshape(k, k, n_levels, nodes),
            across=across.reshape(k, n_levels, self._border, nodes),
            corner=corner.reshape(self._border, self._border, nodes),
        )


class _ColumnProducts(NamedTuple):
    """The inner products of two columns over the rows of one class, wherever they are not zero."""

    value: Array
    left: Indices
    right: Indices
    row_class: Indices


def _column_products(design: sparse.csr_array, classes: Indices) -> _ColumnProducts:
    # Give each class its own copy of the columns, and one sparse product serves all the classes.
    class_of_entry = np.repeat(classes, np.diff(design.indptr))
    copies = distinct_pairs(class_of_entry, design.indices)
    apart = sparse.csr_array(
        (design.data, copies.number, design.indptr), shape=(design.shape[0], len(copies.first))
    )
    products = (apart.T @ apart).tocoo()
    return _ColumnProducts(
        value=products.data,
        left=copies.second[products.row],
        right=copies.second[products.col],
        row_class=copies.first[products.row],
    )
