"""What each PyTensor op does to forms.

This is what decides whether a mean is affine. Values at a few points could not prove it: ``abs``
and ``clip`` are affine nearly everywhere. An op that is not known to be linear fixes its inputs.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from pytensor.tensor import subtensor

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, add, concatenate
from unbiased_loo._readers.pymc.affine.tape import Tape, coefficient_free
from unbiased_loo._readers.pymc.graphs.nodes import core, function_of, op_names

# These only copy the elements of the inputs at some positions.
COPIES = {
    **dict.fromkeys(
        """
        DimShuffle Reshape JoinDims SplitDims Alloc Repeat Split ExtractDiag Subtensor
        AdvancedSubtensor AdvancedSubtensor1 SpecifyShape Unbroadcast ViewOp DeepCopyOp
        """.split(),
        slice(0, 1),
    ),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], slice(0, 2)),
    "Join": slice(None),
}
REDUCTIONS: dict[str, Any] = {
    "All": np.all,
    "Any": np.any,
    "Max": np.max,
    "Min": np.min,
    "Prod": np.prod,
}
KINKS = {
    *"Clip Maximum Minimum ScalarMaximum ScalarMinimum Max Min Floor Ceil Trunc Mod IntDiv".split(),
    *"RoundHalfToEven RoundHalfAwayFromZero SortOp".split(),
}


def is_kink(variable: Any, values: list[Any]) -> bool:
    """Whether the op is not smooth. A kernel clips its squared distances at 0 only for rounding."""
    name = op_names(variable.owner.op)[0]
    if name == "Clip" and variable.ndim == 2 and not any(isinstance(x, Form) for x in values[1:]):
        return bool(np.any(values[1] != 0) or np.isfinite(values[2]).any())
    return name in KINKS or not getattr(variable, "dtype", "").startswith("float")


def apply(tape: Tape, variable: Any, values: list[Any]) -> Form:
    """The variable's form, given its inputs' values, of which at least one is a form."""
    node, op, names = variable.owner, core(variable.owner.op), op_names(variable.owner.op)
    varying = [i for i, x in enumerate(values) if isinstance(x, Form)]
    first, plain = values[0], op is node.op
    if type(node.op).__name__ == "Elemwise":
        return _elementwise(tape, variable, values)
    if names[0] in ("ScalarFromTensor", "TensorFromScalar", "DenseFromSparse"):
        return Form.of(first)
    if names[0] == "MakeVector":
        return concatenate(values)
    if names[0] in COPIES and set(varying) <= set(range(len(values))[COPIES[names[0]]]):
        if getattr(op, "set_instead_of_inc", True):
            return _copy(variable, values, COPIES[names[0]])
        if plain:
            return _increment(node, values)
    if names[0] == "Sum":
        return algebra.total(first, op.axis)
    if names[0] in REDUCTIONS:
        axes = tuple(range(len(first.shape))) if op.axis is None else op.axis
        shape = [size for axis, size in enumerate(first.shape) if axis not in axes]
        return tape.record(partial(REDUCTIONS[names[0]], axis=axes), values, shape)
    if names[0] == "CumOp" and op.mode == "add":
        batch = 0 if plain else node.op.batch_ndim(node)
        return _cumulative(tape, first, None if op.axis is None else batch + op.axis)
    if names[0] in ("Dot", "BatchedDot", "StructuredDot"):
        vectors = [x.type.ndim == 1 for x in node.inputs]
        return algebra.dot(tape, *values, *vectors)
    if names[0] == "Cholesky" and op.lower:
        return algebra.cholesky(tape, first)
    if names[0] == "MatrixInverse":
        return algebra.matrixwise(tape, np.linalg.inv, values, first.shape)
    if "SolveBase" in names and len(Form.of(values[1]).coefficients):
        return algebra.dot(tape, _inverse(tape, op, first), values[1], False, op.b_ndim == 1)
    if names[0] == "Convolve1d" and len(varying) == 1:
        return _probe(tape, function_of(variable), values, varying[0])
    return _node_by_node(tape, variable, values, varying)


def _elementwise(tape: Tape, variable: Any, values: list[Any]) -> Form:
    name, (first, *rest) = op_names(variable.owner.op)[0], values
    if name == "Second":
        return Form.of(rest[0]).broadcast(np.broadcast_shapes(first.shape, rest[0].shape))
    if variable.dtype.startswith("float"):
        if name in ("Add", "Cast", "Identity"):
            return add(*values)
        if name in ("Sub", "Neg"):
            return add(*values[:-1], Form.of(values[-1]).times(-1))
        if name == "Mul" or (name == "Sqr" and first.is_monomial):
            return reduce(partial(algebra.multiply, tape), values * (1 + (name == "Sqr")))
        if name == "TrueDiv":
            inverse = tape.map(np.reciprocal, rest[0]) if isinstance(rest[0], Form) else 1 / rest[0]
            return algebra.multiply(tape, first, inverse)
        linear = not isinstance(first, Form) or any(len(Form.of(x).coefficients) for x in rest)
        if name == "Switch" and linear:
            sides = (tape.map(partial(test, 0), first) for test in (np.not_equal, np.equal))
            return add(*map(partial(algebra.multiply, tape), sides, rest))
    return tape.map(function_of(variable), *values)


def _copy(variable: Any, values: list[Any], copied: slice) -> Form:
    """Run the op on the elements' positions."""
    arguments, sources, start = list(values), [], 0
    for i in range(len(values))[copied]:
        if copied.stop is None and values[i].shape == ():
            continue  # the axis along which to join
        sources.append(Form.of(values[i]))
        arguments[i], start = sources[-1].positions + float(start), start + sources[-1].size
    positions = np.asarray(function_of(variable)(*arguments)).astype(int)
    return (sources[0] if len(sources) == 1 else concatenate(sources)).take(positions)


