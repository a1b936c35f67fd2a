"""Linear algebra on many matrices at once. The matrix's own axes come first.

For small matrices, a loop over the entries with NumPy across the batch is far quicker than a
call of LAPACK for each.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.solvers.protocol import CANCELLED


class Cholesky(NamedTuple):
    """A = L L'. Both fields are NaN for a matrix that is singular, to rounding."""

    inverse: Array  # of L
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
    """Factor by the lower triangles. ``scale`` is the diagonal before anything was subtracted."""
    size, batch = len(matrices), matrices.shape[2:]
    small = size <= 12 and size**3 < 3 * np.prod(batch)
    inverse = _by_entries(matrices) if small or not size else _by_lapack(matrices)
    scale = np.einsum("aa...->a...", matrices) if scale is None else scale
    pivots = np.einsum("aa...->a...", inverse) ** -2.0
    sound = (pivots > CANCELLED * scale).all(axis=0)
    if not sound.all():
        inverse[:, :, ~sound], pivots[:, ~sound] = np.nan, np.nan
    return Cholesky(inverse, np.log(pivots).sum(axis=0))


def _by_entries(matrices: Array) -> Array:
    size = len(matrices)
    root: dict[tuple[int, int], Array] = {}
    inverse = np.zeros(matrices.shape)
    for i in range(size):
        for j in range(i + 1):
            rest = matrices[i, j]
            for k in range(j):
                rest = rest - root[i, k] * root[j, k]
            if j < i:
                root[i, j] = rest * inverse[j, j]
        inverse[i, i] = 1 / np.sqrt(rest)
        for j in range(i):
            inverse[i, j] = -inverse[i, i] * sum(root[i, k] * inverse[k, j] for k in range(j, i))
    return inverse


def _by_lapack(matrices: Array) -> Array:
    stack = np.array(np.moveaxis(matrices, (0, 1), (-2, -1)), order="C")
    for matrix in stack.reshape(-1, *stack.shape[-2:]):
        # The transpose is in Fortran's order, so LAPACK works in place.
        if lapack.dpotrf(matrix.T, overwrite_a=True)[1]:
            matrix[:] = np.nan
        else:
            lapack.dtrtri(matrix.T, overwrite_c=True)
    return np.moveaxis(stack, (-2, -1), (0, 1))


def product(a: Array, b: Array) -> Array:
    """a @ b."""
    if a.shape[0] * b.shape[1] <= 16 and a.shape[-1] > 1:
        return np.einsum("ab...,bc...->ac...", a, b)
    return np.moveaxis(_matrices_last(a) @ _matrices_last(b), (-2, -1), (0, 1))


def gram(a: Array) -> Array:
    """a' a."""
    if a.shape[1] <= 4 and a.shape[-1] > 1:
        return np.einsum("ab...,ac...->bc...", a, a)
    stack = _matrices_last(a)
    return np.moveaxis(stack.swapaxes(-1, -2) @ stack, (-2, -1), (0, 1))


def _matrices_last(a: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(a, (0, 1), (-2, -1)))
