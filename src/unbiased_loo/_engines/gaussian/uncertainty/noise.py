"""Unbiased estimates of the noise's moments, and of the variance of a quadratic form in it.

The data are y = μ + ε, where the noise ε is independent, with the cumulants σ², κ₃ and κ₄. The true
mean μ is assumed to lie in the span of some columns, the *mean design*, and H projects onto those.

    M = I - H        d = diag M         ν = tr M
    e = M y          P_k = Σ_i e_iᵏ     w_j = Σ_i M_ij³

The quadratic form is ε'Qε + ℓ'ε, with q = diag Q: see `forms`. Its ℓ depends on μ, and so is
estimated from the same data, by L = ℓ + Cε. docs/method.md derives the formulas.
"""

from functools import cached_property

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.subspace import largest, rounding, row_dots
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.uncertainty.forms import QuadraticForm
from unbiased_loo._engines.gaussian.uncertainty.powers import PowerSums, power_sums

MIN_OBSERVATIONS = 4  # no fewer can estimate a fourth moment without bias
SINGULAR = 1e-9  # a divisor below this share of its usual size is taken for a rounded zero


class MeanDesign:
    """The space that holds the true mean, given by an orthonormal basis of shape (rows, rank)."""

    def __init__(self, basis: Array) -> None:
        self.basis = basis
        self.dof = len(basis) - basis.shape[1]  # ν
        self.diagonal = 1 - row_dots(basis, basis)  # d
        self.diagonal_squares = float(self.diagonal @ self.diagonal)  # d'd

    @cached_property
    def powers(self) -> PowerSums:
        """The sums of M_ij³ and M_ij⁴. Off the diagonal M is -H, so they follow from H's."""
        of_projection = power_sums(self.basis)
        d = self.diagonal
        h = 1 - d
        # NumPy multiplies far more quickly than it raises to a third or fourth power.
        return PowerSums(
            cubes=d * d * d + h * h * h - of_projection.cubes,
            fourths=of_projection.fourths + float(np.sum((d * d) ** 2 - (h * h) ** 2)),
        )

    @property
    def chi2_moment(self) -> int:
        """ν(ν + 2), the mean square of a χ² variable with ν degrees of freedom."""
        return self.dof * (self.dof + 2)

    @property
    def determinant(self) -> float:
        """The determinant of the two equations that `NoiseMoments` solves for κ₄ and σ⁴."""
        return self.chi2_moment * self.powers.fourths - 3 * self.diagonal_squares**2

    def obstacle(self, assume: Assumptions) -> Obstacle | None:
        """Why the residuals cannot give the third and fourth moments, if they cannot."""
        if len(self.basis) < MIN_OBSERVATIONS:
            return Obstacle.TOO_FEW_OBSERVATIONS
        leading_term = self.chi2_moment * self.powers.fourths
        if not assume.zero_excess_kurtosis and self.determinant < SINGULAR * leading_term:
            return Obstacle.NO_KURTOSIS
        if not assume.zero_skewness and self.powers.cubes.sum() < SINGULAR * self.dof:
            return Obstacle.NO_SKEWNESS
        return None

    def residual(self, x: Array) -> Array:
        """M x, along the last axis; zero if it is mere rounding."""
        residual = x - (x @ self.basis) @ self.basis.T
        is_rounding = largest(residual) <= rounding(self.basis) * largest(x)
        return np.where(is_rounding, 0.0, residual)


class NoiseMoments:
    """What the residual says of the noise, where the design has no `MeanDesign.obstacle`.

    Attributes
    ----------
    design : MeanDesign
    residual : (..., rows) array
        e. Any leading axes run over data sets.
    variance, kappa4, sigma4 : (...) array
        Unbiased estimates of σ², κ₄ and σ⁴.
    """

    def __init__(self, design: MeanDesign, residual: Array, assume: Assumptions) -> None:
        self.design = design
        self.residual = residual
        self._zero_skewness = assume.zero_skewness

        squares = residual * residual
        sum2 = squares.sum(axis=-1)
        self._sum3 = row_dots(squares, residual)
        sum4 = row_dots(squares, squares)
        self.variance = sum2 / design.dof

        # Solve  E P₄ = κ₄ Σ M_ij⁴ + 3σ⁴ d'd  and  E P₂² = κ₄ d'd + σ⁴ ν(ν + 2).
        dd = design.diagonal_squares
        if assume.zero_excess_kurtosis:
            self.kappa4 = np.zeros_like(sum4)
        else:
            self.kappa4 = (design.chi2_moment * sum4 - 3 * dd * sum2**2) / design.determinant
        self.sigma4 = (sum2**2 - self.kappa4 * dd) / design.chi2_moment

    def variance_of(self, form: QuadraticForm) -> Array:
        """Estimate Var = σ² ℓ'ℓ + 2κ₃ ℓ'q + κ₄ q'q + 2σ⁴ tr Q² without bias."""
        quadratic = self.kappa4 * (form.q @ form.q) + 2 * self.sigma4 * form.trace_of_square()
        return self._linear_part(form) + 2 * self._skew_part(form, form.q) + quadratic

    # Below, L is form.linear, and C is (basis @ form.slope).T.

    def _linear_part(self, form: QuadraticForm) -> Array:
        """Estimate σ² ℓ'ℓ without bias.

        With g = diag C'C,  E[L'L P₂] = νσ² ℓ'ℓ + 2κ₃ ℓ'Cd + κ₄ g'd + σ⁴ ν Σg.
        """
        basis = self.design.basis
        d = self.design.diagonal
        g = row_dots(basis @ (form.slope @ form.slope.T), basis)
        excess = 2 * self._skew_part(form, (d @ basis) @ form.slope) + self.kappa4 * (g @ d)
        plug_in = row_dots(form.linear, form.linear) * self.variance
        return plug_in - excess / self.design.dof - self.sigma4 * g.sum()

    def _skew_part(self, form: QuadraticForm, u: Array) -> Array | float:
        """Estimate κ₃ ℓ'u without bias, for any fixed u of shape (rows,).

        E[L'u P₃] = κ₃ ℓ'u Σw + κ₄ w'C'u.
        """
        if self._zero_skewness:
            return 0.0
        w = self.design.powers.cubes
        overlap = (w @ self.design.basis) @ (form.slope @ u)
        return ((form.linear @ u) * self._sum3 - self.kappa4 * overlap) / w.sum()
