"""Prepare a design's columns once, for the solvers that form cross-products of them."""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from unbiased_loo._core.arrays import Array, Mask
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian
from unbiased_loo._core.matrices import DENSE_SHARE
from unbiased_loo._core.subspace import equilibrate, rounding, span, thin_qr

MIN_DENSE_COLUMNS = 4  # with fewer, a second product costs more than BLAS saves


def whitened(y: Array, model: ConditionalGaussian) -> tuple[Array, ConditionalGaussian]:
    """The data and the model, changed so that ``mean`` is 0, ``sigma`` 1 and the design sparse."""
    design = sparse.diags_array(1 / model.sigma) @ sparse.csr_array(model.design)
    white_model = replace(
        model, mean=np.zeros(len(y)), design=sparse.csr_array(design), sigma=np.ones(len(y))
    )
    return (y - model.mean) / model.sigma, white_model


def sparsity_pattern(model: ConditionalGaussian) -> sparse.csc_array:
    """A (rows, coefficients) matrix that is not zero wherever a coefficient reaches a row."""
    magnitudes = replace(model, design=abs(sparse.csr_array(model.design)))  # so nothing cancels
    return sparse.csc_array(magnitudes.loadings(np.ones(model.factor_count)))


def split_off(model: ConditionalGaussian, chosen: Mask) -> tuple[Array, ConditionalGaussian]:
    """The dense columns of the chosen constant coefficients, and the sparse model of the rest."""
    is_taken = np.isin(model.coefficient, np.flatnonzero(chosen))
    in_order = np.argsort(model.coefficient[is_taken])
    columns = model.design[:, is_taken].toarray()[:, in_order]

    new_number = np.cumsum(~chosen) - 1
    coefficient = model.coefficient[~is_taken]
    has_coefficient = coefficient != MEAN
    coefficient[has_coefficient] = new_number[coefficient[has_coefficient]]
    rest = replace(
        model,
        design=model.design[:, ~is_taken],
        coefficient=coefficient,
        factor=model.factor[~is_taken],
        flat=model.flat[~chosen],
    )
    return columns, rest


def orthogonalised(columns: Array, flat: Mask) -> tuple[Array, Mask]:
    """Nearly orthogonal columns that give y the same prior, and which of them are flat.

    Cross-products square the condition number. The new columns may still differ greatly in length,
    but that alone does a Cholesky factor no harm.
    """
    flat_basis, _ = span(equilibrate(columns[:, flat]))  # Of flat columns, only the span matters.
    proper = columns[:, ~flat]
    if proper.size:
        proper = _orthogonal_root(proper, flat_basis)
    is_flat = np.repeat([True, False], [flat_basis.shape[1], proper.shape[1]])
    return np.hstack([flat_basis, proper]), is_flat


def _orthogonal_root(columns: Array, flat_basis: Array) -> Array:
    """Nearly orthogonal columns with the same W W' as these, outside the span of the flat ones."""
    sizes = np.abs(columns).max(axis=0)

    # Flat coefficients take up whatever lies in their span. Projecting twice removes the rounding.
    for _ in range(2):
        columns = columns - flat_basis @ (flat_basis.T @ columns)

    # W = Q R and R' = Q₂ R₂ give W W' = (Q R₂')(Q R₂')'. Pivoting leaves R₂ nearly diagonal.
    basis, unpivoted = thin_qr(columns)
    rotation, triangle, order = linalg.qr(unpivoted, mode="economic", pivoting=True)
    triangle[np.abs(triangle) < rounding(basis) * sizes[order]] = 0  # collinear, to rounding
    second_triangle = np.linalg.qr(triangle.T, mode="r")
    return basis @ (rotation @ second_triangle.T)


class PartlyDense:
    """A sparse matrix whose well-filled columns are held dense, so that BLAS multiplies them."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        rows, columns = matrix.shape
        entries = np.bincount(matrix.indices, minlength=columns)
        self._filled = np.flatnonzero(entries > DENSE_SHARE * rows)
        if len(self._filled) < MIN_DENSE_COLUMNS:
            self._filled = np.empty(0, int)

        self._dense = matrix[:, self._filled].toarray()
        self._sparse = matrix.copy()
        self._sparse.data[np.isin(matrix.indices, self._filled)] = 0
        self._sparse.eliminate_zeros()

    def __matmul__(self, x: Array) -> Array:
        """From shape (columns, ...) to (rows, ...)."""
        vectors = x.reshape(len(x), -1)
        if not len(self._filled):
            result = self._sparse @ vectors
        else:
            result = self._dense @ vectors[self._filled]
            if self._sparse.nnz:
                result += self._sparse @ vectors
        return result.reshape(len(result), *x.shape[1:])
