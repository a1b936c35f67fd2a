"""The three plots. They need the matplotlib extra."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._api.psis import PsisCheck
from .._api.simulate import Simulation
from .._feedback import require
from .._input.labels import names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#0072b2", "#e69f00", "#777777"  # apart for colour-blind readers too


def _axes(ax: "Axes | None", height: float) -> "Axes":
    if ax is None:
        pyplot = require("matplotlib.pyplot", "matplotlib")
        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    return ax


def _legend(ax: "Axes", title: str) -> None:
    """Put the legend between the title and the axes, where it hides no data."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    ax.set_title(title, pad=26)


def plot_psis_check(check: PsisCheck, ax: "Axes | None" = None) -> "Axes":
    """Draw each observation's PSIS error against its Pareto k.

    Parameters
    ----------
    check : PsisCheck
        From `check_psis`.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import pymc as pm
    >>> import unbiased_loo as ul
    >>> y = [0.3, -1.1, 0.8, 1.9, 0.1, -0.4]
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mu", 0, 2), 1.2, observed=y)
    ...     idata = pm.sample(random_seed=1, progressbar=False)
    ...     _ = pm.compute_log_likelihood(idata, progressbar=False)
    >>> ax = ul.plot_psis_check(ul.check_psis(idata, model))
    """
    if not isinstance(check, PsisCheck):
        raise TypeError(f"check must be a result of ul.check_psis, got {type(check).__name__}.")
    ax = _axes(ax, 4.2)
    k, error, mcse, flagged = (
        check.pointwise[name].values.ravel() for name in ("pareto_k", "error", "mcse", "flagged")
    )
    # An infinite k is drawn just beyond the others.
    k = np.where(np.isfinite(k), k, k[np.isfinite(k)].max(initial=1) + 0.2)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.axvline(check.psis.good_k, color=GREY, linestyle="--", label="ArviZ's limit on k")
    for rows, colour, marker, label in (
        (~flagged, BLUE, "o", "fine"),
        (flagged, ORANGE, "D", "flagged"),
    ):
        if rows.any():
            style: dict[str, Any] = {
                "fmt": marker,
                "color": colour,
                "markersize": 4,
                "elinewidth": 1,
            }
            ax.errorbar(k[rows], error[rows], 2 * mcse[rows], label=f"{label}, ± 2 mcse", **style)
    worst = np.flatnonzero(flagged)[np.argsort(-np.abs(error[flagged]))[:3]]
    for row, label in zip(worst, names(check.pointwise["error"], worst), strict=True):
        ax.annotate(
            str(label),
            (k[row], error[row]),
            (-8, 0),
            textcoords="offset points",
            ha="right",
            bbox={"color": "white", "alpha": 0.8, "pad": 0},
        )
    ax.margins(x=0.1)
    ax.set(xlabel="Pareto k", ylabel="PSIS term less exact term")
    _legend(ax, f"PSIS check: {check.verdict}")
    return ax


def plot_compare(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw each model's difference from the best, with the naive and the calibrated interval.

    Parameters
    ----------
    table : DataFrame
        From `compare`.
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
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be the DataFrame from ul.compare, got {type(table).__name__}.")
    if not {"elpd_diff", "dse", "diff_lower", "diff_upper"} <= set(table):
        raise ValueError("table lacks diff_lower and diff_upper. Use ul.compare, not az.compare.")
    ax = _axes(ax, 1.6 + 0.55 * len(table))
    prob, rows = table.attrs.get("prob", 0.9), np.arange(len(table))
    diff, lower, upper = (
        table[name].to_numpy() for name in ("elpd_diff", "diff_lower", "diff_upper")
    )
    naive = special.ndtri((1 + prob) / 2) * table["dse"].to_numpy()
    kind = "calibrated (approximate)" if table.attrs.get("approximate") else "calibrated"

    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, lower, upper, color=BLUE, linewidth=3, label=f"{kind} {prob:.0%}")
    ax.hlines(
        rows + 0.2, diff - naive, diff + naive, color=ORANGE, linewidth=3, label=f"naive {prob:.0%}"
    )
    ax.plot(diff, rows, "o", color="black", label="elpd_diff")
    for row in rows[np.isnan(lower) & (naive > 0)]:
        text = "no calibrated interval"
        ax.annotate(
            text,
            (diff[row], row),
            xytext=(0, 7),
            textcoords="offset points",
            ha="center",
            size="small",
        )
    ax.set_yticks(rows, [str(name) for name in table.index])
    side = "best less this model" if (diff > 0).any() else "this model less the best"
    ax.set(xlabel=f"Difference in elpd: {side}", ylim=(len(table) - 0.4, -0.6))
    _legend(ax, "Model comparison")
    return ax


def plot_simulations(simulations: Mapping[Any, Simulation], ax: "Axes | None" = None) -> "Axes":
    """Draw the expectation of both variance estimators, as the paper's figure does.

    Parameters
    ----------
    simulations : dict
        Labels mapped to results of `simulate`.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from scipy import stats
    >>> import unbiased_loo as ul
    >>> model = ul.NormalMean(sigma=1.2, prior_sd=2)
    >>> run = ul.simulate(model, stats.norm(2, 0.1), 16, n_bootstrap=200, seed=1)
    >>> ax = ul.plot_simulations({"under-dispersed": run})
    """
    runs = list(simulations.values()) if isinstance(simulations, Mapping) else []
    if not runs or not all(isinstance(run, Simulation) for run in runs):
        raise TypeError("simulations must map labels to results of ul.simulate: {'label': run}.")
    ax = _axes(ax, 1.6 + 0.9 * len(runs))
    table = pd.concat([run.summary() for run in runs])
    rows = np.arange(len(table)) + np.arange(len(table)) // 2 * 0.8

    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.plot(
        table["analytic"],
        rows,
        "|",
        color=BLUE,
        markersize=14,
        markeredgewidth=2.5,
        label="analytic",
    )
    ax.hlines(rows, table["lower"], table["upper"], color=ORANGE, linewidth=2)
    ax.plot(
        table["mean"], rows, "o", color=ORANGE, markersize=5, label="simulated, with 95% interval"
    )
    labels = [text for label in simulations for text in (f"{label}: naive", "unbiased")]
    ax.set_yticks(rows, labels)
    ax.set(xlabel="√(expected estimate / true variance)", ylim=(rows[-1] + 0.7, -0.7))
    _legend(ax, "Estimators of the variance of elpd_loo")
    return ax
