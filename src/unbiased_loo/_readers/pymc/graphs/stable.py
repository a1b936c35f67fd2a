"""Expressions that lose their digits as written, and that PyTensor rewrites when it compiles.

The sampler saw the rewritten graph. So our log densities agree with its own only if we do the same.
"""

import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace

from unbiased_loo._readers.pymc.graphs.nodes import op_name, upstream

COPIES = ("Identity", "ViewOp")  # as pm.Deterministic makes


def stable_form(variable: Variable) -> Variable | None:
    """-softplus(x) if the variable is log(1 - sigmoid(x)), which is -inf from x = 37 on."""
    probability = _subtracted_from_one_in_log(variable)
    if probability is None:
        return None
    while op_name(probability) in COPIES:
        probability = probability.owner.inputs[0]
    if op_name(probability) != "Sigmoid":
        return None
    return -pt.softplus(probability.owner.inputs[0])


def stabilised(density: Variable) -> Variable:
    """The graph with each `stable_form` put in. Without, PyMC 5's gradient is NaN that far out."""
    forms = {variable: stable_form(variable) for variable in upstream([density])}
    replacements = {variable: form for variable, form in forms.items() if form is not None}
    return graph_replace(density, replacements) if replacements else density


def _subtracted_from_one_in_log(variable: Variable) -> Variable | None:
    """p, if the variable is log(1 - p) or log1p(-p)."""
    name = op_name(variable)
    if name not in ("Log", "Log1p"):
        return None
    (argument,) = variable.owner.inputs
    if name == "Log1p" and op_name(argument) == "Neg":
        return argument.owner.inputs[0]
    if name == "Log" and op_name(argument) == "Sub" and _is_one(argument.owner.inputs[0]):
        return argument.owner.inputs[1]
    return None


def _is_one(variable: Variable) -> bool:
    if op_name(variable) == "DimShuffle":  # it gives the number as many axes as the other side has
        variable = variable.owner.inputs[0]
    return isinstance(variable, Constant) and variable.data.size == 1 and variable.data.item() == 1
