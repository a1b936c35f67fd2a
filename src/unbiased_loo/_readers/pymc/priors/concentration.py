"""Gamma and beta variables as functions of a real number t, for shapes from tiny to huge.

Let w be the offset of log x from its mode, or of logit x for a beta variable. With a large shape a,
w is nearly normal with the sd 1/√a. With a small one, it has an exponential left tail of length
1/a. One map follows both:

    w = t / √(1 + a) + log(expit(t)) / a

So the density of t is about as wide as a normal or a logistic one, whatever a is. A beta variable
has a second such tail, on the right. All the functions work element by element.
"""

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import LOG_2PI, Array

# At this shape, both the skewness of w and the rounding error of its log density are near 1e-8.
# A larger shape takes the density of t from this one, and only its width from its own.
MAX_SHAPE = 1e16
# From this shape on, two terms of Stirling's series are right to 1e-11, and log Γ is no better.
STIRLING_FROM = 1e3


def log_gamma_density(w: Array, a: Array) -> Array:
    """The log density of w = log g, for g ~ Gamma(a, rate=a)."""
    return _log_height(a) + a * (w - np.expm1(w))


def gamma_offset(t: Array, a: Array) -> Array:
    """log g, for g ~ Gamma(a, rate=a)."""
    return t / np.sqrt(1 + a) + special.log_expit(t) / a


def gamma_log_prior(t: Array, a: Array) -> Array:
    """The log density of the t in `gamma_offset`."""
    a = np.minimum(a, MAX_SHAPE)
    slope = 1 / np.sqrt(1 + a) + special.expit(-t) / a
    return log_gamma_density(gamma_offset(t, a), a) + np.log(slope)


def beta_offset(t: Array, a: Array, b: Array) -> Array:
    """logit x - log(a / b), for x ~ Beta(a, b)."""
    return t * _beta_width(a, b) + special.log_expit(t) / a - special.log_expit(-t) / b


def beta_log_prior(t: Array, a: Array, b: Array) -> Array:
    """The log density of the t in `beta_offset`.

    With the mean m = a / (a + b), the density of logit x is its height at the mode times
    (x / m)^a ((1 - x) / (1 - m))^b. There m / x = m + (1 - m) exp(-w), and likewise for 1 - x.
    """
    excess = np.maximum(np.minimum(a, b) / MAX_SHAPE, 1)
    a = a / excess
    b = b / excess
    w = beta_offset(t, a, b)
    log_height = _log_height(a) + _log_height(b) - _log_height(a + b)
    fall = a * _log_weighted_mean(a, b, -w) + b * _log_weighted_mean(b, a, w)
    slope = _beta_width(a, b) + special.expit(-t) / a + special.expit(t) / b
    return log_height - fall + np.log(slope)


def _beta_width(a: Array, b: Array) -> Array:
    return np.sqrt(1 / (1 + a) + 1 / (1 + b))


def _log_weighted_mean(a: Array, b: Array, w: Array) -> Array:
    """log((a + b exp(w)) / (a + b)), with all its digits where it is near 0."""
    change = b / (a + b) * np.expm1(w)
    without_overflow = np.logaddexp(np.log(a), np.log(b) + w) - np.log(a + b)
    return np.where(np.abs(change) < 0.5, np.log1p(change), without_overflow)


def _log_height(a: Array) -> Array:
    """a log a - a - log Γ(a), which is the log density of log g at its mode."""
    stirling = (np.log(a) - LOG_2PI) / 2 - 1 / (12 * a)
    return np.where(a < STIRLING_FROM, a * np.log(a) - a - special.gammaln(a), stirling)
