"""Evaluate a PyTensor graph with NumPy, with chosen variables redefined.

Compiling a graph would take longer than all the rest of an exact LOO. This neither compiles nor
changes the graph, and computes in float64 even where PyMC has stored a literal in fewer bits.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise


class Step(NamedTuple):
    """A variable's value is ``function`` of the values of ``inputs``."""

    function: Callable[..., Any]
    inputs: Sequence[Any]


class Program:
    """The steps that lead from some unknowns to the outputs."""

    def __init__(
        self, outputs: Sequence[Any], steps: dict[Any, Step], known: dict[Any, Any]
    ) -> None:
        self.outputs, self.steps, self.known = outputs, steps, known

    @classmethod
    def of(cls, outputs: Sequence[Any], unknowns: Iterable[Any], rules: Mapping[Any, Step]) -> Self:
        """The program for these outputs. ``rules`` replace the graph's own definitions."""
        steps: dict[Any, Step] = {}
        seen = set(unknowns)
        stack: list[tuple[Any, Step | None]] = [(output, None) for output in outputs]
        while stack:
            variable, step = stack.pop()
            if step is not None:
                steps[variable] = step
            elif variable not in seen:
                seen.add(variable)
                step = rules.get(variable) or _step(variable)
                stack += [(variable, step), *((parent, None) for parent in step.inputs)]
        return cls(outputs, steps, {}).given({})

    def given(self, values: Mapping[Any, Any]) -> Self:
        """The program that remains once these unknowns are fixed."""
        known, remaining = {**self.known, **values}, {}
        for variable, step in self.steps.items():
            if all(parent in known for parent in step.inputs):
                known[variable] = step.function(*[known[parent] for parent in step.inputs])
            else:
                remaining[variable] = step
        return type(self)(self.outputs, remaining, known)

    def __call__(self, values: Mapping[Any, Any]) -> list[Any]:
        """The outputs, given all the unknowns that remain."""
        known = {**self.known, **values}
        for variable, (function, inputs) in self.steps.items():
            known[variable] = function(*[known[parent] for parent in inputs])
        return [known[output] for output in self.outputs]


def value_of(variable: Any) -> Any:
    """The value of a variable that depends on data alone."""
    return Program.of([variable], (), {})({})[0]


def inlined(variable: Any) -> Any:
    """The same value as a plain graph, if it is an output of a nested one such as einsum's."""
    node = variable.owner
    if node is None or not isinstance(node.op, OpFromGraph):
        return None
    outer = dict(zip(node.op.inner_inputs, node.inputs, strict=True))

    # PyTensor's own replacement would clone the model's variables as well.
    def rebuild(inner: Any) -> Any:
        if inner not in outer and (old := inner.owner) is not None:
            new = Apply(old.op, [rebuild(x) for x in old.inputs], [x.type() for x in old.outputs])
            outer.update(zip(old.outputs, new.outputs, strict=True))
        return outer.get(inner, inner)

    return rebuild(node.op.inner_outputs[variable.index])


def _step(variable: Any) -> Step:
    if isinstance(variable, Constant | SharedVariable):
        value = variable.data if isinstance(variable, Constant) else variable.get_value()
        if getattr(value, "dtype", None) in (np.float16, np.float32):
            value = value.astype(np.float64)
        return Step(lambda: value, ())
    if (plain := inlined(variable)) is not None:
        return Step(lambda value: value, [plain])
    node = variable.owner
    if isinstance(node.op, Elemwise) and (function := _numpy_function(node)):
        return Step(function, node.inputs)
    if isinstance(node.op, Blockwise) and node.op.gufunc_spec is None:  # it would compile its core
        core = _perform(node.op._create_dummy_core_node(node.inputs))
        inputs = node.op.signature.split("->")[0]
        signature = f"{inputs}->({','.join(node.op.outputs_sig[variable.index])})"
        function = np.vectorize(lambda *values: core(*values)[variable.index], signature=signature)
        return Step(function, node.inputs)
    perform = _perform(node.clone())  # some ops leave a cache on the node that they are run with
    return Step(lambda *values: perform(*values)[variable.index], node.inputs)


def _perform(node: Any) -> Callable[..., list[Any]]:
    def perform(*values: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        node.op.perform(node, list(values), storage)
        return [cell[0] for cell in storage]

    return perform


def _numpy_function(node: Any) -> Callable[..., Any] | None:
    """The NumPy function that an elementwise op stands for, which is far quicker to call."""
    scalar, dtype = node.op.scalar_op, node.outputs[0].dtype
    kind = np.float64 if dtype.startswith("float") else dtype
    if type(scalar).__name__ in ("Cast", "Identity"):
        return lambda value: np.asarray(value, kind)
    name, arity, _ = getattr(scalar, "nfunc_spec", None) or ("", 0, 0)
    function = getattr(np, name, None)
    if function is None or len(node.outputs) > 1:
        return None
    cast = kind if dtype.startswith("float") else None
    if arity == 2:  # sums and products may have more than two terms
        return lambda *values: np.asarray(reduce(function, [np.asarray(v, cast) for v in values]))
    return lambda *values: np.asarray(function(*[np.asarray(v, cast) for v in values]))
