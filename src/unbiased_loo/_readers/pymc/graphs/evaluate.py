"""Evaluate a PyTensor graph: to an array where it depends on data alone, and else to a form."""

from typing import Any

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.utils import rewrite_graph

from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.affine.tape import Tape
from unbiased_loo._readers.pymc.graphs import ops
from unbiased_loo._readers.pymc.graphs.nodes import (
    function_of,
    inlined,
    is_random,
    kind,
    op_names,
    upstream,
)


class StrayDrawError(Exception):
    """The graph holds a random draw that is no variable of the model."""


class ShapeError(ValueError):
    """Two arrays in the graph do not fit together."""


class Evaluator:
    """The values of a graph's variables, given those of the model's random ones."""

    def __init__(self, values: dict[Any, Any], tape: Tape | None = None) -> None:
        self.values, self.tape = dict(values), tape or Tape()
        self.rough: set[Any] = set()  # the variables that are not smooth in θ
        self._inner: dict[Any, list[Any]] = {}

    def __call__(self, output: Any) -> Any:
        values, stack = self.values, [output]
        while stack:
            variable = stack[-1]
            if variable in values:
                stack.pop()
            elif pending := [x for x in self._inputs(variable) if x not in values]:
                stack += reversed(pending)
            else:
                values[variable] = self._compute(variable)
        return values[output]

    def draw(self, rv: Any) -> Any:
        """The value of a random variable that has none yet."""
        raise StrayDrawError

    def shape(self, rv: Any) -> tuple[int, ...]:
        """The shape of a random variable, found without drawing it."""
        if None not in rv.type.shape:
            return tuple(rv.type.shape)
        op, node = rv.owner.op, rv.owner
        if getattr(op, "ndim_supp", None) == 0 and hasattr(op, "size_param"):
            size = op.size_param(node)
            if size is not None and (size := self(size)) is not None and len(size) == rv.ndim:
                return tuple(size.tolist())
        if kind(rv) == "AutoRegressive":
            *batch, order = self._shape_of(node.inputs[2])
            return (*batch, order + int(self(node.inputs[3])))
        point = support_point(rv)
        if rv in upstream([point], shapes=True):  # it only takes the variable's shape
            shape = rewrite_graph(rv.shape, include=("ShapeOpt", "canonicalize"), clone=True)
            return tuple(Placeholders({})(shape).tolist())
        return self._shape_of(point)

    def _shape_of(self, variable: Any) -> tuple[int, ...]:
        if variable not in self.values and None not in variable.type.shape:
            return tuple(variable.type.shape)
        try:
            return tuple(self(variable).shape)
        except StrayDrawError:
            return tuple(Placeholders(self.values, self.tape)(variable).shape)

    def _inputs(self, variable: Any) -> list[Any]:
        node = variable.owner
        if node is None or is_random(variable) or type(node.op).__name__ in ("Shape", "Shape_i"):
            return []
        if isinstance(node.op, OpFromGraph):
            if node not in self._inner:
                self._inner[node] = inlined(node)
            return [self._inner[node][variable.index]]
        return node.inputs[:1] if type(node.op).__name__ == "Assert" else node.inputs

    def _compute(self, variable: Any) -> Any:
        if isinstance(variable, Constant | SharedVariable):
            value = variable.data if isinstance(variable, Constant) else variable.get_value()
            narrow = getattr(value, "dtype", None) in (np.float16, np.float32)
            return value.astype(np.float64) if narrow else value
        if is_random(variable):
            return self.draw(variable)
        node, inputs = variable.owner, self._inputs(variable)
        names, values = op_names(node.op), [self.values[x] for x in inputs]
        if names[0] in ("Shape", "Shape_i") and not inputs:
            shape = np.array(self._shape_of(node.inputs[0]), int)
            return shape if names[0] == "Shape" else np.asarray(shape[node.op.i])
        if self.rough.intersection(inputs[:1] if "CheckAndRaise" in names else inputs):
            self.rough.add(variable)
        if names[0] == "CheckParameterValue":
            return self._checked(*values)
        if "CheckAndRaise" in names or isinstance(node.op, OpFromGraph):
            return values[0]
        if names[0] == "AllocEmpty":
            return np.zeros([int(x) for x in values])
        if type(node.op).__name__ == "Elemwise":
            _check_lengths(inputs, values)
        if not any(isinstance(x, Form) for x in values):
            value = function_of(variable)(*values)
            return np.asarray(value) if isinstance(value, int | float) else value
        if ops.is_kink(variable, values):
            self.rough.add(variable)
        form = ops.apply(self.tape, variable, values)
        constant = not form.factor.any() and not len(form.coefficients)
        return form.constant(variable.dtype) if constant else form

    def _checked(self, density: Any, *conditions: Any) -> Any:
        """A log density, which is -inf where its parameters are invalid."""
        for condition in conditions:
            if isinstance(condition, Form):
                density = add(density, self.tape.map(np.log, condition))
            elif not np.all(condition):
                return np.full(density.shape, -np.inf)
        return density


class Placeholders(Evaluator):
    """For graphs in which the random variables' values do not matter. They are all 1."""

    def draw(self, rv: Any) -> Any:
        if type(rv.owner.op).__name__ == "Scan":  # it gets copies of its generators
            return function_of(rv)(*(_any_value(self(x)) for x in rv.owner.inputs))
        return np.ones(self.shape(rv), rv.dtype)


def _any_value(x: Any) -> Any:
    return np.full(x.shape, 0.5) if isinstance(x, Form) else x


def _check_lengths(inputs: list[Any], values: list[Any]) -> None:
    """PyTensor stretches an axis of length 1 only if it was declared to have that length."""
    shapes = [
        [n if declared != 1 else None for n, declared in zip(x.shape, v.type.shape, strict=True)]
        for v, x in zip(inputs, values, strict=True)
    ]
    if any(len(set(lengths) - {None}) > 1 for lengths in zip(*shapes, strict=True)):
        raise ShapeError(f"it combines arrays of shapes {[x.shape for x in values]}")
