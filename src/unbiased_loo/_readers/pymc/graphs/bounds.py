"""Bound a variable's values over all hyperparameters, by interval arithmetic.

With ``rho ~ Uniform(-1, 1)`` and ``tau ~ Gamma``, ``rho**2`` lies in [0, 1], so ``1 - rho**2`` does
too, and ``tau * (1 - rho**2)`` lies in [0, ∞). One interval covers all of an array's elements.
The bounds may be too wide, but never too narrow: an op with no rule here is unbounded.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.graphs import nodes
from unbiased_loo._readers.pymc.graphs.numeric import Value, function_of
from unbiased_loo._readers.pymc.graphs.ops import copied_inputs


class Bounds(NamedTuple):
    """The least and the greatest value that any element can take."""

    low: float
    high: float

    @property
    def has_one_sign(self) -> bool:
        """Whether the values never cross zero."""
        return self.low >= 0 or self.high <= 0


UNBOUNDED = Bounds(-np.inf, np.inf)

# The supports that PyMC's transforms stand for. An interval's transform holds its own ends.
SUPPORTS = {
    "LogTransform": Bounds(0, np.inf),
    "LogOddsTransform": Bounds(0, 1),
    "SimplexTransform": Bounds(0, 1),
}

# These are monotone in each argument on either side of zero, wherever they are defined.
PIECEWISE_MONOTONE = {
    *"Add Sub Neg Mul TrueDiv Reciprocal Pow Sqr Sqrt Abs Sign Cast Identity".split(),
    *"Exp Exp2 Expm1 Log Sigmoid Softplus Sinh Cosh Tanh ArcTan Erf Erfc".split(),
}
# These give nothing negative if they get nothing negative.
SUMS_AND_PRODUCTS = {"Sum", "Prod", "CumOp", "Dot"}

# They stand in for 0 and ∞, so that 0 × ∞ and 0 / 0 do not arise.
TINY = np.finfo(float).tiny
HUGE = np.finfo(float).max


def bounds_of(output: Variable, evaluate: Callable[[Variable], Value]) -> Bounds:
    """The bounds of a variable that has been evaluated."""
    known: dict[Variable, Bounds] = {}

    def needs(variable: Variable) -> list[Variable]:
        if isinstance(evaluate(variable), Form):
            return _bounding_inputs(variable)
        return []

    def compute(variable: Variable) -> Bounds:
        value = evaluate(variable)
        if not isinstance(value, Form):
            return _of_numbers(value)
        if nodes.is_random(variable):
            return _support(variable, evaluate)
        return _of_op(variable, [known[x] for x in needs(variable)])

    return nodes.compute_upwards(output, known, needs, compute)


def _bounding_inputs(variable: Variable) -> list[Variable]:
    """The inputs from whose bounds the variable's follow. There are none if its op has no rule."""
    if variable.owner is None:
        return []
    inputs = variable.owner.inputs
    name = nodes.op_name(variable)
    if name in PIECEWISE_MONOTONE and not nodes.is_elementwise(variable.owner.op):
        return []  # such as the Cast of a sparse matrix
    if name in PIECEWISE_MONOTONE or name in SUMS_AND_PRODUCTS:
        return inputs
    if name in nodes.ASSERTIONS:
        return inputs[:1]
    if name in ("Second", "Switch"):
        return inputs[1:]
    return [inputs[i] for i in copied_inputs(variable)]


def _of_numbers(value: Value) -> Bounds:
    if not np.size(value):
        return UNBOUNDED
    return Bounds(float(np.min(value)), float(np.max(value)))


def _support(rv: Variable, evaluate: Callable[[Variable], Value]) -> Bounds:
    transform = nodes.default_transform(rv)
    if not hasattr(transform, "args_fn"):
        return SUPPORTS.get(type(transform).__name__, UNBOUNDED)

    def bounds_of_end(end: Variable | None) -> Bounds:
        if not isinstance(end, Variable):
            return UNBOUNDED
        return bounds_of(end, evaluate)

    lower, upper = transform.args_fn(*rv.owner.inputs)  # type: ignore[union-attr]
    return Bounds(bounds_of_end(lower).low, bounds_of_end(upper).high)


def _of_op(variable: Variable, inputs: list[Bounds]) -> Bounds:
    if not inputs or np.isnan(inputs).any():
        return UNBOUNDED
    name = nodes.op_name(variable)
    if name == "Pow":
        base, exponent = inputs
        if base.low < 0 and exponent.low != exponent.high:  # odd and even powers alternate
            return UNBOUNDED
    if name in PIECEWISE_MONOTONE:
        extremes = partial(_extremes, function_of(variable))
        if len(inputs) == 1:
            return extremes(*inputs)
        return reduce(extremes, inputs)

    hull = Bounds(min(x.low for x in inputs), max(x.high for x in inputs))
    if name in SUMS_AND_PRODUCTS:
        return Bounds(0, np.inf) if hull.low >= 0 else UNBOUNDED
    return hull  # the op only picks among its inputs' elements


def _extremes(function: Callable[..., Value], *inputs: Bounds) -> Bounds:
    """The range of a piecewise monotone function: its extremes are at the pieces' corners."""
    corners = np.meshgrid(*map(_ends_of_pieces, inputs))
    with np.errstate(all="ignore"):
        values = function(*corners)
    return _of_numbers(values[~np.isnan(values)])


def _ends_of_pieces(bounds: Bounds) -> list[float]:
    """The ends of the interval's negative part and of its positive part."""
    ends: list[float] = []
    if bounds.low < 0:
        ends.extend(np.clip(bounds, -HUGE, -TINY))
    if bounds.high > 0:
        ends.extend(np.clip(bounds, TINY, HUGE))
    return ends or [0.0]
