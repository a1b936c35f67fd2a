"""The plot of a PSIS check."""

from typing import TYPE_CHECKING

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.labels import labels_at
from unbiased_loo._output.psis_check import PsisCheck
from unbiased_loo._plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FIGURE_HEIGHT = 4.2
BAR_MCSES = 2  # on either side of a point
INFINITE_K_GAP = 0.2

POINT: style.Style = {"markersize": 4, "elinewidth": 1}
FINE: style.Style = {"fmt": "o", "color": style.BLUE, **POINT}
FLAGGED: style.Style = {"fmt": "D", "color": style.ORANGE, **POINT}
LABEL_TO_THE_LEFT: style.Style = {
    "xytext": (-8, 0),
    "textcoords": "offset points",
    "ha": "right",
    "bbox": {"color": "white", "alpha": 0.8, "pad": 0},
    **style.LITERAL,
}


def plot_psis_check(check: PsisCheck, ax: "Axes | None" = None) -> "Axes":
    """Draw each fold's PSIS error against its Pareto k.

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
    ax = style.axes(ax, FIGURE_HEIGHT)
    k = _drawable(check.pointwise["pareto_k"].values.ravel())

    ax.axhline(0, **style.GUIDE_LINE)
    ax.axvline(check.psis.good_k, color=style.GREY, linestyle="--", label="ArviZ's limit on k")
    _draw_errors(ax, check, k)
    _label_worst(ax, check, k)

    our_term = "exact term" if check.exact._scores.is_exact else "ul.loo's term"
    ax.margins(x=style.X_MARGIN)
    ax.set_xlabel("Pareto k")
    ax.set_ylabel(f"PSIS term minus {our_term}")
    aside = " (our terms are PSIS too)" if check._ours_is_psis else ""
    style.add_legend_and_title(ax, f"PSIS check: {check.verdict}{aside}")
    return ax


def _drawable(k: Array) -> Array:
    """An infinite k is drawn just beyond 1 and beyond all the others."""
    is_finite = np.isfinite(k)
    largest = k[is_finite].max(initial=1)
    return np.where(is_finite, k, largest + INFINITE_K_GAP)


def _draw_errors(ax: "Axes", check: PsisCheck, k: Array) -> None:
    error = check.pointwise["error"].values.ravel()
    half_bar = BAR_MCSES * check.pointwise["mcse"].values.ravel()
    flagged = check.pointwise["flagged"].values.ravel()
    for name, chosen, look in (("fine", ~flagged, FINE), ("flagged", flagged, FLAGGED)):
        if chosen.any():
            label = f"{name}, ± {BAR_MCSES} mcse"
            ax.errorbar(k[chosen], error[chosen], half_bar[chosen], label=label, **look)


def _label_worst(ax: "Axes", check: PsisCheck, k: Array) -> None:
    error = check.pointwise["error"].values.ravel()
    worst = check._flagged_worst_first()[: style.NAMED_POINTS]
    for fold, label in zip(worst, labels_at(check.pointwise["error"], worst), strict=True):
        ax.annotate(str(label), (k[fold], error[fold]), **LABEL_TO_THE_LEFT)
