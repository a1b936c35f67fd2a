"""elpd_loo and its error as quadratic forms in the noise, without an n × n matrix.

The model's fit gives S, R = I - S and h = diag S, as in `solvers.qr`.
With V = diag 1/(1 - h), W = diag 1/(1 + h) and ρ the mean of the data minus their prior mean,

    elpd_loo:         Q = -R V R / 2,      ℓ = -R V R ρ
    elpd_loo - elpd:  Q + S W S / 2,       ℓ - S W R ρ
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.subspace import HIGH_LEVERAGE, beside, residual_columns, row_dots
from unbiased_loo._engines.gaussian.solvers.qr import QrFit


@dataclass(frozen=True)
class QuadraticForm:
    """ε'Qε + ℓ'ε, with Q = diag(diagonal) + left @ right.T + right @ left.T.

    Attributes
    ----------
    diagonal : (rows,) array
    left, right : (rows, columns) array
    linear : (..., rows) array
        An unbiased estimate of ℓ, for each data set.
    slope : (rank, rows) array
        Row j is the change in ``linear`` per unit of noise along basis vector j of the mean design.
    """

    diagonal: Array
    left: Array
    right: Array
    linear: Array
    slope: Array

    def minus(self, other: "QuadraticForm", ratio: float) -> "QuadraticForm":
        """This form minus another, whose noise is ``ratio`` times this one's."""
        return QuadraticForm(
            diagonal=self.diagonal - ratio**2 * other.diagonal,
            left=np.hstack([self.left, other.left]),
            right=np.hstack([self.right, -(ratio**2) * other.right]),
            linear=self.linear - ratio * other.linear,
            slope=self.slope - ratio**2 * other.slope,
        )

    @cached_property
    def q(self) -> Array:
        """diag Q."""
        return self.diagonal + 2 * row_dots(self.left, self.right)

    def trace_of_square(self) -> float:
        """tr Q²."""
        cross = self.left.T @ self.right
        left_gram = self.left.T @ self.left
        right_gram = self.right.T @ self.right
        of_low_rank_part = 2 * np.sum(cross * cross.T) + 2 * np.sum(left_gram * right_gram)
        return float(self.diagonal @ (2 * self.q - self.diagonal) + of_low_rank_part)


class LooForms(NamedTuple):
    """The forms of elpd_loo and of its error, and an unbiased estimate of that error's mean."""

    loo: QuadraticForm
    error: QuadraticForm
    bias: Array

    def minus(self, other: "LooForms", ratio: float) -> "LooForms":
        """These minus another model's, whose noise is ``ratio`` times this one's."""
        return LooForms(
            loo=self.loo.minus(other.loo, ratio),
            error=self.error.minus(other.error, ratio),
            bias=self.bias - other.bias,
        )


def forms(fit: QrFit, design: Array, noise: Array, variance: Array) -> LooForms:
    """The forms of one model.

    ``design`` is a basis of the mean design, as (rows, rank). ``noise`` is the data's residual from
    it, as (..., rows), and ``variance`` an unbiased estimate of σ².
    """
    complement = fit.residuals.complement
    w = 1 / (2 - complement)

    # Where h is near 1, V is huge and R tiny: those rows enter R V R as explicit columns.
    high = np.flatnonzero(complement < 1 - HIGH_LEVERAGE)
    explicit = residual_columns(fit.shrunk, fit.basis, high) / np.sqrt(complement[high])
    v = 1 / complement
    v[high] = 0

    def linear_terms(x: Array) -> tuple[Array, Array]:
        """The ℓ of elpd_loo and that of its error, if R ρ is x."""
        of_loo = fit.residualise(-v * x)
        if len(high):
            of_loo -= (x[..., high] / np.sqrt(complement[high])) @ explicit.T
        return of_loo, fit.smooth(-w * x) + of_loo

    misfit = fit.residuals.residual - noise  # R ρ, with ρ estimated within the mean design
    directions = fit.residualise(design.T)
    loo_linear, error_linear = linear_terms(misfit)
    loo_slope, error_slope = linear_terms(directions)

    # -R V R / 2 = -V / 2 + (V S + S V) / 2 - S V S / 2, with S = shrunk @ basis.T.
    # Below, svs and sws are S V S and S W S in that basis.
    half_vs = (v / 2)[:, None] * fit.shrunk
    svs = 2 * (fit.shrunk.T @ half_vs)
    sws = (fit.shrunk.T * w) @ fit.shrunk
    left = beside(fit.basis, explicit)

    def form(core: Array, linear: Array, slope: Array) -> QuadraticForm:
        """The form whose last part is basis @ core @ basis.T / 2. Q counts ``right`` twice."""
        right = beside(fit.basis @ (core / 4) + half_vs, -explicit / 4)
        return QuadraticForm(diagonal=-v / 2, left=left, right=right, linear=linear, slope=slope)

    loo = form(-svs, loo_linear, loo_slope)
    error = form(sws - svs, error_linear, error_slope)

    # bias = ρ'Fρ + σ²(tr Q + tr W / 2) + Σ log(1 - h²) / 2, with F = -R diag(h / (1 - h²)) R.
    # Estimating ρ adds σ² tr(F H) to the first term, which is taken out again.
    f = -(1 - complement) * w / complement
    per_variance = np.sum(error.q + w / 2) - row_dots(directions.T, directions.T) @ f
    bias = misfit**2 @ f + variance * per_variance + 0.5 * np.sum(np.log(complement / w))
    return LooForms(loo=loo, error=error, bias=bias)
