"""Whether the posterior stays proper when a fold is left out.

Given the hyperparameters, only flat priors can make it improper. They do so exactly if leaving
the fold out lowers the rank of their columns, as when a dummy variable is 1 in that fold alone.

Such a fold has a leverage of 1. But so, to rounding, has a row with a predictor of 1e20, or one
whose own coefficient has a prior sd of 1e20, and there the posterior is proper. So the leverage
only names suspects, and the rank decides.
"""

from typing import NoReturn

import numpy as np

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.subspace import HIGH_LEVERAGE, equilibrate, row_dots, span
from unbiased_loo._engines.gaussian.solvers.protocol import ImproperError

SINGULAR_VALUE_ROUNDING = 1e-14  # of a part of an orthonormal basis: about 50 roundings
MAX_RANK_TESTS = 10  # each is a decomposition, and a message names only a few folds anyway


def check_flat_columns(flat_columns: Array, folds: Folds) -> None:
    """Raise `ImproperError` if these columns, of shape (all rows, any), rest on a single fold."""
    basis, _ = span(equilibrate(flat_columns))
    basis = basis[: folds.rows]

    # A direction lies within a fold if the fold's rows of the basis have a singular value of 1.
    # The squared singular values add up to the leverages, which rules most folds out cheaply.
    leverage = folds.sum(row_dots(basis, basis))
    suspects = [
        fold
        for fold in np.flatnonzero(leverage > HIGH_LEVERAGE)
        if np.linalg.norm(basis[folds.of_row == fold], ord=2) > 1 - SINGULAR_VALUE_ROUNDING
    ]
    if suspects:
        refuse_folds(np.array(suspects), flat_columns, folds)


def refuse_folds(suspects: Indices, flat_columns: Array, folds: Folds) -> NoReturn:
    """Raise `ImproperError` for folds whose leverage is 1 to rounding, with the true reason."""
    fold_of_row = folds.padded(len(flat_columns))
    is_improper = np.isin(suspects, _sole_folds(flat_columns, fold_of_row))

    rank = _rank(flat_columns)
    for i in np.flatnonzero(~is_improper)[:MAX_RANK_TESTS]:
        is_improper[i] = _rank(flat_columns[fold_of_row != suspects[i]]) < rank

    if is_improper.any():
        raise ImproperError(suspects[is_improper])
    raise ImproperError(suspects, too_wide=True)


def _sole_folds(columns: Array, fold_of_row: Indices) -> list[int]:
    """The folds that hold all the non-zero entries of some column."""
    reached = (np.unique(fold_of_row[column != 0]) for column in columns.T)
    return [int(folds[0]) for folds in reached if len(folds) == 1]


def _rank(columns: Array) -> int:
    if not columns.size:
        return 0
    basis, _ = span(equilibrate(columns))
    return basis.shape[1]
