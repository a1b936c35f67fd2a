"""Whether an op is smooth in the hyperparameters.

A few hyperparameters are integrated out on a lattice of evenly spaced nodes. That is exact only for
a smooth integrand, so a model with a jump or a kink gets Sobol points instead. An op counts as a
kink unless it is known to be smooth: that mistake costs a small Monte Carlo error, which is
reported, while the opposite one could call a wrong number exact.

Throughout, ``evaluate`` gives a variable's value: a `Form` if it depends on the model's unknowns,
and otherwise numbers.
"""

from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Variable

from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.graphs import ops, sparse_ops
from unbiased_loo._readers.pymc.graphs.bounds import bounds_of
from unbiased_loo._readers.pymc.graphs.nodes import (
    ASSERTIONS,
    SHAPE_OPS,
    core,
    is_real,
    op_name,
    upstream,
)
from unbiased_loo._readers.pymc.graphs.numeric import Value

# These are smooth inside their domains. A root has a kink where its argument touches 0, and of such
# cases `is_kink` finds only √(x²). Switch, IfElse and indexing are smooth in what they choose from.
# If the condition or the index varies, the kink is the op that made it a boolean or an integer.
SMOOTH = {
    *"""
    Add Sub Neg Mul TrueDiv Reciprocal Pow Sqr Sqrt Cast Identity Second Switch IfElse
    Exp Exp2 Expm1 Log Log2 Log10 Log1p Log1mexp Sigmoid Softplus
    Softmax LogSoftmax LogSumExp LogAddExp
    Sin Cos Tan ArcSin ArcCos ArcTan Sinh Cosh Tanh ArcSinh ArcCosh ArcTanh Deg2Rad Rad2Deg
    Erf Erfc Erfcx Erfinv Erfcinv NdtriExp Owens_t Gamma GammaLn Psi TriGamma PolyGamma
    GammaInc GammaIncC GammaIncInv GammaIncCInv BetaInc BetaIncInv Hyp2F1 Jv J0 J1 Iv I0 I1 Ive Kve
    Sum Prod CumOp Dot BatchedDot Convolve1d Convolve2d BlockDiagonal
    Cholesky MatrixInverse MatrixPinv Solve SolveTriangular CholeskySolve Det SLogDet Expm
    SolveContinuousLyapunov SolveSylvester ScalarFromTensor TensorFromScalar
    """.split(),
    *ASSERTIONS,
    *ops.COPYING_OPS,
    *sparse_ops.RULES,
}


def is_kink(variable: Variable, evaluate: Callable[[Variable], Value]) -> bool:
    """Whether the variable's op may have a jump or a kink at values that its inputs can take."""
    name = op_name(variable)
    inputs = variable.owner.inputs
    if name == "CSMProperties":  # its integers say where a sparse matrix has its entries
        return False
    if not is_real(variable):  # an integer or a boolean can change only by a jump
        return True
    if name in ("Abs", "Sign"):  # PyMC applies both to every precision, which is positive
        return not bounds_of(inputs[0], evaluate).has_one_sign
    if name == "Sqrt" or (name == "Pow" and _is_constant(inputs[1], 0.5, evaluate)):
        squared = _what_is_squared(inputs[0], evaluate)  # the root of x² is |x|
        return squared is not None and not bounds_of(squared, evaluate).has_one_sign
    if name == "Clip":
        return not _only_clips_rounding(variable, evaluate)
    if name == "Scan":
        return not _is_smooth_throughout(variable.owner.op.inner_outputs)
    return name not in SMOOTH


def _is_constant(variable: Variable, number: float, evaluate: Callable[[Variable], Value]) -> bool:
    value = evaluate(variable)
    return not isinstance(value, Form) and bool(np.all(value == number))


def _what_is_squared(variable: Variable, evaluate: Callable[[Variable], Value]) -> Variable | None:
    """x, if the variable is x², and otherwise None."""
    name = op_name(variable)
    if name not in ("Sqr", "Pow", "Mul"):
        return None
    first, *others = variable.owner.inputs
    if name == "Pow" and not _is_constant(others[0], 2, evaluate):
        return None
    if name == "Mul" and others != [first]:
        return None
    return first


def _only_clips_rounding(clipped: Variable, evaluate: Callable[[Variable], Value]) -> bool:
    """Whether this is a kernel's squared distance: PyMC's clip(-2 x·z + (|x|² + |z|²), 0, ∞).

    That is |x - z|², which only rounding can make negative. So the clip makes no kink.
    """
    distance, low, high = clipped.owner.inputs
    if not (_is_constant(low, 0, evaluate) and _is_constant(high, np.inf, evaluate)):
        return False
    if op_name(distance) != "Add":
        return False
    cross_term = distance.owner.inputs[0]
    if op_name(cross_term) != "Mul":
        return False
    multiplier, product = cross_term.owner.inputs[:2]
    return op_name(product) == "Dot" and _is_constant(multiplier, -2, evaluate)


def _is_smooth_throughout(outputs: list[Variable]) -> bool:
    """Whether a loop's body, whose values we do not see, has nothing but smooth ops."""
    return all(_is_smooth_in_a_loop(variable) for variable in upstream(outputs))


def _is_smooth_in_a_loop(variable: Variable) -> bool:
    name = op_name(variable)
    if not name or name in SHAPE_OPS:
        return True
    if name == "Composite":  # PyTensor 2 fuses the body's scalar ops when it first runs the loop
        return _is_smooth_throughout(core(variable.owner.op).outputs)
    if name == "Cast":  # from a float to an integer, it rounds
        return is_real(variable) or not is_real(variable.owner.inputs[0])
    return name in SMOOTH
