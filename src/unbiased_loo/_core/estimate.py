"""An estimate of elpd, or of a difference in elpd, with all that is known of its uncertainty."""

import math
from dataclasses import dataclass, field

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.intervals import NewRowsInterval
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.variances import Assumptions, Variances

NEGATIVE_VARIANCE = (
    "No se_unbiased: var_unbiased is negative ({:.3g}), as an unbiased estimate of a variance can "
    "be. Use interval() for the uncertainty."
)
NAIVE_INTERVAL = "The interval is just the naive one, from the SE, and often covers too little."
DOUBTFUL_TERMS = (
    "WARNING: some terms of one or both models cannot be trusted, and so neither can this "
    "difference or its interval. Print their results to see which."
)
HEAVY_TAIL = (
    "One term makes up most of the variance of this difference, which is a sign of a heavy tail. "
    "With such terms, intervals cover too seldom. The two results' elpd_i show which term it is."
)
SAME_ROWS_ONLY = (
    "The interval is for new responses at the same rows: this was saved without the model that the "
    "one for new rows needs. Compute it again."
)


def naive_variance(terms: Array) -> float:
    """The variance of the terms' sum, were they independent."""
    return float(len(terms) * terms.var(ddof=1))


@dataclass(frozen=True)
class Estimate:
    """A sum of pointwise terms, and its uncertainty.

    Attributes
    ----------
    value : float
        elpd_loo, or one model's minus another's.
    var_naive : float
        The variance that ArviZ reports: see `naive_variance`.
    variances : Variances
        What only Gaussian models have, or why it is missing.
    assumptions : Assumptions
        Those under which ``variances`` were estimated.
    new_rows : NewRowsInterval or None
        The default interval. `_intervals` puts it in, unless there are too few folds.
    naive : bool
        Whether ``new_rows`` had to treat the terms as independent.
    doubtful : bool
        For a difference, whether either result has a warning.
    heavy_tail : bool
        For a difference, whether one far term makes up most of its variance.
    """

    value: float
    var_naive: float
    variances: Variances
    assumptions: Assumptions = field(default_factory=Assumptions)
    new_rows: NewRowsInterval | None = None
    naive: bool = False
    doubtful: bool = False
    heavy_tail: bool = False

    @classmethod
    def of_terms(cls, terms: Array, variances: Variances, assumptions: Assumptions) -> "Estimate":
        """The sum of these terms, with no interval yet."""
        return cls(float(terms.sum()), naive_variance(terms), variances, assumptions)

    @property
    def se(self) -> float:
        """The naive standard error."""
        return math.sqrt(self.var_naive)

    @property
    def se_unbiased(self) -> float:
        """The root of the unbiased variance; NaN if that is negative."""
        variance = float(self.variances.var_unbiased)
        return math.sqrt(variance) if variance >= 0 else math.nan

    @property
    def se_total(self) -> float:
        """The root mean squared error. A negative variance counts as zero."""
        variance = float(self.variances.var_error)
        spread = 0.0 if variance < 0 else math.sqrt(variance)
        return math.hypot(spread, float(self.variances.bias))

    @property
    def approximate(self) -> bool:
        """Whether the model has unknown scales, or is known only by its draws."""
        return not {Obstacle.UNKNOWN_SCALES, Obstacle.FROM_DRAWS}.isdisjoint(
            self.variances.obstacles
        )

    def fields(self) -> dict[str, float]:
        """The public fields that a result and a difference share."""
        return {
            "var_naive": self.var_naive,
            "se": self.se,
            "var_unbiased": float(self.variances.var_unbiased),
            "se_unbiased": self.se_unbiased,
            "var_error": float(self.variances.var_error),
            "bias": float(self.variances.bias),
            "se_total": self.se_total,
            "approximate": self.approximate,
        }

    def notes(self) -> tuple[str, ...]:
        """The reason for each NaN, and the caveats."""
        reasons = [obstacle.reason for obstacle in self.variances.obstacles]
        return (*reasons, *self.caveats())

    def caveats(self) -> list[str]:
        """What to know about the numbers that do exist."""
        caveats = []
        if self.doubtful:
            caveats.append(DOUBTFUL_TERMS)
        if self.naive:
            caveats.append(NAIVE_INTERVAL)
        if self.heavy_tail:
            caveats.append(HEAVY_TAIL)
        if self.new_rows is None and self.variances.fixed_design is not None:
            caveats.append(SAME_ROWS_ONLY)
        if self.variances.var_unbiased < 0:
            caveats.append(NEGATIVE_VARIANCE.format(self.variances.var_unbiased))
        assumed = [name for name, made in self.assumptions._asdict().items() if made]
        if assumed:
            names = " and ".join(assumed)
            caveats.append(f"Assumed {names}: the variances are biased if that fails.")
        return caveats
