"""The normal mean with known sigma, from four moments, in units of sigma.

This is the estimator of Sivula, Magnusson and Vehtari (2022), rearranged so that nothing cancels.
"""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._core.intervals import FixedDesignInterval
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.gaussian.uncertainty.fixed_design import noise_dof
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
        ratio = (prior_sd / sigma) * (prior_sd / sigma)
        s, full = 1 / (1 + (n - 1) * ratio), 1 / (1 + n * ratio)
        h = 1 / (n + 1 / ratio) if ratio else 0.0
        return cls(n, s, full, h, 1 / (1 - h), -0.5 * LOG_2PI - np.log(sigma))


def pointwise(y: Array, sigma: float, mean: Array, k: Shrinkage) -> Array:
    """log p(y_i | y_-i), given ``mean`` = (ȳ - prior mean) / sigma."""
    terms = (y - y[0]) / sigma
    terms += k.s * mean / k.v - terms.mean()
    terms *= terms
    terms *= -0.5 * k.v
    terms += k.normaliser - 0.5 * np.log(k.v)
    return terms


def totals(m: Moments, k: Shrinkage) -> tuple[Array, Array, Array]:
    """elpd_loo, the effective number of parameters, and the naive variance."""
    n, v, offset = k.n, k.v, k.s * m.mean
    squares = m.sum2 + n / v**2 * offset**2  # of the residuals from the full posterior mean
    elpd = n * (k.normaliser - 0.5 * np.log(v)) - 0.5 * v * squares
    p = k.h / (1 - k.h**2) * squares - 0.5 * n * np.log1p(-(k.h**2))
    spread = v**2 / 4 * (m.sum4 - m.sum2**2 / n) + offset * (v * m.sum3 + offset * m.sum2)
    return elpd, p, n / (n - 1) * np.maximum(spread, 0)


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
        k2, k3 = m.sum2 / (n - 1), n / ((n - 1) * (n - 2)) * m.sum3
        k4 = (n * (n + 1) / (n - 1) * m.sum4 - 3 * m.sum2**2) / ((n - 2) * (n - 3))
        if assume.zero_excess_kurtosis:
            k4 = np.zeros_like(k4)
        sigma4 = (n - 1) / (n + 1) * (k2**2 - k4 / n)
        return cls(n, m.mean, k2, k3, k4, sigma4, assume.zero_skewness)

    def variance_of(self, a: float, b: float, c: float) -> Array:
        """Estimate the variance of a Σ(εᵢ - ε̄)² + b n ε̄² + c n μ ε̄ without bias."""
        n, slope = self.n, c * self.mean
        q = ((n - 1) * a + b) / n
        skew = 0.0 if self.zero_skewness else slope * self.k3 - c / n * self.k4  # c μ κ₃
        return (
            n * slope**2 * self.k2
            + 2 * (n * q - c) * skew
            + (n * q**2 - c**2 / n) * self.k4
            + (2 * ((n - 1) * a**2 + b**2) - c**2) * self.sigma4
        )


def loo_form(k: Shrinkage) -> tuple[float, float, float]:
    """The a, b and c of `Cumulants.variance_of` for elpd_loo."""
    b = -(k.s**2) / (2 * k.v)
    return -k.v / 2, b, 2 * b


def variances(m: Moments, k: Shrinkage, assume: Assumptions) -> Variances:
    """What the linear model's estimators reduce to for a column of ones."""
    n, h, w = k.n, k.h, 1 / (1 + k.h)
    variance, misfit = m.sum2 / (n - 1), n * (k.full * m.mean) ** 2
    a, b, c = loo_form(k)
    error = a, b + w * (n * h) ** 2 / 2, c - w * n * h * k.full

    g = -h / (1 - h**2)
    per_variance = (n - 1 - k.full**2) * g + error[1] + w / 2
    bias = g * misfit + variance * per_variance + 0.5 * n * np.log1p(-(h**2))
    if n < 4:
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
    both = cumulants.variance_of(a, b, c), cumulants.variance_of(*error)
    return Variances(*both, bias, fixed_design)


def batch(y: Array, sigma: float, prior_sd: float, prior_mean: float) -> Array:
    """elpd, p, and the naive and unbiased variances, of each row of y."""
    count, n = y.shape
    k, out = Shrinkage.of(n, sigma, prior_sd), np.full((4, count), np.nan)
    step = max(1, 2 * BLOCK // n)
    for start in range(0, count, step):
        rows = slice(start, start + step)
        m = moments(np.ascontiguousarray(y[rows].T), prior_mean, sigma)
        out[:3, rows] = totals(m, k)
        if n >= 4:
            out[3, rows] = Cumulants.of(m, Assumptions()).variance_of(*loo_form(k))
    return out


def true_moments(k: Shrinkage, mean: float, k2: float, k3: float, k4: float) -> tuple[float, float]:
    """Var(elpd_i) and Cov(elpd_i, elpd_j), for data with this mean and these cumulants."""
    # elpd_i = -x_i² / 2v + constant, where x_i = offset + ε_i - c Σ ε_j over the other j.
    n, c, offset = k.n, k.h * k.v, k.s * mean

    def covariance_of_squares(second: float, third: float, fourth: float) -> float:
        joint2, joint3, joint4 = k2 * second, k3 * third, k4 * fourth
        return (4 * offset * (offset * joint2 + joint3) + joint4 + 2 * joint2**2) / (2 * k.v) ** 2

    return (
        covariance_of_squares(*(1 + (n - 1) * (-c) ** power for power in (2, 3, 4))),
        covariance_of_squares(
            (n - 2) * c**2 - 2 * c, c**2 - c - (n - 2) * c**3, 2 * c**2 + (n - 2) * c**4
        ),
    )
