"""Pick the solvers for a model."""

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.folds import Folds
from unbiased_loo._engines.gaussian.solvers.dense import Dense
from unbiased_loo._engines.gaussian.solvers.grouped import Grouped
from unbiased_loo._engines.gaussian.solvers.kernel import Kernel
from unbiased_loo._engines.gaussian.solvers.propriety import check_flat_columns
from unbiased_loo._engines.gaussian.solvers.protocol import Solver
from unbiased_loo._engines.gaussian.solvers.schur import MAX_FLAT

NEGLIGIBLE = 2e4  # nanoseconds a node: too little to be worth saving


def solvers_for(y: Array, model: ConditionalGaussian, folds: Folds) -> list[Solver]:
    """The solvers that take the model, best first."""
    if model.correlated:
        return [Kernel(y, model, folds)]
    dense = [Dense(y, model, folds)] if Dense.takes(model, folds) else []
    if dense and (dense[0].cost.nanoseconds < NEGLIGIBLE or not sparse.issparse(model.design)):
        return [*dense]
    others: list[Solver] = [Grouped(y, model, folds)]
    if model.constant[model.flat].all():
        others.append(Kernel(y, model, folds))
    # The dense solver is the most accurate, so another must be clearly quicker.
    return sorted([*dense, *others], key=lambda x: x.cost.nanoseconds / (1.5 if x in dense else 1))


def check_proper(model: ConditionalGaussian, folds: Folds) -> None:
    """Fail if a flat coefficient rests on one fold alone."""
    if not 0 < model.flat.sum() < MAX_FLAT:
        return
    columns = model.loadings(model.at(np.full((1, model.size), 0.3)).factors[0])[:, model.flat]
    check_flat_columns(columns.toarray() if sparse.issparse(columns) else columns, folds)
