"""What the reader knows about the insides of PyMC's distributions and transforms.

None of this is public in PyMC: the names of the ops, the order of their inputs, and which
distributions are built from others. If a new release of PyMC breaks the reader, look here first.
"""

import math
import warnings
from collections.abc import Collection

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator
from unbiased_loo._readers.pymc.graphs.nodes import (
    default_transform,
    inlined,
    is_random,
    kind,
    op_names,
    upstream,
)

# The parameters of each distribution that the reader rewrites, in the order that its op takes them.
PARAMETERS = {
    "AutoRegressive": ("rho", "sd", "first", "steps"),
    "Beta": ("alpha", "beta"),
    "CAR": ("mean", "adjacency", "alpha", "tau"),
    "Cauchy": ("location", "scale"),
    "Flat": (),
    "Gamma": ("alpha", "scale"),
    "Gumbel": ("location", "scale"),
    "HalfStudentT": ("nu", "scale"),
    "ICAR": ("adjacency", "sd", "sd_of_mean"),
    "InvGamma": ("alpha", "scale"),
    "Laplace": ("location", "scale"),
    "Logistic": ("location", "scale"),
    "LogitNormal": ("mean", "sd"),
    "LogNormal": ("mean", "sd"),
    "MatrixNormal": ("mean", "row_root", "column_root"),
    "Moyal": ("location", "scale"),
    "MvNormal": ("mean", "covariance"),
    "Normal": ("mean", "sd"),
    "SkewNormal": ("location", "scale", "alpha"),
    "StudentT": ("nu", "location", "scale"),
    "TruncatedNormal": ("mean", "sd", "lower", "upper"),
    "VonMises": ("direction", "kappa"),
    "WeibullBeta": ("alpha", "scale"),
}

# These hold a graph of their own, which builds them from draws of other distributions.
COMPOSED = ("ZeroSumNormal", "RandomWalk", "KroneckerNormal")


def parameters(rv: Variable) -> dict[str, Variable]:
    """The parameters of a distribution in `PARAMETERS`, by name."""
    node = rv.owner
    names = PARAMETERS[kind(rv)]
    if kind(rv) == "AutoRegressive":  # it has no size or generator before its parameters
        return dict(zip(names, node.inputs, strict=False))
    return dict(zip(names, node.op.dist_params(node), strict=False))


def has_constant_term(rv: Variable) -> bool:
    """Whether the first element of an ``AR``'s rho is a constant, and no lag's coefficient."""
    return bool(rv.owner.op.constant_term)


def is_multivariate(rv: Variable) -> bool:
    """Whether one draw is a vector or a matrix."""
    return bool(rv.owner.op.ndim_supp)


def is_custom(rv: Variable) -> bool:
    """Whether it is a ``CustomDist``. PyMC makes its own ``LogitNormal`` as one too."""
    bases = op_names(rv.owner.op)
    is_made_as_custom = "CustomDistRV" in bases or "CustomSymbolicDistRV" in bases
    return is_made_as_custom and kind(rv) != "LogitNormal"


def is_composed(rv: Variable) -> bool:
    """Whether the variable has an `inner_graph`. A ``CustomDist`` has one if it got ``dist=``."""
    return kind(rv) in COMPOSED or (is_custom(rv) and isinstance(rv.owner.op, OpFromGraph))


def inner_graph(rv: Variable) -> Variable:
    """A composed variable as an expression in its parameters and in draws of other kinds."""
    return inlined(rv.owner)[rv.index]


def unwrapped(rv: Variable) -> Variable:
    """The draw that a ``CustomDist`` merely returns. Any other variable stays as it is."""
    if is_custom(rv) and is_composed(rv):
        inner = inner_graph(rv)
        if is_random(inner):
            return unwrapped(inner)
    return rv


def ingredients(rv: Variable, model_variables: Collection[Variable]) -> set[str]:
    """The plain distributions that the variable is drawn from, leaving aside its parents.

    A ``Gamma`` gives {"Gamma"}, and a ``GaussianRandomWalk`` from a flat start {"Normal", "Flat"}.
    """
    if kind(rv) == "AutoRegressive":
        names = {"Normal"}
        graph = parameters(rv)["first"]
    elif is_composed(rv):
        names = set()
        graph = inner_graph(rv)
    else:
        return {kind(rv)}
    for variable in upstream([graph], stop=model_variables):
        if is_random(variable) and variable not in model_variables:
            names |= ingredients(variable, model_variables)
    return names


