"""Find where the posterior and the folds' posteriors have their mass, before a lattice is laid.

A prior at odds with the data can give a second peak, and so can leaving out an outlier. Such peaks
are sought on a coarse grid around the first mode.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.integrators.modes import (
    SHORT_STEPS,
    SMALL_GAIN,
    Mode,
    Starts,
    climb,
    find_mode,
    search_for_modes,
)
from unbiased_loo._engines.gaussian.integrators.protocol import Integrand, LogDensity

WIDEST_SD = 0.6  # The density of a log scale has features this fine, however wide it is.

# By the number of hyperparameters: how far the grid reaches, and its points along each axis.
SCAN_REACH = {1: 15.0, 2: 12.0, 3: 9.0}
SCAN_POINTS = {1: 61, 2: 17, 3: 7}
MAX_PEAKS = 6
ROUGH_GAIN = 1.0  # in height; a peak need only be found roughly, since the lattice spreads from it
STARTS = 2**10

# Where a node takes longer than this, the full search would take minutes. Such a model has so many
# rows that a fold hardly moves the posterior, so only the posterior is searched, at fewer points.
SLOW_NODE_SECONDS = 0.01
SLOW_SCAN_POINTS = 5
SLOW_STARTS = 2**6


class Peaks(NamedTuple):
    """Where the densities have their mass."""

    mode: Mode  # of the posterior
    points: Array  # (peaks, size): that mode, and every other peak of any density
    envelope: LogDensity  # the highest of the log densities, each relative to its value at a mode


def cartesian_power(values: np.ndarray, size: int) -> np.ndarray:
    """Every combination of ``size`` of the values, of shape (len(values) ** size, size)."""
    return np.array(list(itertools.product(values, repeat=size)))


def find_peaks(integrand: Integrand, scales_only: bool) -> Peaks:
    """Search. Hyperparameters that are not scales often have several modes, and get more starts."""
    density = integrand.log_posterior
    is_slow = integrand.node_seconds > SLOW_NODE_SECONDS
    integrand.progress.begin(None)

    modes = [find_mode(density, np.zeros(integrand.size), WIDEST_SD)]
    if not scales_only:
        starts = Starts.spread(density, integrand.size, SLOW_STARTS if is_slow else STARTS)
        modes = search_for_modes(density, modes, starts, WIDEST_SD)
    mode = modes[0]

    envelope = _envelope(integrand, mode.point)
    if is_slow:
        scanned = _scan(density, mode.point, SLOW_SCAN_POINTS)
    else:
        scanned = _scan(envelope, mode.point, SCAN_POINTS[integrand.size])
    points = np.array([*(each.point for each in modes), *scanned])

    if scanned:
        heights = density(np.array(scanned))
        if heights.max() > mode.height + ROUGH_GAIN:
            mode = find_mode(density, scanned[heights.argmax()], WIDEST_SD)
            points = np.vstack([mode.point, points])
    return Peaks(mode=mode, points=points, envelope=envelope)


def _envelope(integrand: Integrand, reference: Array) -> LogDensity:
    levels = integrand.log_functions(reference[None])[0, : integrand.densities]
    levels = np.nan_to_num(levels, nan=np.inf)  # A density that is lost there is left out.
    return integrand.reduced(lambda logs: (logs - levels).max(axis=1))


def _scan(density: LogDensity, centre: Array, count: int) -> list[Array]:
    """The highest peaks of a grid with ``count`` points along each axis, other than its centre."""
    size = len(centre)
    reach = SCAN_REACH[size]
    grid = centre + cartesian_power(np.linspace(-reach, reach, count), size)
    heights = density(grid)

    highest_neighbour = ndimage.maximum_filter(heights.reshape((count,) * size), size=3).ravel()
    is_peak = (heights == highest_neighbour) & np.isfinite(heights)
    is_peak[len(grid) // 2] = False
    order = np.argsort(-heights)
    tops = grid[order[is_peak[order]][:MAX_PEAKS]]
    least_gain = SMALL_GAIN if size == 1 else ROUGH_GAIN
    return [climb(density, top, SHORT_STEPS, least_gain) for top in tops]
