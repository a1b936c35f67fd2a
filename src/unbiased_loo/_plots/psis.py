"""The plot of a PSIS check."""

from typing import TYPE_CHECKING, Any

import numpy as np

from unbiased_loo._core.labels import labels_at
from unbiased_loo._output.psis_check import PsisCheck
from unbiased_loo._plots.style import BLUE, GREY, ORANGE, axes, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    ax = axes(ax, 4.2)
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
    for row, label in zip(worst, labels_at(check.pointwise["error"], worst), strict=True):
        ax.annotate(
            str(label),
            (k[row], error[row]),
            (-8, 0),
            textcoords="offset points",
            ha="right",
            bbox={"color": "white", "alpha": 0.8, "pad": 0},
        )
    ax.margins(x=0.1)
    ax.set(xlabel="Pareto k", ylabel="PSIS term minus exact term")
    finish(ax, f"PSIS check: {check.verdict}")
    return ax
