"""A Gaussian linear model, conditioned on its data by QR decompositions of a dense design.

Rows are divided by their noise sd. S is the smoother that takes the data, minus their prior
mean, to the posterior mean; h = diag S and R = I - S. The observations lie along the last
axis, so that one call serves many data sets or many values of the scales.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from unbiased_loo._core.arrays import EPS, Array
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.subspace import (
    HIGH_LEVERAGE,
    beside,
    equilibrate,
    largest,
    residual_columns,
    rounding,
    row_dots,
    span,
    thin_qr,
)
from unbiased_loo._engines.gaussian.solvers.folds import RowPredictives
from unbiased_loo._engines.gaussian.solvers.propriety import refuse_folds


@dataclass(frozen=True)
class QrFit:
    """A model conditioned on its data, with S = shrunk @ basis.T."""

    model: Gaussian
    residuals: RowPredictives
    basis: Array
    shrunk: Array

    def smooth(self, x: Array) -> Array:
        """S x, along the last axis."""
        return (x @ self.basis) @ self.shrunk.T

    def residualise(self, x: Array) -> Array:
        """R x, along the last axis."""
        smooth = self.smooth(x)
        return np.subtract(x, smooth, out=smooth)


class Shrinkage(NamedTuple):
    """What the proper part of the prior adds to a least-squares fit."""

    residual: Array
    complement: Array
    misfit: Array  # to the sum of squares in the marginal likelihood
    log_determinant: Array  # to its normaliser


class Reduction:
    """The data split into a part in the design's column space and a remainder.

    The split costs O(np²) and does not depend on the scales. In an orthonormal basis U of that
    space, flat columns first, the rest has covariance I + T T', and R = I - U U' + W W' with
    W = U chol(I + T T')⁻¹. Only QR is used: normal equations would square the condition number.
    """

    def __init__(self, y: Array, model: Gaussian) -> None:
        self.model = model
        self._factorise()
        self._project(y)

    def _factorise(self) -> None:
        sigma, flat = self.model.sigma[:, None], self.model.flat
        unweighted, self.condition = span(equilibrate(self.model.design[:, flat]))
        flat_basis, _ = thin_qr(unweighted / sigma)
        self.n_flat = flat_basis.shape[1]

        # Pivoting takes the widest directions first, so a wide prior cannot swamp a narrow one.
        loadings = self.model.loadings / sigma
        outer, triangle = thin_qr(beside(flat_basis, loadings))
        triangle[:, : self.n_flat] *= 4 * np.sqrt(len(triangle)) * np.abs(triangle).max()
        inner, triangle, order = linalg.qr(triangle, mode="economic", pivoting=True)
        # A wide prior would magnify the rounding left by collinear columns.
        triangle[np.abs(triangle) < rounding(outer) / 10 * np.abs(triangle).max(axis=0)] = 0
        kept = triangle.any(axis=1)
        self.basis = outer @ inner[:, kept]
        self.triangle = triangle[kept][self.n_flat :, np.argsort(order)[self.n_flat :]]

    def _project(self, y: Array) -> None:
        basis, model = self.basis, self.model

        def split(x: Array) -> tuple[Array, Array]:
            inside = x @ basis
            return inside, x - inside @ basis.T

        # A common level is projected apart, with its rounding removed, so it costs no digits.
        level = (y - model.mean)[..., [model.sigma.argmin()]]
        centred = (y - (model.mean + level)) / model.sigma
        inside, remainder = split(centred)
        ones_inside, ones_outside = split(1 / model.sigma)
        negligible = rounding(basis) * linalg.norm(1 / model.sigma)
        inside += level * np.where(np.abs(ones_inside) > negligible, ones_inside, 0)
        if linalg.norm(ones_outside) > negligible:
            remainder += level * ones_outside
        # A perfect fit must stay one, or an unknown sigma would be fitted to the rounding.
        self.error = rounding(basis) * largest(centred) + 2 * EPS * largest(y / model.sigma)
        remainder *= largest(remainder) > self.error

        complement = 1 - row_dots(basis, basis)
        high = np.flatnonzero(complement < 1 - HIGH_LEVERAGE)
        columns = residual_columns(basis, basis, high)
        complement[high] = row_dots(columns.T, columns.T)
        complement[complement < rounding(basis) ** 2] = 0
        remainder[..., high] = remainder @ columns
        self.inside, self.remainder, self.complement = (
            inside[..., self.n_flat :],
            remainder,
            complement,
        )

    def inverse_root(self, spread: Array) -> Array:
        """chol(I + T T')⁻¹, with each column of T multiplied by its entry of ``spread``."""
        scaled = spread[..., :, None] * self.triangle.T
        size = len(self.triangle)
        identity = np.broadcast_to(np.eye(size), (*scaled.shape[:-2], size, size))
        roots = np.linalg.qr(np.concatenate([scaled, identity], -2), mode="r")
        for root in roots.reshape(-1, size, size) if size else ():
            root[:] = linalg.lapack.dtrtri(root)[0]  # several times quicker than a general inverse
        return roots

    def shrinkage(self, inverse: Array) -> Shrinkage:
        """The prior's effect, given `inverse_root`."""
        basis = self.basis[:, self.n_flat :]
        white = np.einsum("...i,...ij->...j", self.inside, inverse)
        factor = basis @ inverse
        return Shrinkage(
            np.einsum("...ij,...j->...i", inverse, white) @ basis.T,
            row_dots(factor, factor),
            row_dots(white, white),
            np.log(np.abs(np.diagonal(inverse, axis1=-2, axis2=-1))).sum(axis=-1),
        )

    def residuals(self, shrinkage: Shrinkage, noise: Array | float = 1.0) -> RowPredictives:
        """The residuals, with sigma multiplied by ``noise``."""
        residual, complement = (
            self.remainder + shrinkage.residual,
            self.complement + shrinkage.complement,
        )
        return RowPredictives(residual / noise, complement, noise * self.model.sigma)


def fit(y: Array, model: Gaussian) -> QrFit:
    """Condition the model on y, in O(np²)."""
    reduction = Reduction(y, model)
    inverse = reduction.inverse_root(np.ones(reduction.triangle.shape[1]))
    residuals = reduction.residuals(reduction.shrinkage(inverse))
    undetermined = np.sqrt(residuals.complement) < max(1e-10, 100 * EPS * reduction.condition)
    if undetermined.any():
        refuse_folds(
            np.flatnonzero(undetermined), model.design[:, model.flat], Folds(len(undetermined))
        )
    kept = np.eye(reduction.basis.shape[1])
    kept[reduction.n_flat :, reduction.n_flat :] -= inverse @ inverse.T
    return QrFit(model, residuals, reduction.basis, reduction.basis @ kept)


def same_predictions(a: QrFit, b: QrFit) -> bool:
    """Whether two fits predict alike, to rounding, whatever the data."""
    probe = np.random.default_rng(0).standard_normal(len(a.basis))
    pairs = (
        (a.model.sigma / b.model.sigma, 1.0),
        (a.residuals.residual, b.residuals.residual),
        (a.residuals.complement / b.residuals.complement, 1.0),
        (a.smooth(probe), b.smooth(probe)),
    )
    return all(np.allclose(x, y, rtol=1e-12, atol=1e-12) for x, y in pairs)


def coefficients(y: Array, model: Gaussian) -> tuple[Array, Array]:
    """The posterior mean and sd of each coefficient, minus its prior mean."""
    root = model.root if model.root.ndim == 2 else np.diag(np.where(model.flat, 1.0, model.root))
    data = model.design @ root / model.sigma[:, None]
    stacked = np.vstack([data, np.eye(len(root))[~model.flat]])
    lengths = np.linalg.norm(stacked, axis=0)
    lengths[lengths == 0] = 1
    spread = (root / lengths) @ np.linalg.pinv(stacked / lengths)
    return spread[:, : len(y)] @ ((y - model.mean) / model.sigma), np.linalg.norm(spread, axis=1)
