"""Sums of weights that are known by their logs, and that come one node at a time."""

import numpy as np

from unbiased_loo._core.arrays import Array

LARGEST_EXPONENT = 300  # far from where exp overflows


class RunningSum:
    """Σ w, and Σ w f if values f are given, for each element of an array of weights.

    The sums are kept relative to the first weights, so that each node takes one exponential.
    """

    def __init__(self) -> None:
        self._log_unit: Array | None = None
        self._weights: Array | float = 0.0
        self._values: Array | float = 0.0

    def add(self, log_weights: Array, values: Array | None = None) -> None:
        """Add one node. This uses up the array of log weights, which must be finite."""
        if self._log_unit is None:
            self._log_unit = log_weights.copy()
        log_weights -= self._log_unit
        if log_weights.max(initial=0) > LARGEST_EXPONENT:
            excess = np.maximum(log_weights, 0)
            log_weights -= excess
            self._log_unit += excess
            self._weights *= np.exp(-excess)
            self._values *= np.exp(-excess)
        weights = np.exp(log_weights, out=log_weights)
        self._weights += weights
        if values is not None:
            self._values += weights * values

    def log_total(self) -> Array:
        """log Σ w."""
        assert self._log_unit is not None
        return self._log_unit + np.log(self._weights)

    def mean(self) -> Array:
        """Σ w f / Σ w."""
        return np.asarray(self._values / self._weights)
