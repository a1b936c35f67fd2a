"""Find the modes of a log density, and its curvature there.

There are no gradients, and a batch of nodes costs little more than one. So each step tries many
points at once. The value of the log density at a point is called its *height*.
"""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._engines.gaussian.integrators.protocol import IntegrationError, LogDensity

# Climbing along the axes.
STEPS = np.geomspace(4.0**-5, 4.0**3, 9)  # the lengths that are tried, in both directions
SHORT_STEPS = STEPS[STEPS <= 1]  # these do not jump to another mode
SMALL_GAIN = 0.05  # in height: a normal density is this far below its top at a third of an sd
RIDGE_GAIN = 20.0  # with less to gain, Newton's method is quicker, since it can follow a ridge
MAX_CLIMBS = 200

# Newton's method.
STRIDES = np.array([0.03, 0.1, 0.3, 0.6, 1, 2, 5])  # the multiples of its step that are tried
NEWTON_GAIN = 0.01  # it stops when it expects to gain less height than this
MAX_NEWTON_STEPS = 100

# Finite differences. The *drop* over a step h is 2f(x) - f(x + h) - f(x - h), or (h / sd)².
FIRST_DIFFERENCE = 0.1
WANTED_DROP = 0.25  # half an sd: far above rounding, and near enough to be about quadratic
MAX_DROP = 1e3  # with its inverse, it bounds how much a step changes in one attempt
STEP_SLACK = 0.8  # a step is kept if its log is within this of the wanted one's
MAX_STEP_ATTEMPTS = 12

# At a true mode, a move by NUDGE times the point's size changes the height by far less than NOISE.
NUDGE = 1e-11
NOISE = 1e-3

# The search for further modes.
START_SD = 1.5  # of the starts, which lie around 0 and so cover the bulk of the prior
BEST_STARTS = 24  # that are looked at
MAX_SEARCHES = 6  # from those starts
PATH = np.linspace(0, 1, 9)[:, None]  # where the line from a start to a mode is evaluated
VALLEY = 0.5  # a fall in height along that line
SAME_MODE = 2.0  # sds between two points


class Mode(NamedTuple):
    """A local maximum. ``precision`` is minus the Hessian, made positive definite."""

    point: Array
    height: float
    precision: Array

    @property
    def log_mass(self) -> float:
        """The log of the integral around the mode, by Laplace's approximation."""
        log_determinant = np.linalg.slogdet(self.precision)[1]
        return float(self.height + (len(self.point) * LOG_2PI - log_determinant) / 2)


class Starts(NamedTuple):
    """Points that are spread over the bulk of the prior, and their heights."""

    points: Array
    heights: Array

    @classmethod
    def spread(cls, density: LogDensity, size: int, count: int) -> "Starts":
        """So many points, which must be a power of 2."""
        points = START_SD * special.ndtri(qmc.Sobol(size, seed=0).random(count))
        return cls(points=points, heights=density(points))

    @property
    def log_mass(self) -> float:
        """The log integral, by importance sampling. It is often far too low, and seldom high."""
        z = self.points / START_SD
        log_proposal = -np.sum((z**2 + LOG_2PI) / 2 + np.log(START_SD), axis=1)
        return float(special.logsumexp(self.heights - log_proposal) - np.log(len(z)))


def climb(density: LogDensity, point: Array, lengths: Array, least_gain: float) -> Array:
    """Move along the axes, by the best of steps of these lengths, until little height is won."""
    size = len(point)
    steps = np.concatenate([lengths, -lengths])
    moves = np.vstack([np.zeros(size), np.kron(np.eye(size), steps[:, None])])
    for _ in range(MAX_CLIMBS):
        heights = density(point + moves)
        best_move = moves[heights.argmax()]
        if not heights.max() > heights[0] + least_gain:
            return point + best_move

        if size > 1:  # Each axis's best step may do better still if all are taken at once.
            by_axis = heights[1:].reshape(size, -1)
            joint_move = steps[by_axis.argmax(axis=1)]
            joint_move[by_axis.max(axis=1) <= heights[0]] = 0
            if _height(density, point + joint_move) > heights.max():
                best_move = joint_move
        point = point + best_move
    return point


def find_mode(density: LogDensity, start: Array, widest_sd: float) -> Mode:
    """Climb, and then use Newton's method. No direction is given an sd above ``widest_sd``."""
    size = len(start)
    point = climb(density, start, STEPS, SMALL_GAIN if size == 1 else RIDGE_GAIN)
    height = _height(density, point)
    if height == -np.inf:
        raise IntegrationError("it is zero, or lost to rounding, at every point that was tried")

    steps = np.full(size, FIRST_DIFFERENCE)
    for _ in range(MAX_NEWTON_STEPS):
        steps, gradient, precision = _derivatives(density, point, height, steps, widest_sd)
        newton_step = np.linalg.solve(precision, gradient)
        if gradient @ newton_step / 2 < NEWTON_GAIN:
            break
        higher = _higher_point(density, point, height, newton_step)
        if higher is None:
            break
        point, height = higher

    _refuse_rounding(density, point, height)
    return Mode(point=point, height=height, precision=precision)


def _height(density: LogDensity, point: Array) -> float:
    return float(density(point[None])[0])


