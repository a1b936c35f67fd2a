"""Look for evidence that a posterior is improper, once an integrator has had trouble with it.

If a density does not fall off along a line in general position, it does not along the lines beside
it either, and its integral is infinite. A funnel is no such case: its density rises only along
special lines, in a neck that narrows faster still.

Far out, the log of an improper density is linear in θ, since it follows a power of a scale. A vague
but proper prior shows as a slope that is slightly negative, or that keeps bending down.
"""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._engines.gaussian.integrators.peaks import cartesian_power
from unbiased_loo._engines.gaussian.integrators.protocol import Integrand

# Where a line is evaluated. At the last, the square of a scale is still within float64's range.
DISTANCES = np.array([6.0, 8, 10, 12, 14, 16, 24, 32, 48, 64, 128, 256])
CONCLUSIVE_DISTANCE = 64  # a factor of 10²⁸ in a scale
TAIL_POINTS = 3  # the last ones before rounding takes over

# The slope must be above -LEVEL_SLOPE, and change by less than MAX_BEND. A Gamma(0.001, 0.001)
# prior fails the first test, and a log-normal with an sd of 100 the second.
LEVEL_SLOPE = 1e-4
MAX_BEND = 5e-3
MAX_LOG = 1e10  # Beside a larger log, such slopes are lost to rounding.

MAX_SIZE_FOR_DIAGONALS = 3  # With more hyperparameters, only the axes are followed.
ORIGIN_SD = 0.3  # The lines start at a random point near the prior's mode.


class EndlessTail(NamedTuple):
    """Densities that do not fall off in some direction."""

    columns: Indices  # of the integrand: 0 for the posterior, and 1 + F for that without fold F
    is_conclusive: bool  # If not, rounding took over early, and they might fall off further out.


def find_endless_tail(integrand: Integrand) -> EndlessTail | None:
    """The most conclusive such tail, if there is one."""
    origin = np.random.default_rng(0).normal(0, ORIGIN_SD, integrand.size)
    integrand.progress.begin(None)
    reach = np.zeros(integrand.densities)
    for direction in _directions(integrand.size):
        nodes = origin + DISTANCES[:, None] * direction
        logs = np.vstack([integrand.log_functions(nodes[i]) for i in integrand.batches(len(nodes))])
        reach = np.maximum(reach, _level_reach(logs[:, : integrand.densities]))

    if reach.max() >= CONCLUSIVE_DISTANCE:
        return EndlessTail(np.flatnonzero(reach >= CONCLUSIVE_DISTANCE), is_conclusive=True)
    if reach.any():
        return EndlessTail(np.flatnonzero(reach), is_conclusive=False)
    return None


def _directions(size: int) -> Array:
    if size > MAX_SIZE_FOR_DIAGONALS:
        return np.vstack([np.eye(size), -np.eye(size)])
    directions = cartesian_power(np.array([-1.0, 0.0, 1.0]), size)
    return directions[directions.any(axis=1)]


def _level_reach(logs: Array) -> Array:
    """How far each column of (distances, densities) was followed, or 0 if it falls off."""
    usable = np.logical_and.accumulate(~np.isnan(logs), axis=0).sum(axis=0)
    tail = np.maximum(usable - TAIL_POINTS, 0) + np.arange(TAIL_POINTS)[:, None]
    tail_logs = np.take_along_axis(logs, tail, axis=0)
    slopes = np.diff(tail_logs, axis=0) / np.diff(DISTANCES[tail], axis=0)

    is_endless = (
        (np.abs(tail_logs).max(axis=0) < MAX_LOG)
        & (slopes.min(axis=0) > -LEVEL_SLOPE)
        & (np.ptp(slopes, axis=0) < MAX_BEND)
    )
    return np.where(is_endless, DISTANCES[tail[-1]], 0)
