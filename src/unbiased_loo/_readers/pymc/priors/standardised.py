"""Gamma, beta and truncated normal variables as functions of a real number t.

Whatever the parameters are, the density of t has a width of about 1, and its formula keeps its
digits. All the functions work element by element.

Let w be the offset of log x from its mode, or of logit x for a beta variable. With a large shape a,
a gamma variable's w is nearly normal with the sd 1/√a. With a small one, it has an exponential left
tail of length 1/a. One map follows both:

    w = t / √(1 + a) + log(expit(t + TAIL_START)) / a

A beta variable has a second such tail, on the right.
"""

import math

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import LOG_2PI, Array

# How far from the mode a tail begins to be stretched. Up to there the map is nearly linear, which
# suits a variable that the data pin down.
TAIL_START = 8.0
# At this shape, both the skewness of w and the rounding error of its log density are near 1e-8.
# A larger shape takes the density of t from this one, and only its width from its own.
MAX_SHAPE = 1e16
# From this shape on, two terms of Stirling's series are right to 1e-11, and log Γ is no better.
STIRLING_FROM = 1e3


def log_gamma_density(w: Array, a: Array) -> Array:
    """The log density of w = log g, for g ~ Gamma(a, rate=a)."""
    return _log_height(a) + a * (w - np.expm1(w))


def gamma_width(a: Array) -> Array:
    """About the sd of log g near its mode."""
    return 1 / np.sqrt(1 + a)


def gamma_offset(t: Array, a: Array) -> Array:
    """log g, for g ~ Gamma(a, rate=a)."""
    return t * gamma_width(a) + _left_tail(t) / a


def gamma_log_prior(t: Array, a: Array) -> Array:
    """The log density of the t in `gamma_offset`."""
    a = np.minimum(a, MAX_SHAPE)
    slope = gamma_width(a) + _left_tail_slope(t) / a
    return log_gamma_density(gamma_offset(t, a), a) + np.log(slope)


def beta_width(a: Array, b: Array) -> Array:
    """About the sd of logit x near its mode, for x ~ Beta(a, b)."""
    return np.hypot(gamma_width(a), gamma_width(b))


def beta_offset(t: Array, a: Array, b: Array) -> Array:
    """logit x - log(a / b), for x ~ Beta(a, b)."""
    return t * beta_width(a, b) + _left_tail(t) / a - _left_tail(-t) / b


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
    slope = beta_width(a, b) + _left_tail_slope(t) / a + _left_tail_slope(-t) / b
    return log_height - fall + np.log(slope)


def _left_tail(t: Array) -> Array:
    return special.log_expit(t + TAIL_START)


def _left_tail_slope(t: Array) -> Array:
    return special.expit(-t - TAIL_START)


def _log_weighted_mean(a: Array, b: Array, w: Array) -> Array:
    """log((a + b exp(w)) / (a + b)), with all its digits where it is near 0."""
    change = b / (a + b) * np.expm1(w)
    without_overflow = np.logaddexp(np.log(a), np.log(b) + w) - np.log(a + b)
    return np.where(np.abs(change) < 0.5, np.log1p(change), without_overflow)


def _log_height(a: Array) -> Array:
    """a log a - a - log Γ(a), which is the log density of log g at its mode."""
    stirling = (np.log(a) - LOG_2PI) / 2 - 1 / (12 * a)
    return np.where(a < STIRLING_FROM, a * np.log(a) - a - special.gammaln(a), stirling)


def truncated_width(margin: Array) -> Array:
    """About the sd of log x near its mode, for x ~ Normal(margin, 1) given x > 0."""
    return 1 / np.hypot(1, _truncated_mode(margin))


def truncated_excess(t: Array, margin: Array) -> Array:
    """x ~ Normal(margin, 1) given x > 0."""
    return _truncated_mode(margin) * np.exp(t * truncated_width(margin))


def truncated_log_prior(t: Array, margin: Array) -> Array:
    """The log density of the t in `truncated_excess`: that of x, times dx/dt = x × width."""
    mode = _truncated_mode(margin)
    width = truncated_width(margin)
    w = t * width
    x = mode * np.exp(w)
    # Both are -(x - margin)² / 2 - log Φ(margin). Each avoids the cancellation on its own side.
    mean_inside = -((mode * np.expm1(w) + 1 / mode) ** 2) / 2 - special.log_ndtr(margin)
    mean_outside = x * (margin - x / 2) - np.log(special.erfcx(-margin / math.sqrt(2)) / 2)
    return np.where(margin > 0, mean_inside, mean_outside) + np.log(mode * width) + w


def _truncated_mode(margin: Array) -> Array:
    """The x at which the density of log x peaks. It solves x - 1 / x = margin."""
    return np.exp(np.arcsinh(margin / 2))


def truncated_quantile(t: Array, mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """The quantile of a truncated normal at the probability Φ(t).

    It is mean + sd z, where Φ(z) = Φ(a) Φ(-t) + Φ(b) Φ(t) for the standardised bounds a and b.
    """
    log_phi = special.log_ndtr
    a = (lower - mean) / sd
    b = (upper - mean) / sd
    log_below = np.logaddexp(log_phi(a) + log_phi(-t), log_phi(b) + log_phi(t))
    log_above = np.logaddexp(log_phi(-a) + log_phi(-t), log_phi(-b) + log_phi(t))
    # The smaller of the two tails has all its digits.
    z = np.where(log_below < log_above, special.ndtri_exp(log_below), -special.ndtri_exp(log_above))
    return np.clip(mean + sd * z, lower, upper)
