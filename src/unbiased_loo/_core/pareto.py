"""Pareto smoothed importance sampling (PSIS), for many folds at once.

The largest importance ratios of a fold are replaced by the quantiles of a generalised Pareto
distribution that is fitted to them. Its shape k says how heavy their tail is [1].

ArviZ does the same for one fold at a time, which is several times slower. The tests hold this
version to ArviZ's.

[1] Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling.
[2] Zhang and Stephens (2009). A new and efficient estimation method for the generalized Pareto
    distribution.
[3] Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from unbiased_loo._core.arrays import Array

# Above this k, no practical number of draws gives a reliable estimate [1].
MAX_GOOD_K = 0.7

# The tail holds the smaller of this share of the draws, and this many roots of their number [1].
TAIL_SHARE = 0.2
TAIL_ROOTS = 3
MIN_TAIL = 5  # draws; no distribution is fitted to fewer

# The estimate of k is shrunk toward PRIOR_K, as if by this many further draws [1].
PRIOR_K = 0.5
PRIOR_DRAWS = 10

# The least number of points in the grid of [2], and its scale in first quartiles of the tail.
GRID_POINTS = 30
GRID_QUARTILES = 3

# Ratios whose tail varies by less than this share are constant, but for rounding.
LEVEL_TAIL = 1e-6

# Folds are smoothed so many at a time, so that their tails stay in the processor's cache.
FOLDS_AT_A_TIME = 256


class SmoothedWeights(NamedTuple):
    """The result of PSIS.

    Attributes
    ----------
    log_weights : (draws, folds) array
        The weights of each fold sum to 1.
    k : (folds,) array
        It is 0 if the largest ratios are all equal, and inf if their tail cannot be fitted.
    """

    log_weights: Array
    k: Array


def good_k(draws: int) -> float:
    """The largest k at which so many draws give a reliable estimate [1]."""
    return float(min(MAX_GOOD_K, 1 - 1 / np.log10(draws)))


def smooth(log_ratios: Array, efficiency: Array | float = 1.0) -> SmoothedWeights:
    """Smooth log importance ratios of shape (draws, folds), which may hold -inf.

    ``efficiency`` is the draws' `relative_efficiency`, for all folds or for each. Autocorrelated
    draws say less about the tail, so more of them are used.
    """
    draws, folds = log_ratios.shape
    longest = np.minimum(TAIL_SHARE * draws, TAIL_ROOTS * np.sqrt(draws / efficiency))
    tail_lengths = np.broadcast_to(np.ceil(longest).astype(int), folds)

    log_weights = np.empty((folds, draws))
    k = np.empty(folds)
    for length in np.unique(tail_lengths):
        alike = np.flatnonzero(tail_lengths == length)
        for start in range(0, len(alike), FOLDS_AT_A_TIME):
            chosen = alike[start : start + FOLDS_AT_A_TIME]
            log_weights[chosen], k[chosen] = smooth_rows(log_ratios.T[chosen], length)
    return SmoothedWeights(log_weights=log_weights.T, k=k)


@np.errstate(all="ignore")  # A tail that cannot be fitted gives NaN, which becomes k = inf.
def smooth_rows(log_ratios: Array, length: int) -> tuple[Array, Array]:
    """The log weights and k, for log ratios of shape (folds, draws) and one length of tail."""
    log_weights = log_ratios - log_ratios.max(axis=1, keepdims=True)
    k = np.full(len(log_weights), np.inf)

    if length >= MIN_TAIL:
        # The places of the cutoff and of the draws above it, in rising order.
        places = np.argpartition(log_weights, -length - 1, axis=1)[:, -length - 1 :]
        order = np.take_along_axis(log_weights, places, axis=1).argsort(axis=1)
        places = np.take_along_axis(places, order, axis=1)
        largest = np.exp(np.take_along_axis(log_weights, places, axis=1))
        cutoff = largest[:, :1]
        excess = largest[:, 1:] - cutoff

        shape, scale = _fit_generalised_pareto(excess)
        is_level = excess[:, -1] < LEVEL_TAIL * cutoff[:, 0]
        fitted = np.flatnonzero(np.isfinite(shape[:, 0]) & ~is_level)
        k[fitted] = shape[fitted, 0]
        k[is_level] = 0.0

        levels = (np.arange(length) + 0.5) / length
        quantiles = cutoff + scale * np.expm1(-shape * np.log1p(-levels)) / shape
        smoothed = np.minimum(quantiles[fitted], 1)  # No weight may exceed the largest raw one.
        log_weights[fitted[:, None], places[fitted, 1:]] = np.log(smoothed)

    log_weights -= np.log(np.exp(log_weights).sum(axis=1, keepdims=True))
    return log_weights, k


def _fit_generalised_pareto(excess: Array) -> tuple[Array, Array]:
    """The shape and the scale, each (folds, 1), for sorted rows of shape (folds, length).

    Given the rate b = -shape / scale, the best shape is mean(log(1 - b x)). The estimate of b is
    its mean over a grid, weighted by that profile likelihood [2].
    """
    length = excess.shape[1]
    points = GRID_POINTS + int(np.sqrt(length))
    first_quartile = excess[:, [int(length / 4 + 0.5) - 1]]
    spacing = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / excess[:, -1:] + spacing / (GRID_QUARTILES * first_quartile)

    shapes = np.column_stack([np.log1p(-rate[:, None] * excess).mean(axis=1) for rate in rates.T])
    log_likelihood = length * (np.log(-rates / shapes) - shapes - 1)
    rate = np.sum(special.softmax(log_likelihood, axis=1) * rates, axis=1, keepdims=True)

    shape = np.log1p(-rate * excess).mean(axis=1, keepdims=True)
    shrunk_shape = (length * shape + PRIOR_DRAWS * PRIOR_K) / (length + PRIOR_DRAWS)
    return shrunk_shape, -shape / rate


def relative_efficiency(values: Array) -> Array:
    """The effective sample size of a mean, per draw: from (chain, draw, folds) to (folds,).

    Each chain is split in two, so that a drift counts, as does a gap between chains [3]. The
    result is at most 1, and is 1 for a constant.
    """
    half = values.shape[1] // 2
    if half < 2:
        return np.ones(values.shape[2])
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    correlation = _autocorrelation(halves)

    # Geyer's rule: the sums of pairs of lags are positive and falling, and the rest is noise.
    pairs = correlation[: half - 1 : 2] + correlation[1::2]
    pairs = np.minimum.accumulate(np.maximum(pairs, 0), axis=0)
    correlation_time = 2 * pairs.sum(axis=0) - 1
    return 1 / np.fmax(correlation_time, 1)


@np.errstate(all="ignore")  # A constant gives NaN.
def _autocorrelation(chains: Array) -> Array:
    """The autocorrelation over all chains, as in [3]: from (chain, draw, folds) to (lag, folds)."""
    draws = chains.shape[1]
    means = chains.mean(axis=1, keepdims=True)
    padded = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(chains - means, padded, axis=1)
    power = np.mean(spectrum.real**2 + spectrum.imag**2, axis=0)
    autocovariance = fft.irfft(power, padded, axis=0)[:draws] / draws

    within = autocovariance[0] * draws / (draws - 1)
    total = autocovariance[0] + means[:, 0].var(axis=0, ddof=1)
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1
    return correlation
