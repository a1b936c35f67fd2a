"""Walk a PyTensor graph, and run single ops with NumPy.

Compiling a graph would take longer than all the rest of an exact LOO. Nothing here compiles or
changes one. Ops go by class name, which is steadier across versions than where the class lives.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor.random.type import RandomType
from scipy import special

from unbiased_loo._core.feedback import listing


class UnsupportedError(ValueError):
    """The model is not Gaussian given its hyperparameters."""


def refuse(variables: Iterable[Any], reason: str) -> NoReturn:
    """Raise the error for an unsupported model."""
    raise UnsupportedError(
        f"No exact LOO for this model, because of {listing(sorted({v.name for v in variables}))}: "
        f"{reason}. Supported are normal and log-normal likelihoods with continuous parameters. "
        "For other models, use az.loo."
    )


def is_random(variable: Any) -> bool:
    """Whether the variable is a draw from a distribution."""
    node = variable.owner
    return node is not None and any(isinstance(x.type, RandomType) for x in node.inputs)


def kind(rv: Any) -> str:
    """The name of the variable's distribution."""
    return type(rv.owner.op).__name__.removesuffix("RV").lstrip("_")


def parameters(rv: Any) -> list[Any]:
    """The distribution's parameters, such as a Normal's mean and sd."""
    return list(rv.owner.op.dist_params(rv.owner))


def core(op: Any) -> Any:
    """The op inside any that broadcasts it."""
    while (inner := getattr(op, "core_op", None)) is not None:
        op = inner
    return op.scalar_op if type(op).__name__ == "Elemwise" else op


def op_names(op: Any) -> list[str]:
    """The names of the class of the op's `core`, and of its bases."""
    return [kind.__name__ for kind in type(core(op)).__mro__]


def upstream(
    outputs: Iterable[Any], stop: Iterable[Any] = (), shapes: bool = False
) -> Iterator[Any]:
    """The outputs and all that they depend on, up to ``stop``; for a shape only if ``shapes``."""
    stack, seen, stop = list(outputs), set(), set(stop)
    while stack:
        variable = stack.pop()
        if variable not in seen:
            seen.add(variable)
            yield variable
            if variable not in stop and (node := variable.owner) is not None:
                name = "" if shapes else type(core(node.op)).__name__
                stack += [] if name in ("Shape", "Shape_i") else node.inputs[name == "Second" :]


def inlined(node: Any) -> list[Any]:
    """The outputs of a nested graph, such as einsum's or a random walk's, as a plain one."""
    outer = dict(zip(node.op.inner_inputs, node.inputs, strict=True))

    # PyTensor's own replacement would clone the model's variables as well.
    def rebuild(inner: Any) -> Any:
        if inner not in outer and (old := inner.owner) is not None:
            new = Apply(old.op, [rebuild(x) for x in old.inputs], [x.type() for x in old.outputs])
            outer.update(zip(old.outputs, new.outputs, strict=True))
        return outer.get(inner, inner)

    return [rebuild(output) for output in node.op.inner_outputs]


def function_of(variable: Any) -> Callable[..., Any]:
    """The variable as a function of the values of its node's inputs."""
    node, op = variable.owner, variable.owner.op
    if type(op).__name__ == "Elemwise" and len(node.outputs) == 1:
        return _elementwise(node)
    if type(op).__name__ != "Blockwise":
        return _perform(node.clone(), variable.index)  # some ops leave a cache on their node
    if type(op.core_op).__name__ == "Dot":
        return np.matmul
    # Blockwise itself would compile its core.
    inputs = zip(node.inputs, op.inputs_sig, strict=True)
    cores = [pt.tensor(dtype=x.dtype, shape=x.type.shape[x.ndim - len(s) :]) for x, s in inputs]
    signature = f"{op.signature.split('->')[0]}->({','.join(op.outputs_sig[variable.index])})"
    return np.vectorize(_perform(op.core_op.make_node(*cores), variable.index), signature=signature)


def _perform(node: Any, index: int) -> Callable[..., Any]:
    def perform(*values: Any) -> Any:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        pairs = zip(values, node.inputs, strict=True)
        arrays = [np.asarray(x) if isinstance(v.type, pt.TensorType) else x for x, v in pairs]
        node.op.perform(node, arrays, storage)
        return storage[index][0]

    return perform


def _elementwise(node: Any) -> Callable[..., Any]:
    """It works in float64, even where PyMC has stored a literal in fewer bits."""
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    real, name = dtype.startswith("float"), type(scalar).__name__
    if name in ("Cast", "Identity"):
        return lambda value: np.asarray(value, float if real else dtype)
    if name == "Second":
        return lambda like, value: np.broadcast_arrays(like, value)[1]
    path, arity, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
    module = special if path.startswith("scipy.special") else np
    function: Any = getattr(module, path.rpartition(".")[2], None) or _UNNAMED.get(name)
    if function is None:
        function = np.vectorize(scalar.impl, otypes=[float if real else dtype])
    casts = [float if real or x.dtype.startswith("float") else x.dtype for x in node.inputs]

    def apply(*values: Any) -> Any:
        arrays = list(map(np.asarray, values, casts))
        # Sums and products may have more than two terms.
        return np.asarray(reduce(function, arrays) if arity == 2 else function(*arrays))

    return apply


_UNNAMED: dict[str, Callable[..., Any]] = {
    "Clip": np.clip,
    "Reciprocal": np.reciprocal,
    "Softplus": lambda x: np.logaddexp(0, x),
    "Log1mexp": lambda x: np.where(x < -0.693, np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
}
