"""What each PyTensor op does to forms.

This is what decides whether a mean is affine in the coefficients. Values at a few points could not
prove it: ``abs`` and ``clip`` are affine nearly everywhere.

An op that is known to be linear has a rule, which works on the forms' entries. Any other op is
recorded on the tape, and so its inputs must be free of coefficients. In ``a + b * exp(c * x)``,
Add and Mul have rules. Exp has none, so it raises `NonlinearError`, and the reader starts again
with c as a hyperparameter.

Every rule takes the tape, the variable to compute, and the values of its node's inputs, of which at
least one is a form. To support a new linear op, write its rule and add it to `RULES`, and to
`smoothness.SMOOTH`.
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import subtensor
from scipy import sparse, special

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, add, concatenate
from unbiased_loo._readers.pymc.affine.tape import Tape, coefficient_free
from unbiased_loo._readers.pymc.graphs import sparse_ops
from unbiased_loo._readers.pymc.graphs.nodes import core, is_elementwise, is_real, op_name
from unbiased_loo._readers.pymc.graphs.numeric import Value, function_of

# Each element that these ops give is a copy of an element of their first input, ...
REARRANGING_OPS = """
    DimShuffle Reshape JoinDims SplitDims Alloc Repeat Split ExtractDiag Subtensor
    AdvancedSubtensor AdvancedSubtensor1 SpecifyShape Unbroadcast ViewOp DeepCopyOp
    """.split()
# ... or of their first two, as in x[i] = y (but they can also mean x[i] += y), ...
ASSIGNING_OPS = ["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"]
# ... or of any input.
COPYING_OPS = [*REARRANGING_OPS, *ASSIGNING_OPS, "Join", "MakeVector"]

SOLVING_OPS = ["Solve", "SolveTriangular", "CholeskySolve"]

NONLINEAR_REDUCTIONS: dict[str, Callable[..., Value]] = {
    "All": np.all,
    "Any": np.any,
    "Max": np.max,
    "Min": np.min,
    "Prod": np.prod,
}
# PyTensor 3 writes these as graphs of other ops.
SOFTMAXES = {"Softmax": special.softmax, "LogSoftmax": special.log_softmax}


def form_of(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    """The variable's form, given the values of its node's inputs."""
    if is_elementwise(variable.owner.op):
        return _elementwise(tape, variable, values)
    rule = sparse_ops.rule_for(variable, values) or RULES.get(op_name(variable), _any_op)
    return rule(tape, variable, values)


def copied_inputs(variable: Variable) -> list[int]:
    """Which inputs the variable's elements are copies of. None are, if its op does arithmetic."""
    name = op_name(variable)
    inputs = variable.owner.inputs
    if name in REARRANGING_OPS:
        return [0]
    if name in ASSIGNING_OPS and core(variable.owner.op).set_instead_of_inc:
        return [0, 1]
    if name == "MakeVector":
        return list(range(len(inputs)))
    if name == "Join":  # in PyTensor 2 the axis is an input, and is the only scalar
        return [i for i, x in enumerate(inputs) if x.ndim > 0]
    return []


def _form_inputs(values: list[Value]) -> list[int]:
    """Which of the values are forms."""
    return [i for i, value in enumerate(values) if isinstance(value, Form)]


