"""What is known of the uncertainty of an estimate."""

from typing import NamedTuple

import numpy as np

from .. import Array, Obstacle
from .interval import Pivot

NAN = np.array(np.nan)


class Uncertainty(NamedTuple):
    """Each estimate is NaN unless it exists, and ``obstacles`` says why."""

    var_unbiased: Array = NAN
    var_error: Array = NAN
    bias: Array = NAN
    pivot: Pivot = Pivot(NAN, NAN, NAN, np.nan, NAN)
    obstacles: tuple[Obstacle, ...] = ()

    def approximate(self) -> "Uncertainty":
        """What remains when the scales were estimates."""
        return self._replace(var_unbiased=NAN, obstacles=(Obstacle.UNKNOWN_SCALES, *self.obstacles))

    def plus(self, log_jacobian: Array) -> "Uncertainty":
        """What remains when these terms are added to the pointwise ones."""
        if np.ptp(log_jacobian) > 1e-12:
            # They add a noise of unknown variance to the error, but of mean zero.
            obstacles = (*self.obstacles, Obstacle.VARYING_JACOBIAN)
            return Uncertainty(bias=self.bias, obstacles=obstacles)
        centre = self.pivot.centre + log_jacobian.sum()
        return self._replace(pivot=self.pivot._replace(centre=centre))
