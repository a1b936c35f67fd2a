"""The paper's figure: for each simulation, a row for each of the two estimators."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from unbiased_loo._output.experiment import Simulation
from unbiased_loo._plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIMULATION_HEIGHT = 0.9  # in inches
# These are in rows. A simulation's own two rows are 1 apart.
SIMULATION_SPACING = 2.8
Y_MARGIN = 0.7

ANALYTIC: style.Style = {"color": style.BLUE, "markersize": 14, "markeredgewidth": 2.5}
SIMULATED: style.Style = {"color": style.ORANGE, "markersize": 5}
INTERVAL: style.Style = {"color": style.ORANGE, "linewidth": 2}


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
    _check_simulations(simulations)
    ax = style.axes(ax, style.FRAME_HEIGHT + SIMULATION_HEIGHT * len(simulations))
    table = pd.concat([run.summary() for run in simulations.values()])

    rows: list[float] = []
    labels: list[str] = []
    for i, name in enumerate(simulations):
        top = i * SIMULATION_SPACING
        rows += [top, top + 1]
        labels += [style.wrapped(f"{name}: naive"), "unbiased"]

    ax.axvline(1, **style.GUIDE_LINE)
    ax.plot(table["analytic"], rows, "|", label="analytic", **ANALYTIC)
    ax.hlines(rows, table["lower"], table["upper"], **INTERVAL)
    ax.plot(table["mean"], rows, "o", label="simulated, with 95% interval", **SIMULATED)

    ax.set_xlabel("√(expected estimate / true variance)")
    ax.set_yticks(rows, labels, **style.LITERAL)
    ax.set_ylim(rows[-1] + Y_MARGIN, -Y_MARGIN)
    style.add_legend_and_title(ax, "Estimators of the variance of elpd_loo")
    return ax


def _check_simulations(simulations: object) -> None:
    runs = list(simulations.values()) if isinstance(simulations, Mapping) else []
    if not runs or not all(isinstance(run, Simulation) for run in runs):
        raise TypeError("simulations must map labels to results of ul.simulate: {'label': run}.")
