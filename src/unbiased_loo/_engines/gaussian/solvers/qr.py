"""A Gaussian linear model, conditioned on its data by QR decompositions of a dense design.

This is no `Solver`: it is the algebra that `dense` runs at each node, and that `fit` runs once for
a model whose scales are known.

The design has n rows and p columns, and each row is divided by its noise sd. S is the smoother that
takes the data to their posterior mean, both measured from the prior mean. The leverages are
h = diag S, and R = I - S.

Let U = [U₀ U₁] be an orthonormal basis of the design, where U₀ spans the columns with flat priors.
The *loadings* are the other columns, scaled so that their coefficients are standard normal. Outside
U₀ they are U₁T, so the data's coordinates along U₁ have the covariance I + T T'. Hence

    R = (I - U U') + U₁ (I + T T')⁻¹ U₁'.

The first part is least squares. It costs O(np²), and does not depend on the scales: it is the
`Reduction`. The second is the `PriorEffect`. They are added, so nothing cancels as h nears 1. No
normal equations are formed, since they would square the condition number.

The observations lie along the last axis, so that one call serves many data sets or many nodes.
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
    ROUNDING_MARGIN,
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

PIVOT_LEAD = 4  # flat columns are made this much longer than any other; above 1 would do
INPUT_ROUNDING = 2 * EPS  # relative: of storing y, and of subtracting its mean

# √(1 - h) is the noise sd over a row's predictive sd, and its error is about EPS times the flat
# columns' condition number. It must be above both of these for the row's term to keep its digits.
MIN_SD_RATIO = 1e-10
CONDITION_MARGIN = 100

SAME_FIT_TOLERANCE = 1e-12  # what rounding alone can put between two fits of one model


@dataclass(frozen=True)
class QrFit:
    """A model conditioned on its data.

    Attributes
    ----------
    model : Gaussian
    residuals : RowPredictives
        Each row's residual R y and its 1 - h, from which its predictive densities follow.
    basis : (rows, rank) array
        U.
    shrunk : (rows, rank) array
        S U, which is the basis as the prior shrinks it. So S = shrunk @ basis.T.
    """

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


class DesignSpace(NamedTuple):
    """The space of the design's columns."""

    basis: Array  # U, as (rows, rank)
    n_flat: int  # the columns of U₀
    loadings: Array  # T, the model's loadings in the basis U₁: (rank - n_flat, coefficients)
    flat_condition: float  # the condition number of the flat columns


class PriorEffect(NamedTuple):
    """What the proper part of the prior adds to a least-squares fit."""

    residual: Array  # (..., rows): to R y
    complement: Array  # (..., rows): to 1 - h
    squares: Array  # (...): to the sum of squares in the evidence
    log_normaliser: Array  # (...): to the rest of its log: -log |I + T T'| / 2


