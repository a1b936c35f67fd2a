"""The normal mean with known sigma, from four moments, in units of sigma.

This is the estimator of Sivula, Magnusson and Vehtari (2022), whose equation numbers are used here.
The model is their (6) and (7). The values are theirs, but the code departs from their formulas:

- The prior may have any mean, which is subtracted from the data, and it may be flat.
- Lemma 1, equation (8), uses the a, b and c of (9) to (11), whose sum cancels for a wide prior.
  Here elpd_loo is written as a `MeanForm`, whose coefficients need no subtraction.
- Lemma 2, equations (14) to (17), uses raw moments, which cancel if the mean is large. Fisher's
  k-statistics give the same estimates from central moments.

The bias, the variance of the error and the interval go beyond the paper.
"""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._core.intervals import FixedDesignInterval
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.gaussian.uncertainty.fixed_design import noise_dof
from unbiased_loo._engines.gaussian.uncertainty.noise import MIN_OBSERVATIONS
from unbiased_loo._engines.normal_mean.moments import BLOCK, Moments, moments


class Shrinkage(NamedTuple):
    """The constants of the model for n observations."""

    n: int
    s: float  # the prior's weight in a leave-one-out posterior mean
    full: float  # its weight in the full posterior mean
    h: float  # each observation's leverage
    v: float  # the leave-one-out predictive variance, 1 / (1 - h)
    normaliser: float  # -log(σ √2π)

    @classmethod
    def of(cls, n: int, sigma: float, prior_sd: float) -> "Shrinkage":
        """The constants for these settings."""
        ratio = (prior_sd / sigma) * (prior_sd / sigma)  # A power would raise on overflow.
        h = 1 / (n + 1 / ratio) if ratio else 0.0
        return cls(
            n=n,
            s=1 / (1 + (n - 1) * ratio),
            full=1 / (1 + n * ratio),
            h=h,
            v=1 / (1 - h),
            normaliser=-0.5 * LOG_2PI - np.log(sigma),
        )


def pointwise(y: Array, sigma: float, mean: Array, k: Shrinkage) -> Array:
    """log p(y_i | y_-i), given ``mean`` = (ȳ - prior mean) / sigma."""
    # Each residual from the other rows is v (y_i - ȳ) + s·mean. The steps work in place.
    terms = (y - y[0]) / sigma
    terms += k.s * mean / k.v - terms.mean()
    terms *= terms
    terms *= -0.5 * k.v
    terms += k.normaliser - 0.5 * np.log(k.v)
    return terms


def totals(m: Moments, k: Shrinkage) -> tuple[Array, Array, Array]:
    """elpd_loo (2), the effective number of parameters, and the naive variance (4)."""
    n = k.n
    v = k.v
    offset = k.s * m.mean
    squares = m.sum2 + n / v**2 * offset**2  # of the residuals from the full posterior mean
    elpd = n * (k.normaliser - 0.5 * np.log(v)) - 0.5 * v * squares
    p = k.h / (1 - k.h**2) * squares - 0.5 * n * np.log1p(-(k.h**2))
    # The sum of the terms' squared deviations from their mean:
    spread = v**2 / 4 * (m.sum4 - m.sum2**2 / n) + offset * (v * m.sum3 + offset * m.sum2)
    return elpd, p, n / (n - 1) * np.maximum(spread, 0)


class MeanForm(NamedTuple):
    """The quadratic form within · Σ(εᵢ - ε̄)² + between · n ε̄² + linear · n μ ε̄ in the noise ε."""

    within: float
    between: float
    linear: float


class Cumulants(NamedTuple):
    """Fisher's k-statistics and an unbiased estimate of σ⁴. They need n ≥ 4."""

    n: int
    mean: Array
    k2: Array
    k3: Array
    k4: Array
    sigma4: Array
    zero_skewness: bool

    @classmethod
    def of(cls, m: Moments, assume: Assumptions) -> "Cumulants":
        """The estimates from these moments."""
        n = m.n
        k2 = m.sum2 / (n - 1)
        k3 = n / ((n - 1) * (n - 2)) * m.sum3
        k4 = (n * (n + 1) / (n - 1) * m.sum4 - 3 * m.sum2**2) / ((n - 2) * (n - 3))
        if assume.zero_excess_kurtosis:  # Remark 1
            k4 = np.zeros_like(k4)
        sigma4 = (n - 1) / (n + 1) * (k2**2 - k4 / n)
        return cls(
            n=n, mean=m.mean, k2=k2, k3=k3, k4=k4, sigma4=sigma4, zero_skewness=assume.zero_skewness
        )

    def variance_of(self, form: MeanForm) -> Array:
        """Estimate the form's variance without bias. For `loo_form`, this is Proposition 1."""
        n = self.n
        slope = form.linear * self.mean
        q = ((n - 1) * form.within + form.between) / n  # each diagonal entry of the form
        trace_of_square = (n - 1) * form.within**2 + form.between**2
        skew = 0.0 if self.zero_skewness else slope * self.k3 - form.linear / n * self.k4
        return (
            n * slope**2 * self.k2
            + 2 * (n * q - form.linear) * skew
            + (n * q**2 - form.linear**2 / n) * self.k4
            + (2 * trace_of_square - form.linear**2) * self.sigma4
        )