def _increment(node: Any, values: list[Any]) -> Form:
    base, name = Form.of(values[0]), type(node.op).__name__
    if name == "AdvancedIncSubtensor1":
        targets = base.positions[values[2]]
    else:
        kind = getattr(subtensor, name.replace("Inc", ""))
        getter = kind(node.op.idx_list) if hasattr(node.op, "idx_list") else kind()
        part = getter.make_node(node.inputs[0], *node.inputs[2:]).outputs[0]
        targets = np.asarray(function_of(part)(base.positions, *values[2:]))
    return add(base, Form.of(values[1]).broadcast(targets.shape).scatter(targets, base.shape))


def _cumulative(tape: Tape, form: Form, axis: int | None) -> Form:
    if axis is None:
        form, axis = form.reshape(form.size), 0
    order = np.moveaxis(form.positions, axis, -1)
    limits.limit_entries(form.size * order.shape[-1] // 2)
    steps = np.tri(order.shape[-1])
    return algebra.matvec(tape, steps, form.take(order)).scatter(order, form.shape)


def _inverse(tape: Tape, op: Any, matrices: Any) -> Form:
    """The matrix by which a solve multiplies its second input."""
    name = type(op).__name__

    def invert(x: Array) -> Array:
        x = x if name == "Solve" else np.tril(x) if op.lower else np.triu(x)
        if name == "CholeskySolve":
            x = x @ x.swapaxes(-1, -2) if op.lower else x.swapaxes(-1, -2) @ x
        elif getattr(op, "unit_diagonal", False):
            x = np.where(np.eye(x.shape[-1], dtype=bool), 1.0, x)
        return np.linalg.inv(x)

    return algebra.matrixwise(tape, invert, [matrices], matrices.shape)


def _probe(tape: Tape, function: Callable[..., Any], values: list[Any], i: int) -> Form:
    """A constant linear map of one input, from its effect on each element."""
    form = values[i]
    units = ((form.positions == j) * 1.0 for j in range(form.size))
    columns = np.stack([function(*values[:i], unit, *values[i + 1 :]) for unit in units], axis=-1)
    flat = columns.reshape(-1, form.size), form.reshape(form.size)
    return algebra.matvec(tape, *flat).reshape(*columns.shape[:-1])


def _node_by_node(tape: Tape, variable: Any, values: list[Any], varying: list[int]) -> Form:
    """Any other op, by its own code."""
    function, inputs = function_of(variable), variable.owner.inputs

    def one(*arrays: Array) -> Any:
        arguments = list(values)
        for i, array in zip(varying, arrays, strict=True):
            arguments[i] = array.astype(inputs[i].dtype.replace("float32", "float64"))
        return function(*arguments)

    def each(*arrays: Array) -> Array:
        found = np.full((*shape, max(x.shape[-1] for x in arrays)), np.nan)
        for node in range(found.shape[-1]):
            try:
                found[..., node] = one(*(x[..., node % x.shape[-1]] for x in arrays))
            except (ValueError, np.linalg.LinAlgError):
                continue  # such as a matrix that has overflowed
        return found

    forms = [coefficient_free(values[i]) for i in varying]
    shape = np.shape(one(*(x[0] for x in tape.compile(forms)(tape.somewhere()))))
    return tape.record(each, forms, shape)
