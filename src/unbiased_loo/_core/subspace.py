"""Orthonormal bases of column spaces, and entries of their projections."""

import numpy as np

from unbiased_loo._core.arrays import EPS, Array

HIGH_LEVERAGE = 0.99  # above it, 1 - h is found without subtracting


def rounding(matrix: Array) -> float:
    """The relative error to allow in a QR factorisation of the matrix."""
    return 10 * EPS * float(np.sqrt(matrix.size))


def row_dots(a: Array, b: Array) -> Array:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def beside(*blocks: Array) -> Array:
    """The columns side by side, without a copy where one block has them all."""
    filled = [block for block in blocks if block.shape[1]]
    return filled[0] if len(filled) == 1 else np.hstack(blocks)


def largest(x: Array) -> Array:
    """The largest magnitude along the last axis, which is kept."""
    return np.abs(x).max(axis=-1, keepdims=True)


def equilibrate(columns: Array) -> Array:
    """Scale each column to a largest entry of 1, so that its unit cannot decide a rank."""
    sizes = np.maximum(columns.max(axis=0), -columns.min(axis=0))
    return columns / np.where(sizes > 0, sizes, 1.0)


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """The reduced QR decomposition. A tall matrix goes by blocks of rows that fit the cache."""
    n, k = matrix.shape
    count = n // max(2**15 // max(k, 1), 20 * k)
    if count < 2:
        return np.linalg.qr(matrix)
    basis, triangles = np.empty((n, k)), np.empty((count, k, k))
    blocks = np.array_split(basis, count)
    for i, rows in enumerate(np.array_split(matrix, count)):
        blocks[i][:], triangles[i] = np.linalg.qr(rows)
    rotations, triangle = np.linalg.qr(triangles.reshape(count * k, k))
    for block, rotation in zip(blocks, np.split(rotations, count), strict=True):
        block[:] = block @ rotation
    return basis, triangle


def span(columns: Array) -> tuple[Array, float]:
    """An orthonormal basis of the columns, and their condition number within it."""
    if not columns.any():
        return columns[:, :0], 1.0
    basis, triangle = thin_qr(columns)
    rotation, values, _ = np.linalg.svd(triangle, full_matrices=False)
    kept = values > rounding(columns) * values[0]
    return basis @ rotation[:, kept], float(values[0] / values[kept][-1])


def residual_columns(left: Array, right: Array, rows: np.ndarray) -> Array:
    """The chosen columns of ``I - left @ right.T``."""
    columns = left @ -right[rows].T
    columns[rows, np.arange(len(rows))] += 1
    return columns


def power_sum_costs(n: int, k: int) -> tuple[float, float]:
    """Rough operation counts of `power_sums`, by column pairs and by blocks of rows."""
    return n * (k * (k + 1) / 2) ** 2, float(n) ** 2 * (k + 50)


def power_sums(basis: Array) -> tuple[Array, float]:
    """The column sums of H_ij³ and the total of H_ij⁴, for H = basis @ basis.T."""
    by_pairs, by_blocks = power_sum_costs(*basis.shape)
    return _by_pairs(basis) if by_pairs <= by_blocks else _by_blocks(basis)


def _blocks(n: int, width: int) -> list[slice]:
    rows = max(256 if width < n else 64, 2**15 // max(width, 1))
    return [slice(start, start + rows) for start in range(0, n, rows)]


def _by_pairs(basis: Array) -> tuple[Array, float]:
    # H_ij² = Σ weight · P_i · P_j, where P_i holds the products of the pairs in row i of the basis.
    first, second = np.triu_indices(basis.shape[1])
    weight = np.where(first == second, 1.0, 2.0)

    def pairs(rows: slice) -> Array:
        columns = np.ascontiguousarray(basis[rows].T)
        products = columns[first]
        products *= columns[second]
        return products

    blocks = _blocks(len(basis), len(first))
    third = np.zeros((len(first), basis.shape[1]))
    fourth = np.zeros((len(first), len(first)))
    for rows in blocks:
        block = pairs(rows)
        third += block @ basis[rows]
        fourth += block @ block.T
    third *= weight[:, None]
    cubes = np.concatenate([row_dots(pairs(rows).T @ third, basis[rows]) for rows in blocks])
    return cubes, float(weight @ fourth**2 @ weight)


def _by_blocks(basis: Array) -> tuple[Array, float]:
    cubes, fourths = np.empty(len(basis)), 0.0
    for rows in _blocks(len(basis), len(basis)):
        block = basis[rows] @ basis.T
        squares = block * block
        cubes[rows] = row_dots(squares, block)
        fourths += float(np.vdot(squares, squares))
    return cubes, fourths