def _higher_point(
    density: LogDensity, point: Array, height: float, newton_step: Array
) -> tuple[Array, float] | None:
    """A higher point and its height: along Newton's step or, failing that, along the axes."""
    trials = point + STRIDES[:, None] * newton_step
    heights = density(trials)
    if heights.max() > height + NEWTON_GAIN / 2:
        return trials[heights.argmax()], heights.max()

    climbed = climb(density, point, STEPS, SMALL_GAIN)
    climbed_height = _height(density, climbed)
    if climbed_height > height + SMALL_GAIN:
        return climbed, climbed_height
    return None


def _refuse_rounding(density: LogDensity, point: Array, height: float) -> None:
    """Fail if the height is noise.

    A centred hierarchy has a funnel, in whose neck the density rises without bound. A climb follows
    it until rounding errors are the highest thing in sight. Heights are compared on both sides of
    the point, since a true mode may lie at a jump.
    """
    nudges = NUDGE * (1 + np.abs(point)) * np.array([[1], [2], [-1], [-2]])
    changes = np.abs(density(point + nudges) - height).reshape(2, 2)
    if changes.max(axis=1).min() > NOISE:
        raise IntegrationError("it has no mode, but rises until rounding takes over")


def _derivatives(
    density: LogDensity, point: Array, height: float, steps: Array, widest_sd: float
) -> tuple[Array, Array, Array]:
    """The adapted steps, the gradient and the precision, by central differences."""
    steps, above, below = _adapt_steps(density, point, height, steps, widest_sd)
    drops = _drops(height, above, below)
    gradient = np.nan_to_num((above - below) / 2, posinf=0, neginf=0) / steps

    # Minus the Hessian, in units of the steps. The drop along e_i + e_j is H_ii + 2 H_ij + H_jj.
    curvature = np.diag(drops)
    first, second = np.triu_indices(len(point), 1)
    if len(first):
        moves = np.diag(steps)[first] + np.diag(steps)[second]
        forward, backward = _either_side(density, point, moves)
        cross = (2 * height - forward - backward - drops[first] - drops[second]) / 2
        cross = np.nan_to_num(cross, posinf=0, neginf=0)
        curvature[first, second] = cross
        curvature[second, first] = cross

    values, vectors = np.linalg.eigh(curvature)
    precision = (vectors * np.abs(values)) @ vectors.T / np.outer(steps, steps)
    return steps, gradient, precision + np.eye(len(point)) / widest_sd**2


def _adapt_steps(
    density: LogDensity, point: Array, height: float, steps: Array, widest_sd: float
) -> tuple[Array, Array, Array]:
    """Steps that give about the wanted drop, and the heights one step above and below."""
    above, below = _either_side(density, point, np.diag(steps))
    for _ in range(MAX_STEP_ATTEMPTS - 1):
        drops = np.clip(np.abs(_drops(height, above, below)), 1 / MAX_DROP, MAX_DROP)
        wanted = np.sqrt(WANTED_DROP) * np.minimum(steps / np.sqrt(drops), widest_sd)
        if (np.abs(np.log(wanted / steps)) < STEP_SLACK).all():
            break
        steps = wanted
        above, below = _either_side(density, point, np.diag(steps))
    return steps, above, below


def _either_side(density: LogDensity, point: Array, moves: Array) -> Array:
    """The heights at the point plus, and minus, each move: (2, moves)."""
    return density(point + np.vstack([moves, -moves])).reshape(2, -1)


def _drops(height: float, above: Array, below: Array) -> Array:
    return np.nan_to_num(2 * height - above - below, nan=MAX_DROP, posinf=MAX_DROP)


def search_for_modes(
    density: LogDensity, known: list[Mode], starts: Starts, widest_sd: float
) -> list[Mode]:
    """The known modes and any that the best starts lead to, with the most mass first."""
    modes = list(known)
    best = np.argsort(-starts.heights)[:BEST_STARTS]
    unexplained = starts.points[best[starts.heights[best] > -np.inf]]
    for mode in known:
        unexplained = _beyond_a_valley(density, unexplained, mode)

    for _ in range(MAX_SEARCHES):
        if not len(unexplained):
            break
        nearby = climb(density, unexplained[0], SHORT_STEPS[:-1], SMALL_GAIN)
        unexplained = unexplained[1:]
        with contextlib.suppress(IntegrationError):  # This start may lead into a funnel.
            mode = find_mode(density, nearby, widest_sd)
            if not any(_coincide(mode, other) for other in modes):
                modes.append(mode)
                unexplained = _beyond_a_valley(density, unexplained, mode)
    return sorted(modes, key=lambda mode: -mode.log_mass)


def _beyond_a_valley(density: LogDensity, points: Array, mode: Mode) -> Array:
    """The points that a valley parts from the mode. A climb from any other would only end there."""
    if not len(points):
        return points
    paths = points[:, None] + PATH * (mode.point - points[:, None])
    heights = density(paths.reshape(-1, len(mode.point))).reshape(len(points), -1)
    only_rises = (np.diff(heights, axis=1) > -VALLEY).all(axis=1)
    return points[~only_rises]


def _coincide(mode: Mode, other: Mode) -> bool:
    gap = mode.point - other.point
    return bool(gap @ mode.precision @ gap <= SAME_MODE**2)
