"""The dense solver: one QR decomposition of the design serves every node.

It takes hyperparameters that scale the columns and the noise, and leaves out single rows. It forms
no cross-products, so it stays accurate for ill-conditioned designs and extreme outliers.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._core.conditional import ConditionalGaussian, Parameters
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.subspace import largest, residual_columns, rounding, row_dots
from unbiased_loo._engines.gaussian.solvers.protocol import CANCELLED, Cost, SolvedNodes
from unbiased_loo._engines.gaussian.solvers.qr import Reduction, Shrinkage


class Dense:
    """A node costs O(np²)."""

    def __init__(self, y: Array, model: ConditionalGaussian, folds: Folds) -> None:
        self.y, self.model = y, model
        n, p = len(y), len(model.flat)
        rank = float(min(n, p))
        time = n * rank * (rank / 15 + 1) + (p + rank) * rank * (rank / 4 + 10) + 30 * n + 2e3
        self.cost = Cost(time, (n + p) * (rank + 4) / 4)

    @staticmethod
    def takes(model: ConditionalGaussian, folds: Folds) -> bool:
        """Whether the model and the folds are of the kind that this solver takes."""
        plain = model.scales_only and not model.noise.any() and model.constant[model.flat].all()
        return bool(plain and len(model.flat) and folds.are_rows and folds.rows == len(model.mean))

    @cached_property
    def _evidence(self) -> "Evidence":
        model = self.model
        design = model.design.toarray() if sparse.issparse(model.design) else model.design
        base = Gaussian(model.mean, design, np.where(model.flat, np.inf, 1.0), model.sigma)
        return Evidence(Reduction(self.y, base))

    def solve(self, at: Parameters) -> SolvedNodes:
        """Solve a batch of nodes."""
        evidence, reduction, noise = self._evidence, self._evidence.reduction, at.sds[:, :1]
        spread = at.factors[:, self.model.factor] / noise
        usable = (np.abs(spread) < 1e120).all(axis=1, keepdims=True)
        shrinkage = reduction.shrinkage(reduction.inverse_root(np.where(usable, spread, 1)))
        noise = np.where(usable, noise, np.nan)
        return SolvedNodes(
            evidence.everything(shrinkage, noise),
            lambda: reduction.residuals(shrinkage, noise),
            lambda: evidence.without_each(shrinkage, noise),
        )


class Evidence:
    """The marginal likelihood of the data, and of the data without each row, up to one constant.

    Dividing p(y) by p(y_i | y_-i) would do, but for rounding: both can be tiny at a sigma that
    suits the other observations. So their common part is cancelled beforehand.
    """

    def __init__(self, reduction: Reduction) -> None:
        self.reduction = reduction
        remainder, complement, basis = reduction.remainder, reduction.complement, reduction.basis
        self.total = remainder @ remainder
        deleted = remainder / np.where(complement > 0, complement, np.inf)
        self.share = deleted * remainder  # of the total, which goes when the row does

        self.without = self.total - self.share
        rows = np.flatnonzero(self.without < 1e-4 * self.total)
        left = remainder - (residual_columns(basis, basis, rows) * deleted[rows]).T
        error = reduction.error + rounding(basis) * np.abs(deleted[rows, None])
        left *= largest(left) > error
        self.without[rows] = row_dots(left, left)

    def _normaliser(self, shrinkage: Shrinkage, noise: Array) -> Array:
        free = len(self.reduction.basis) - self.reduction.n_flat
        return shrinkage.log_determinant[:, None] - free * np.log(noise)

    def everything(self, shrinkage: Shrinkage, noise: Array) -> Array:
        """log p(y), by node."""
        squares = (self.total + shrinkage.misfit[:, None]) / noise**2
        return (self._normaliser(shrinkage, noise) - 0.5 * squares)[:, 0]

    def without_each(self, shrinkage: Shrinkage, noise: Array) -> Array:
        """Each log p(y_-i), by node; NaN if rounding rules."""
        reduction = self.reduction
        complement = reduction.complement + shrinkage.complement
        gained = shrinkage.misfit[:, None] + self.share * shrinkage.complement / complement
        lost = shrinkage.residual * (2 * reduction.remainder + shrinkage.residual) / complement
        squares = (self.without + gained - lost) / noise**2
        own = np.log(noise * reduction.model.sigma) + 0.5 * (LOG_2PI - np.log(complement))
        logs = self._normaliser(shrinkage, noise) + own - 0.5 * squares
        logs[gained.max(axis=1) * CANCELLED > noise[:, 0] ** 2] = np.nan
        return logs
