"""Sums of the third and fourth powers of a projection's entries, without forming it.

The projection is H = U U', for an orthonormal basis U with n rows and k columns. One way makes a
few rows of H at a time, in O(n²k). The other takes O(nk⁴), and so suits tall designs. It uses

    H_ij² = Σ_{a ≤ b} w_ab P_i,ab P_j,ab,      P_i,ab = U_ia U_ib,

where w_ab is 1 if a = b, and otherwise 2.
"""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.limits import work_by_pairs, work_by_rows
from unbiased_loo._core.subspace import BLOCK_CELLS, row_dots

# With fewer rows in a block, BLAS runs well below its full speed. Rows of H are long, so they get
# a lower minimum to save memory.
MIN_ROWS_OF_PAIRS = 256
MIN_ROWS_OF_PROJECTION = 64


class PowerSums(NamedTuple):
    """Sums of powers of the entries of a symmetric matrix H."""

    cubes: Array  # Σ_i H_ij³, for each j
    fourths: float  # Σ_ij H_ij⁴


def power_sums(basis: Array) -> PowerSums:
    """The sums for H = basis @ basis.T, by the cheaper way."""
    if work_by_pairs(*basis.shape) <= work_by_rows(*basis.shape):
        return _by_pairs(basis)
    return _by_rows(basis)


def _by_pairs(basis: Array) -> PowerSums:
    n, rank = basis.shape
    first, second = np.triu_indices(rank)
    weights = np.where(first == second, 1.0, 2.0)
    blocks = _blocks(n, len(weights), MIN_ROWS_OF_PAIRS)

    def pair_products(rows: slice) -> Array:
        """P' for these rows, of shape (pairs, rows)."""
        columns = np.ascontiguousarray(basis[rows].T)
        products = columns[first]
        products *= columns[second]
        return products

    third_moments = np.zeros((len(weights), rank))  # P'U
    fourth_moments = np.zeros((len(weights), len(weights)))  # P'P
    for rows in blocks:
        products = pair_products(rows)
        third_moments += products @ basis[rows]
        fourth_moments += products @ products.T

    weighted = weights[:, None] * third_moments
    cubes = [row_dots(pair_products(rows).T @ weighted, basis[rows]) for rows in blocks]
    fourths = weights @ fourth_moments**2 @ weights
    return PowerSums(cubes=np.concatenate(cubes), fourths=float(fourths))


def _by_rows(basis: Array) -> PowerSums:
    n = len(basis)
    cubes = np.empty(n)
    fourths = 0.0
    for rows in _blocks(n, n, MIN_ROWS_OF_PROJECTION):
        entries = basis[rows] @ basis.T
        squares = entries * entries
        cubes[rows] = row_dots(squares, entries)
        fourths += float(np.vdot(squares, squares))
    return PowerSums(cubes=cubes, fourths=fourths)


def _blocks(rows: int, width: int, min_rows: int) -> list[slice]:
    step = max(min_rows, BLOCK_CELLS // max(width, 1))
    return [slice(start, start + step) for start in range(0, rows, step)]
