"""An estimate with its uncertainty, as fields and in words."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any

from unbiased_loo._core import checks
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.uncertainty.result import Uncertainty

_NEITHER = "No se_unbiased, se_total or fixed-design interval: "
REASONS = {
    Obstacle.UNKNOWN_SCALES: "No se_unbiased: none is known when hyperparameters are estimated.",
    Obstacle.GROUPS: "No se_unbiased or se_total: none is known for whole groups or vectors.",
    Obstacle.TOO_FEW_OBSERVATIONS: "No interval, se_unbiased or se_total: they need at least 4 "
    "observations, or 4 groups if groups are left out.",
    Obstacle.OTHER_VARIABLES: _NEITHER + "the terms depend on other observed variables too.",
    Obstacle.TOO_LARGE: _NEITHER + "with this many columns they would take too long.",
    Obstacle.NO_RESIDUALS: _NEITHER + "the columns can fit every observation, which leaves no "
    "residual degrees of freedom to estimate the noise from.",
    Obstacle.NO_KURTOSIS: _NEITHER + "there are too few residual degrees of freedom to estimate "
    "the noise's kurtosis. Pass zero_excess_kurtosis=True to loo if you can assume it.",
    Obstacle.NO_SKEWNESS: _NEITHER + "the residuals of this design (groups of two, say) cannot "
    "show the noise's skewness. Pass zero_skewness=True to loo if you can assume it.",
    Obstacle.NOISE_NOT_PROPORTIONAL: _NEITHER + "the two models' sigmas are not proportional, so "
    "no scaling gives the noise the same moments under both.",
    Obstacle.RESPONSES_DIFFER: _NEITHER + "the two models have different responses, so they "
    "share no noise.",
    Obstacle.VARYING_JACOBIAN: _NEITHER + "log_jacobian varies with the data, so elpd_loo is no "
    "quadratic form in them. It cancels in a difference of two models of the same response.",
    Obstacle.NO_MODEL: "No se_unbiased or se_total: a result does not hold its model if it came "
    "from az.loo, was edited, or was saved as a Dataset in format 1. Compute it with ul.loo.",
    Obstacle.INFINITE_P: "No p_loo: the model can fit every observation and sigma can go to zero, "
    "so the density within the sample has no finite mean. elpd_loo is not affected.",
}
NEGATIVE = (
    "No se_unbiased: var_unbiased is negative ({:.3g}), as an unbiased estimate of a variance can "
    "be. Use interval() for the uncertainty."
)
NAIVE = "The interval is just the naive one, from the SE, and often covers too little."
SAME_ROWS = (
    "The interval is for new responses at the same rows: this was saved without the model that the "
    "one for new rows needs. Compute it again."
)


@dataclass(frozen=True)
class Report:
    """An estimate of elpd, or of a difference in it, with its uncertainty."""

    estimate: float
    var_naive: float
    uncertainty: Uncertainty
    assume: Assumptions

    @classmethod
    def without_model(cls, estimate: float, var_naive: float, folds: int) -> "Report":
        """What can be said from the pointwise terms alone."""
        found = Uncertainty(obstacles=(Obstacle.NO_MODEL,)).with_naive(estimate, var_naive, folds)
        return cls(estimate, var_naive, found, Assumptions())

    def fields(self) -> dict[str, Any]:
        """The scalar fields that both kinds of result have."""
        var_unbiased, var_error, bias = map(float, self.uncertainty[:3])
        return {
            "var_naive": self.var_naive,
            "se": math.sqrt(self.var_naive),
            "var_unbiased": var_unbiased,
            "se_unbiased": math.sqrt(var_unbiased) if var_unbiased >= 0 else math.nan,
            "var_error": var_error,
            "bias": bias,
            "se_total": math.hypot(0 if var_error < 0 else math.sqrt(var_error), bias),
            "approximate": Obstacle.UNKNOWN_SCALES in self.uncertainty.obstacles,
        }

    def notes(self, brief: bool = False) -> tuple[str, ...]:
        """The reason for each NaN, or if ``brief`` for those in the table, and what was assumed."""
        found, obstacles = self.uncertainty, self.uncertainty.obstacles
        if brief:
            too_few = [x for x in obstacles if x is Obstacle.TOO_FEW_OBSERVATIONS]
            first = too_few or obstacles[:1]
            obstacles = tuple(x for x in obstacles if x in first or x is Obstacle.INFINITE_P)
        notes = [REASONS[obstacle] for obstacle in obstacles] + [NAIVE] * found.naive
        if found.has_fixed_design and math.isnan(found.new_rows.centre):
            notes.append(SAME_ROWS)
        if found.var_unbiased < 0:
            notes.append(NEGATIVE.format(found.var_unbiased))
        if assumed := [name for name, on in self.assume._asdict().items() if on]:
            notes.append(
                f"Assumed {' and '.join(assumed)}: the variances are biased if that fails."
            )
        return tuple(notes)

    def interval(self, prob: float, fixed_design: bool) -> tuple[float, float]:
        """The interval for the true value."""
        se, prob = math.sqrt(self.var_naive), checks.probability(prob)
        return self.uncertainty.bounds(self.estimate, se, prob, fixed_design)

    def p_negative(self, fixed_design: bool) -> float:
        """The probability that the true value is below zero, which agrees with `interval`."""
        return self.uncertainty.p_negative(self.estimate, math.sqrt(self.var_naive), fixed_design)

    def table(self, label: str, p: float = math.nan) -> list[str]:
        """The lines of ArviZ's table, with the interval and se_unbiased where they exist."""
        fields, (lower, upper) = self.fields(), self.interval(0.9, False)
        columns = [["Estimate", f"{self.estimate:.2f}", f"{p:.2f}"]]
        if not math.isnan(lower):
            columns.append(["90% interval", f"{lower:.2f} to {upper:.2f}", ""])
        columns.append(["SE", f"{fields['se']:.2f}", ""])
        if not math.isnan(fields["se_unbiased"]):
            columns.append(["se_unbiased", f"{fields['se_unbiased']:.2f}", ""])
        widths = [3 + max(map(len, column)) for column in columns]
        rows = zip(["", label, "p_loo"], zip(*columns, strict=True), strict=True)
        lines = [name.ljust(len(label)) + "".join(map(str.rjust, x, widths)) for name, x in rows]
        return [line.rstrip() for line in lines[: 2 if math.isnan(p) else 3]]


def wrap(text: str) -> str:
    """A paragraph that fits a notebook cell."""
    return textwrap.fill(text, 88, break_long_words=False, break_on_hyphens=False)