class Reduction:
    """The data, split into their coordinates in the design's space and a remainder.

    Attributes
    ----------
    space : DesignSpace
    coordinates : (..., rank - n_flat) array
        Along U₁.
    remainder : (..., rows) array
        The least-squares residual.
    complement : (rows,) array
        1 minus the least-squares leverage.
    rounding_error : (..., 1) array
        How large a remainder rounding alone could leave.
    """

    def __init__(self, y: Array, model: Gaussian) -> None:
        self.sigma = model.sigma
        self.space = _design_space(model)
        basis = self.space.basis
        coordinates, self.remainder, self.rounding_error = _project(y, model, basis)
        self.coordinates = coordinates[..., self.space.n_flat :]

        # Where h is near 1, both 1 - h and the residual are differences of nearly equal numbers.
        # M = I - U U' is idempotent, so they are also the sums Σ_j M_ij² and Σ_j M_ij e_j.
        self.complement = 1 - row_dots(basis, basis)
        high = np.flatnonzero(self.complement < 1 - HIGH_LEVERAGE)
        columns = residual_columns(basis, basis, high)
        self.complement[high] = row_dots(columns.T, columns.T)
        self.complement[self.complement < rounding(basis) ** 2] = 0
        self.remainder[..., high] = self.remainder @ columns

    def inverse_root(self, prior_scales: Array) -> Array:
        """A triangular Z with Z Z' = (I + T T')⁻¹, after T's columns are multiplied by the scales.

        The scales have the shape (..., coefficients), and Z is square, with a row for each of T's.
        """
        size = len(self.space.loadings)
        scaled = prior_scales[..., :, None] * self.space.loadings.T
        identity = np.broadcast_to(np.eye(size), (*scaled.shape[:-2], size, size))
        # T' stacked on I has the cross-product I + T T', so Z is the inverse of its QR's triangle.
        triangles = np.linalg.qr(np.concatenate([scaled, identity], axis=-2), mode="r")
        if size:
            for triangle in triangles.reshape(-1, size, size):  # Each is inverted in place.
                triangle[:], _ = linalg.lapack.dtrtri(triangle)  # NumPy has no triangular inverse.
        return triangles

    def prior_effect(self, inverse_root: Array) -> PriorEffect:
        """What the second part of R, which is U₁ Z Z' U₁', adds to the fit."""
        basis = self.space.basis[:, self.space.n_flat :]
        white = np.einsum("...i,...ij->...j", self.coordinates, inverse_root)  # Z' U₁' y
        unexplained = np.einsum("...ij,...j->...i", inverse_root, white)  # Z Z' U₁' y
        root = basis @ inverse_root
        pivots = np.diagonal(inverse_root, axis1=-2, axis2=-1)
        return PriorEffect(
            residual=unexplained @ basis.T,
            complement=row_dots(root, root),
            squares=row_dots(white, white),
            log_normaliser=np.log(np.abs(pivots)).sum(axis=-1),
        )

    def predictives(self, prior: PriorEffect, noise_scale: Array | float = 1.0) -> RowPredictives:
        """Each row's predictive, with sigma multiplied by the scale."""
        return RowPredictives(
            residual=(self.remainder + prior.residual) / noise_scale,
            complement=self.complement + prior.complement,
            sigma=noise_scale * self.sigma,
        )


def _design_space(model: Gaussian) -> DesignSpace:
    """U and T, from a pivoted QR decomposition of U₀ and the loadings, side by side."""
    sigma = model.sigma[:, None]
    unweighted, flat_condition = span(equilibrate(model.design[:, model.flat]))
    flat_basis, _ = thin_qr(unweighted / sigma)
    n_flat = flat_basis.shape[1]

    # Pivoting takes the widest directions first, so a wide prior cannot swamp a narrow one. It is
    # slow, and so is done on the small triangle. The flat columns are lengthened to come first.
    first_basis, first_triangle = thin_qr(beside(flat_basis, model.loadings / sigma))
    longest_possible = np.sqrt(len(first_triangle)) * np.abs(first_triangle).max()
    first_triangle[:, :n_flat] *= PIVOT_LEAD * longest_possible
    rotation, triangle, order = linalg.qr(first_triangle, mode="economic", pivoting=True)

    # A wide prior would magnify the rounding that collinear columns leave. This cut has no margin,
    # since in an ill-conditioned design an entry a little above it is real.
    typical_rounding = rounding(first_basis) / ROUNDING_MARGIN * np.abs(triangle).max(axis=0)
    triangle[np.abs(triangle) < typical_rounding] = 0
    kept = triangle.any(axis=1)

    in_given_order = triangle[kept][:, np.argsort(order)]
    return DesignSpace(
        basis=first_basis @ rotation[:, kept],
        n_flat=n_flat,
        loadings=in_given_order[n_flat:, n_flat:],
        flat_condition=flat_condition,
    )


