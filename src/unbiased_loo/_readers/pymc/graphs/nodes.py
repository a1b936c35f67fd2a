"""Look at a PyTensor graph: name its ops and distributions, and walk it.

A graph is made of *variables*. Each one that is computed has an ``owner``: a *node* that applies an
*op* to input variables. In ``a + b * x`` the sum's node has the op Add and the inputs ``a`` and
``b * x``. A random variable, ``rv``, is the output of an op that also takes a random generator.

Ops go by class name, which is steadier across versions than where the class lives.
Nothing here changes a graph.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NoReturn, TypeVar

from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.tensor.random.type import RandomType

from unbiased_loo._core.feedback import NotGaussianError, listing

Result = TypeVar("Result")

SHAPE_OPS = ("Shape", "Shape_i")
ASSERTIONS = ("Assert", "CheckAndRaise", "CheckParameterValue")  # they return their first input


def refuse(
    variables: Iterable[Variable], reason: str, error: type[NotGaussianError] = NotGaussianError
) -> NoReturn:
    """Raise the error for an unsupported model."""
    names = sorted({variable.name for variable in variables})
    raise error(
        f"No exact LOO for this model, because of {listing(names)}: "
        f"{reason}. Supported are normal and log-normal likelihoods with continuous parameters. "
        "For any other model, sample it and pass the fit too: ul.loo(fit, model)."
    )


def is_random(variable: Variable) -> bool:
    """Whether the variable is a draw from a distribution."""
    node = variable.owner
    return node is not None and any(isinstance(x.type, RandomType) for x in node.inputs)


def is_real(variable: Variable) -> bool:
    """Whether the variable holds floats, and not integers, booleans or a slice."""
    return getattr(variable, "dtype", "").startswith("float")


def kind(rv: Variable) -> str:
    """The name of the variable's distribution, such as "HalfNormal"."""
    return type(rv.owner.op).__name__.removesuffix("RV").lstrip("_")


def default_transform(rv: Variable) -> Transform | None:
    """PyMC's own map from the distribution's support to the real line, if it needs one."""
    return _default_transform(rv.owner.op, rv)


def is_elementwise(op: Op) -> bool:
    """Whether the op applies a scalar op to each element."""
    return type(op).__name__ == "Elemwise"


def core(op: Op) -> Op:
    """The op without the wrappers that broadcast it: Blockwise for arrays, Elemwise for scalars."""
    while hasattr(op, "core_op"):
        op = op.core_op
    if is_elementwise(op):
        return op.scalar_op
    return op


def op_name(variable: Variable) -> str:
    """The name of the `core` op that computes the variable, or "" if it is not computed."""
    if variable.owner is None:
        return ""
    return type(core(variable.owner.op)).__name__


def op_names(op: Op) -> list[str]:
    """The names of the class of the op's `core`, and of its bases."""
    return [base.__name__ for base in type(core(op)).__mro__]


def upstream(
    outputs: Iterable[Variable], stop: Iterable[Variable] = (), shapes: bool = False
) -> Iterator[Variable]:
    """The outputs and all that their values depend on, going no further than those in ``stop``.

    A variable that only lends its shape, as x does in ``ones_like(x)``, counts only if ``shapes``.
    """
    stop = set(stop)
    pending = list(outputs)
    seen = set()
    while pending:
        variable = pending.pop()
        if variable in seen:
            continue
        seen.add(variable)
        yield variable
        if variable in stop or variable.owner is None:
            continue
        if shapes:
            pending += variable.owner.inputs
        else:
            pending += _inputs_used_for_values(variable)


def _inputs_used_for_values(variable: Variable) -> list[Variable]:
    name = op_name(variable)
    if name in SHAPE_OPS:
        return []
    if name == "Second":  # it broadcasts its second input to the shape of its first
        return variable.owner.inputs[1:]
    return variable.owner.inputs


def compute_upwards(
    output: Variable,
    results: dict[Variable, Result],
    needs: Callable[[Variable], Sequence[Variable]],
    compute: Callable[[Variable], Result],
) -> Result:
    """Add the output to ``results``, after all that it ``needs``, directly or not.

    This is recursion with a stack of its own, since a graph built in a loop can be very deep.
    """
    stack = [output]
    while stack:
        variable = stack[-1]
        if variable in results:
            stack.pop()
            continue
        missing = [x for x in needs(variable) if x not in results]
        if missing:
            stack += reversed(missing)
        else:
            results[variable] = compute(variable)
    return results[output]


def inlined(node: Apply) -> list[Variable]:
    """The outputs of a nested graph, such as einsum's or a random walk's, as a plain graph.

    PyTensor's own replacement would also clone the model's variables, which we know by identity.
    """
    copies = dict(zip(node.op.inner_inputs, node.inputs, strict=True))

    def copy_of(inner: Variable) -> Variable:
        if inner in copies:
            return copies[inner]
        original = inner.owner
        if original is None:
            return inner
        inputs = [copy_of(x) for x in original.inputs]
        outputs = [x.type() for x in original.outputs]
        Apply(original.op, inputs, outputs)  # this makes itself the outputs' owner
        copies.update(zip(original.outputs, outputs, strict=True))
        return copies[inner]

    return [copy_of(output) for output in node.op.inner_outputs]
