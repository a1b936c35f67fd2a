"""Evaluate a PyTensor graph: to an array where it depends on data alone, and else to a form.

The caller gives the values of the random variables. With numbers for all of them, the graph is
simply run. With forms, as here, the result is a form too::

    evaluate = Evaluator({a: Form.symbols((), coefficient=0), b: Form.symbols((), coefficient=1)})
    evaluate(2 * x)  # an array
    evaluate(a + b * x)  # the form u₀ + x u₁

This module walks the graph, and deals with the ops that steer the walk: shapes, assertions, nested
graphs and ``ifelse``. Every other op goes to `numeric` if its inputs are numbers, or else to `ops`.
"""

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph

from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, Shape, add
from unbiased_loo._readers.pymc.affine.tape import Tape
from unbiased_loo._readers.pymc.graphs import nodes, ops
from unbiased_loo._readers.pymc.graphs.numeric import Value, function_of
from unbiased_loo._readers.pymc.graphs.smoothness import SMOOTH, is_kink
from unbiased_loo._readers.pymc.graphs.stable import stable_form

VALID_PARAMETER = 0.5  # it will do for an sd, a probability or a correlation


class StrayDrawError(Exception):
    """The graph holds a random draw that is no variable of the model."""


class ShapeError(ValueError):
    """Two arrays in the graph do not fit together."""

    def explained(self, observed_name: str) -> ValueError:
        """The error for the user, with its likely causes."""
        return ValueError(
            f"The model of {observed_name!r} does not fit together: {self}. If pm.set_data gave it "
            "rows to predict, set the data back. Else check for a column vector."
        )


