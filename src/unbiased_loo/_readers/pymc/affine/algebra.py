"""Products, choices and factorisations of forms.

A product is affine if only one side has coefficients. Then each entry of that side is multiplied
by each entry of the other, the *weights*. For τ (2 + σ u₀), with f₁ = τ and f₂ = σ::

    f₁ × (2 + f₂ u₀)  =  2 f₁ + f₃ u₀,    and the tape records f₃ = f₁ f₂.

If both sides have coefficients, `NonlinearError` names those of the side that has fewer, and they
become hyperparameters. As in NumPy, matrices are the last two axes, and other axes broadcast.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._readers.pymc.affine.forms import ONE, Form, Operand, Shape, add
from unbiased_loo._readers.pymc.affine.tape import NonlinearError, Tape, coefficient_free

# Multiplying out lists every product of two entries before it adds any up. SciPy's sparse product
# adds as it goes, which pays once there are this many products for each weight, ...
PRODUCTS_PER_WEIGHT = 4
# ... plus this many, for the cost of building its matrices.
PRODUCTS_FOR_SETUP = 10_000
# Two matrices that both depend on θ are multiplied out only if a row has at most this many entries,
# on average. The inputs of a kernel, each over its own length scale, are such a matrix.
FEW_ENTRIES_PER_ROW = 4


def multiply(tape: Tape, left: Operand, right: Operand) -> Form:
    """The elementwise product."""
    weights = Form.of(left)
    form = Form.of(right)
    _require_affine_product(weights, form)
    if weights.has_coefficients:
        return multiply(tape, form, weights)
    if not (form.has_coefficients or form.is_monomial or weights.is_monomial):
        # Multiplying out two sums, as in (a - b)(a - b), would lose digits to cancellation.
        return tape.map(np.multiply, weights, form)

    shape = np.broadcast_shapes(weights.shape, form.shape)
    weights = weights.broadcast(shape)
    sources = np.broadcast_to(form.positions, shape).flat[weights.element]
    return _weighted_sums(tape, weights, sources, form)


def divide(tape: Tape, numerator: Operand, denominator: Operand) -> Form:
    """The elementwise ratio."""
    if isinstance(denominator, Form):
        return multiply(tape, numerator, tape.map(np.reciprocal, denominator))
    return multiply(tape, numerator, 1 / denominator)


def _require_affine_product(left: Form, right: Form) -> None:
    if left.has_coefficients and right.has_coefficients:
        raise NonlinearError(min(right.coefficients, left.coefficients, key=len))


def _weighted_sums(tape: Tape, weights: Form, sources: Indices, form: Form) -> Form:
    """The weights, with each entry k multiplied by the form's element ``sources[k]``.

    Both elementwise and matrix products come down to this.
    """
    product_count = form.entry_counts[sources].sum()
    many_products = product_count > PRODUCTS_PER_WEIGHT * len(sources) + PRODUCTS_FOR_SETUP
    if many_products and not weights.has_factors:
        return _weighted_sums_by_scipy(weights, sources, form)

    in_weights, in_form = form.entries_of(sources)
    products = Form(
        shape=weights.shape,
        element=weights.element[in_weights],
        coefficient=form.coefficient[in_form],
        factor=tape.products(weights.factor[in_weights], form.factor[in_form]),
        value=weights.value[in_weights] * form.value[in_form],
    )
    return products.collect()


def _weighted_sums_by_scipy(weights: Form, sources: Indices, form: Form) -> Form:
    left = sparse.csr_array((weights.value, (weights.element, sources)), (weights.size, form.size))
    right = form.matrix()
    product = (left @ right.matrix).sorted_indices().tocoo()
    return Form(
        shape=weights.shape,
        element=product.row.astype(int),
        coefficient=right.coefficient[product.col],
        factor=right.factor[product.col],
        value=product.data,
    )


def choose(tape: Tape, condition: Operand, if_true: Operand, if_false: Operand) -> Form:
    """``np.where``. As there, a NaN in the branch that is not taken does no harm."""
    if_true = Form.of(if_true)
    if_false = Form.of(if_false)
    shape = np.broadcast_shapes(Form.of(condition).shape, if_true.shape, if_false.shape)

    if not isinstance(condition, Form):
        holds = np.broadcast_to(condition != 0, shape).ravel()
        if_true = if_true.broadcast(shape)
        if_false = if_false.broadcast(shape)
        return add(if_true.where(holds[if_true.element]), if_false.where(~holds[if_false.element]))

    if not (if_true.has_coefficients or if_false.has_coefficients):
        return tape.map(np.where, condition, if_true, if_false)

    condition = coefficient_free(condition).broadcast(shape)
    return add(
        _gated(tape, lambda c, f: np.where(c, f, 0), condition, if_true.broadcast(shape)),
        _gated(tape, lambda c, f: np.where(c, 0, f), condition, if_false.broadcast(shape)),
    )


def _gated(tape: Tape, gate: Callable[..., Array], condition: Form, branch: Form) -> Form:
    """The branch, with each entry's factor f replaced by ``gate(its element's condition, f)``."""
    factors = Form.symbols(branch.factor.shape, factor=branch.factor)
    gated = tape.map(gate, condition.take(branch.element), factors)
    kept = branch.where(gated.element)  # a gate that is always shut has no entry
    return replace(kept, factor=gated.factor, value=kept.value * gated.value)


def matmul(tape: Tape, left: Operand, right: Operand) -> Form:
    """The matrix product: (..., m, k) and (..., k, n) give (..., m, n)."""
    left = Form.of(left)
    right = Form.of(right)
    _require_affine_product(left, right)
    if left.shape[-1] != right.shape[-2]:
        raise ValueError(f"shapes {left.shape} and {right.shape} not aligned")
    if left.has_coefficients:
        return matmul(tape, right.transpose(), left.transpose()).transpose()

    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    shape = (*batch, left.shape[-2], right.shape[-1])
    if left.has_factors and right.has_factors and not right.has_coefficients:
        return _matmul_within_theta(tape, left, right, shape)
    return _matmul_by_entries(tape, left, right, shape)


def _matmul_within_theta(tape: Tape, left: Form, right: Form, shape: Shape) -> Form:
    """The product of two functions of θ, such as L L', with as few new factors as can be."""
    limits.limit_square(math.prod(shape))
    if _has_one_factor(left) and _has_one_factor(right):  # (f A)(g B) = f g (A B)
        product = Form.of(_without_factor(left) @ _without_factor(right))
        factor = tape.products(left.factor[:1], right.factor[:1])
        return replace(product, factor=np.repeat(factor, len(product.element)))

    row_count = left.size // left.shape[-1]
    has_short_rows = len(left.element) <= FEW_ENTRIES_PER_ROW * row_count
    if has_short_rows and left.is_monomial and right.is_monomial:
        return _matmul_by_entries(tape, left, right, shape)
    return matrixwise(tape, np.matmul, [left, right], shape)