def _elementwise(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    name = op_name(variable)
    if name == "Second":
        template, value = values
        return Form.of(value).broadcast(np.broadcast_shapes(template.shape, value.shape))
    if is_real(variable):
        if name in ("Cast", "Identity"):
            return values[0]
        if name == "Add":
            return add(*values)
        if name == "Neg":
            return values[0].times(-1)
        if name == "Sub":
            return add(values[0], Form.of(values[1]).times(-1))
        if name == "Mul":
            return reduce(partial(algebra.multiply, tape), values)
        if name == "Sqr" and values[0].is_monomial:
            # As a product, (x / l)² shares its factor with (x / l)(z / l) in a squared distance.
            return algebra.multiply(tape, values[0], values[0])
        if name == "TrueDiv":
            return algebra.divide(tape, *values)
        if name == "Switch":
            return algebra.choose(tape, *values)
    return tape.map(function_of(variable), *values)


def _unchanged(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    return values[0]


def _make_vector(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    return concatenate(values)


def _copy(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    """Number the inputs' elements, and run the op on the numbers to see where each one goes."""
    copied = copied_inputs(variable)
    if not set(_form_inputs(values)) <= set(copied):  # an index depends on a parameter
        return _any_op(tape, variable, values)

    sources = [Form.of(values[i]) for i in copied]
    arguments = list(values)
    first_number = 0.0
    for i, source in zip(copied, sources, strict=True):
        arguments[i] = first_number + source.positions
        first_number += source.size
    numbers = np.asarray(function_of(variable)(*arguments))
    return concatenate(sources).take(numbers.astype(int))


def _assign(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    """x[indices] = y, or x[indices] += y."""
    op = variable.owner.op
    if core(op).set_instead_of_inc:
        return _copy(tape, variable, values)
    x, y, *indices = values
    if _form_inputs(indices) or op is not core(op):
        return _any_op(tape, variable, values)

    x = Form.of(x)
    targets = _indexed(variable, x.positions, indices)
    increments = Form.of(y).broadcast(targets.shape)
    return add(x, increments.scatter(targets, x.shape))


def _indexed(assignment: Variable, x: Indices, indices: list[Value]) -> Indices:
    """x[indices], where the indices are encoded as the assignment's op has them."""
    name = op_name(assignment)
    if name == "AdvancedIncSubtensor1":
        return x[indices[0]]

    node = assignment.owner
    indexing_class = getattr(subtensor, name.replace("Inc", ""))
    if hasattr(node.op, "idx_list"):
        indexing_op = indexing_class(node.op.idx_list)
    else:
        indexing_op = indexing_class()
    x_variable, _, *index_variables = node.inputs
    part = indexing_op.make_node(x_variable, *index_variables).outputs[0]
    return np.asarray(function_of(part)(x, *indices))


def _sum(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    return algebra.total(values[0], core(variable.owner.op).axis)


def _nonlinear_reduction(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    """NumPy does these for many θ at once, which is far quicker than `_any_op`."""
    shape = values[0].shape
    axes = core(variable.owner.op).axis
    if axes is None:
        axes = tuple(range(len(shape)))
    reduction = partial(NONLINEAR_REDUCTIONS[op_name(variable)], axis=axes)
    reduced_shape = [length for axis, length in enumerate(shape) if axis not in axes]
    return tape.record(reduction, values, reduced_shape, batch_axes=min(axes, default=0))


def _softmax(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    op = variable.owner.op
    if op is not core(op) or not isinstance(op.axis, int):
        return _any_op(tape, variable, values)
    shape = values[0].shape
    axis = op.axis % len(shape)
    function = partial(SOFTMAXES[op_name(variable)], axis=axis)
    return tape.record(function, values, shape, batch_axes=axis)


def _cumulative(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    """A cumulative sum is the product with a lower triangle of ones."""
    node = variable.owner
    op = core(node.op)
    if op.mode != "add":
        return _any_op(tape, variable, values)

    form = values[0]
    axis = op.axis
    if axis is None:
        form = form.reshape(form.size)
        axis = 0
    elif op is not node.op:
        axis += node.op.batch_ndim(node)

    length = form.shape[axis]
    limits.limit_entries(form.size * length // 2)
    axis_last = np.moveaxis(form.positions, axis, -1)
    sums = algebra.matvec(tape, np.tri(length), form.take(axis_last))
    return sums.scatter(axis_last, form.shape)


def _dot(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    return algebra.dot(tape, *values)


def _cholesky(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    if core(variable.owner.op).lower:
        return algebra.cholesky(tape, values[0])
    return _any_op(tape, variable, values)


def _inverse(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    return algebra.matrixwise(tape, np.linalg.inv, values, values[0].shape)


def _solve(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    """A⁻¹ b is linear in b."""
    matrices, b = values
    if not Form.of(b).has_coefficients:
        return _any_op(tape, variable, values)
    return solve_by_inverse(tape, variable, matrices, b)


def solve_by_inverse(tape: Tape, variable: Variable, matrices: Value, b: Form) -> Form:
    """The result of one of the `SOLVING_OPS`, as the product of A⁻¹ and b."""
    op = core(variable.owner.op)
    inverses = algebra.matrixwise(tape, partial(_invert_for, op), [matrices], matrices.shape)
    if op.b_ndim == 1:
        return algebra.matvec(tape, inverses, b)
    return algebra.matmul(tape, inverses, b)


def _invert_for(solve_op: Op, matrices: Array) -> Array:
    """A⁻¹, where the op's first input is A, a triangle of A, or the Cholesky factor of A."""
    name = type(solve_op).__name__
    if name == "Solve":
        return np.linalg.inv(matrices)

    triangle = np.tril(matrices) if solve_op.lower else np.triu(matrices)
    if name == "CholeskySolve":
        root = triangle if solve_op.lower else triangle.swapaxes(-1, -2)
        return np.linalg.inv(root @ root.swapaxes(-1, -2))
    if solve_op.unit_diagonal:
        on_diagonal = np.eye(triangle.shape[-1], dtype=bool)
        triangle = np.where(on_diagonal, 1.0, triangle)
    return np.linalg.inv(triangle)


def _convolve(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    """With one side constant this is a linear map. Its columns are the images of unit vectors."""
    varying = _form_inputs(values)
    if len(varying) > 1:
        return _any_op(tape, variable, values)

    form = values[varying[0]]
    convolve = function_of(variable)
    arguments = list(values)
    images = []
    for position in range(form.size):
        arguments[varying[0]] = np.where(form.positions == position, 1.0, 0.0)
        images.append(convolve(*arguments))
    matrix = np.column_stack([image.ravel() for image in images])
    return algebra.matvec(tape, matrix, form.reshape(form.size)).reshape(*images[0].shape)


def _any_op(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    """Record an op that has no rule. Its own code is then run for one θ at a time."""
    function = function_of(variable)
    varying = _form_inputs(values)
    forms = [coefficient_free(values[i]) for i in varying]

    def at_one_theta(arrays: list[Array]) -> Array:
        arguments = list(values)
        for i, array in zip(varying, arrays, strict=True):
            declared = variable.owner.inputs[i]
            arguments[i] = array.astype(float if is_real(declared) else declared.dtype)
        result = function(*arguments)
        return result.toarray() if sparse.issparse(result) else result

    # Only running the op tells the shape of its result.
    trial_inputs = tape.compile(forms)(tape.somewhere())
    shape = np.shape(at_one_theta([batch[0] for batch in trial_inputs]))

    def at_each_theta(*batches: Array) -> Array:
        count = max(batch.shape[-1] for batch in batches)
        full = [np.broadcast_to(batch, (*batch.shape[:-1], count)) for batch in batches]
        results = np.full((*shape, count), np.nan)
        for k in range(count):
            try:
                results[..., k] = at_one_theta([batch[..., k] for batch in full])
            except (ValueError, np.linalg.LinAlgError):
                continue  # it stays NaN, as for a matrix that has overflowed
        return results

    node = variable.owner
    is_blockwise = type(node.op).__name__ == "Blockwise"
    batch_axes = node.op.batch_ndim(node) if is_blockwise else 0
    return tape.record(at_each_theta, forms, shape, batch_axes)


RULES: dict[str, sparse_ops.Rule] = {
    **dict.fromkeys(REARRANGING_OPS, _copy),
    **dict.fromkeys(ASSIGNING_OPS, _assign),
    **dict.fromkeys(NONLINEAR_REDUCTIONS, _nonlinear_reduction),
    **dict.fromkeys(SOLVING_OPS, _solve),
    **dict.fromkeys(SOFTMAXES, _softmax),
    "ScalarFromTensor": _unchanged,
    "TensorFromScalar": _unchanged,
    "Join": _copy,
    "MakeVector": _make_vector,
    "Sum": _sum,
    "CumOp": _cumulative,
    "Dot": _dot,
    "BatchedDot": _dot,
    "Cholesky": _cholesky,
    "MatrixInverse": _inverse,
    "Convolve1d": _convolve,
}
