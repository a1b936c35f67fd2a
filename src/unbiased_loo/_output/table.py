"""The table that `compare` returns, which prints its few main columns and a verdict."""

import html
import math
import textwrap

import numpy as np
import pandas as pd

from unbiased_loo._output.comparison import NEEDED, Comparison, elpd_column

WIDTH = 88


class ComparisonTable(pd.DataFrame):
    """A DataFrame that prints a few rounded columns, and what they say.

    Whatever is derived from it, such as a slice or a copy, is a plain DataFrame, and so prints
    just what was asked for.
    """

    @classmethod
    def _of(cls, frame: pd.DataFrame) -> "ComparisonTable":
        return cls(frame).__finalize__(frame)

    def _comparison(self) -> Comparison | None:
        """What the table says, unless an edit in place took away what that is read from."""
        needed = [elpd_column(self), *NEEDED]
        numeric = self.select_dtypes("number").columns
        if len(self) < 2 or not self.columns.is_unique or not all(x in numeric for x in needed):
            return None
        comparison = Comparison(self)
        return comparison if comparison.is_reference.any() else None

    def __repr__(self) -> str:
        if (comparison := self._comparison()) is None:
            return super().__repr__()
        paragraphs = [textwrap.fill(x, WIDTH, break_on_hyphens=False) for x in _prose(comparison)]
        return "\n".join([*_lines(self.index, _cells(comparison)), "", *paragraphs])

    def _repr_html_(self) -> str | None:
        if (comparison := self._comparison()) is None:
            return super()._repr_html_()
        paragraphs = "".join(f"<p>{html.escape(text)}</p>" for text in _prose(comparison))
        style = f"max-width: {WIDTH}ch; overflow-wrap: anywhere"
        return f'<div style="{style}">{_html(self.index, _cells(comparison))}{paragraphs}</div>'


def _number(value: float) -> str:
    if math.isnan(value):
        return "-"
    return format(value + 0.0, ".2f" if abs(value) < 1e5 else ".0f" if abs(value) < 1e9 else ".2e")


def _cells(comparison: Comparison) -> dict[str, list[str]]:
    """The text of each column that is shown, by its heading."""
    table, reference = comparison.table, comparison.is_reference
    numeric = table.select_dtypes("number")

    def texts(name: str) -> list[str]:
        return [_number(value) for value in comparison.column(name)]

    def informative(name: str) -> bool:
        return name in numeric and bool(numeric[name].notna().any())

    missing = np.isnan(comparison.column("diff_lower"))
    shown = [str(elpd_column(table)), "se_unbiased", "elpd_diff"]
    if missing[~reference].any():  # then dse is all there is
        shown.append("dse")
    cells = {name: texts(name) for name in shown if informative(name)}
    bounds = zip(texts("diff_lower"), texts("diff_upper"), strict=True)
    intervals = np.where(missing, "-", [f"{lower} to {upper}" for lower, upper in bounds])
    cells[f"{comparison.prob} interval"] = np.where(reference, comparison.role, intervals).tolist()
    if informative("diff_p_worse"):
        # Beside a 90% interval, 0.95 must not hide on which side of that limit it lies.
        pairs = zip(texts("diff_p_worse"), comparison.column("diff_p_worse"), strict=True)
        shares = [f"{p:.3f}" if text in ("0.05", "0.95") else text for text, p in pairs]
        cells["diff_p_worse"] = np.where(reference, "-", shares).tolist()
    return cells


def _prose(comparison: Comparison) -> list[str]:
    key = (
        f"elpd_diff is {comparison.direction}. "
        f"The DataFrame's .T shows all {comparison.table.shape[1]} columns."
    )
    groups = comparison.table.attrs.get("groups")
    folds = f"Each of {groups} groups was left out in turn." if groups else ""
    return [text for text in (comparison.verdict(), comparison.caveats(), folds, key) if text]


def _lines(names: pd.Index, cells: dict[str, list[str]]) -> list[str]:
    """The table as text. A long name runs on below, since cutting it could make two alike."""
    columns = [[heading, *texts] for heading, texts in cells.items()]
    widths = [2 + max(map(len, column)) for column in columns]
    room = max(WIDTH - sum(widths), 8)
    labels = [textwrap.wrap(str(name), room, subsequent_indent="  ") or [""] for name in names]
    left = max(len(line) for label in labels for line in label)
    lines = []
    for (first, *rest), row in zip([[""], *labels], zip(*columns, strict=True), strict=True):
        lines += [first.ljust(left) + "".join(map(str.rjust, row, widths)), *rest]
    return lines


def _html(names: pd.Index, cells: dict[str, list[str]]) -> str:
    def row(name: object, tag: str, texts: tuple[str, ...]) -> str:
        start = f'<{tag} style="text-align: right; white-space: nowrap">'
        label = f'<th style="text-align: left">{html.escape(str(name))}</th>'
        return f"<tr>{label}{''.join(f'{start}{text}</{tag}>' for text in texts)}</tr>"

    rows = zip(names, zip(*cells.values(), strict=True), strict=True)
    head, body = row("", "th", tuple(cells)), "".join(row(name, "td", x) for name, x in rows)
    style = "table-layout: auto"  # Jupyter's own is fixed
    return (
        f'<table class="dataframe" style="{style}"><thead>{head}</thead>'
        f"<tbody>{body}</tbody></table>"
    )
