"""Unbiased estimates of the noise's moments, and of the variance of a quadratic form in it.

H projects onto the mean design, M = I - H, d = diag M, ν = tr M, and e = M y is the residual.
"""

from functools import cached_property

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.subspace import largest, rounding, row_dots
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.uncertainty.forms import QuadraticForm
from unbiased_loo._engines.gaussian.uncertainty.powers import power_sums


class MeanDesign:
    """The space that holds the true mean, given by an orthonormal basis."""

    def __init__(self, basis: Array) -> None:
        self.basis = basis
        self.dof = len(basis) - basis.shape[1]
        self.diagonal = 1 - row_dots(basis, basis)
        self.dd = float(self.diagonal @ self.diagonal)

    @cached_property
    def powers(self) -> tuple[Array, float]:
        """The column sums of M_ij³, and the total of M_ij⁴."""
        cubes, fourths = power_sums(self.basis)
        d, h = self.diagonal, 1 - self.diagonal
        return d * d * d + h * h * h - cubes, fourths + float(np.sum((d * d) ** 2 - (h * h) ** 2))

    def obstacle(self, assume: Assumptions) -> Obstacle | None:
        """Why the residuals cannot give the third and fourth moments, if they cannot."""
        if len(self.basis) < 4:
            return Obstacle.TOO_FEW_OBSERVATIONS
        cubes, fourths = self.powers
        leading = fourths * self.dof * (self.dof + 2)
        if not assume.zero_excess_kurtosis and leading - 3 * self.dd**2 < 1e-9 * leading:
            return Obstacle.NO_KURTOSIS
        if not assume.zero_skewness and cubes.sum() < 1e-9 * self.dof:
            return Obstacle.NO_SKEWNESS
        return None

    def residual(self, x: Array) -> Array:
        """M x, along the last axis; zero if it is mere rounding."""
        residual = x - (x @ self.basis) @ self.basis.T
        return residual * (largest(residual) > rounding(self.basis) * largest(x))


class Noise:
    """What the residual says of the noise, where the design has no `MeanDesign.obstacle`."""

    def __init__(self, design: MeanDesign, residual: Array, assume: Assumptions) -> None:
        self.design, self.residual, self.assume = design, residual, assume
        squares = residual * residual
        sum2, sum4 = squares.sum(axis=-1), row_dots(squares, squares)
        self.sum3 = row_dots(squares, residual)
        self.variance = sum2 / design.dof

        # E[Σe⁴] = κ₄ ΣM⁴ + 3σ⁴ d'd  and  E[(Σe²)²] = κ₄ d'd + σ⁴ ν(ν + 2)
        dd, chi = design.dd, design.dof * (design.dof + 2)
        if assume.zero_excess_kurtosis:
            self.kappa4 = np.zeros_like(sum4)
        else:
            self.kappa4 = (chi * sum4 - 3 * dd * sum2**2) / (chi * design.powers[1] - 3 * dd**2)
        self.sigma4 = (sum2**2 - self.kappa4 * dd) / chi

    def variance_of(self, form: QuadraticForm) -> Array:
        """Estimate Var = σ² ℓ'ℓ + 2κ₃ ℓ'q + κ₄ q'q + 2σ⁴ tr Q² without bias."""
        basis, d, slope = self.design.basis, self.design.diagonal, form.slope
        # The estimate of ℓ is ℓ + Cε, with C = (basis @ slope).T; g holds C's squared columns.
        g = row_dots(basis @ (slope @ slope.T), basis)
        excess = 2 * self._skew(form, (d @ basis) @ slope) + self.kappa4 * (g @ d)
        linear = (
            row_dots(form.linear, form.linear) * self.variance
            - excess / self.design.dof
            - self.sigma4 * g.sum()
        )
        quadratic = self.kappa4 * (form.q @ form.q) + 2 * self.sigma4 * form.trace_of_square()
        return linear + 2 * self._skew(form, form.q) + quadratic

    def _skew(self, form: QuadraticForm, u: Array) -> Array | float:
        """Estimate κ₃ ℓ'u without bias."""
        if self.assume.zero_skewness:
            return 0.0
        cubes = self.design.powers[0]
        overlap = (cubes @ self.design.basis) @ (form.slope @ u)
        return ((form.linear @ u) * self.sum3 - self.kappa4 * overlap) / cubes.sum()