def _project(y: Array, model: Gaussian, basis: Array) -> tuple[Array, Array, Array]:
    """The data's coordinates in the basis, their remainder, and a bound on its rounding."""

    def split(x: Array) -> tuple[Array, Array]:
        coordinates = x @ basis
        return coordinates, x - coordinates @ basis.T

    # Data such as 1e9 ± 1 would lose nine digits. So a common level is taken out, and projected
    # apart as a multiple of the column of ones, whose rounding can be recognised and removed.
    most_precise_row = model.sigma.argmin()
    level = (y - model.mean)[..., [most_precise_row]]
    centred = (y - (model.mean + level)) / model.sigma
    coordinates, remainder = split(centred)

    ones = 1 / model.sigma
    ones_coordinates, ones_remainder = split(ones)
    negligible = rounding(basis) * linalg.norm(ones)
    coordinates += level * np.where(np.abs(ones_coordinates) > negligible, ones_coordinates, 0)
    if linalg.norm(ones_remainder) > negligible:
        remainder += level * ones_remainder

    # A perfect fit must stay one, or an unknown sigma would be fitted to the rounding.
    error = rounding(basis) * largest(centred) + INPUT_ROUNDING * largest(y / model.sigma)
    np.copyto(remainder, 0, where=largest(remainder) <= error)
    return coordinates, remainder, error


def fit(y: Array, model: Gaussian) -> QrFit:
    """Condition the model on y, of shape (..., rows), in O(np²)."""
    reduction = Reduction(y, model)
    space = reduction.space
    inverse_root = reduction.inverse_root(np.ones(space.loadings.shape[1]))
    residuals = reduction.predictives(reduction.prior_effect(inverse_root))

    least_ratio = max(MIN_SD_RATIO, CONDITION_MARGIN * EPS * space.flat_condition)
    undetermined = np.flatnonzero(np.sqrt(residuals.complement) < least_ratio)
    if len(undetermined):
        refuse_folds(undetermined, model.design[:, model.flat], Folds(len(model.mean)))

    shrinkage = np.eye(space.basis.shape[1])  # S, in the basis U
    shrinkage[space.n_flat :, space.n_flat :] -= inverse_root @ inverse_root.T
    return QrFit(model, residuals, basis=space.basis, shrunk=space.basis @ shrinkage)


def same_predictions(a: QrFit, b: QrFit) -> bool:
    """Whether two fits predict alike, to rounding, whatever the data."""

    def close(x: Array, y: Array | float) -> bool:
        return np.allclose(x, y, rtol=SAME_FIT_TOLERANCE, atol=SAME_FIT_TOLERANCE)

    # Smoothers that differ almost surely differ on a random vector.
    probe = np.random.default_rng(0).standard_normal(len(a.basis))
    return (
        close(a.model.sigma / b.model.sigma, 1.0)
        and close(a.residuals.residual, b.residuals.residual)
        and close(a.residuals.complement / b.residuals.complement, 1.0)
        and close(a.smooth(probe), b.smooth(probe))
    )


def coefficients(y: Array, model: Gaussian) -> tuple[Array, Array]:
    """Each coefficient's posterior mean minus its prior mean, and its posterior sd.

    y has the shape (rows,), and both results (coefficients,). This is least squares, with a further
    row for each proper prior.
    """
    root = model.root
    if root.ndim == 1:
        root = np.diag(np.where(model.flat, 1.0, root))
    data_rows = model.design @ root / model.sigma[:, None]
    prior_rows = np.eye(len(root))[~model.flat]
    stacked = np.vstack([data_rows, prior_rows])

    # With columns of equal length, their units cannot decide what the pseudo-inverse drops.
    lengths = np.linalg.norm(stacked, axis=0)
    lengths[lengths == 0] = 1
    covariance_root = (root / lengths) @ np.linalg.pinv(stacked / lengths)
    mean = covariance_root[:, : len(y)] @ ((y - model.mean) / model.sigma)
    return mean, np.linalg.norm(covariance_root, axis=1)
