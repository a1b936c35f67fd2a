"""An estimate with its uncertainty, as fields and in words."""

import math
import textwrap
from dataclasses import dataclass
from typing import Any

from .._input import checks
from .._maths import Obstacle
from .._maths.uncertainty.estimate import Uncertainty
from .._maths.uncertainty.noise import Assumptions

_ALL_NAN = "se_unbiased, se_total and the interval are NaN: "
REASONS = {
    Obstacle.GROUPS: _ALL_NAN + "no unbiased estimate is known when groups are left out.",
    Obstacle.OTHER_VARIABLES: _ALL_NAN + "the terms depend on other observed variables too.",
    Obstacle.TOO_LARGE: _ALL_NAN + "the design has too many columns to estimate them quickly.",
    Obstacle.TOO_FEW_OBSERVATIONS: _ALL_NAN + "they need at least 4 observations.",
    Obstacle.NO_RESIDUALS: _ALL_NAN + "the columns can fit every observation, which leaves no "
    "residual degrees of freedom to estimate the noise from. If each row has a normal effect "
    "of its own, write that into the noise instead, as in sigma=sqrt(se**2 + tau**2).",
    Obstacle.NO_KURTOSIS: _ALL_NAN + "there are too few residual degrees of freedom to estimate "
    "the noise's kurtosis. Pass zero_excess_kurtosis=True to loo if you can assume it.",
    Obstacle.NO_SKEWNESS: _ALL_NAN + "the residuals of this design (groups of two, say) cannot "
    "show the noise's skewness. Pass zero_skewness=True to loo if you can assume it.",
    Obstacle.NOISE_NOT_PROPORTIONAL: _ALL_NAN + "the two models' sigmas are not proportional, so "
    "no scaling gives the noise the same moments under both.",
    Obstacle.RESPONSES_DIFFER: _ALL_NAN + "the two models have different responses, so they "
    "share no noise.",
    Obstacle.VARYING_JACOBIAN: _ALL_NAN + "log_jacobian varies with the data, so elpd_loo is no "
    "quadratic form in them. It cancels in a difference of two models of the same response.",
    Obstacle.UNKNOWN_SCALES: "se_unbiased is NaN: no unbiased estimate is known when a scale is "
    "unknown.",
    Obstacle.INFINITE_P: "p is NaN: the model can fit every observation and sigma can go to zero, "
    "so the density within the sample has no finite mean. elpd_loo is not affected.",
    Obstacle.NO_MODEL: _ALL_NAN + "a result does not hold its model if it came from az.loo, was "
    "edited, or was saved as a Dataset in format 1. Compute it with ul.loo.",
}
APPROXIMATE = "se_total and the interval are approximate: they put in estimates of the scales."
NEGATIVE = (
    "se_unbiased is NaN: var_unbiased is negative ({:.3g}), as an unbiased estimate of a variance "
    "can be. Use interval() for the uncertainty."
)


@dataclass(frozen=True)
class Report:
    """An estimate of elpd, or of a difference in it, with its uncertainty."""

    estimate: float
    var_naive: float
    uncertainty: Uncertainty
    assume: Assumptions

    @classmethod
    def without_model(cls, estimate: float, var_naive: float) -> "Report":
        """What can be said from the pointwise terms alone."""
        return cls(estimate, var_naive, Uncertainty(obstacles=(Obstacle.NO_MODEL,)), Assumptions())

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

    def notes(self) -> tuple[str, ...]:
        """The reason for each NaN, and the assumptions made."""
        notes = [REASONS[obstacle] for obstacle in self.uncertainty.obstacles]
        if self.fields()["approximate"] and not math.isnan(self.uncertainty.var_error):
            notes.append(APPROXIMATE)
        if self.uncertainty.var_unbiased < 0:
            notes.append(NEGATIVE.format(self.uncertainty.var_unbiased))
        if assumed := [name for name, on in self.assume._asdict().items() if on]:
            notes.append(
                f"Assumed {' and '.join(assumed)}: the variances are biased if that fails."
            )
        return tuple(notes)

    def interval(self, prob: float) -> tuple[float, float]:
        """The interval for the true value."""
        se, prob = math.sqrt(self.var_naive), checks.probability(prob)
        lower, upper = self.uncertainty.pivot.bounds(self.estimate, se, prob)
        return float(lower), float(upper)

    def table(self, label: str) -> list[str]:
        """The lines of ArviZ's table, with se_unbiased added."""
        fields = self.fields()
        row = f"{self.estimate:9.2f} {fields['se']:8.2f} {fields['se_unbiased']:12.2f}"
        return [f"{'':9} {'Estimate':>9} {'SE':>8} {'se_unbiased':>12}", f"{label:9} {row}"]

    def footer(self, target: str) -> list[str]:
        """The lines on the interval and the notes."""
        fields, lines = self.fields(), []
        if not math.isnan(fields["se_total"]):
            lower, upper = self.interval(0.9)
            kind = "Approximate 90%" if fields["approximate"] else "90%"
            lines.append(
                f"{kind} interval for the true {target}: {lower:.2f} to {upper:.2f} "
                f"(se_total {fields['se_total']:.2f})"
            )
        return lines + [wrap(note) for note in self.notes()]


def wrap(text: str) -> str:
    """A paragraph that fits a notebook cell."""
    return textwrap.fill(text, 88, break_long_words=False, break_on_hyphens=False)
