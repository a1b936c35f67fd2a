"""An evaluator that keeps the rows and the levels apart, where a graph only seems to join them."""

from functools import partial

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Variable

from unbiased_loo._core.local_effects import MAX_EFFECTS
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, Shape, add
from unbiased_loo._readers.pymc.graphs import nodes, ops
from unbiased_loo._readers.pymc.graphs.bounds import bounds_of
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator
from unbiased_loo._readers.pymc.graphs.numeric import Value
from unbiased_loo._readers.pymc.local.tape import TracedTape

# PyMC joins its conditions on a distribution's parameters with these ops, into one truth value.
JOINING_OPS = ("All", "MakeVector", "ScalarFromTensor", "TensorFromScalar", "Cast", "DimShuffle")


class RowwiseEvaluator(Evaluator):
    """It gives the same values as an `Evaluator`, wherever all the parameters are valid.

    - A parameter that is not valid rules out its own row, and not all of them.
    - Products and solves with small matrices are written out, which shows what each element needs.
    - An op whose insides cannot be seen is marked, so that it will be probed.
    """

    tape: TracedTape

    def _needs(self, variable: Variable) -> list[Variable]:
        if nodes.op_name(variable) != "CheckParameterValue":
            return super()._needs(variable)
        log_density, *joined = variable.owner.inputs
        conditions = [part for condition in joined for part in _conditions(condition)]
        return [log_density, *(each for each in conditions if not self._always_holds(each))]

    def _always_holds(self, condition: Variable) -> bool:
        """Whether it need not be computed, as for p <= 1 where p comes from a sigmoid."""
        name = nodes.op_name(condition)
        if name not in ("GE", "LE"):
            return False
        left, right = (bounds_of(side, self) for side in condition.owner.inputs)
        return left.low >= right.high if name == "GE" else left.high <= right.low

    def _is_rough(self, variable: Variable) -> bool:
        return False  # The quadrature measures its own error, so it need not be told of kinks.

    def _checked_density(self, log_density: Value, *conditions: Value) -> Value:
        for condition in conditions:
            holds = self._by_row(Form.of(condition), log_density.shape)
            if not holds.is_constant or not holds.constant().all():
                log_density = add(log_density, self.tape.map(_log_of_truth, holds))
        return log_density

    def _by_row(self, condition: Form, shape: Shape) -> Form:
        """The condition for each row. One on a vector, such as p >= 0, must hold all along it."""
        for axes in range(len(condition.shape), 0, -1):
            kept = condition.shape[:axes]
            lengths = zip(reversed(kept), reversed(shape), strict=False)
            if axes <= len(shape) and all(own in (1, rows) for own, rows in lengths):
                break
        else:
            axes = 0
        within = tuple(range(axes, len(condition.shape)))
        if not within:
            return condition
        all_hold = partial(np.min, axis=within)  # A truth value is 1 or 0 on the tape.
        return self.tape.record(all_hold, [condition], condition.shape[:axes], batch_axes=axes)

    def _run_op(self, variable: Variable, values: list[Value]) -> Value:
        name = nodes.op_name(variable)
        if _is_black_box(variable):
            factors_before = self.tape.count
            result = super()._run_op(variable, values)
            if self.tape.count > factors_before:
                self.tape.mark_black_box()
            return result

        is_bilinear = name in ("Dot", "BatchedDot", *ops.SOLVING_OPS)
        if not is_bilinear or not isinstance(values[1], Form) or values[0].shape[-1] > MAX_EFFECTS:
            return super()._run_op(variable, values)
        left, right = values
        if name in ops.SOLVING_OPS:
            return ops.solve_by_inverse(self.tape, variable, left, self._as_monomial(right))
        if not isinstance(left, Form):
            return super()._run_op(variable, values)
        return algebra.dot(self.tape, self._as_monomial(left), self._as_monomial(right))

    def _as_monomial(self, form: Form) -> Form:
        """With one factor for each element, since only such forms are multiplied entry by entry."""
        return form if form.is_monomial else self.tape.map(np.positive, form)


def _is_black_box(variable: Variable) -> bool:
    """Whether the op is a loop, wraps a Python function, or is not PyTensor's own."""
    op = variable.owner.op
    if nodes.is_elementwise(op) or isinstance(op, OpFromGraph):
        return False
    is_known = type(op).__module__.startswith(("pytensor.", "pymc."))
    return not is_known or type(op).__name__ in ("Scan", "FromFunctionOp", "JAXOp")


def _conditions(joined: Variable) -> list[Variable]:
    """The arrays of truth values that must all hold."""
    is_joining = nodes.op_name(joined) in JOINING_OPS and joined.owner.inputs
    if not is_joining or any(x.dtype != "bool" for x in joined.owner.inputs):
        return [joined]
    return [part for x in joined.owner.inputs for part in _conditions(x)]


def _log_of_truth(holds: np.ndarray) -> np.ndarray:
    return np.where(holds, 0.0, -np.inf)