def loo_form(k: Shrinkage) -> MeanForm:
    """elpd_loo, up to a constant."""
    between = -(k.s**2) / (2 * k.v)
    return MeanForm(within=-k.v / 2, between=between, linear=2 * between)


def variances(m: Moments, k: Shrinkage, assume: Assumptions) -> Variances:
    """What the linear model's estimators reduce to for a column of ones."""
    n = k.n
    h = k.h
    w = 1 / (1 + h)
    variance = m.sum2 / (n - 1)
    misfit = n * (k.full * m.mean) ** 2
    loo = loo_form(k)
    error = MeanForm(
        within=loo.within,
        between=loo.between + w * (n * h) ** 2 / 2,
        linear=loo.linear - w * n * h * k.full,
    )

    g = -h / (1 - h**2)
    per_variance = (n - 1 - k.full**2) * g + error.between + w / 2
    bias = g * misfit + variance * per_variance + 0.5 * n * np.log1p(-(h**2))
    if n < MIN_OBSERVATIONS:
        return Variances(bias=bias, obstacles=(Obstacle.TOO_FEW_OBSERVATIONS,))

    cumulants = Cumulants.of(m, assume)
    noise_part = -0.5 * (n + 1) * w * variance
    fixed_design = FixedDesignInterval(
        centre=n * (k.normaliser - 0.5 * np.log1p(h)) - 0.5 * w * misfit + noise_part,
        variance=w**2 * variance * (misfit + 0.5 * variance),
        noise_part=noise_part,
        dof=n - 1,
        noise_dof=noise_dof(variance, cumulants.k4, n - 1, (n - 1) ** 2 / n),
    )
    return Variances(
        var_unbiased=cumulants.variance_of(loo),
        var_error=cumulants.variance_of(error),
        bias=bias,
        fixed_design=fixed_design,
    )


def batch(y: Array, sigma: float, prior_sd: float, prior_mean: float) -> Array:
    """elpd, p, and the naive and unbiased variances, of each row of y, as (4, rows)."""
    count, n = y.shape
    k = Shrinkage.of(n, sigma, prior_sd)
    out = np.full((4, count), np.nan)
    step = max(1, 2 * BLOCK // n)
    for start in range(0, count, step):
        rows = slice(start, start + step)
        m = moments(np.ascontiguousarray(y[rows].T), prior_mean, sigma)
        out[:3, rows] = totals(m, k)
        if n >= MIN_OBSERVATIONS:
            out[3, rows] = Cumulants.of(m, Assumptions()).variance_of(loo_form(k))
    return out


def true_moments(k: Shrinkage, mean: float, k2: float, k3: float, k4: float) -> tuple[float, float]:
    """Var(elpd_i) and Cov(elpd_i, elpd_j), for data with this mean and these cumulants.

    The paper derives both in its proof of Lemma 1.
    """
    # elpd_i = -x_i² / 2v + constant, where x_i = offset + ε_i - c Σ ε_j over the other j.
    n = k.n
    c = k.h * k.v
    offset = k.s * mean

    def covariance(second: float, third: float, fourth: float) -> float:
        """Of two terms whose x have the weights α and β, given Σαβ, Σα²β and Σα²β²."""
        through_offset = 4 * offset * (offset * k2 * second + k3 * third)
        return (through_offset + k4 * fourth + 2 * (k2 * second) ** 2) / (2 * k.v) ** 2

    of_one_term = covariance(
        second=1 + (n - 1) * c**2, third=1 - (n - 1) * c**3, fourth=1 + (n - 1) * c**4
    )
    of_two_terms = covariance(
        second=(n - 2) * c**2 - 2 * c,
        third=c**2 - c - (n - 2) * c**3,
        fourth=2 * c**2 + (n - 2) * c**4,
    )
    return of_one_term, of_two_terms
