"""Decide from the graph whether an expression is affine in the coefficients.

Values at a few points could not prove it: ``abs`` and ``clip`` are affine nearly everywhere.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from .program import inlined

# Ops by class name, which is steadier across PyTensor versions than where the class lives.
# Each is affine in the inputs at these positions taken together, or in all if None.
JOINTLY_AFFINE: dict[str, tuple[int, ...] | None] = {
    **dict.fromkeys(["Add", "Sub", "Neg", "Identity", "Join", "MakeVector"]),
    **dict.fromkeys(
        """
        TrueDiv Cast DimShuffle Reshape JoinDims SplitDims Alloc Repeat Split ExtractDiag Sum CumOp
        Subtensor AdvancedSubtensor AdvancedSubtensor1 SpecifyShape Unbroadcast ViewOp DeepCopyOp
        CheckAndRaise ScalarFromTensor TensorFromScalar DenseFromSparse
        """.split(),
        (0,),
    ),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], (0, 1)),
    **dict.fromkeys(["Second", "Solve", "SolveTriangular", "CholeskySolve"], (1,)),
    "Switch": (1, 2),
}
PRODUCTS = {"Mul", "Dot", "BatchedDot", "StructuredDot", "Convolve1d"}  # affine in any one input
KINKS = {
    *"Clip Maximum Minimum ScalarMaximum ScalarMinimum Max Min Floor Ceil Trunc Mod IntDiv".split(),
    *"RoundHalfToEven RoundHalfAwayFromZero SortOp Scan".split(),
}


class Dependence(NamedTuple):
    """The random variables that an expression depends on, and how."""

    coefficients: frozenset[Any] = frozenset()
    scales: frozenset[Any] = frozenset()
    nonaffine: tuple[frozenset[Any], str] | None = None  # coefficients, and the op that bends them
    kink: tuple[frozenset[Any], str] | None = None  # scales, and the op that is not smooth in them


def op_names(op: Any) -> list[str]:
    """The names of the op's class and its bases, looking inside a broadcasting op."""
    while (core := getattr(op, "core_op", None)) is not None:
        op = core
    if type(op).__name__ == "Elemwise":
        op = op.scalar_op
    return [kind.__name__ for kind in type(op).__mro__]


def value_inputs(variable: Any) -> list[tuple[int, Any]]:
    """The inputs whose values, and not just their shapes, decide the variable's value."""
    if variable.owner is None:
        return []
    name, inputs = op_names(variable.owner.op)[0], list(enumerate(variable.owner.inputs))
    return [] if name in ("Shape", "Shape_i") else inputs[1:] if name == "Second" else inputs


def upstream(outputs: Iterable[Any], stop: Iterable[Any] = ()) -> Iterator[Any]:
    """The outputs and every variable that their values depend on, but none behind ``stop``."""
    stack, seen, stop = list(outputs), set(), set(stop)
    while stack:
        variable = stack.pop()
        if variable not in seen:
            seen.add(variable)
            yield variable
            if variable not in stop:
                stack += [parent for _, parent in value_inputs(variable)]


def dependence(output: Any, leaves: Mapping[Any, Dependence]) -> Dependence:
    """How the output depends on the random variables, which are the ``leaves``."""
    found: dict[Any, Dependence] = dict(leaves)
    plain: dict[Any, Any] = {}
    stack = [output]
    while stack:
        variable = stack[-1]
        if variable in found:
            stack.pop()
            continue
        if variable not in plain:
            plain[variable] = inlined(variable)
        inner = plain[variable]
        inputs = value_inputs(variable) if inner is None else [(0, inner)]
        if pending := [parent for _, parent in inputs if parent not in found]:
            stack += pending
        elif inner is not None:
            found[variable] = found[inner]
        else:
            found[variable] = _through(variable, {i: found[parent] for i, parent in inputs})
    return found[output]


def _through(variable: Any, inputs: dict[int, Dependence]) -> Dependence:
    parts = inputs.values()
    coefficients = frozenset().union(*(part.coefficients for part in parts))
    scales = frozenset().union(*(part.scales for part in parts))
    if not coefficients and not scales:
        return Dependence()
    names = op_names(variable.owner.op)
    if "CheckAndRaise" in names:
        return inputs[0]
    nonaffine = next((part.nonaffine for part in parts if part.nonaffine), None)
    kink = next((part.kink for part in parts if part.kink), None)
    real = getattr(variable, "dtype", "").startswith("float")
    active = {i for i, part in inputs.items() if part.coefficients}
    if active and not (real and _is_affine(variable.owner.op, names, active)):
        nonaffine = nonaffine or (coefficients, names[0])
    if scales and (not real or names[0] in KINKS):
        kink = kink or (scales, names[0])
    return Dependence(coefficients, scales, nonaffine, kink)


def _is_affine(op: Any, names: list[str], active: set[int]) -> bool:
    if PRODUCTS.intersection(names):
        return len(active) == 1
    name = next((name for name in names if name in JOINTLY_AFFINE), None)
    if name is None or (name == "CumOp" and getattr(op, "core_op", op).mode != "add"):
        return False
    allowed = JOINTLY_AFFINE[name]
    return allowed is None or active <= set(allowed)
