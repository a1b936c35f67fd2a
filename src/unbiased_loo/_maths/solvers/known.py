"""A model with known hyperparameters, conditioned on its data, whatever its size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .. import Array
from ..gaussian import Gaussian


class Conditioned(NamedTuple):
    """With y ~ N(m, K) and P = K⁻¹. Every array has a row for each row of the model."""

    residual: Array  # y less its mean given the rows outside its fold; 0 if in no fold
    variance: Array  # of that prediction
    precision: Callable[[Array], Array]  # x, of shape (rows, any), to P x


def condition(y: Array, model: Gaussian, folds: np.ndarray | None = None) -> Conditioned:
    """Condition the model on y. ``folds`` numbers each row's fold, with -1 for none."""
    design = model.design.toarray() if sparse.issparse(model.design) else model.design
    dense = Gaussian(model.mean, design, model.root, model.sigma)
    P = np.linalg.inv(dense.loadings @ dense.loadings.T + np.diag(model.sigma**2))
    flat = design[:, model.flat]
    P -= P @ flat @ np.linalg.pinv(flat.T @ P @ flat) @ flat.T @ P
    g = P @ (y - model.mean)
    if folds is None:
        return Conditioned(g / np.diag(P), 1 / np.diag(P), P.__matmul__)
    residual, variance = np.zeros(len(y)), np.ones(len(y))
    for fold in range(folds.max() + 1):
        rows = np.flatnonzero(folds == fold)
        covariance = np.linalg.inv(P[np.ix_(rows, rows)])
        residual[rows], variance[rows] = covariance @ g[rows], np.diag(covariance)
    return Conditioned(residual, variance, P.__matmul__)
