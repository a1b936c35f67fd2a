"""The plot of a comparison."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from unbiased_loo._core.feedback import listing
from unbiased_loo._output.comparison import NEEDED, Comparison
from unbiased_loo._plots.style import BLUE, GREY, ORANGE, axes, finish, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    comparison = _checked(table)
    labels, rows = [wrapped(name) for name in table.index], np.arange(len(table))
    lines = max(label.count("\n") + 1 for label in labels)
    ax = axes(ax, 1.6 + max(0.55, 0.2 * lines) * len(table))
    diff, dse, lower, upper = map(comparison.column, NEEDED)
    half = special.ndtri((1 + table.attrs.get("prob", 0.9)) / 2) * dse
    reference, prob = comparison.is_reference, comparison.prob
    calibrated = np.isfinite(lower) & ~comparison.rows("naive")

    ax.axvline(0, color=GREY, linewidth=0.8)
    if (calibrated & ~reference).any():
        kind = " (approximate)" if comparison.rows("approximate")[calibrated].any() else ""
        spans = rows[calibrated], lower[calibrated], upper[calibrated]
        ax.hlines(*spans, color=BLUE, linewidth=3, label=f"{prob} interval{kind}")
    below = rows + 0.2 * calibrated
    ax.hlines(below, diff - half, diff + half, color=ORANGE, linewidth=3, label=f"naive {prob}")
    ax.plot(diff, rows, "o", color="black", label="elpd_diff")
    for row in rows[reference | ~calibrated]:
        ax.annotate(
            comparison.role if reference[row] else "naive only",
            (diff[row], row),
            xytext=(0, 7),
            textcoords="offset points",
            ha="center",
            size="small",
            bbox={"color": "white", "pad": 0},
        )
    ax.margins(x=0.1)
    ax.set_yticks(rows, labels)
    ax.set(xlabel=f"elpd of {comparison.direction}", ylim=(len(table) - 0.4, -0.6))
    finish(ax, "Model comparison")
    return ax


def _checked(table: pd.DataFrame) -> Comparison:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be the DataFrame from ul.compare, got {type(table).__name__}.")
    if missing := [name for name in NEEDED if name not in table]:
        raise ValueError(
            f"table lacks {listing(missing)}. Use ul.compare, not az.compare, and keep its columns."
        )
    if table.empty:
        raise ValueError("table must have a row for at least one model, but has none.")
    return Comparison(table)
