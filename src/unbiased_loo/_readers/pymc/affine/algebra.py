"""Products and factorisations of forms. A product of coefficients makes the fewer of them fixed."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.affine.tape import NonlinearError, Tape, coefficient_free


def _weights_first(a: Form, b: Form) -> bool:
    """Whether ``a`` can be the side that has no coefficients."""
    own, other = a.coefficients, b.coefficients
    if len(own) and len(other):
        raise NonlinearError(min(other, own, key=len))
    return not len(own)


def _combine(tape: Tape, weights: Form, sources: np.ndarray, form: Form) -> Form:
    """Multiply each entry of the weights by the element of the form that is its source."""
    expanded = np.bincount(form.element, minlength=form.size)[sources].sum()
    if expanded > 4 * len(sources) + 10_000 and not weights.factor.any():
        matrix, coefficient, factor = form.matrix()
        left = sparse.csr_array(
            (weights.value, (weights.element, sources)), (weights.size, form.size)
        )
        found = (left @ matrix).sorted_indices().tocoo()
        row, column = found.row.astype(int), found.col
        return Form(weights.shape, row, coefficient[column], factor[column], found.data)
    i, j = form.entries_of(sources)
    factor, value = tape.products(weights.factor[i], form.factor[j]), weights.value[i]
    return Form(
        weights.shape, weights.element[i], form.coefficient[j], factor, value * form.value[j]
    ).collect()


def multiply(tape: Tape, left: Any, right: Any) -> Form:
    """The elementwise product."""
    a, b = Form.of(left), Form.of(right)
    a, b = (a, b) if _weights_first(a, b) else (b, a)
    if not (a.is_monomial or b.is_monomial or len(b.coefficients)):
        return tape.map(np.multiply, a, b)  # expanding sums would cost digits
    a = a.broadcast(np.broadcast_shapes(a.shape, b.shape))
    return _combine(tape, a, np.broadcast_to(b.positions, a.shape).ravel()[a.element], b)


def matmul(tape: Tape, left: Any, right: Any) -> Form:
    """The product of two stacks of matrices."""
    a, b = Form.of(left), Form.of(right)
    if not _weights_first(a, b):
        return matmul(tape, b.transpose(), a.transpose()).transpose()
    batch, (rows, inner), columns = (
        np.broadcast_shapes(a.shape[:-2], b.shape[:-2]),
        a.shape[-2:],
        b.shape[-1],
    )
    if inner != b.shape[-2]:
        raise ValueError(f"shapes {a.shape} and {b.shape} not aligned")
    shape = (*batch, rows, columns)
    if a.factor.any() and b.factor.any() and not len(b.coefficients):
        limits.limit_square(math.prod(shape))
        if not np.ptp(a.factor) and not np.ptp(b.factor):  # one length scale, or one sd
            left, right = (x._replace(factor=0 * x.factor).constant() for x in (a, b))
            product, factor = Form.of(left @ right), tape.products(a.factor[:1], b.factor[:1])
            return product._replace(factor=product.factor + factor)
        # A few products of entries are kept apart, so that equal ones can be added up.
        if not (a.is_monomial and b.is_monomial and len(a.element) <= 4 * a.size // inner):
            return matrixwise(tape, np.matmul, [a, b], shape)
    limits.limit_entries(len(a.element) * columns * math.prod(batch) // math.prod(a.shape[:-2]))
    a, b = a.broadcast((*batch, rows, inner)), b.broadcast((*batch, inner, columns))
    # An entry of a at (i, j) takes the element (j, k) of b to (i, k), for every k.
    a = a.where(np.repeat(np.arange(len(a.element)), columns)) if columns > 1 else a
    (i, j), k = np.divmod(a.element, inner), np.arange(len(a.element)) % columns
    weights = a._replace(shape=shape, element=i * columns + k)
    return _combine(tape, weights, (i // rows * inner + j) * columns + k, b)


def dot(tape: Tape, left: Any, right: Any, left_vector: bool, right_vector: bool) -> Form:
    """`matmul`, where either side may be a stack of vectors."""
    a, b = Form.of(left), Form.of(right)
    a = a.reshape(*a.shape[:-1], 1, a.shape[-1]) if left_vector else a
    product = matmul(tape, a, b.reshape(*b.shape, 1) if right_vector else b)
    *batch, rows, columns = product.shape
    return product.reshape(*batch, *[rows][left_vector:], *[columns][right_vector:])


def matvec(tape: Tape, matrices: Any, vectors: Any) -> Form:
    """The product of a stack of matrices and a stack of vectors."""
    return dot(tape, matrices, vectors, False, True)


def matrixwise(tape: Tape, function: Callable[..., Array], stacks: list[Any], shape: Any) -> Form:
    """A function of stacks of matrices, as NumPy's are. It is NaN at a node where that fails."""

    def batched(*values: Array) -> Array:
        try:
            first = [np.ascontiguousarray(np.moveaxis(x, -1, -3)) for x in values]
            return np.moveaxis(function(*first), -3, -1)
        except np.linalg.LinAlgError:
            if values[0].shape[-1] == 1:
                return np.full((*shape, 1), np.nan)
            halves = zip(*(np.array_split(x, 2, axis=-1) for x in values), strict=True)
            return np.concatenate([batched(*half) for half in halves], axis=-1)

    return tape.record(batched, stacks, shape)


def lower(matrices: Form) -> Form:
    """The lower triangles."""
    size = matrices.shape[-1]
    return matrices.where(matrices.element % size <= matrices.element // size % size)


def diagonal(matrices: Form) -> Form:
    """The diagonals."""
    return matrices.take(np.diagonal(matrices.positions, axis1=-2, axis2=-1))


def cholesky(tape: Tape, matrices: Any) -> Form:
    """The lower Cholesky factors."""
    cov = lower(coefficient_free(matrices))
    if len(diagonal(cov).element) == len(cov.element):
        roots = tape.map(np.sqrt, diagonal(cov))
        return roots.scatter(np.diagonal(cov.positions, axis1=-2, axis2=-1), cov.shape)
    if cov.factor.any() and not np.ptp(cov.factor) and cov.value[0] > 0:  # a variance × a pattern
        sd = tape.map(np.sqrt, Form.symbols((), factor=cov.factor[0]))
        return multiply(tape, sd, cholesky(tape, cov._replace(factor=0 * cov.factor)))
    return lower(matrixwise(tape, np.linalg.cholesky, [cov], cov.shape))


def total(form: Form, axes: tuple[int, ...] | None = None) -> Form:
    """The sum along these axes, or along all."""
    summed = range(len(form.shape)) if axes is None else axes
    kept = [1 if axis in summed else size for axis, size in enumerate(form.shape)]
    targets = np.broadcast_to(np.arange(math.prod(kept)).reshape(kept), form.shape)
    return form.scatter(
        targets, tuple(n for axis, n in enumerate(form.shape) if axis not in summed)
    )
