"""The plot of a comparison. Model i is drawn at height i, counting down from the top."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from unbiased_loo._core.arrays import Mask
from unbiased_loo._core.feedback import listing
from unbiased_loo._output.comparison import DIFFERENCE_COLUMNS, Comparison, percentage
from unbiased_loo._plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ROW_HEIGHT = 0.55  # in inches, unless a name's lines need more
NAME_LINE_HEIGHT = 0.2
# These are in rows.
NAIVE_OFFSET = 0.2  # of the naive interval below ours
Y_MARGIN = 0.6

BAR_WIDTH = 3
NOTE_ABOVE: style.Style = {
    "xytext": (0, 7),
    "textcoords": "offset points",
    "ha": "center",
    "size": "small",
    "bbox": {"color": "white", "pad": 0},
}


def plot_compare(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw each model's difference from the reference, with its interval and the naive one.

    Parameters
    ----------
    table : DataFrame
        From `compare`, or some of its rows. The reference is the best model, unless `compare` was
        given another.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> y = [0.3, -1.1, 0.8, 1.9, 0.1, -0.4, 2.6, 0.5]
    >>> results = {f"sd {sd}": ul.loo(y, ul.NormalMean(sigma=1, prior_sd=sd)) for sd in (0.1, 5)}
    >>> ax = ul.plot_compare(ul.compare(results))
    """
    _check_table(table)
    comparison = Comparison(table)
    names = [style.wrapped(name) for name in table.index]
    ax = style.axes(ax, _figure_height(names))
    rows = np.arange(len(table))
    has_ours = comparison.has_interval & ~comparison.listed_under("naive")

    ax.axvline(0, **style.GUIDE_LINE)
    _draw_our_intervals(ax, comparison, has_ours)
    _draw_naive_intervals(ax, comparison, has_ours)
    ax.plot(comparison.column("elpd_diff"), rows, "o", color="black", label="elpd_diff")
    _write_notes(ax, comparison, has_ours)

    ax.margins(x=style.X_MARGIN)
    ax.set_xlabel(f"elpd of {comparison.direction}")
    ax.set_yticks(rows, names, **style.LITERAL)
    ax.set_ylim(rows[-1] + Y_MARGIN, -Y_MARGIN)
    style.add_legend_and_title(ax, "Model comparison")
    return ax


def _check_table(table: pd.DataFrame) -> None:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be the DataFrame from ul.compare, got {type(table).__name__}.")
    missing = [name for name in DIFFERENCE_COLUMNS if name not in table]
    if missing:
        raise ValueError(
            f"table lacks {listing(missing)}. Use ul.compare, not az.compare, and keep its columns."
        )
    if table.empty:
        raise ValueError("table must have a row for at least one model, but has none.")


def _figure_height(names: list[str]) -> float:
    most_lines = max(len(name.splitlines()) for name in names)
    row_height = max(ROW_HEIGHT, NAME_LINE_HEIGHT * most_lines)
    return style.FRAME_HEIGHT + row_height * len(names)


def _draw_our_intervals(ax: "Axes", comparison: Comparison, has_ours: Mask) -> None:
    if not (has_ours & ~comparison.is_reference).any():
        return
    label = f"{percentage(comparison.prob)} interval"
    if (has_ours & comparison.listed_under("approximate")).any():
        label += " (approximate)"
    rows = np.flatnonzero(has_ours)
    lower = comparison.column("diff_lower")[rows]
    upper = comparison.column("diff_upper")[rows]
    ax.hlines(rows, lower, upper, color=style.BLUE, linewidth=BAR_WIDTH, label=label)


def _draw_naive_intervals(ax: "Axes", comparison: Comparison, has_ours: Mask) -> None:
    """elpd_diff ± z dse, below our interval where there is one."""
    centre = comparison.column("elpd_diff")
    z = special.ndtri((1 + comparison.prob) / 2)
    half_width = z * comparison.column("dse")
    ax.hlines(
        np.arange(len(centre)) + np.where(has_ours, NAIVE_OFFSET, 0),
        centre - half_width,
        centre + half_width,
        color=style.ORANGE,
        linewidth=BAR_WIDTH,
        label=f"naive {percentage(comparison.prob)}",
    )


def _write_notes(ax: "Axes", comparison: Comparison, has_ours: Mask) -> None:
    """Mark the reference, each model that has no interval of ours, and each that is doubtful."""
    is_reference = comparison.is_reference
    is_doubtful = comparison.listed_under("warning")
    for row, difference in enumerate(comparison.column("elpd_diff")):
        words = []
        if is_reference[row]:
            words.append(comparison.role)
        elif not has_ours[row]:
            words.append("naive only")
        if is_doubtful[row]:
            words.append("doubtful")
        if words:
            ax.annotate(", ".join(words), (difference, row), **NOTE_ABOVE)