def _has_one_factor(form: Form) -> bool:
    """Whether the form is f A, for one factor f that depends on θ, and a constant A."""
    return form.has_factors and bool((form.factor == form.factor[0]).all())


def _without_factor(form: Form) -> Array:
    """The A of a form that is f A."""
    return replace(form, factor=np.full_like(form.factor, ONE)).constant()


def _matmul_by_entries(tape: Tape, left: Form, right: Form, shape: Shape) -> Form:
    """For every j, an entry of left[i, k] is the weight of right[k, j] in the product's [i, j]."""
    *batch, rows, columns = shape
    inner = left.shape[-1]
    copies_of_left = math.prod(batch) / math.prod(left.shape[:-2])
    limits.limit_entries(len(left.element) * copies_of_left * columns)
    left = left.broadcast((*batch, rows, inner))
    right = right.broadcast((*batch, inner, columns))

    # These two have the shape (entries of left, columns).
    matrix, i, k = left.matrix_indices()
    j = np.arange(columns)
    targets = (matrix * rows + i)[:, None] * columns + j
    sources = (matrix * inner + k)[:, None] * columns + j

    if columns != 1:
        left = left.where(np.repeat(np.arange(len(left.element)), columns))
    weights = replace(left, shape=shape, element=targets.ravel())
    return _weighted_sums(tape, weights, sources.ravel(), right)


