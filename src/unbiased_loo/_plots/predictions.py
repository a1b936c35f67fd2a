"""The plot of out-of-sample predictions."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.labels import labels_at
from unbiased_loo._plots.style import BLUE, ORANGE, axes, finish

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NEEDED = ("observed", "mean", "lower", "upper")
FEW = 40  # observations that can each have a label


def plot_loo_predict(predictions: xr.Dataset, ax: "Axes | None" = None) -> "Axes":
    """Draw the observations against their out-of-sample intervals, and mark those outside.

    Up to 40 observations keep their order and their labels. More are sorted by their predicted
    mean, unless it hardly varies, and only those furthest outside are labelled.

    Parameters
    ----------
    predictions : Dataset
        From ``loo_predict``, or a selection of its observations.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> predictions = ul.loo_predict([1, 2, 4, 7, -3], ul.NormalMean(sigma=3, prior_sd=10))
    >>> ax = ul.plot_loo_predict(predictions)
    """
    like, values = _read(predictions)
    rows = np.flatnonzero(~np.isnan(values[0]))  # Dataset.where leaves NaN
    n, few = len(rows), len(rows) <= FEW
    _, mean, lower, upper = values[:, rows]
    # Leaving a row out moves its mean away from it, so sorting equal means would draw a trend.
    by_mean = not few and np.isfinite(mean).all() and mean.std() > 0.05 * np.median(upper - lower)
    if by_mean:
        rows = rows[np.argsort(mean, kind="stable")]
    observed, mean, lower, upper = values[:, rows]
    x, excess = np.arange(n), np.maximum(lower - observed, observed - upper)
    outside = excess > 0

    ax = axes(ax, 4.4)
    prob = predictions.attrs.get("prob")
    interval: dict[str, Any] = {
        "color": BLUE,
        "alpha": 0.3,
        "label": "interval" if prob is None else f"{100 * prob:g}% interval",
    }
    if few:
        ax.vlines(x, lower, upper, linewidth=6, **interval)
        ax.plot(x, mean, "_", color=BLUE, markersize=6, markeredgewidth=2, label="mean")
    else:
        ax.fill_between(x, lower, upper, step="mid", linewidth=0, **interval)
        ax.plot(x, mean, color=BLUE, linewidth=1.5, zorder=3, label="mean")
    size = float(np.clip(25 / n**0.33, 1.5, 4.5))
    inside: dict[str, Any] = {"color": "black", "alpha": 1 if n < 500 else 0.45, "mew": 0}
    ax.plot(x[~outside], observed[~outside], "o", ms=size, label="observed", **inside)
    count = f"outside: {outside.sum():,} of {n:,} ({outside.mean():.0%})"
    ax.plot(x[outside], observed[outside], "D", color=ORANGE, ms=size + 1, mew=0, label=count)

    if few:
        labels = _labels(like, rows)
        crowded = n * (1 + max(map(len, labels))) > 80
        ax.set_xticks(x, labels, rotation=90 * crowded, size="small")
        ax.set_xlabel(", ".join(map(str, like.dims)))
    else:
        worst = x[outside][np.argsort(-(excess / (upper - lower))[outside])[:3]]
        _name(ax, worst, observed[worst], _labels(like, rows[worst]), n)
        ax.set_xlabel(f"Observations, in {'order of predicted mean' if by_mean else 'their order'}")
    ax.set_ylabel(str(predictions.attrs.get("var_name") or "observed"))
    fold = "one-group" if predictions.attrs.get("folds") == "groups" else "one"
    finish(ax, f"Leave-{fold}-out predictions")
    return ax


def _read(predictions: Any) -> tuple[xr.DataArray, Array]:
    """The observations with their labels, and a row of flat values for each needed variable."""
    if not isinstance(predictions, xr.Dataset):
        raise TypeError(
            "predictions must be the Dataset from ul.loo_predict, got "
            f"{type(predictions).__name__}."
        )
    if missing := [name for name in NEEDED if name not in predictions]:
        raise ValueError(
            f"predictions lacks {listing(missing)}. Pass the Dataset from ul.loo_predict, with "
            "all its variables."
        )
    arrays = [predictions[name] for name in NEEDED]
    like = arrays[0]
    if not like.ndim or not like.notnull().any():
        found = "has none" if like.ndim else "is a single point"
        raise ValueError(
            f"predictions must hold observations along a dim, but {found}. Select them with a "
            "list of labels."
        )
    for array in arrays:
        if set(array.dims) != set(like.dims) or array.dtype.kind not in "fiu":
            raise ValueError(
                f"{array.name!r} must hold numbers over the dims {like.dims}, got {array.dtype} "
                f"over {array.dims}. Pass the Dataset from ul.loo_predict."
            )
    return like, np.array([array.transpose(*like.dims).values.ravel() for array in arrays], float)


def _labels(like: xr.DataArray, rows: np.ndarray) -> list[str]:
    """Short text for the observations at these flat positions."""
    texts = []
    for label in labels_at(like, rows):
        parts = label if isinstance(label, tuple) else (label,)
        words = [str(part).removesuffix(" 00:00:00") for part in parts]
        texts.append(", ".join(x if len(x) <= 20 else f"{x[:10]}…{x[-9:]}" for x in words))
    return texts


def _name(ax: "Axes", x: np.ndarray, y: Array, labels: list[str], n: int) -> None:
    """Write each label beside its point, towards the middle, unless it would cover another."""
    placed: list[tuple[int, float]] = []
    height = 0.05 * np.ptp(ax.get_ylim())
    for at, value, label in zip(x, y, labels, strict=True):
        if all(abs(at - a) > n / 3 or abs(value - b) > height for a, b in placed):
            placed.append((at, value))
            shift, side = (-5, "right") if at > n / 2 else (5, "left")
            style: dict[str, Any] = {"ha": side, "va": "center", "size": "small"}
            ax.annotate(label, (at, value), (shift, 0), textcoords="offset points", **style)
