"""Prepare a design's columns once, for the solvers that form products of them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian
from unbiased_loo._core.subspace import equilibrate, rounding, span, thin_qr


def whitened(y: Array, model: ConditionalGaussian) -> tuple[Array, ConditionalGaussian]:
    """y minus its constant mean, and the sparse model, both divided by the noise's pattern."""
    design = sparse.csr_array(sparse.diags_array(1 / model.sigma) @ sparse.csr_array(model.design))
    ones = np.ones(len(y))
    return (y - model.mean) / model.sigma, replace(model, mean=0 * ones, design=design, sigma=ones)


def pattern_of(model: ConditionalGaussian) -> Any:
    """Where each coefficient reaches each row, in CSC."""
    magnitudes = replace(model, design=abs(sparse.csr_array(model.design)))
    return sparse.csc_array(magnitudes.loadings(np.ones(model.factor.max(initial=0) + 1)))


def orthogonal(columns: Array, flat: np.ndarray) -> tuple[Array, np.ndarray]:
    """Nearly orthogonal columns that give y the same prior, and which of them are flat.

    Cross-products square the condition number, but scaling alone does a Cholesky factor no harm.
    """
    basis, _ = span(equilibrate(columns[:, flat]))
    proper = columns[:, ~flat]
    if proper.size:
        sizes = np.abs(proper).max(axis=0)
        for _ in range(2):  # flat coefficients take up whatever lies in their span
            proper = proper - basis @ (basis.T @ proper)
        # W = Q R and R' = Q₂ R₂ give W W' = (Q R₂')(Q R₂')'. Pivoting leaves R₂ nearly diagonal.
        outer, triangle = thin_qr(proper)
        inner, triangle, order = linalg.qr(triangle, mode="economic", pivoting=True)
        triangle[np.abs(triangle) < rounding(outer) * sizes[order]] = 0
        proper = outer @ (inner @ np.linalg.qr(triangle.T, mode="r").T)
    width = basis.shape[1]
    return np.hstack([basis, proper]), np.arange(width + proper.shape[1]) < width


def without(model: ConditionalGaussian, chosen: np.ndarray) -> tuple[Array, ConditionalGaussian]:
    """The columns of these constant coefficients, and the sparse model that is left."""
    taken = np.isin(model.coefficient, np.flatnonzero(chosen))
    columns = model.design[:, taken].toarray()[:, np.argsort(model.coefficient[taken])]
    number = np.append(np.cumsum(~chosen) - 1, MEAN)
    return columns, replace(
        model,
        design=model.design[:, ~taken],
        coefficient=number[model.coefficient[~taken]],
        factor=model.factor[~taken],
        flat=model.flat[~chosen],
    )


def distinct_rows(design: Any, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row of each kind, and each row's kind. Rows are compared by a 64-bit hash."""
    keys = np.random.default_rng(0).integers(2**64, size=design.shape[1] + 1, dtype=np.uint64) | 1
    mixed = design.data.view(np.uint64) * keys[design.indices]
    mixed = (mixed ^ (mixed >> np.uint64(32))) * keys[-1]
    mixed = (mixed ^ (mixed >> np.uint64(29))) * keys[design.indices]
    totals = np.append(np.uint64(0), np.cumsum(mixed))[design.indptr]
    hashes = np.diff(totals) + classes.astype(np.uint64) * keys[-1]
    return np.unique(hashes, return_index=True, return_inverse=True)[1:]


class Multiplier:
    """A sparse matrix whose well-filled columns are kept dense, for BLAS."""

    def __init__(self, matrix: Any) -> None:
        filled = 4 * np.bincount(matrix.indices, minlength=matrix.shape[1]) > matrix.shape[0]
        self.filled = np.flatnonzero(filled) if filled.sum() > 3 else np.empty(0, int)
        self.dense, self.sparse = matrix[:, self.filled].toarray(), matrix.copy()
        self.sparse.data[np.isin(matrix.indices, self.filled)] = 0
        self.sparse.eliminate_zeros()

    def __matmul__(self, x: Array) -> Array:
        flat = x.reshape(len(x), -1)
        if not len(self.filled):
            result = self.sparse @ flat
        else:
            result = self.dense @ flat[self.filled]
            if self.sparse.nnz:
                result += self.sparse @ flat
        return result.reshape(len(result), *x.shape[1:])
