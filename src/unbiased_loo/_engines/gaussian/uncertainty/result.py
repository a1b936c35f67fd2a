"""What is known of the uncertainty of an estimate."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._engines.gaussian.uncertainty.fixed_design import FixedDesign
from unbiased_loo._engines.gaussian.uncertainty.new_rows import NewRows

NAN = np.array(np.nan)
MIN_FOLDS = 4


class Uncertainty(NamedTuple):
    """Each estimate is NaN unless it exists, and ``obstacles`` says why."""

    var_unbiased: Array = NAN
    var_error: Array = NAN
    bias: Array = NAN
    fixed_design: FixedDesign = FixedDesign(NAN, NAN, NAN, np.nan, NAN)
    obstacles: tuple[Obstacle, ...] = ()
    new_rows: NewRows = NewRows(np.nan, np.nan, np.nan)
    naive: bool = False  # whether ``new_rows`` is no more than the naive interval

    def approximate(self) -> "Uncertainty":
        """What remains when the scales were estimates."""
        return self._replace(var_unbiased=NAN, obstacles=(Obstacle.UNKNOWN_SCALES, *self.obstacles))

    def plus(self, log_jacobian: Array) -> "Uncertainty":
        """What remains, short of ``new_rows``, when these terms are added to the pointwise ones."""
        if np.ptp(log_jacobian) > 1e-12:
            # They add a noise of unknown variance to the error, but of mean zero.
            obstacles = (*self.obstacles, Obstacle.VARYING_JACOBIAN)
            return Uncertainty(bias=self.bias, obstacles=obstacles)
        centre = self.fixed_design.centre + log_jacobian.sum()
        return Uncertainty(*self[:3], self.fixed_design._replace(centre=centre), self.obstacles)

    def with_naive(self, estimate: float, var_naive: float, folds: float) -> "Uncertainty":
        """With the naive interval and a t quantile, for when nothing better is known."""
        if folds < MIN_FOLDS:
            return self._replace(obstacles=(Obstacle.TOO_FEW_OBSERVATIONS,))
        return self._replace(new_rows=NewRows(estimate, var_naive**0.5, folds - 1), naive=True)

    @property
    def has_fixed_design(self) -> bool:
        """Whether there is an interval for new responses at the same rows."""
        return bool(np.isfinite(self.fixed_design.centre))

    def bounds(
        self, estimate: float, se: float, prob: float, fixed_design: bool
    ) -> tuple[float, float]:
        """The interval asked for if it exists, and else the other."""
        if fixed_design and self.has_fixed_design:
            lower, upper = self.fixed_design.bounds(prob)
            return float(lower), float(upper)
        own = self.fixed_design if np.isnan(self.new_rows.centre) else self.new_rows
        (low, high), naive = own.bounds(prob), -special.ndtri((1 - prob) / 2) * se
        return float(np.minimum(low, estimate - naive)), float(np.maximum(high, estimate + naive))

    def p_negative(self, estimate: float, se: float, fixed_design: bool) -> float:
        """The probability that the truth is below zero, from the interval that just reaches it."""

        def distance(prob: float) -> float:  # from zero; negative once the interval holds it
            lower, upper = self.bounds(estimate, se, prob, fixed_design)
            return max(lower, -upper)

        if not distance(0) > 0:
            return np.nan if np.isnan(distance(0)) else 0.5
        most = 1 - 1e-12
        prob = 1.0 if distance(most) > 0 else optimize.brentq(distance, 0, most, xtol=1e-15)
        below = self.bounds(estimate, se, 0, fixed_design)[1] < 0
        return (1 + prob) / 2 if below else (1 - prob) / 2
