"""The plot of out-of-sample predictions. The points are drawn at x = 0, 1, 2, and so on."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core.feedback import listing
from unbiased_loo._core.labels import labels_at
from unbiased_loo._output.comparison import percentage
from unbiased_loo._plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VARIABLES = ("observed", "mean", "lower", "upper")

FIGURE_HEIGHT = 4.4
MAX_LABELLED = 40  # observations that can each have a tick label
AXIS_CHARACTERS = 80  # that fit along the x axis; with more, the labels are turned upright
MAX_LABEL_LENGTH = 20
# Leaving a row out moves its mean away from it, so sorting by means that are otherwise equal would
# draw a false trend. Their sd must be at least this share of an interval's width.
MIN_SPREAD_TO_SORT = 0.05
# Two labels could overlap if they are closer than these shares of the axes.
LABEL_WIDTH = 1 / 3
LABEL_HEIGHT = 0.05
LABEL_GAP = 5  # from its point

# Among n points, a marker's size is MARKER_SCALE / n^MARKER_DECAY, within MARKER_SIZES.
MARKER_SCALE = 25
MARKER_DECAY = 0.33
MARKER_SIZES = (1.5, 4.5)
TRANSLUCENT_FROM = 500  # points
TRANSLUCENT = 0.45

INTERVAL: style.Style = {"color": style.BLUE, "alpha": 0.3}
INTERVAL_BAR: style.Style = {"linewidth": 6, **INTERVAL}
INTERVAL_BAND: style.Style = {"step": "mid", "linewidth": 0, **INTERVAL}
MEAN_DASH: style.Style = {"color": style.BLUE, "markersize": 6, "markeredgewidth": 2}
MEAN_LINE: style.Style = {"color": style.BLUE, "linewidth": 1.5, "zorder": 3}
INSIDE: style.Style = {"color": "black", "markeredgewidth": 0}
OUTSIDE: style.Style = {"color": style.ORANGE, "markeredgewidth": 0}
POINT_LABEL: style.Style = {
    "textcoords": "offset points",
    "va": "center",
    "size": "small",
    **style.LITERAL,
}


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
    _check_predictions(predictions)
    ax = style.axes(ax, FIGURE_HEIGHT)
    points = _points(predictions)
    prob = predictions.attrs.get("prob")
    interval_name = "interval" if prob is None else f"{percentage(prob)} interval"

    if len(points) <= MAX_LABELLED:
        _draw_few(ax, points, predictions["observed"], interval_name)
    else:
        _draw_many(ax, points, predictions["observed"], interval_name)

    ax.set_ylabel(str(predictions.attrs.get("var_name") or "observed"), **style.LITERAL)
    left_out = "one-group" if predictions.attrs.get("folds") == "groups" else "one"
    style.add_legend_and_title(ax, f"Leave-{left_out}-out predictions")
    return ax


def _check_predictions(predictions: xr.Dataset) -> None:
    if not isinstance(predictions, xr.Dataset):
        raise TypeError(
            "predictions must be the Dataset from ul.loo_predict, got "
            f"{type(predictions).__name__}."
        )
    missing = [name for name in VARIABLES if name not in predictions]
    if missing:
        raise ValueError(
            f"predictions lacks {listing(missing)}. Pass the Dataset from ul.loo_predict, with "
            "all its variables."
        )
    observed = predictions["observed"]
    if observed.ndim == 0 or observed.isnull().all():
        problem = "is a single point" if observed.ndim == 0 else "has none"
        raise ValueError(
            f"predictions must hold observations along a dim, but {problem}. Select them with a "
            "list of labels."
        )
    for name in VARIABLES:
        array = predictions[name]
        if set(array.dims) != set(observed.dims) or array.dtype.kind not in "fiu":
            raise ValueError(
                f"{name!r} must hold numbers over the dims {observed.dims}, got {array.dtype} "
                f"over {array.dims}. Pass the Dataset from ul.loo_predict."
            )


def _points(predictions: xr.Dataset) -> pd.DataFrame:
    """A row for each observation, indexed by its flat position.

    The columns are the `VARIABLES`, and ``excess``: how far the observation is outside its
    interval, which is negative if it is inside.
    """
    dims = predictions["observed"].dims
    columns = {name: predictions[name].transpose(*dims).values.ravel() for name in VARIABLES}
    points = pd.DataFrame(columns, dtype=float)
    below = points["lower"] - points["observed"]
    above = points["observed"] - points["upper"]
    points["excess"] = np.maximum(below, above)
    return points.dropna(subset="observed")  # Dataset.where leaves NaN


def _draw_few(ax: "Axes", points: pd.DataFrame, observed: xr.DataArray, interval_name: str) -> None:
    """A bar and a tick label for each observation."""
    x = np.arange(len(points))
    ax.vlines(x, points["lower"], points["upper"], label=interval_name, **INTERVAL_BAR)
    ax.plot(x, points["mean"].to_numpy(), "_", label="mean", **MEAN_DASH)
    _draw_observations(ax, points)

    labels = _labels(observed, points)
    characters_needed = len(labels) * (max(map(len, labels)) + 1)
    rotation = "vertical" if characters_needed > AXIS_CHARACTERS else "horizontal"
    ax.set_xticks(x, labels, rotation=rotation, size="small", **style.LITERAL)
    ax.set_xlabel(", ".join(map(str, observed.dims)), **style.LITERAL)


def _draw_many(
    ax: "Axes", points: pd.DataFrame, observed: xr.DataArray, interval_name: str
) -> None:
    """One band for all the intervals, and labels only for the worst observations."""
    if _means_vary(points):
        points = points.sort_values("mean", kind="stable")
        ax.set_xlabel("Observations, in order of predicted mean")
    else:
        ax.set_xlabel("Observations, in their order")

    x = np.arange(len(points))
    ax.fill_between(x, points["lower"], points["upper"], label=interval_name, **INTERVAL_BAND)
    ax.plot(x, points["mean"].to_numpy(), label="mean", **MEAN_LINE)
    _draw_observations(ax, points)
    _label_worst(ax, points, observed)


def _means_vary(points: pd.DataFrame) -> bool:
    means = points["mean"].to_numpy()
    if not np.isfinite(means).all():
        return False
    typical_width = np.median(points["upper"] - points["lower"])
    return bool(means.std() > MIN_SPREAD_TO_SORT * typical_width)


def _draw_observations(ax: "Axes", points: pd.DataFrame) -> None:
    n = len(points)
    x = np.arange(n)
    y = points["observed"].to_numpy()
    outside = points["excess"].to_numpy() > 0
    size = float(np.clip(MARKER_SCALE / n**MARKER_DECAY, *MARKER_SIZES))
    alpha = TRANSLUCENT if n >= TRANSLUCENT_FROM else 1

    ax.plot(x[~outside], y[~outside], "o", markersize=size, alpha=alpha, label="observed", **INSIDE)
    tally = f"outside: {outside.sum():,} of {n:,} ({outside.mean():.0%})"
    ax.plot(x[outside], y[outside], "D", markersize=size + 1, label=tally, **OUTSIDE)


def _label_worst(ax: "Axes", points: pd.DataFrame, observed: xr.DataArray) -> None:
    """Label the points that are the most widths outside, unless a label would cover another."""
    n = len(points)
    misses = points["excess"] / (points["upper"] - points["lower"])
    ranked = points.assign(x=np.arange(n), miss=misses)[points["excess"] > 0]
    worst = ranked.sort_values("miss", ascending=False, kind="stable").head(style.NAMED_POINTS)

    label_width = LABEL_WIDTH * n
    label_height = LABEL_HEIGHT * np.ptp(ax.get_ylim())
    placed: list[tuple[int, float]] = []
    for x, y, label in zip(worst["x"], worst["observed"], _labels(observed, worst), strict=True):
        if any(abs(x - x0) <= label_width and abs(y - y0) <= label_height for x0, y0 in placed):
            continue
        placed.append((x, y))
        if x > n / 2:  # each label runs towards the middle
            ax.annotate(label, (x, y), xytext=(-LABEL_GAP, 0), ha="right", **POINT_LABEL)
        else:
            ax.annotate(label, (x, y), xytext=(LABEL_GAP, 0), ha="left", **POINT_LABEL)


def _labels(observed: xr.DataArray, points: pd.DataFrame) -> list[str]:
    """A short text for each of the points, from the observations' coordinates."""
    texts = []
    for label in labels_at(observed, points.index.to_numpy()):
        parts = label if isinstance(label, tuple) else (label,)
        texts.append(", ".join(map(_shortened, parts)))
    return texts


def _shortened(label: object) -> str:
    """A date loses its midnight, and a long text its middle."""
    text = str(label).removesuffix(" 00:00:00")
    if len(text) <= MAX_LABEL_LENGTH:
        return text
    half = MAX_LABEL_LENGTH // 2
    return f"{text[:half]}…{text[-(half - 1) :]}"
