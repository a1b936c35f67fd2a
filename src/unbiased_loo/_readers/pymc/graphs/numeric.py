"""Run one op on numbers.

Compiling a graph would take longer than all the rest of an exact LOO. So an elementwise op is run
by the NumPy function that it names, and any other by its own Python code, ``Op.perform``. Only
an op that has none is compiled, by itself.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any, TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.utils import MethodNotDefined
from scipy import sparse, special

from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.pymc.graphs.nodes import is_elementwise, is_real, op_name

# What a variable can hold: an array, a form, a sparse matrix, a slice, None or a random generator.
# Only the op that takes it knows which.
Value: TypeAlias = Any

SPARSE_FORMATS = {"csr": sparse.csr_matrix, "csc": sparse.csc_matrix}


def _softplus(x: Array) -> Array:
    """log(1 + exp(x)). np.logaddexp gives the same, but is several times slower."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    """log(1 - exp(x)), by whichever formula keeps more digits."""
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


# Common scalar ops that name no NumPy function, and would otherwise run element by element.
NUMPY_EQUIVALENTS: dict[str, Callable[..., Value]] = {
    "Clip": np.clip,
    "Reciprocal": np.reciprocal,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
}


def function_of(variable: Variable) -> Callable[..., Value]:
    """The variable as a function of the values of its node's inputs."""
    node = variable.owner
    if is_elementwise(node.op) and len(node.outputs) == 1:
        return _elementwise(variable)
    if type(node.op).__name__ == "Blockwise":
        return _blockwise(variable)
    # Some ops leave a cache on their node, and the user's graph must not change.
    return _performed(node.clone(), variable.index)


def is_sparse(variable: Variable) -> bool:
    """Whether the variable holds a SciPy sparse matrix."""
    return type(variable.type).__name__ == "SparseTensorType"


def _performed(node: Apply, output_index: int) -> Callable[..., Value]:
    @cache
    def compiled() -> Callable[..., list[Value]]:
        inputs = [x.type() for x in node.inputs]
        return pytensor.function(inputs, node.op.make_node(*inputs).outputs, accept_inplace=True)

    def run(*values: Value) -> Value:
        arguments = [_as_declared(value, x) for value, x in zip(values, node.inputs, strict=True)]
        outputs: list[list[Value]] = [[None] for _ in node.outputs]
        try:
            node.op.perform(node, arguments, outputs)
        except (NotImplementedError, MethodNotDefined):  # It has code only for a compiler.
            return compiled()(*arguments)[output_index]
        return outputs[output_index][0]

    return run


def _as_declared(value: Value, variable: Variable) -> Value:
    """The value in the container that an op expects for this input."""
    if is_sparse(variable):
        return SPARSE_FORMATS[variable.type.format](value)
    if isinstance(variable.type, pt.TensorType):
        return np.asarray(value)
    return value


def _blockwise(variable: Variable) -> Callable[..., Value]:
    """Loop over the leading axes with NumPy, because Blockwise itself would compile its core."""
    if op_name(variable) == "Dot":
        return np.matmul

    node = variable.owner
    core_inputs = []
    for x, core_axes in zip(node.inputs, node.op.inputs_sig, strict=True):
        core_shape = x.type.shape[x.ndim - len(core_axes) :]
        core_inputs.append(pt.tensor(dtype=x.dtype, shape=core_shape))
    run_core = _performed(node.op.core_op.make_node(*core_inputs), variable.index)

    input_axes, _ = node.op.signature.split("->")
    output_axes = ",".join(node.op.outputs_sig[variable.index])
    return np.vectorize(run_core, signature=f"{input_axes}->({output_axes})")


def _elementwise(variable: Variable) -> Callable[..., Value]:
    """Floats are float64 throughout, even where PyMC has stored a literal in fewer bits."""
    name = op_name(variable)
    if name in ("Cast", "Identity"):
        return lambda value: np.asarray(value, _wide_dtype(variable))
    if name == "Second":
        return lambda template, value: np.broadcast_arrays(template, value)[1]

    function = _numpy_function(variable)
    dtypes = [_wide_dtype(x) for x in variable.owner.inputs]
    if is_real(variable):
        dtypes = ["float64"] * len(dtypes)

    def run(*values: Value) -> Value:
        arrays = map(np.asarray, values, dtypes)
        return np.asarray(function(*arrays))

    return run


def _wide_dtype(variable: Variable) -> str:
    return "float64" if is_real(variable) else variable.dtype


def _numpy_function(variable: Variable) -> Callable[..., Value]:
    """The function on arrays that does what the variable's scalar op does."""
    scalar_op = variable.owner.op.scalar_op
    # Most scalar ops name theirs, as in ("scipy.special.erf", 1, 1): path, inputs, outputs.
    path, input_count, _ = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    module = special if path.startswith("scipy.special") else np
    function = getattr(module, path.rpartition(".")[2], None)
    if function is None:
        function = NUMPY_EQUIVALENTS.get(op_name(variable))
    if function is None:
        return np.vectorize(scalar_op.impl, otypes=[_wide_dtype(variable)])
    if input_count == 2:  # PyTensor's sums and products can have more than two terms
        return lambda *arrays: reduce(function, arrays)
    return function
