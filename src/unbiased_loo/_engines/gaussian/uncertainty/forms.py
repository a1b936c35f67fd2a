"""elpd_loo and its error as quadratic forms in the noise, without an n × n matrix.

With V = diag 1/(1 - h), W = diag 1/(1 + h) and ρ the mean of the data minus their prior mean,

    elpd_loo:         Q = -R V R / 2,      ℓ = -R V R ρ
    elpd_loo - elpd:  Q + S W S / 2,       ℓ - S W R ρ
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.subspace import HIGH_LEVERAGE, beside, residual_columns, row_dots
from unbiased_loo._engines.gaussian.solvers.qr import QrFit


@dataclass(frozen=True)
class QuadraticForm:
    """ε'Qε + ℓ'ε, with Q = diag(diagonal) + left @ right.T + right @ left.T.

    ``linear`` estimates ℓ without bias. Row j of ``slope`` is its change per unit of noise along
    basis vector j of the mean design.
    """

    diagonal: Array
    left: Array
    right: Array
    linear: Array
    slope: Array

    def minus(self, other: "QuadraticForm", ratio: float) -> "QuadraticForm":
        """This form minus another, whose noise is ``ratio`` times this one's."""
        return QuadraticForm(
            self.diagonal - ratio**2 * other.diagonal,
            np.hstack([self.left, other.left]),
            np.hstack([self.right, -(ratio**2) * other.right]),
            self.linear - ratio * other.linear,
            self.slope - ratio**2 * other.slope,
        )

    @cached_property
    def q(self) -> Array:
        """diag Q."""
        return self.diagonal + 2 * row_dots(self.left, self.right)

    def trace_of_square(self) -> float:
        """tr Q²."""
        left, right = self.left, self.right
        cross = left.T @ right
        low_rank = 2 * np.sum(cross * cross.T) + 2 * np.sum((left.T @ left) * (right.T @ right))
        return float(self.diagonal @ (2 * self.q - self.diagonal) + low_rank)


def forms(
    fit: QrFit, design: Array, noise: Array, variance: Array
) -> tuple[QuadraticForm, QuadraticForm, Array]:
    """The forms of elpd_loo and of its error, and an unbiased estimate of that error's mean.

    ``design`` is a basis of the mean design, ``noise`` the data's residual from it, and
    ``variance`` an unbiased estimate of σ².
    """
    basis, shrunk, complement = fit.basis, fit.shrunk, fit.residuals.complement
    w = 1 / (2 - complement)

    # Where h is near 1, V is huge and R tiny: those rows enter R V R as explicit columns.
    high = np.flatnonzero(complement < 1 - HIGH_LEVERAGE)
    explicit = residual_columns(shrunk, basis, high) / np.sqrt(complement[high])
    v = 1 / complement
    v[high] = 0

    def linear_terms(x: Array) -> tuple[Array, Array]:
        loo = fit.residualise(-v * x)
        if len(high):
            loo -= (x[..., high] / np.sqrt(complement[high])) @ explicit.T
        return loo, fit.smooth(-w * x) + loo

    misfit = fit.residuals.residual - noise  # R ρ, with ρ estimated within the mean design
    directions = fit.residualise(design.T)
    linear, slope = linear_terms(misfit), linear_terms(directions)

    # -R V R / 2 = -V / 2 + (V S + S V) / 2 - S V S / 2, with S = shrunk @ basis.T
    left, right = beside(basis, explicit), (v / 2)[:, None] * shrunk
    svs, sws = 2 * (shrunk.T @ right), (shrunk.T * w) @ shrunk
    rights = (beside(basis @ (core / 4) + right, -explicit / 4) for core in (-svs, sws - svs))
    loo, error = (
        QuadraticForm(-v / 2, left, *parts) for parts in zip(rights, linear, slope, strict=True)
    )

    # bias = ρ'Gρ + σ²(tr Q + tr W / 2) + Σ log(1 - h²) / 2, with G = -R diag(h / (1 - h²)) R
    g = -(1 - complement) * w / complement
    per_variance = np.sum(error.q + w / 2) - row_dots(directions.T, directions.T) @ g
    bias = misfit**2 @ g + variance * per_variance + 0.5 * np.sum(np.log(complement / w))
    return loo, error, bias
