"""The paper's figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from unbiased_loo._output.experiment import Simulation
from unbiased_loo._plots.style import BLUE, GREY, ORANGE, axes, finish, wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax = axes(ax, 1.6 + 0.9 * len(runs))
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
    labels = [text for label in simulations for text in (wrapped(f"{label}: naive"), "unbiased")]
    ax.set_yticks(rows, labels)
    ax.set(xlabel="√(expected estimate / true variance)", ylim=(rows[-1] + 0.7, -0.7))
    finish(ax, "Estimators of the variance of elpd_loo")
    return ax
