"""What the influence of folds on each other needs of a model whose hyperparameters are known.

Nothing is solved here. A dense model's answers are read from its `QrFit`, and those for groups or
a sparse design from the multilevel solver, at its one node.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.matrices import indicators
from unbiased_loo._engines.gaussian.solvers.multilevel import MultilevelSolver
from unbiased_loo._engines.gaussian.solvers.qr import QrFit


class Conditioned(NamedTuple):
    """With y ~ N(m, K) and P = K⁻¹. Every array has a row for each row of the model."""

    residual: Array  # y minus its mean given the rows outside its fold; 0 if in no fold
    variance: Array  # of that prediction; 1 if in no fold
    precision: Callable[[Array], Array]  # from x, of shape (rows, vectors), to P x


def condition_by_qr(fit: QrFit) -> Conditioned:
    """For a dense model in which each row is a fold."""
    sigma = fit.model.sigma[:, None]

    def precision(x: Array) -> Array:
        return fit.residualise((x / sigma).T).T / sigma

    residual, variance = fit.residuals.prediction()
    return Conditioned(residual=residual, variance=variance, precision=precision)


def condition(y: Array, model: Gaussian, folds: Folds) -> Conditioned:
    """For any folds, and a design that may be sparse."""
    conditional = ConditionalGaussian.of(model)
    solver = MultilevelSolver(y, conditional, folds)
    at = conditional.at(np.empty((1, 0)))
    with np.errstate(all="ignore"):
        fit = solver.fit(at)
        residual, variance = solver.predictives(at, fit).prediction()

    sigma = model.sigma[:, None]
    equations = solver.equations
    to_slots = indicators(equations.slot, equations.data_slot + 1)
    loadings = (equations.design @ to_slots)[:, : equations.data_slot]

    def precision(x: Array) -> Array:
        """By Woodbury's identity, which in units of the noise is P = I - W A⁻¹ W'."""
        white = x / sigma
        return (white - loadings @ fit.posterior.solve(loadings.T @ white)) / sigma

    unscored = len(y) - folds.rows
    return Conditioned(
        residual=np.append(residual[0], np.zeros(unscored)),
        variance=np.append(variance[0], np.ones(unscored)),
        precision=precision,
    )
