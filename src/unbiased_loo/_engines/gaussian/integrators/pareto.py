"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array

GOOD_K = 0.7


def smooth(log_weights: Array) -> tuple[Array, Array]:
    """Normalised weights with each column's tail smoothed, and each tail's Pareto k."""
    count = len(log_weights)
    size = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    weights = np.exp(log_weights - log_weights.max(axis=0)).T.copy()
    top = np.argpartition(weights, -size - 1, axis=1)[:, -size - 1 :]
    top = np.take_along_axis(top, np.take_along_axis(weights, top, 1).argsort(axis=1), 1)
    tail = np.take_along_axis(weights, top, 1)
    cutoff, excess = tail[:, :1], tail[:, 1:] - tail[:, :1]

    k, scale = _generalised_pareto(excess)
    quantiles = scale * np.expm1(-k * np.log1p(-(np.arange(size) + 0.5) / size)) / k
    # Weights that hardly vary have no tail, and ones that underflow have none that can be fitted.
    level = excess[:, -1:] < 1e-6 * cutoff
    k = np.where(level, 0.0, np.where(np.isfinite(k), k, np.inf))
    fitted = ~level & np.isfinite(k)
    np.put_along_axis(
        weights, top[:, 1:], np.where(fitted, np.minimum(cutoff + quantiles, 1), tail[:, 1:]), 1
    )
    return weights.T / weights.sum(axis=1), k[:, 0]


def _generalised_pareto(x: Array) -> tuple[Array, Array]:
    """Zhang and Stephens's (2009) shape and scale for each sorted row, with a weak prior on k."""
    size = x.shape[1]
    points = 30 + int(np.sqrt(size))
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / x[:, -1:] + spread / (3 * x[:, [int(size / 4 + 0.5) - 1]])
    shapes = np.column_stack([np.log1p(-rate[:, None] * x).mean(axis=1) for rate in rates.T])
    weights = special.softmax(size * (np.log(-rates / shapes) - shapes - 1), axis=1)
    rate = np.sum(weights * rates, axis=1, keepdims=True)
    k = np.log1p(-rate * x).mean(axis=1, keepdims=True)
    return (size * k + 5) / (size + 10), -k / rate
