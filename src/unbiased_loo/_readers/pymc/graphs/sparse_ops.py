"""What the ops of ``pytensor.sparse`` do to forms.

A form lists only its non-zero entries, so it stands for a sparse matrix as well as for a dense one.
Most rules here are therefore plain algebra. Some ops have two names, in PyTensor 2 and in 3.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse

from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, add, concatenate
from unbiased_loo._readers.pymc.affine.tape import Tape
from unbiased_loo._readers.pymc.graphs.nodes import op_name
from unbiased_loo._readers.pymc.graphs.numeric import Value, function_of, is_sparse

Rule = Callable[[Tape, Variable, list[Value]], Form]

STACKING_OPS = ("HStack", "VStack", "SparseBlockDiagonal")


def rule_for(variable: Variable, values: list[Value]) -> Rule | None:
    """The rule for the variable's op, if that is a sparse op which is linear in its forms."""
    if not type(variable.owner.op).__module__.startswith("pytensor.sparse"):
        return None
    rule = RULES.get(op_name(variable))
    if rule is _move_entries and op_name(variable) not in STACKING_OPS:
        indices = values[1:]
        if any(isinstance(index, Form) for index in indices):
            return None
    return rule


def _same_matrix(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    return values[0]


def _add(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    return add(*values)


def _multiply(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    return algebra.multiply(tape, *values)


def _scale_rows(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    matrix, scales = values
    return algebra.multiply(tape, matrix, scales.reshape(scales.size, 1))


def _dot(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    return algebra.dot(tape, *values)


def _sum(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    axis = variable.owner.op.axis
    if axis is None:
        return algebra.total(values[0])
    return algebra.total(values[0], axes=(axis,))


def _move_entries(tape: Tape, variable: Variable, values: list[Value]) -> Form:
    """Number the non-zero elements from 1, and run the op on the numbers to see where each goes."""
    moved_count = len(values) if op_name(variable) in STACKING_OPS else 1
    arguments = list(values)
    sources: list[Form] = []
    next_number = 1
    for i in range(moved_count):
        form = Form.of(values[i])
        filled, rank = np.unique(form.element, return_inverse=True)
        sources.append(replace(form, shape=filled.shape, element=rank))
        numbers = next_number + np.arange(len(filled), dtype=float)
        arguments[i] = _holding(numbers, filled, form.shape, variable.owner.inputs[i])
        next_number += len(filled)

    result = function_of(variable)(*arguments)
    if op_name(variable) == "CSMProperties" and variable.index > 0:
        return Form.of(result)  # these outputs are the matrix's layout, and not its entries

    if sparse.issparse(result):
        entries = result.tocoo()
        targets = np.ravel_multi_index((entries.row, entries.col), result.shape)
        numbers = entries.data
    else:
        targets = np.arange(result.size)
        numbers = result.ravel()
    is_filled = numbers > 0
    moved = concatenate(sources).take(numbers[is_filled].astype(int) - 1)
    return moved.scatter(targets[is_filled], result.shape)


def _holding(
    numbers: np.ndarray, positions: np.ndarray, shape: tuple[int, ...], variable: Variable
) -> Value:
    """A value for the variable, with the numbers at these flat positions and zero elsewhere."""
    if is_sparse(variable):
        return sparse.coo_matrix((numbers, np.unravel_index(positions, shape)), shape)
    dense = np.zeros(shape)
    dense.flat[positions] = numbers
    return dense


_NAMES_BY_RULE: dict[Rule, str] = {
    _same_matrix: "DenseFromSparse SparseFromDense EnsureSortedIndices Remove0",
    _add: "AddSparseSparse AddSparseDense AddSparseSparseData AddSS AddSD AddSSData",
    _multiply: """
        MultiplySparseSparse MultiplySparseDense MultiplySparseDenseVector ColScaleCSC
        SparseSparseMultiply SparseDenseMultiply SparseDenseVectorMultiply MulSS MulSD MulSV
        """,
    _scale_rows: "RowScaleCSC",
    _dot: "Dot StructuredDot TrueDot",
    _sum: "SpSum",
    _move_entries: """
        CSM CSMProperties Transpose Diag GetItemList GetItem2Lists GetItem2d GetItemScalar
        HStack VStack SparseBlockDiagonal
        """,
}
RULES = {name: rule for rule, names in _NAMES_BY_RULE.items() for name in names.split()}
