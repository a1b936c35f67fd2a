"""Orthonormal bases of column spaces, and small tools for working with them."""

import numpy as np

from unbiased_loo._core.arrays import EPS, Array, Indices

# Above this leverage h, subtracting it from 1 would lose two digits, so 1 - h is found otherwise.
HIGH_LEVERAGE = 0.99

# Roundings add up like a random walk, to EPS √entries. This many times that is safely above them.
ROUNDING_MARGIN = 10

BLOCK_CELLS = 2**15  # of a block of rows, which stays in the cache together with its temporaries
MIN_BLOCK_ASPECT = 20  # rows for each column of a block, so that joining the blocks costs little


def rounding(matrix: Array) -> float:
    """The relative error to allow in a QR decomposition of the matrix."""
    return ROUNDING_MARGIN * EPS * float(np.sqrt(matrix.size))


def row_dots(a: Array, b: Array) -> Array:
    """Inner products along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def beside(*blocks: Array) -> Array:
    """The columns side by side, without a copy where one block has them all."""
    filled = [block for block in blocks if block.shape[1]]
    if len(filled) == 1:
        return filled[0]
    return np.hstack(blocks)


def largest(x: Array) -> Array:
    """The largest magnitude along the last axis, which is kept with a length of 1."""
    return np.abs(x).max(axis=-1, keepdims=True)


def equilibrate(columns: Array) -> Array:
    """Scale each column to a largest magnitude of 1, so that its unit cannot decide a rank."""
    sizes = np.maximum(columns.max(axis=0), -columns.min(axis=0))
    return columns / np.where(sizes > 0, sizes, 1.0)


def thin_qr(matrix: Array) -> tuple[Array, Array]:
    """The reduced QR decomposition.

    A tall matrix goes by blocks of rows that fit the cache. Each block is Q_i R_i, and the R_i,
    stacked, are decomposed once more:

        [Q₁ R₁]   [Q₁   ] [R₁]   [Q₁ U₁]
        [Q₂ R₂] = [   Q₂] [R₂] = [Q₂ U₂] R
    """
    rows, width = matrix.shape
    block_rows = max(BLOCK_CELLS // max(width, 1), MIN_BLOCK_ASPECT * width)
    count = rows // block_rows
    if count < 2:
        return np.linalg.qr(matrix)

    basis = np.empty((rows, width))
    basis_blocks = np.array_split(basis, count)  # views, through which the basis is filled
    triangles = np.empty((count, width, width))
    for i, block in enumerate(np.array_split(matrix, count)):
        basis_blocks[i][:], triangles[i] = np.linalg.qr(block)

    rotations, triangle = np.linalg.qr(triangles.reshape(count * width, width))
    for block, rotation in zip(basis_blocks, np.split(rotations, count), strict=True):
        block[:] = block @ rotation
    return basis, triangle


def span(columns: Array) -> tuple[Array, float]:
    """An orthonormal basis of the columns, as (rows, rank), and their condition number in it."""
    if not columns.any():
        return columns[:, :0], 1.0
    basis, triangle = thin_qr(columns)
    rotation, singular_values, _ = np.linalg.svd(triangle, full_matrices=False)
    kept = singular_values > rounding(columns) * singular_values[0]
    condition = singular_values[0] / singular_values[kept][-1]
    return basis @ rotation[:, kept], float(condition)


def residual_columns(left: Array, right: Array, chosen: Indices) -> Array:
    """The chosen columns of ``I - left @ right.T``, without forming the others."""
    columns = left @ -right[chosen].T
    columns[chosen, np.arange(len(chosen))] += 1
    return columns
