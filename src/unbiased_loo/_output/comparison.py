"""What a table from `compare` says: the facts that its printing and its plot share."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from unbiased_loo._core.arrays import Array, Mask

DIFFERENCE_COLUMNS = ("elpd_diff", "dse", "diff_lower", "diff_upper")
DEFAULT_PROB = 0.9  # that of `compare`


def elpd_column(table: pd.DataFrame) -> str | None:
    """The name of the column of estimates, which differs between ArviZ versions."""
    for name in ("elpd_loo", "elpd"):
        if name in table:
            return name
    return None


def percentage(prob: float) -> str:
    """A probability as text, such as "97.5%"."""
    return f"{100 * prob:g}%"


@dataclass(frozen=True)
class Comparison:
    """A table with a row for each model, and at least the `DIFFERENCE_COLUMNS`.

    `compare` says in the table's ``attrs`` which model is the reference, which way round it
    subtracted, and which caveats apply. A slice or a CSV file may have lost them, and then the
    first two are worked out from the numbers.
    """

    table: pd.DataFrame

    def column(self, name: str) -> Array:
        """A column's numbers."""
        return self.table[name].to_numpy(dtype=float)

    def listed_under(self, key: str) -> Mask:
        """Marks the models that ``attrs[key]`` names."""
        listed = self.table.attrs.get(key, ())
        return np.array([name in listed for name in self.table.index], bool)

    @property
    def prob(self) -> float:
        """The intervals' coverage."""
        return self.table.attrs.get("prob", DEFAULT_PROB)

    @property
    def has_interval(self) -> Mask:
        """Marks the models whose difference has an interval."""
        return np.isfinite(self.column("diff_lower"))

    @property
    def is_reference(self) -> Mask:
        """Marks the model that differences are taken from, if it is in the table."""
        reference = self.table.attrs.get("reference")
        is_named = np.array([name == reference for name in self.table.index], bool)
        if is_named.any():
            return is_named
        is_zero = (self.column("elpd_diff") == 0) & (self.column("dse") == 0)
        is_first_zero = is_zero & (np.cumsum(is_zero) == 1)
        return is_first_zero

    @property
    def worse_is_positive(self) -> bool:
        """Whether ``elpd_diff`` is the reference minus each model, as on ArviZ 0.23."""
        if "worse_is_positive" in self.table.attrs:
            return bool(self.table.attrs["worse_is_positive"])

        differences = self.column("elpd_diff")
        elpd = elpd_column(self.table)
        if elpd is None or np.ptp(differences) == 0:
            # Nothing shows which model is worse, so assume that the reference is the best.
            return bool((differences > 0).any())
        worst = self.column(elpd).argmin()
        return bool(differences[worst] == differences.max())

    def gain_bounds(self) -> tuple[Array, Array]:
        """The interval for each model minus the reference, whichever way the table subtracts."""
        lower = self.column("diff_lower")
        upper = self.column("diff_upper")
        if self.worse_is_positive:
            return -upper, -lower
        return lower, upper

    @property
    def role(self) -> str:
        """What to call the model that differences are taken from: "best" or "reference"."""
        if "reference" in self.table.attrs and not self.is_reference.any():
            return "reference"  # without its row, nothing shows that it was the best
        gains = self.column("elpd_diff")
        if self.worse_is_positive:
            gains = -gains
        return "reference" if (gains > 0).any() else "best"

    @property
    def direction(self) -> str:
        """What ``elpd_diff`` is the difference of, in words."""
        if self.worse_is_positive:
            return f"the {self.role} minus each model"
        return f"each model minus the {self.role}"
