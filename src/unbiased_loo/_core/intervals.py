"""The two kinds of interval, each as a few numbers from which any coverage follows.

`_intervals` finds the numbers of the first, and the Gaussian engines those of the second.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array

MIN_FOLDS = 4  # an interval needs the terms' fourth moments, in effect, and so four of them


class NewRowsInterval(NamedTuple):
    """An interval for the elpd of new folds, drawn as the observed ones were.

    Each end lies ``t * scale + z**2 * curvature`` from the centre. There, t is Student's quantile
    on ``dof`` degrees of freedom, z is the normal one, and the curvature is that of the end's side.
    """

    centre: float
    scale: float
    dof: float
    curvature_below: float = 0.0
    curvature_above: float = 0.0

    def bounds(self, prob: float) -> tuple[float, float]:
        """The ends of the central interval of this probability."""
        lower = self.centre - self._reach(prob, self.curvature_below)
        upper = self.centre + self._reach(prob, self.curvature_above)
        return float(lower), float(upper)

    def bent(self, curvature: float) -> "NewRowsInterval":
        """The same, with both ends bent downward by this curvature."""
        return self._replace(curvature_below=curvature, curvature_above=-curvature)

    def stretched(self, curvature: float) -> "NewRowsInterval":
        """The same, with one end bent outward: the upper one if the curvature is positive."""
        return self._replace(
            curvature_below=max(-curvature, 0.0), curvature_above=max(curvature, 0.0)
        )

    def _reach(self, prob: float, curvature: float) -> float:
        """The distance from the centre to one end."""
        tail = (1 - prob) / 2
        t = -special.stdtrit(self.dof, tail)
        z = -special.ndtri(tail)
        if curvature >= 0:
            return t * self.scale + z**2 * curvature
        # A parabola would turn back at high probabilities. This agrees with it to second order.
        return t * self.scale / (1 - z * curvature / self.scale)


class FixedDesignInterval(NamedTuple):
    """An interval for the elpd of new responses at the same rows.

    The true elpd is taken to be the sum of three parts:

    - ``centre``;
    - Student's t on ``dof`` degrees of freedom, times the root of ``variance``;
    - ``noise_part * (σ² / its estimate - 1)``, where the ratio is ``noise_dof`` over a χ² on that
      many degrees of freedom.

    The arrays have an element for each data set, and so are mostly single numbers.
    """

    centre: Array
    variance: Array
    noise_part: Array
    dof: float
    noise_dof: Array

    def bounds(self, prob: float) -> tuple[Array, Array]:
        """The ends of the central interval of this probability."""
        tail = (1 - prob) / 2
        median = self._noise_quantile(0.5)
        one_end = self._noise_quantile(tail)
        other_end = self._noise_quantile(1 - tail)
        symmetric = special.stdtrit(self.dof, tail) * np.sqrt(self.variance)

        # The two random parts' distances to their own quantiles add in squares.
        below = np.hypot(symmetric, np.minimum(one_end, other_end) - median)
        above = np.hypot(symmetric, np.maximum(one_end, other_end) - median)
        return self.centre + median - below, self.centre + median + above

    def _noise_quantile(self, share: float) -> Array:
        """The third part, with the ratio at this quantile."""
        ratio = self.noise_dof / special.chdtri(self.noise_dof, share)
        return self.noise_part * (ratio - 1)
