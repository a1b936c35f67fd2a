"""The table that `compare` returns, which prints its few main columns and a verdict.

The same cells and paragraphs are laid out as text and as HTML::

                     elpd  elpd_diff    90% interval  diff_p_worse
    own slopes    -861.54       0.00            best             -
    common slope  -885.01     -23.47  -49.22 to 6.00          0.92

    The best model is 'own slopes'. 'common slope' cannot be told from it at the 90% level.
"""

import html
import math
import textwrap
from collections.abc import Iterable

import numpy as np
import pandas as pd

from unbiased_loo._output.comparison import DIFFERENCE_COLUMNS, Comparison, elpd_column, percentage
from unbiased_loo._output.text import WIDTH
from unbiased_loo._output.verdict import paragraphs

Cells = dict[str, list[str]]  # for each column's heading, a text for each model

COLUMN_GAP = 2
MIN_NAME_WIDTH = 8
BLANK = "-"

# Larger numbers are shortened, so that the columns still fit in a line.
WITHOUT_DECIMALS_FROM = 1e5
WITH_EXPONENT_FROM = 1e9
# Where diff_p_worse rounds to one of these, a 90% interval ends near zero. A third decimal then
# shows on which side.
BORDERLINE = ("0.05", "0.95")

NO_MATHS = "tex2jax_ignore mathjax_ignore"  # HTML classes that keep a $ in a name from MathJax


class ComparisonTable(pd.DataFrame):
    """A DataFrame that prints a few rounded columns, and what they say.

    Whatever is derived from it, such as a slice or a copy, is a plain DataFrame, and so prints
    just what was asked for.
    """

    @classmethod
    def _from_frame(cls, frame: pd.DataFrame) -> "ComparisonTable":
        """The same table, with its ``attrs``."""
        return cls(frame).__finalize__(frame)

    def __repr__(self) -> str:
        if not _is_intact(self):
            return super().__repr__()
        return _as_text(Comparison(self))

    def _repr_html_(self) -> str | None:
        if not _is_intact(self):
            return super()._repr_html_()
        return _as_html(Comparison(self))


def _is_intact(table: pd.DataFrame) -> bool:
    """Whether the table still holds what a verdict is read from. Users can edit it in place."""
    if len(table) <= 1 or not table.columns.is_unique:
        return False
    numeric = table.select_dtypes("number").columns
    if not all(name in numeric for name in (elpd_column(table), *DIFFERENCE_COLUMNS)):
        return False
    return bool(Comparison(table).is_reference.any())


def _cells(comparison: Comparison) -> Cells:
    """The columns that are shown. One that holds no number is left out."""
    with_numbers = comparison.table.select_dtypes("number").dropna(axis="columns", how="all")
    names = [str(elpd_column(comparison.table)), "se_unbiased", "elpd_diff"]
    lacks_interval = np.isnan(comparison.column("diff_lower")) & ~comparison.is_reference
    if lacks_interval.any():  # then dse is the only measure of its uncertainty
        names.append("dse")

    cells = {}
    for name in names:
        if name in with_numbers:
            cells[name] = [_number(value) for value in comparison.column(name)]

    intervals = map(_interval, comparison.column("diff_lower"), comparison.column("diff_upper"))
    heading = f"{percentage(comparison.prob)} interval"
    cells[heading] = np.where(comparison.is_reference, comparison.role, list(intervals)).tolist()

    if "diff_p_worse" in with_numbers:
        probabilities = [_probability(p) for p in comparison.column("diff_p_worse")]
        cells["diff_p_worse"] = np.where(comparison.is_reference, BLANK, probabilities).tolist()
    return cells


def _number(value: float) -> str:
    if math.isnan(value):
        return BLANK
    if value == 0:
        return "0.00"  # and never -0.00
    if abs(value) < WITHOUT_DECIMALS_FROM:
        return f"{value:.2f}"
    if abs(value) < WITH_EXPONENT_FROM:
        return f"{value:.0f}"
    return f"{value:.2e}"


def _interval(lower: float, upper: float) -> str:
    if math.isnan(lower):
        return BLANK
    return f"{_number(lower)} to {_number(upper)}"


def _probability(p: float) -> str:
    text = _number(p)
    return f"{p:.3f}" if text in BORDERLINE else text


def _rows(cells: Cells) -> list[tuple[str, ...]]:
    """The cells, model by model."""
    return list(zip(*cells.values(), strict=True))


def _as_text(comparison: Comparison) -> str:
    lines = _text_table(comparison.table.index, _cells(comparison))
    lines.append("")
    for paragraph in paragraphs(comparison):
        lines += textwrap.wrap(paragraph, WIDTH, break_on_hyphens=False)
    return "\n".join(lines)


def _text_table(names: pd.Index, cells: Cells) -> list[str]:
    """A long name runs on below its row, since cutting it could make two names alike."""
    widths = [COLUMN_GAP + max(map(len, [heading, *texts])) for heading, texts in cells.items()]
    room = max(WIDTH - sum(widths), MIN_NAME_WIDTH)
    name_lines = [textwrap.wrap(str(name), room, subsequent_indent="  ") or [""] for name in names]
    name_width = max(len(line) for lines in name_lines for line in lines)

    def line(name: str, texts: Iterable[str]) -> str:
        aligned = (text.rjust(width) for text, width in zip(texts, widths, strict=True))
        return name.ljust(name_width) + "".join(aligned)

    lines = [line("", cells.keys())]
    for (name, *overflow), row in zip(name_lines, _rows(cells), strict=True):
        lines.append(line(name, row))
        lines += overflow
    return lines


def _as_html(comparison: Comparison) -> str:
    table = _html_table(comparison.table.index, _cells(comparison))
    prose = "".join(f"<p>{html.escape(text)}</p>" for text in paragraphs(comparison))
    style = f"max-width: {WIDTH}ch; overflow-wrap: anywhere"
    return f'<div class="{NO_MATHS}" style="{style}">{table}{prose}</div>'


def _html_table(names: pd.Index, cells: Cells) -> str:
    head = _html_row("", cells.keys(), tag="th")
    rows = zip(names, _rows(cells), strict=True)
    body = "".join(_html_row(str(name), row, tag="td") for name, row in rows)
    style = "table-layout: auto"  # Jupyter's own layout gives every column the same width
    return (
        f'<table class="dataframe" style="{style}">'
        f"<thead>{head}</thead><tbody>{body}</tbody></table>"
    )


def _html_row(name: str, texts: Iterable[str], tag: str) -> str:
    label = f'<th style="text-align: left">{html.escape(name)}</th>'
    style = "text-align: right; white-space: nowrap"
    cells = "".join(f'<{tag} style="{style}">{text}</{tag}>' for text in texts)
    return f"<tr>{label}{cells}</tr>"
