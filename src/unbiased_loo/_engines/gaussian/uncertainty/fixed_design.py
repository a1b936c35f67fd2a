"""An interval for the elpd of new responses at the same rows, from what the data leave unknown.

The true elpd depends on the data, the true mean and the noise variance. Write the true mean as
its least-squares estimate minus Zη, where η is the noise within the mean design Z. Then

    elpd = level + b'η - η'Gη / 2 - σ² Σu / 2,      G = Z' diag(u) Z

and only η and σ² are unknown. docs/fixed_design.md derives the rest.
"""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._core.intervals import FixedDesignInterval
from unbiased_loo._core.subspace import row_dots
from unbiased_loo._engines.gaussian.solvers.qr import QrFit
from unbiased_loo._engines.gaussian.uncertainty.noise import NoiseMoments

MIN_RESIDUAL_SHARE = 1e-8  # below this 1 - h, a row's residual is rounding, and not noise


def noise_dof(variance: Array, kappa4: Array, dof: float, diagonal_squares: float) -> Array:
    """Degrees of freedom of a χ² as wide as the variance estimate, which heavy tails widen."""
    kurtosis = np.maximum(kappa4, 0) / np.where(variance**2 > 0, variance**2, 1)
    return 2 / (2 / dof + kurtosis * diagonal_squares / dof**2)


class TrueElpd(NamedTuple):
    """The parts of the formula above. Any leading axes run over data sets."""

    level: Array  # (...)
    b: Array  # (..., rank)
    u: Array  # (rows,)
    slope: Array  # (rank, rank): row j is the change in b per unit of η_j

    def minus(self, other: "TrueElpd", ratio: float) -> "TrueElpd":
        """This elpd minus another, whose noise is ``ratio`` times this one's."""
        return TrueElpd(
            level=self.level - other.level,
            b=self.b - ratio * other.b,
            u=self.u - ratio**2 * other.u,
            slope=self.slope - ratio**2 * other.slope,
        )


def true_elpd(fit: QrFit, design: Array, noise: Array) -> TrueElpd:
    """The true elpd of a fit, given a basis of the mean design and the residual from it."""
    w = 1 / (2 - fit.residuals.complement)
    misfit = fit.residuals.residual - noise
    normaliser = np.sum(0.5 * (np.log(w) - LOG_2PI) - np.log(fit.model.sigma))
    weighted = w[:, None] * design
    slope = design.T @ weighted - (design.T @ fit.basis) @ (fit.shrunk.T @ weighted)
    level = normaliser - 0.5 * misfit**2 @ w
    return TrueElpd(level=level, b=(w * misfit) @ design, u=w, slope=slope)


def fixed_design(elpd: TrueElpd, noise: NoiseMoments) -> FixedDesignInterval:
    """Describe what is unknown about the true elpd."""
    design = noise.design
    variance = noise.variance
    u = elpd.u
    curvature = design.basis.T @ (u[:, None] * design.basis)

    # b moves with η, which gives b'η a mean and more spread (Stein's lemma) in each direction
    # but that of b itself.
    length = np.linalg.norm(elpd.b, axis=-1, keepdims=True)
    direction = np.where(length > 0, elpd.b, 1)  # any will do if b is zero
    direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
    along = direction @ elpd.slope
    stein_mean = np.trace(elpd.slope) - row_dots(along, direction)
    stein_spread = np.sum(elpd.slope**2) - row_dots(along, along)

    # Each row's own squared residual stands for its variance, in case the variances differ.
    informative = design.diagonal > MIN_RESIDUAL_SHARE
    row_variance = noise.residual**2 / np.where(informative, design.diagonal, 1)
    row_variance = np.where(informative, row_variance, variance[..., None])

    noise_part = (stein_mean - 0.5 * (u.sum() + np.trace(curvature))) * variance
    quadratic = np.sum(curvature**2) + np.maximum(stein_spread, 0) + len(u) * u.var()
    linear = row_dots((elpd.b @ design.basis.T) ** 2, row_variance)  # the variance of b'η
    return FixedDesignInterval(
        centre=elpd.level + noise_part - 0.5 * (row_variance @ u - u.sum() * variance),
        variance=linear + 0.5 * variance**2 * quadratic,
        noise_part=noise_part,
        dof=design.dof,
        noise_dof=noise_dof(variance, noise.kappa4, design.dof, design.diagonal_squares),
    )
