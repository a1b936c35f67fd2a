"""Randomised Sobol points, strictly inside the unit cube."""

import numpy as np
from scipy.stats import qmc

from unbiased_loo._core.arrays import Array

BITS = 30  # in each coordinate


def sobol_points(size: int, count: int, rng: np.random.Generator) -> Array:
    """A scrambled set of points, of shape (count, size). ``count`` must be a power of 2."""
    return qmc.Sobol(size, bits=BITS, seed=rng).random(count) + 2.0 ** -(BITS + 1)


class ReplicatedSobol:
    """Copies of one Sobol sequence, each with its bits flipped by a random mask of its own.

    Such a *digital shift* keeps the points evenly spread, and makes each of them uniform. So the
    copies give independent, unbiased estimates of an integral, whose spread shows their error.
    """

    def __init__(self, size: int, replicates: int, rng: np.random.Generator) -> None:
        self._sequence = qmc.Sobol(size, bits=BITS, seed=rng)
        self._masks = rng.integers(2**BITS, size=(replicates, 1, size))

    def take(self, count: int) -> Array:
        """The next ``count`` points of each copy in turn, of shape (replicates × count, size)."""
        digits = (self._sequence.random(count) * 2**BITS).astype(np.int64)
        shifted = (digits ^ self._masks).reshape(-1, digits.shape[1])
        return (shifted + 0.5) / 2**BITS