def is_constrained(model: pm.Model, rv: Variable) -> bool:
    """Whether a transform such as ``ordered`` may cut off a part of the distribution."""
    transform = model.rvs_to_transforms[rv]
    if transform is None:
        return False
    if kind(rv) == "ZeroSumNormal":
        return type(transform).__name__ != "ZeroSumTransform"
    return _fingerprint(transform) != _fingerprint(default_transform(rv))


def _fingerprint(transform: Transform | None) -> tuple[type, str | None]:
    """The transform's class and, for an interval, the name of the function that gives its ends."""
    bounds = getattr(transform, "args_fn", None)
    return type(transform), getattr(bounds, "__qualname__", None)


def is_normalised(model: pm.Model, rv: Variable) -> bool:
    """Whether the variable's density surely integrates to one number, whatever its parents are."""
    return not (is_custom(rv) or kind(rv) == "ICAR" or is_constrained(model, rv))


def transform_onto_support(rv: Variable, given: Transform | None) -> Transform | None:
    """A transform that reaches each point of the variable's support once, and no other point."""
    transform = given or default_transform(rv)
    if type(transform).__name__ == "CircularTransform":  # it goes round and round the circle
        return transforms.Interval(-math.pi, math.pi)
    if hasattr(rv.owner.op, "base_rv_op") and hasattr(transform, "args_fn"):
        return _interval_of_truncated(rv, transform)
    return transform


def _interval_of_truncated(rv: Variable, interval: Transform) -> Transform:
    """``Truncated`` maps to its own bounds, although the distribution may end before them."""
    *base_inputs, _lower, _upper = rv.owner.inputs
    base = rv.owner.op.base_rv_op.make_node(*base_inputs).default_output()
    base_transform = type(default_transform(base)).__name__
    if base_transform not in ("LogTransform", "LogOddsTransform"):
        return interval

    def bounds(*inputs: Variable) -> tuple[Variable | float, Variable | float | None]:
        lower, upper = interval.args_fn(*inputs)
        lower = 0.0 if lower is None else pt.maximum(lower, 0.0)
        if base_transform == "LogOddsTransform":
            upper = 1.0 if upper is None else pt.minimum(upper, 1.0)
        return lower, upper

    return transforms.Interval(bounds_fn=bounds)


def stand_in(evaluate: Evaluator, variable: Variable, value: Form | Array) -> Variable:
    """A new variable of the same type, with no graph behind it, that evaluates to the value."""
    new = variable.type()
    evaluate.values[new] = value
    return new


def log_density_graph(evaluate: Evaluator, rv: Variable, value: Form | Array) -> Variable:
    """PyMC's graph for the variable's log density at a value, ready for ``evaluate``."""
    if isinstance(rv.owner.op, OpFromGraph):
        # PyMC may derive the density from the graph, and must not take the parents for parts of it.
        named = {x for x in evaluate.values if x.name and x is not rv and is_random(x)}
        parents = [x for x in upstream([rv], stop=named, shapes=True) if x in named]
        replacements = {x: stand_in(evaluate, x, evaluate.values[x]) for x in parents}
        if replacements:
            rv = graph_replace(rv, replacements, strict=False)
    with warnings.catch_warnings():
        # A stray draw makes PyMC warn, and the evaluator then refuses it.
        warnings.filterwarnings("ignore", "RandomVariables")
        warnings.simplefilter("ignore", FutureWarning)  # PyTensor's, about PyMC's own code
        graph = pm.logp(rv, stand_in(evaluate, rv, value), warn_rvs=False)
    if kind(rv) == "CAR":
        _skip_sums_of_scalars(evaluate, graph)
    return graph


def _skip_sums_of_scalars(evaluate: Evaluator, graph: Variable) -> None:
    """``CAR``'s density sums a scalar along an axis, which only a compiled graph puts up with."""
    for variable in list(upstream([graph], stop=evaluate.values)):
        node = variable.owner
        if node is not None and op_names(node.op)[0] == "Sum" and node.inputs[0].ndim == 0:
            evaluate.values[variable] = evaluate(node.inputs[0])


def log_density(evaluate: Evaluator, rv: Variable, value: Form | Array) -> Form | Array:
    """The variable's log density at a value, as PyMC defines it."""
    return evaluate(log_density_graph(evaluate, rv, value))
