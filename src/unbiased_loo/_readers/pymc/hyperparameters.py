"""Map real numbers to a variable that cannot be integrated out, and give their log density.

Each map is smooth, covers the variable's support and no more, and has 0 near the prior's mode, so
that the integrators need not know the variable's unit.
"""

import math
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import graph_replace

from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.pymc.affine.algebra import multiply, total
from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.affine.tape import coefficient_free
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator
from unbiased_loo._readers.pymc.graphs.nodes import is_random, kind
from unbiased_loo._readers.pymc.structure import default_transform

CANDIDATES = np.arange(-60.0, 61.0, 2.0)  # for the mode


def log_density(evaluate: Evaluator, rv: Any, value: Any) -> Any:
    """The variable's own log density at a value."""
    if isinstance(rv.owner.op, OpFromGraph):
        # Its density may be derived from its graph, which must not reach into other variables.
        named = [x for x in evaluate.values if x.name and x is not rv and is_random(x)]
        parents = {x: x.type() for x in named}
        evaluate.values |= {stand_in: evaluate.values[x] for x, stand_in in parents.items()}
        rv = graph_replace(rv, parents, strict=False) if parents else rv
    stand_in = rv.type()
    evaluate.values[stand_in] = value
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "RandomVariables")  # evaluating them refuses the model
        warnings.simplefilter("ignore", FutureWarning)  # PyTensor's, about PyMC's own code
        return evaluate(pm.logp(rv, stand_in, warn_rvs=False))


def hyperparameter(evaluate: Evaluator, rv: Any, transform: Any) -> tuple[Form, Form]:
    """The variable as a function of new elements of θ, and their log density."""
    tape, shape, inputs = evaluate.tape, evaluate.shape(rv), rv.owner.inputs
    transform = _within_support(rv, transform or default_transform(rv))
    own = shape
    if transform is not None:
        stand_in = rv.type()
        evaluate.values[stand_in] = np.full(shape, 0.5)
        free = transform.forward(stand_in, *inputs)
        own = tuple(evaluate(free).shape)
    raw, mode = tape.unknown(own), np.zeros(own)
    movable = np.full(own, own == shape and "LKJ" not in kind(rv))

    if transform is None:  # its unit is what is unknown, and the tails may be heavy
        value = tape.record(lambda t: np.cosh(mode)[..., None] * np.sinh(t), [raw], own)
        log_slope = tape.map(_log_cosh, raw)
    else:
        t = tape.record(lambda t: t + mode[..., None], [raw], own)
        if kind(rv) == "LKJCholeskyCov":
            value, log_slope, movable = _cholesky_factor(evaluate, t)
        else:
            free = free.type()
            evaluate.values[free] = t
            value = coefficient_free(evaluate(transform.backward(free, *inputs)))
            log_slope = Form.of(evaluate(transform.log_jac_det(free, *inputs)))

    density = coefficient_free(log_density(evaluate, rv, value))
    elementwise = density.shape == log_slope.shape == own
    terms = add(density, log_slope) if elementwise else add(total(density), total(log_slope))
    if movable.any():  # its parents stay at their own modes
        nodes = np.zeros((len(CANDIDATES), len(tape.unknowns)))
        nodes[:, np.isin(tape.unknowns, raw.factor[movable.ravel()])] = CANDIDATES[:, None]
        heights = tape.compile([terms])(nodes)[0]
        best = np.where(heights < np.inf, heights, -np.inf).argmax(axis=0)
        mode += np.where((best > 0) & (best < len(CANDIDATES) - 1) & movable, CANDIDATES[best], 0)
    return value, total(terms)


def _log_cosh(x: Array) -> Array:
    return np.logaddexp(x, -x)


def _within_support(rv: Any, transform: Any) -> Any:
    """`Truncated` maps to its own bounds, although the distribution may end before them."""
    base = getattr(rv.owner.op, "base_rv_op", None)
    if base is None or not hasattr(transform, "args_fn"):
        return transform
    inputs = rv.owner.inputs[:-2]
    plain = base.make_node(*inputs).default_output()
    name = type(default_transform(plain)).__name__
    if name not in ("LogTransform", "LogOddsTransform"):
        return transform

    def bounds(*values: Any) -> tuple[Any, Any]:
        low, high = transform.args_fn(*values)
        if name == "LogOddsTransform":
            high = 1.0 if high is None else pt.minimum(high, 1.0)
        return 0.0 if low is None else pt.maximum(low, 0.0), high

    return transforms.Interval(bounds_fn=bounds)


def _cholesky_factor(evaluate: Evaluator, t: Form) -> tuple[Form, Form, np.ndarray]:
    """A packed factor from log sds and correlations, its log Jacobian, and where the sds are.

    PyMC's own map leaves the lower entries in the unit of the sds, which makes a funnel. Here a row
    of m entries is s (w, 1) / |(w, 1)|, with s = exp(t) and w = sinh(t).
    """
    tape, size = evaluate.tape, math.isqrt(2 * t.size)
    row, column = np.tril_indices(size)
    last, members = row == column, np.eye(size)[:, row]

    def directions(x: Array) -> Array:
        w = np.where(last[:, None], 1.0, np.sinh(np.clip(x, -300, 300)))
        return w / np.sqrt(members @ w**2)[row]

    def log_jacobian(x: Array, unit: Array) -> Array:
        return np.arange(1, size + 1) @ (x[last] + np.log(unit[last])) + _log_cosh(x[~last]).sum(
            axis=0
        )

    unit, sds = (
        tape.record(directions, [t], t.shape),
        tape.map(np.exp, t.take(np.flatnonzero(last))),
    )
    slope = tape.record(log_jacobian, [t, unit], ())
    return multiply(tape, sds.take(row), unit), slope, last
