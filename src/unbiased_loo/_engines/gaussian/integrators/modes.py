"""Find the modes of a log density, and its curvature there. It is evaluated in batches."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.integrators.protocol import IntegrationError

Height = Callable[[Array], Array]
LADDER = np.geomspace(4.0**-5, 4.0**3, 9)  # the sizes of step tried along each axis
STRIDES = np.array([0.03, 0.1, 0.3, 0.6, 1, 2, 5])  # and the multiples of a Newton step


class Mode(NamedTuple):
    """A local maximum. ``precision`` is minus the Hessian, made positive definite."""

    point: Array
    height: float
    precision: Array


def climb(height: Height, point: Array, ladder: Array = LADDER, gain: float = 0.05) -> Array:
    """Move along the axes, by the best of many steps, until less than ``gain`` is won."""
    size, steps = len(point), np.concatenate([ladder, -ladder])
    moves = np.vstack([np.zeros(size), np.kron(np.eye(size), steps[:, None])])
    for _ in range(200):
        heights = height(point + moves)
        start, by_axis = heights[0], heights[1:].reshape(size, -1)
        best, top = moves[heights.argmax()], heights.max()
        if size > 1 and top > start + gain:  # all the axes at once
            joint = steps[by_axis.argmax(axis=1)] * (by_axis.max(axis=1) > start)
            if height((point + joint)[None])[0] > top:
                best = joint
        point = point + best
        if not top > start + gain:
            break
    return point


def find_mode(height: Height, point: Array, widest: float) -> Mode:
    """Climb, then follow any ridge by Newton's method. No direction's sd is above ``widest``."""
    size = len(point)
    point = climb(height, point, gain=0.05 if size == 1 else 20.0)
    top = height(point[None])[0]
    if not np.isfinite(top):
        raise IntegrationError
    steps = np.full(size, 0.1)
    for _ in range(100):
        steps, gradient, precision = _derivatives(height, point, top, steps, widest)
        newton = np.linalg.solve(precision, gradient)
        if gradient @ newton < 0.02:
            break
        trials = point + STRIDES[:, None] * newton
        heights = height(trials)
        if not heights.max() > top + 0.005:
            trials = climb(height, point)[None]
            heights = height(trials)
            if not heights[0] > top + 0.05:
                break
        point, top = trials[heights.argmax()], heights.max()
    return Mode(point, top, precision)


def _derivatives(
    height: Height, point: Array, top: float, steps: Array, widest: float
) -> tuple[Array, Array, Array]:
    """Central differences, over steps that are adapted to about half a conditional sd."""
    for attempt in range(12):
        up, down = height(point + np.vstack([np.diag(steps), -np.diag(steps)])).reshape(2, -1)
        drop = np.nan_to_num(2 * top - up - down, nan=1e3, posinf=1e3)
        wanted = np.minimum(steps * np.sqrt(0.25 / np.clip(np.abs(drop), 1e-3, 1e3)), widest / 2)
        if attempt == 11 or (np.abs(np.log(wanted / steps)) < 0.8).all():
            break
        steps = wanted
    first, second = np.triu_indices(len(point), 1)
    hessian = np.diag(drop)
    if len(first):
        moves = np.diag(steps)[first] + np.diag(steps)[second]
        both = 2 * top - height(point + np.vstack([moves, -moves])).reshape(2, -1).sum(axis=0)
        cross = np.nan_to_num((both - drop[first] - drop[second]) / 2, posinf=0, neginf=0)
        hessian[first, second] = hessian[second, first] = cross
    values, vectors = np.linalg.eigh(hessian)
    precision = (vectors * np.abs(values)) @ vectors.T / steps / steps[:, None]
    gradient = np.nan_to_num((up - down) / 2, posinf=0, neginf=0) / steps
    return steps, gradient, precision + np.eye(len(point)) / widest**2


def other_modes(height: Height, first: Mode, count: int, widest: float) -> list[Mode]:
    """The modes found from the best of ``count`` points in the prior's bulk, highest first."""
    size, modes = len(first.point), [first]
    starts = 1.5 * special.ndtri(qmc.Sobol(size, seed=0).random(count))
    heights = height(starts)
    shares = np.linspace(0, 1, 9)[:, None]
    climbs = 0
    for i in np.argsort(-heights)[:24]:
        # With no valley between a start and a known mode, it would only lead there.
        paths = (height(starts[i] + shares * (mode.point - starts[i])) for mode in modes)
        if not np.isfinite(heights[i]) or any((np.diff(path) > -0.5).all() for path in paths):
            continue
        mode = find_mode(height, climb(height, starts[i], LADDER[LADDER < 1]), widest)
        gaps = [mode.point - known.point for known in modes]
        if all(gap @ mode.precision @ gap > 4 for gap in gaps):
            modes.append(mode)
        if (climbs := climbs + 1) == 6:
            break
    return sorted(modes, key=lambda mode: -mode.height)
