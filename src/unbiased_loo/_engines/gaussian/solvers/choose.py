"""Pick the solvers for a model, and check that what they are to compute exists."""

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.matrices import as_dense
from unbiased_loo._engines.gaussian.solvers.dense import DenseSolver
from unbiased_loo._engines.gaussian.solvers.equations import MAX_FLAT
from unbiased_loo._engines.gaussian.solvers.kernel import KernelSolver
from unbiased_loo._engines.gaussian.solvers.multilevel import MultilevelSolver
from unbiased_loo._engines.gaussian.solvers.propriety import check_flat_columns
from unbiased_loo._engines.gaussian.solvers.protocol import Solver

# The dense solver is the most accurate. So it keeps a model unless another solver is this many
# times quicker, and always if a node takes so little time that none is worth saving.
DENSE_PREFERENCE = 1.5
NEGLIGIBLE_NANOSECONDS = 2e4

ORDINARY_NODE = 0.3  # a value for each element of θ at which no usual factor is 0, as some are at 0


def solvers_for(y: Array, model: ConditionalGaussian, folds: Folds) -> list[Solver]:
    """The solvers to try, best first."""
    if model.correlated:
        return [KernelSolver(y, model, folds)]

    solvers: list[Solver] = []
    if DenseSolver.takes(model, folds):
        dense = DenseSolver(y, model, folds)
        if dense.cost.nanoseconds < NEGLIGIBLE_NANOSECONDS or not sparse.issparse(model.design):
            return [dense]
        solvers.append(dense)
    solvers.append(MultilevelSolver(y, model, folds))
    if KernelSolver.takes(model):
        solvers.append(KernelSolver(y, model, folds))
    return sorted(solvers, key=_weighted_time)


def _weighted_time(solver: Solver) -> float:
    if isinstance(solver, DenseSolver):
        return solver.cost.nanoseconds / DENSE_PREFERENCE
    return solver.cost.nanoseconds


def check_proper(model: ConditionalGaussian, folds: Folds) -> None:
    """Raise `ImproperError` if a flat coefficient rests on one fold alone.

    With `MAX_FLAT` flat columns or more, the check would not fit in memory. The solvers then meet
    a singular matrix, and give NaN.
    """
    if not 0 < model.flat.sum() < MAX_FLAT:
        return
    at = model.at(np.full((1, model.size), ORDINARY_NODE))
    flat_columns = model.loadings(at.factors[0])[:, model.flat]
    check_flat_columns(as_dense(flat_columns), folds)
