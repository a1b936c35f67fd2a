"""Randomised Sobol points, strictly inside the unit cube.

Each coordinate of a Sobol point is the lower end of one of 2**BITS equal cells. It is moved to the
middle of its cell, since a quantile function would take 0 to minus infinity.
"""

import numpy as np
from scipy.stats import qmc

from unbiased_loo._core.arrays import Array

BITS = 30  # in each coordinate
CELLS = 2**BITS
HALF_CELL = 0.5 / CELLS


def sobol_points(dimensions: int, count: int, rng: np.random.Generator) -> Array:
    """A scrambled set of points, of shape (count, dimensions). ``count`` must be a power of 2."""
    return qmc.Sobol(dimensions, bits=BITS, seed=rng).random(count) + HALF_CELL


class ReplicatedSobol:
    """Copies of one Sobol sequence, each with its bits flipped by a random mask of its own.

    Such a *digital shift* keeps the points evenly spread, and makes each of them uniform. So the
    copies give independent, unbiased estimates of an integral, whose spread shows their error.
    """

    def __init__(self, dimensions: int, replicates: int, rng: np.random.Generator) -> None:
        self._sequence = qmc.Sobol(dimensions, bits=BITS, seed=rng)
        self._masks = rng.integers(CELLS, size=(replicates, 1, dimensions))

    def take(self, count: int) -> Array:
        """The next ``count`` points of each copy in turn, as (replicates × count, dimensions).

        They are evenly spread whenever the number taken so far is a power of 2.
        """
        cells = (self._sequence.random(count) * CELLS).astype(np.int64)
        shifted = (cells ^ self._masks).reshape(-1, cells.shape[1])
        return shifted / CELLS + HALF_CELL
