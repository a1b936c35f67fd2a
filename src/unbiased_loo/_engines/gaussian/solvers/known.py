"""A model with known hyperparameters, conditioned on its data, whatever its size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._engines.gaussian.solvers.grouped import Grouped
from unbiased_loo._engines.gaussian.solvers.qr import QrFit, fit


class Conditioned(NamedTuple):
    """With y ~ N(m, K) and P = K⁻¹. Every array has a row for each row of the model."""

    residual: Array  # y minus its mean given the rows outside its fold; 0 if in no fold
    variance: Array  # of that prediction
    precision: Callable[[Array], Array]  # x, of shape (rows, any), to P x


def condition(
    y: Array, model: Gaussian, folds: np.ndarray | None = None, done: QrFit | None = None
) -> Conditioned:
    """Condition the model on y. ``folds`` numbers each row's fold, with -1 for none.

    ``done`` saves fitting it again.
    """
    sigma = model.sigma[:, None]
    if folds is None and (done or not sparse.issparse(model.design)):
        dense = done or fit(y, model)
        return Conditioned(
            *dense.residuals.prediction(), lambda x: dense.residualise((x / sigma).T).T / sigma
        )

    mixture = ConditionalGaussian.of(model)
    solver = Grouped(y, mixture, Folds(len(y)) if folds is None else Folds.of(folds[folds >= 0]))
    at, residual, variance = mixture.at(np.empty((1, 0))), np.zeros(len(y)), np.ones(len(y))
    with np.errstate(all="ignore"):
        fitted = solver.fit(at)
        found = solver.predictives(at, fitted).prediction()
    residual[: solver.folds.rows], variance[: solver.folds.rows] = (x[0] for x in found)
    equations = solver.equations
    columns = np.arange(len(equations.coefficient) - 1)  # the last holds the data
    shape = len(columns), len(equations.proper)
    numbered = sparse.csr_array(
        (np.ones(len(columns)), (columns, equations.coefficient[:-1])), shape
    )
    loadings = equations.design[:, :-1] @ numbered

    def precision(x: Array) -> Array:  # P = D⁻¹ - D⁻¹ W A⁻¹ W' D⁻¹
        white = x / sigma
        return (white - loadings @ fitted.posterior.solve(loadings.T @ white)) / sigma

    return Conditioned(residual, variance, precision)
