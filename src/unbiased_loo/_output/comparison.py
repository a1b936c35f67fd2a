"""What a table from `compare` says: the facts that its printing and its plot share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from unbiased_loo._core.arrays import Array

NEEDED = ("elpd_diff", "dse", "diff_lower", "diff_upper")
LISTED = 8  # names in a sentence


def elpd_column(table: pd.DataFrame) -> str | None:
    """The name of the column of estimates, which differs between ArviZ versions."""
    return next((name for name in ("elpd_loo", "elpd") if name in table), None)


@dataclass(frozen=True)
class Comparison:
    """The table's ``attrs`` are optional, since a slice or a CSV file may have lost them."""

    table: pd.DataFrame

    def column(self, name: str) -> Array:
        """A column's numbers."""
        return self.table[name].to_numpy(dtype=float)

    def rows(self, key: str) -> np.ndarray:
        """Which rows ``attrs[key]`` names."""
        return np.array([name in self.table.attrs.get(key, ()) for name in self.table.index], bool)

    @property
    def prob(self) -> str:
        """The intervals' coverage, as a percentage."""
        return f"{100 * self.table.attrs.get('prob', 0.9):g}%"

    @property
    def is_reference(self) -> np.ndarray:
        """Marks the row that differences are taken from, if it is in the table."""
        zero = (self.column("elpd_diff") == 0) & (self.column("dse") == 0)
        named = [name == self.table.attrs.get("reference") for name in self.table.index]
        return np.array(named) if any(named) else zero & (zero.cumsum() == 1)

    @property
    def worse_is_positive(self) -> bool:
        """The sign convention of ``elpd_diff``."""
        if "worse_is_positive" in self.table.attrs:
            return bool(self.table.attrs["worse_is_positive"])
        diff, elpd = self.column("elpd_diff"), elpd_column(self.table)
        if elpd is None or np.ptp(diff) == 0:
            return bool((diff > 0).any())  # as it is if the reference is the best
        return bool(diff[self.column(elpd).argmin()] == diff.max())

    @property
    def role(self) -> str:
        """What to call the model that differences are taken from."""
        diff = self.column("elpd_diff")
        better = diff < 0 if self.worse_is_positive else diff > 0
        # Without its row, nothing shows that a named reference was the best.
        unseen = "reference" in self.table.attrs and not self.is_reference.any()
        return "reference" if better.any() or unseen else "best"

    @property
    def direction(self) -> str:
        """What ``elpd_diff`` is the difference of."""
        sides = ["each model", f"the {self.role}"]
        return " minus ".join(reversed(sides) if self.worse_is_positive else sides)

    def verdict(self) -> str:
        """Which models can be told from the reference, and which cannot."""
        lower, upper = self.column("diff_lower"), self.column("diff_upper")
        others = ~self.is_reference
        worse, better = (lower > 0, upper < 0) if self.worse_is_positive else (upper < 0, lower > 0)
        tied = (lower <= 0) & (upper >= 0)
        return self._sentences(
            (~others, f"The {self.role} model is {{}}."),
            (others & tied, f"{{}} cannot be told from it at the {self.prob} level."),
            (others & better, "{} {is} clearly better."),
            (others & worse, "{} {is} clearly worse."),
            (others & ~(tied | worse | better), 'No interval exists for {}: see .attrs["notes"].'),
        )

    def caveats(self) -> str:
        """What to know before relying on the verdict."""
        others = ~self.is_reference & np.isfinite(self.column("diff_lower"))
        naive = others & self.rows("naive")
        approximate = others & ~naive & self.rows("approximate")
        fixed = others & ~naive & bool(self.table.attrs.get("fixed_design"))
        new = self.rows("new_rows")
        return self._sentences(
            (self.rows("warning"), "WARNING: the elpd of {} may be wrong; print {its} result."),
            self._on_intervals(naive, others, "only the naive one, from dse"),
            self._on_intervals(approximate, others, "approximate"),
            self._on_intervals(fixed & ~new, others, "for new responses at the same predictors"),
            self._on_intervals(fixed & new, others, "for new rows, as no fixed-design one exists"),
        )

    def _on_intervals(self, rows: np.ndarray, of: np.ndarray, what: str) -> tuple[np.ndarray, str]:
        subject = "Each interval" if of.sum() > 1 else "The interval"
        return rows, f"{subject if (rows == of).all() else 'For {} the interval'} is {what}."

    def _sentences(self, *cases: tuple[np.ndarray, str]) -> str:
        """Each template, filled with the names of its rows, unless there are none."""
        sentences = []
        for rows, template in cases:
            if names := list(self.table.index[rows]):
                one = len(names) == 1
                words = {"is": "is" if one else "are", "its": "its" if one else "each"}
                sentences.append(template.format(_joined(names), **words))
        return " ".join(sentences)


def _joined(names: list[Any]) -> str:
    shown = [f"'{name}'" for name in names]
    if len(shown) > LISTED:
        shown[LISTED - 1 :] = [f"{len(shown) - LISTED + 1} more"]
    return shown[0] if len(shown) == 1 else f"{', '.join(shown[:-1])} and {shown[-1]}"
