"""Linear algebra on many matrices at once.

The matrix's own axes come first, and the batch's axes last: a stack has shape (rows, columns, ...).
So ``stack[i, j]`` is one entry of every matrix, and is contiguous. For small matrices, a Python
loop over the entries with NumPy across the batch is far quicker than a call of LAPACK for each.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.solvers.protocol import CANCELLED

# Where each way is the quicker. To measure these again, time both ways on stacks of some thousand
# matrices. They change only the speed.
MAX_SIZE_BY_ENTRIES = 12  # above it, LAPACK's own arithmetic outweighs the cost of calling it
STEPS_PER_LAPACK_CALL = 3  # the loop's time is size³ steps, and LAPACK's is this many per matrix
MAX_CELLS_BY_EINSUM = 16  # of a product; above it, copying the stacks for BLAS pays


class Cholesky(NamedTuple):
    """A = L L', for a stack of matrices. A matrix that is singular to rounding gives NaN.

    The methods take a stack of vectors, of shape (size, ...).
    """

    inverse: Array  # L⁻¹, of shape (size, size, ...)
    log_determinant: Array  # of A

    def whiten(self, x: Array) -> Array:
        """L⁻¹ x."""
        return np.einsum("ab...,b...->a...", self.inverse, x)

    def solve(self, x: Array) -> Array:
        """A⁻¹ x."""
        return np.einsum("ab...,a...->b...", self.inverse, self.whiten(x))

    def quadratic(self, x: Array) -> Array:
        """x' A⁻¹ x."""
        white = self.whiten(x)
        return np.einsum("a...,a...->...", white, white)


def cholesky(matrices: Array, scale: Array | float | None = None) -> Cholesky:
    """Factor a stack of symmetric matrices, reading only their lower triangles.

    If the matrices are differences, ``scale`` is their diagonal before the subtraction. A pivot
    that is tiny beside it is mere rounding.
    """
    size = len(matrices)
    count = math.prod(matrices.shape[2:])
    is_small = size <= MAX_SIZE_BY_ENTRIES and size**3 < STEPS_PER_LAPACK_CALL * count
    if is_small or size == 0:  # LAPACK refuses an empty matrix.
        inverse = _inverse_root_by_entries(matrices)
    else:
        inverse = _inverse_root_by_lapack(matrices)

    if scale is None:
        scale = diagonals(matrices)
    pivots = diagonals(inverse) ** -2.0
    is_singular = ~(pivots > CANCELLED * scale).all(axis=0)
    if is_singular.any():
        inverse[:, :, is_singular] = np.nan
        pivots[:, is_singular] = np.nan
    return Cholesky(inverse=inverse, log_determinant=np.log(pivots).sum(axis=0))


def _inverse_root_by_entries(matrices: Array) -> Array:
    """The textbook recurrences for L and L⁻¹, a row at a time."""
    root: dict[tuple[int, int], Array] = {}  # the entries of L below its diagonal
    inverse = np.zeros(matrices.shape)

    def remainder(i: int, j: int) -> Array:
        """A_ij - Σ L_ik L_jk over k < j, which is L_ij L_jj."""
        entry = matrices[i, j]
        for k in range(j):
            entry = entry - root[i, k] * root[j, k]
        return entry

    for i in range(len(matrices)):
        for j in range(i):
            root[i, j] = remainder(i, j) * inverse[j, j]
        inverse[i, i] = 1 / np.sqrt(remainder(i, i))
        for j in range(i):
            inverse[i, j] = -inverse[i, i] * sum(root[i, k] * inverse[k, j] for k in range(j, i))
    return inverse


def _inverse_root_by_lapack(matrices: Array) -> Array:
    stack = np.array(np.moveaxis(matrices, (0, 1), (-2, -1)), order="C")
    for matrix in stack.reshape(-1, *stack.shape[-2:]):
        # The transpose is in Fortran's order, so LAPACK works in place.
        _, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
        if failed:
            matrix[:] = np.nan
        else:
            lapack.dtrtri(matrix.T, overwrite_c=True)
    return _matrices_first(stack)


def product(a: Array, b: Array) -> Array:
    """a @ b, for each matrix of the stacks."""
    if _suits_einsum(a, cells=a.shape[0] * b.shape[1]):
        return np.einsum("ab...,bc...->ac...", a, b)
    return _matrices_first(_matrices_last(a) @ _matrices_last(b))


def gram(a: Array) -> Array:
    """a' a, for each matrix of the stack."""
    if _suits_einsum(a, cells=a.shape[1] ** 2):
        return np.einsum("ab...,ac...->bc...", a, a)
    stack = _matrices_last(a)
    return _matrices_first(stack.swapaxes(-1, -2) @ stack)


def transposed(matrices: Array) -> Array:
    """A view of each matrix's transpose."""
    return matrices.swapaxes(0, 1)


def diagonals(matrices: Array) -> Array:
    """A view of the diagonals, of shape (size, ...), through which they can be changed."""
    return np.einsum("aa...->a...", matrices)


def _suits_einsum(stack: Array, cells: int) -> bool:
    """Whether the product is small, and einsum's inner loop, the last axis, is not trivial."""
    return cells <= MAX_CELLS_BY_EINSUM and stack.shape[-1] > 1


def _matrices_last(stack: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(stack, (0, 1), (-2, -1)))


def _matrices_first(stack: Array) -> Array:
    return np.moveaxis(stack, (-2, -1), (0, 1))
