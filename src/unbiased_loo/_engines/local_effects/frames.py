"""Find where each level's effects lie at each draw, and how widely, by Newton's method.

All the levels and draws move together, since one evaluation of the model serves them all. They
are the last two axes of every array here, and the docstrings leave them out of the shapes.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array

LogPosterior = Callable[[Array], Array]  # from z, of shape (effects,), to log p(z, y | θ)

USUAL_STEPS = 6
# A refit's effects come from their prior, and so may start far from the mode. The search goes on
# for as long as some level is still climbing at full stride.
MAX_STEPS = 40
# The first differences are this share of the effects' sd over all draws, which may far exceed their
# sd given θ. Later ones are a whole sd given θ, so that they see past a kink or a flat stretch.
FIRST_DIFFERENCE = 0.01
MAX_RESCALING = 4  # of an axis, in one step
MAX_MOVE = 3  # sds; the search starts at a posterior draw, which is seldom further from the mode
LARGEST_RISE = 1e6  # of the log posterior in one difference, in case a density has a pole
# The search ends once no step is larger than this. The rules need no better frame.
SETTLED_MOVE = 1.5  # sds
SETTLED_RESCALING = 2


class Frame(NamedTuple):
    """Coordinates x in which z = centre + axes @ x has about a standard normal posterior.

    Attributes
    ----------
    centre : (effects,) array
    axes : (effects, effects) array
        It is upper triangular.
    """

    centre: Array
    axes: Array

    def at(self, x: Array) -> Array:
        """The z that has these coordinates."""
        return self.centre + np.einsum("ab...,b...->a...", self.axes, x)

    def coordinates(self, z: Array) -> Array:
        """The inverse of `at`."""
        reversed_axes = self.axes[::-1, ::-1]  # which are lower triangular
        return solve_lower(reversed_axes, (z - self.centre)[::-1])[::-1]

    @property
    def log_volume(self) -> Array:
        """log |dz / dx|."""
        return np.log(_diagonal(self.axes)).sum(axis=0)


def find_frame(log_posterior: LogPosterior, start: Array, height: Array, spread: Array) -> Frame:
    """The frame at the mode nearest to ``start``, where the log posterior is ``height``.

    ``spread`` is a first guess at each effect's sd.
    """
    identity = np.eye(len(start))[:, :, None, None]
    frame = Frame(centre=start, axes=identity * np.broadcast_to(spread, start.shape))
    for step in range(MAX_STEPS):
        difference = FIRST_DIFFERENCE if step == 0 else 1.0
        slope, curvature = _derivatives(log_posterior, frame, height, difference)
        root = cholesky(curvature)
        axes = np.array([solve_lower(root, row) for row in frame.axes])
        move = np.clip(solve_lower(root, slope), -MAX_MOVE, MAX_MOVE)
        centre = Frame(frame.centre, axes).at(move)
        if step > 0 and _has_settled(move, root):
            return Frame(centre, axes)

        new_height = log_posterior(centre)
        frame = Frame(np.where(new_height >= height, centre, frame.centre), axes)
        is_climbing = (new_height > height) & (np.abs(move).max(axis=0) == MAX_MOVE)
        height = np.maximum(new_height, height)
        if step + 1 >= USUAL_STEPS and not is_climbing.any():
            break
    return frame


def _has_settled(move: Array, root: Array) -> bool:
    log_rescaling = np.abs(np.log(_diagonal(root))).max()
    return np.abs(move).max() < SETTLED_MOVE and log_rescaling < np.log(SETTLED_RESCALING)


def _derivatives(
    log_posterior: LogPosterior, frame: Frame, height: Array, difference: float
) -> tuple[Array, Array]:
    """The gradient and minus the Hessian at the centre, in the frame's coordinates."""
    steps = difference * frame.axes.swapaxes(0, 1)

    def rises(step: Array) -> tuple[Array, Array]:
        """Of the log posterior, one step forward and one step back."""
        ends = np.array([log_posterior(frame.centre + step), log_posterior(frame.centre - step)])
        both = np.minimum(ends - height, LARGEST_RISE)
        # A wall in the density would shrink an axis to nothing. So a fall may exceed the rise on
        # the other side only by so much, which leaves a steep slope its curvature.
        largest_fall = MAX_RESCALING**2 + np.maximum(both.max(axis=0), 0)
        forward, backward = np.maximum(both, -largest_fall)
        return forward, backward

    forward, backward = np.array([rises(step) for step in steps]).swapaxes(0, 1)
    bend = forward + backward
    curvature = np.empty_like(frame.axes)
    for a in range(len(steps)):
        curvature[a, a] = -bend[a]
    for a, b in combinations(range(len(steps)), 2):
        joint_bend = np.add(*rises(steps[a] + steps[b]))
        curvature[a, b] = curvature[b, a] = (bend[a] + bend[b] - joint_bend) / 2
    return (forward - backward) / (2 * difference), curvature / difference**2


def cholesky(matrix: Array) -> Array:
    """The lower factor of a matrix that should be near the identity. Small pivots are raised.

    So an axis along which the density is not concave is just lengthened.
    """
    root = np.zeros_like(matrix)
    least = MAX_RESCALING**-2
    for a in range(len(matrix)):
        column = matrix[a:, a] - np.sum(root[a:, :a] * root[a, :a], axis=1)
        root[a, a] = np.sqrt(np.maximum(column[0], least))
        root[a + 1 :, a] = np.where(column[0] > least, column[1:] / root[a, a], 0)
    return root


def solve_lower(lower: Array, b: Array) -> Array:
    """By substitution, which for so few unknowns is far quicker than LAPACK on each matrix."""
    x = np.empty_like(b)
    for a in range(len(b)):
        x[a] = (b[a] - np.sum(lower[a, :a] * x[:a], axis=0)) / lower[a, a]
    return x


def _diagonal(matrix: Array) -> Array:
    return np.einsum("aa...->a...", matrix)