def matvec(tape: Tape, matrices: Operand, vectors: Operand) -> Form:
    """The product with vectors: (..., m, k) and (..., k) give (..., m)."""
    vectors = Form.of(vectors)
    columns = matmul(tape, matrices, vectors.reshape(*vectors.shape, 1))
    return columns.reshape(*columns.shape[:-1])


def dot(tape: Tape, left: Operand, right: Operand) -> Form:
    """``left @ right``, where either side may be one vector."""
    left = Form.of(left)
    right = Form.of(right)
    left_is_vector = len(left.shape) == 1
    right_is_vector = len(right.shape) == 1
    if left_is_vector and right_is_vector:
        return matvec(tape, left.reshape(1, left.size), right).reshape()
    if left_is_vector:
        return matvec(tape, right.transpose(), left)
    if right_is_vector:
        return matvec(tape, left, right)
    return matmul(tape, left, right)


def matrixwise(
    tape: Tape, function: Callable[..., Array], stacks: Sequence[Operand], shape: Shape
) -> Form:
    """Record a function of stacks of matrices, such as ``np.linalg.inv``, with this result shape.

    At a node where the function fails, the result is NaN.
    """

    def at_nodes(*inputs: Array) -> Array:
        # NumPy's linear algebra wants the matrices last, so the nodes go before them.
        stacked = [np.ascontiguousarray(np.moveaxis(x, -1, -3)) for x in inputs]
        try:
            return np.moveaxis(function(*stacked), -3, -1)
        except np.linalg.LinAlgError:
            if inputs[0].shape[-1] == 1:
                return np.full((*shape, 1), np.nan)
        # One bad matrix fails the whole call, so find it by halving the nodes.
        halves = zip(*(np.array_split(x, 2, axis=-1) for x in inputs), strict=True)
        return np.concatenate([at_nodes(*half) for half in halves], axis=-1)

    return tape.record(at_nodes, stacks, shape)


def lower(matrices: Form) -> Form:
    """The lower triangles, with the diagonals."""
    _, row, column = matrices.matrix_indices()
    return matrices.where(column <= row)


def diagonal(matrices: Form) -> Form:
    """The diagonals: from (..., n, n) to (..., n)."""
    return matrices.take(_diagonal_positions(matrices))


def _diagonal_positions(matrices: Form) -> Indices:
    return np.diagonal(matrices.positions, axis1=-2, axis2=-1)


def cholesky(tape: Tape, matrices: Operand) -> Form:
    """The lower Cholesky factors. Two common cases need no factorisation at each node."""
    covariance = lower(coefficient_free(matrices))
    variances = diagonal(covariance)

    is_diagonal = len(variances.element) == len(covariance.element)
    if is_diagonal:
        sds = tape.map(np.sqrt, variances)
        return sds.scatter(_diagonal_positions(covariance), covariance.shape)

    # The factor of f A is √f times that of A, provided that f and A are not both negative.
    if _has_one_factor(covariance) and covariance.value[0] > 0:
        sd = tape.map(np.sqrt, Form.symbols((), factor=covariance.factor[0]))
        return multiply(tape, sd, cholesky(tape, _without_factor(covariance)))

    return lower(matrixwise(tape, np.linalg.cholesky, [covariance], covariance.shape))


def total(form: Form, axes: tuple[int, ...] | None = None) -> Form:
    """``np.sum``: along these axes, or by default along all."""
    if axes is None:
        axes = tuple(range(len(form.shape)))
    shape = tuple(length for axis, length in enumerate(form.shape) if axis not in axes)
    positions = np.arange(math.prod(shape)).reshape(shape)
    targets = np.broadcast_to(np.expand_dims(positions, axes), form.shape)
    return replace(form, shape=shape, element=targets.flat[form.element]).collect()
