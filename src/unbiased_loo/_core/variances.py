"""The estimates that exist only for Gaussian models: the unbiased variance and its relatives."""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.intervals import FixedDesignInterval
from unbiased_loo._core.obstacles import Obstacle

MISSING = np.array(np.nan)
CONSTANT_JACOBIAN = 1e-12  # log-Jacobians that differ by less than this differ by rounding


class Assumptions(NamedTuple):
    """The options of Remark 1 in Sivula, Magnusson and Vehtari (2022)."""

    zero_skewness: bool = False
    zero_excess_kurtosis: bool = False

    def shared_with(self, other: "Assumptions") -> "Assumptions":
        """Those that both make."""
        return Assumptions(
            zero_skewness=self.zero_skewness and other.zero_skewness,
            zero_excess_kurtosis=self.zero_excess_kurtosis and other.zero_excess_kurtosis,
        )


class Variances(NamedTuple):
    """How elpd_loo varies over data sets with the same design. What does not exist is NaN or None.

    The arrays have an element for each data set, and so are mostly single numbers.

    Attributes
    ----------
    var_unbiased : array
        An unbiased estimate of Var(elpd_loo). It can be negative.
    var_error, bias : array
        Estimates of the variance and the mean of elpd_loo - elpd.
    fixed_design : FixedDesignInterval or None
        The interval for new responses at the same rows.
    obstacles : tuple of Obstacle
        Why something is missing, the main reason first.
    """

    var_unbiased: Array = MISSING
    var_error: Array = MISSING
    bias: Array = MISSING
    fixed_design: FixedDesignInterval | None = None
    obstacles: tuple[Obstacle, ...] = ()

    def with_estimated_scales(self) -> "Variances":
        """What remains if the scales were estimates: nothing is unbiased any more."""
        obstacles = (Obstacle.UNKNOWN_SCALES, *self.obstacles)
        return self._replace(var_unbiased=MISSING, obstacles=obstacles)

    def with_jacobian(self, log_jacobian: Array) -> "Variances":
        """What remains when these numbers, one for each row, are added to the terms."""
        if np.ptp(log_jacobian) > CONSTANT_JACOBIAN:
            # They add a noise of unknown variance to the error. Its mean is 0, so the bias holds.
            return Variances(bias=self.bias, obstacles=(*self.obstacles, Obstacle.VARYING_JACOBIAN))
        if self.fixed_design is None:
            return self
        centre = self.fixed_design.centre + log_jacobian.sum()
        return self._replace(fixed_design=self.fixed_design._replace(centre=centre))