class Evaluator:
    """The values of a graph's variables, given those of the model's random ones.

    Attributes
    ----------
    values : dict
        The value of each variable that was given, or has been computed so far.
    tape : Tape
        How to compute the factors of the forms among the values.
    rough : set
        The variables that may have a jump or a kink as a function of the hyperparameters.
    """

    def __init__(self, values: dict[Variable, Value], tape: Tape | None = None) -> None:
        self.values = dict(values)
        self.tape = tape or Tape()
        self.rough: set[Variable] = set()
        self._inlined: dict[Apply, list[Variable]] = {}
        self._stable: dict[Variable, Variable] = {}  # what is computed in a variable's place

    def __call__(self, variable: Variable) -> Value:
        """The variable's value."""
        return nodes.compute_upwards(variable, self.values, self._needs, self._compute)

    def draw(self, rv: Variable) -> Value:
        """The value of a random variable that has none yet. Subclasses can supply one."""
        raise StrayDrawError

    def shape(self, rv: Variable) -> Shape:
        """The shape of a random variable, found without drawing it."""
        if None not in rv.type.shape:
            return tuple(rv.type.shape)

        size = self._size_argument(rv)
        if size is not None and len(size) == rv.ndim:
            return tuple(size.tolist())

        if nodes.kind(rv) == "AutoRegressive":
            first_values, steps = rv.owner.inputs[2:4]
            *batch, order = self._shape_of(first_values)
            return (*batch, order + int(self(steps)))

        # PyMC's starting point for a sampler has the variable's shape, but may just refer to it.
        point = support_point(rv)
        if rv not in nodes.upstream([point], shapes=True):
            return self._shape_of(point)
        inferred = rewrite_graph(rv.shape, include=("ShapeOpt", "canonicalize"), clone=True)
        return tuple(Placeholders({})(inferred).tolist())

    def _size_argument(self, rv: Variable) -> np.ndarray | None:
        """The ``size`` that a distribution of scalars was given."""
        op = rv.owner.op
        if getattr(op, "ndim_supp", None) != 0 or not hasattr(op, "size_param"):
            return None
        if getattr(op, "extended_signature", "") is None:  # as for Truncated, which cannot tell
            return None
        size = op.size_param(rv.owner)
        return None if size is None else self(size)

    def _shape_of(self, variable: Variable) -> Shape:
        """The shape of any variable. The draws that it depends on need have no values."""
        if variable not in self.values and None not in variable.type.shape:
            return tuple(variable.type.shape)
        if nodes.op_name(variable) == "DenseFromSparse":  # the dense matrix could be huge
            return self._shape_of(variable.owner.inputs[0])
        try:
            return tuple(self(variable).shape)
        except StrayDrawError:
            return tuple(Placeholders(self.values, self.tape)(variable).shape)

    def _needs(self, variable: Variable) -> list[Variable]:
        """The variables whose values `_compute` takes."""
        node = variable.owner
        if node is None or nodes.is_random(variable):
            return []
        name = type(node.op).__name__
        if name in nodes.SHAPE_OPS:
            return []
        if name == "Assert":
            return node.inputs[:1]
        if name == "IfElse":
            return self._needed_by_ifelse(variable)
        if isinstance(node.op, OpFromGraph):
            if node not in self._inlined:
                self._inlined[node] = nodes.inlined(node)
            return [self._inlined[node][variable.index]]
        if variable in self._stable:
            return [self._stable[variable]]
        stable = stable_form(variable)
        if stable is not None:
            self._stable[variable] = stable
            return [stable]
        return node.inputs

    def _needed_by_ifelse(self, variable: Variable) -> list[Variable]:
        """If the data decide, only the branch taken: the other need not even be valid."""
        node = variable.owner
        condition, *branches = node.inputs
        if_true = branches[variable.index]
        if_false = branches[len(node.outputs) + variable.index]
        decision = self(condition)
        if isinstance(decision, Form):
            return [condition, if_true, if_false]
        return [if_true] if decision else [if_false]

    def _compute(self, variable: Variable) -> Value:
        if isinstance(variable, Constant):
            return _widened(variable.data)
        if isinstance(variable, SharedVariable):
            return _widened(variable.get_value())
        if nodes.is_random(variable):
            return self.draw(variable)

        op = variable.owner.op
        if type(op).__name__ in nodes.SHAPE_OPS:
            shape = np.array(self._shape_of(variable.owner.inputs[0]), int)
            return np.asarray(shape[op.i]) if hasattr(op, "i") else shape

        value = self._run_op(variable, [self.values[x] for x in self._needs(variable)])
        if isinstance(value, Form) and self._is_rough(variable):
            self.rough.add(variable)
        return value

    def _run_op(self, variable: Variable, values: list[Value]) -> Value:
        op = variable.owner.op
        name = nodes.op_name(variable)
        if name == "CheckParameterValue":
            return self._checked_density(*values)
        if name in nodes.ASSERTIONS or isinstance(op, OpFromGraph) or variable in self._stable:
            return values[0]
        if name == "IfElse":
            return self._ifelse(values)
        if name == "AllocEmpty":  # whatever the memory held could be NaN
            return np.zeros([int(length) for length in values])
        if nodes.is_elementwise(op):
            _check_lengths(variable.owner.inputs, values)

        if not any(isinstance(value, Form) for value in values):
            result = function_of(variable)(*values)
            return np.asarray(result) if isinstance(result, int | float) else result
        form = ops.form_of(self.tape, variable, values)
        return form.constant(variable.dtype) if form.is_constant else form

    def _is_rough(self, variable: Variable) -> bool:
        """Whether the variable's op has a kink, or passes one on."""
        name = nodes.op_name(variable)
        inputs = self._needs(variable)
        if name in nodes.ASSERTIONS:
            return inputs[0] in self.rough
        if isinstance(variable.owner.op, OpFromGraph):
            if name not in SMOOTH:
                return inputs[0] in self.rough
            inputs = variable.owner.inputs  # within a softmax, the max only prevents overflow
        return not self.rough.isdisjoint(inputs) or is_kink(variable, self)

    def _checked_density(self, log_density: Value, *conditions: Value) -> Value:
        """A log density, which is -inf where a condition on its parameters fails."""
        for condition in conditions:
            if isinstance(condition, Form):  # it is 1 or 0, so its log is 0 or -inf
                log_density = add(log_density, self.tape.map(np.log, condition))
            elif not np.all(condition):
                return np.full(log_density.shape, -np.inf)
        return log_density

    def _ifelse(self, values: list[Value]) -> Value:
        """The values are those of `_needed_by_ifelse`."""
        if len(values) == 1:
            return values[0]
        condition, if_true, if_false = values
        if if_true.shape != if_false.shape:
            raise ShapeError(
                f"a parameter decides between arrays of shapes {if_true.shape} and "
                f"{if_false.shape} in an ifelse, whose branches must then have one shape"
            )
        return algebra.choose(self.tape, condition, if_true, if_false)


class Placeholders(Evaluator):
    """For graphs in which the random variables' values do not matter, as when finding a shape."""

    def draw(self, rv: Variable) -> Value:
        """An array of ones. A random loop has no shape until it is run, so it is run."""
        if nodes.op_name(rv) != "Scan":
            return np.ones(self.shape(rv), rv.dtype)

        arguments = []
        for x in rv.owner.inputs:
            value = self(x)  # a generator comes as a copy, so the model's own is not advanced
            if isinstance(value, Form):
                value = np.full(value.shape, VALID_PARAMETER)
            arguments.append(value)
        return function_of(rv)(*arguments)


def _widened(value: Value) -> Value:
    """Floats as float64, and anything else as it is."""
    if getattr(value, "dtype", None) in (np.float16, np.float32):
        return value.astype(np.float64)
    return value


def _check_lengths(inputs: list[Variable], values: list[Value]) -> None:
    """Unlike NumPy, PyTensor stretches only those axes that were declared to have length 1."""
    lengths: dict[int, int] = {}
    for variable, value in zip(inputs, values, strict=True):
        for axis, length in enumerate(value.shape):
            if variable.type.shape[axis] == 1:
                continue
            lengths.setdefault(axis, length)
            if length != lengths[axis]:
                raise ShapeError(f"it combines arrays of shapes {[x.shape for x in values]}")
