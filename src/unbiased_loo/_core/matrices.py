"""Matrices that may be dense or sparse."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array, Indices

# A NumPy array or a csr_array. A union would not help: mypy cannot see what issparse has shown.
Matrix: TypeAlias = Any

# With more than this share of its entries non-zero, BLAS multiplies a matrix more quickly than
# SciPy's sparse product does.
DENSE_SHARE = 0.25


def as_dense(matrix: Matrix) -> Array:
    """The matrix as a NumPy array. One that is dense already is not copied."""
    if sparse.issparse(matrix):
        return matrix.toarray()
    return matrix


def indicators(labels: Indices, count: int) -> sparse.csr_array:
    """The (len(labels), count) matrix whose row i has a 1 in column labels[i]."""
    rows = np.arange(len(labels))
    return sparse.csr_array((np.ones(len(labels)), (rows, labels)), shape=(len(labels), count))


def distinct_rows(matrix: sparse.csr_array, classes: Indices) -> tuple[Indices, Indices]:
    """One row of each kind, and each row's kind.

    Two rows are of one kind if they have the same entries and the same class. They are compared
    by a 64-bit hash, so among a million kinds the chance that any two are confused is 3e-8.
    """
    rng = np.random.default_rng(0)
    odd_keys = rng.integers(2**64, size=matrix.shape[1] + 1, dtype=np.uint64) | 1
    column_keys = odd_keys[matrix.indices]
    common_key = odd_keys[-1]

    # A product modulo 2⁶⁴ only carries bits upward, so the high bits are folded down in between.
    entry_hashes = matrix.data.view(np.uint64) * column_keys
    entry_hashes = _fold_bits(entry_hashes) * common_key
    entry_hashes = _fold_bits(entry_hashes) * column_keys

    running_total = np.append(np.uint64(0), np.cumsum(entry_hashes))
    row_hashes = np.diff(running_total[matrix.indptr]) + classes.astype(np.uint64) * common_key
    _, examples, kinds = np.unique(row_hashes, return_index=True, return_inverse=True)
    return examples, kinds


def _fold_bits(hashes: Indices) -> Indices:
    """Mix the upper half of each hash into the lower."""
    return hashes ^ (hashes >> np.uint64(32))
