"""Which rows each fold takes from each level. The rows that the two share are a *part*.

Here fold a empties level 0, and takes one of the two rows of level 1::

    row     0 1 2 3 4
    level   0 0 1 1 -
    fold    a a a b b
    part    0 0 1 2 -
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.local_effects import NO_LEVEL, LocalEffects


@dataclass(frozen=True, kw_only=True)
class Parts:
    """The parts, and the sums that the quadrature takes over them, as sparse matrices of ones.

    A part is *open* unless it leaves its level with just a normalised prior, whose integral is 1.

    Attributes
    ----------
    fold, level : (parts,) array of int
    share : (parts,) array
        The share of its level's rows that each part holds.
    open : (open parts,) array of int
        Their numbers.
    rows_of_level : (levels, rows) matrix
    rows_of_fold : (folds, rows) matrix
    loose_rows_of_fold : (folds, rows) matrix
        The same for only the rows that are in no level.
    levels_of_fold : (folds, levels) matrix
    rows_of_open : (open parts, rows) matrix
    open_of_fold : (folds, open parts) matrix
    """

    fold: Indices
    level: Indices
    share: Array
    open: Indices
    rows_of_level: sparse.csr_array
    rows_of_fold: sparse.csr_array
    loose_rows_of_fold: sparse.csr_array
    levels_of_fold: sparse.csr_array
    rows_of_open: sparse.csr_array
    open_of_fold: sparse.csr_array

    @classmethod
    def of(cls, effects: LocalEffects, fold_of_row: Indices) -> "Parts":
        """The parts that these folds cut the effects' levels into."""
        rows = len(fold_of_row)
        folds = int(fold_of_row.max()) + 1
        levels = effects.levels
        in_level = np.flatnonzero(effects.level_of_row != NO_LEVEL)
        loose = np.flatnonzero(effects.level_of_row == NO_LEVEL)
        level_of_row = effects.level_of_row[in_level]

        keys = fold_of_row[in_level].astype(int) * levels + level_of_row
        keys, part_of_row, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        fold, level = np.divmod(keys, levels)
        share = sizes / np.bincount(level_of_row)[level]
        is_open = (share < 1) | ~effects.normalised[level]
        open_parts = np.flatnonzero(is_open)

        return cls(
            fold=fold,
            level=level,
            share=share,
            open=open_parts,
            rows_of_level=_ones(level_of_row, in_level, (levels, rows)),
            rows_of_fold=_ones(fold_of_row, np.arange(rows), (folds, rows)),
            loose_rows_of_fold=_ones(fold_of_row[loose], loose, (folds, rows)),
            levels_of_fold=_ones(fold, level, (folds, levels)),
            rows_of_open=_ones(part_of_row, in_level, (len(keys), rows))[open_parts],
            open_of_fold=_ones(fold, np.arange(len(keys)), (folds, len(keys)))[:, open_parts],
        )

    @cached_property
    def level_of_open(self) -> Indices:
        """The level of each open part."""
        return self.level[self.open]

    @property
    def folds(self) -> int:
        """The number of folds."""
        return self.rows_of_fold.shape[0]

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.rows_of_fold.shape[1]


def _ones(rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
