"""The tables and the plot of docs/intervals.md, from a frame with a row for each setting."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.interval_coverage.study import PROB

BAND = (0.85, 0.95)
WEAK = 0.82  # a setting that is covered less often is named in the manual
OURS = "#1f6fb4"
NAIVE = "#c9772b"


def table(frame):
    """A line of Markdown for each family, and one for all."""
    lines = [
        "| Family | Settings | Naive coverage | Our coverage | Truth below | Truth above | Width |",
        "| --- | --- | --- | --- | --- | --- | --- |",
    ]
    for family, part in [*frame.groupby("family", sort=False), ("All", frame)]:
        cells = [
            family,
            str(len(part)),
            _range(part["naive"]),
            _range(part["covered"]),
            f"{part['below'].mean():.0%}",
            f"{part['above'].mean():.0%}",
            f"{part['width'].median():.2f}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def variants_table(frame, names):
    """Each family's lowest and mean coverage, under each form of the interval."""
    by_family = frame.groupby("family", sort=False)[list(names)]
    parts = {"Lowest coverage": by_family.min(), "Mean coverage": by_family.mean()}
    return "\n\n".join(f"{title}\n{part.round(3).to_string()}" for title, part in parts.items())


def summary(frame):
    """The figures that stand in the text, and the weak spots."""
    lines = []
    for name in ("covered", "naive", "plain", "first release"):
        if name not in frame:
            continue
        inside = frame[name].round(10).between(*BAND).sum()
        distance = (frame[name] - PROB).abs().mean()
        lines.append(f"{name}: {inside} of {len(frame)} in {BAND}; mean distance {distance:.3f}")
    lines.append(f"The largest width is {frame['width'].max():.2f}.")
    weak = frame[frame["covered"] < WEAK]
    others = frame.drop(weak.index)
    lines.append(f"Outside the weak spots, {others['noted'].mean():.1%} had the note on tails.")
    if len(weak):
        lines.append(weak[["family", "setting", "covered", "warned", "noted"]].to_string())
    return "\n".join(lines)


def plot(frame, path):
    """A dot for each setting, in a row for each family."""
    families = list(frame["family"].unique())
    figure = Figure(figsize=(8, 1 + 0.33 * len(families)), layout="constrained")
    axes = figure.subplots()
    axes.axvspan(*BAND, color="0.92")
    axes.axvline(PROB, color="0.4", linewidth=1)

    row = frame["family"].map(families.index)
    style = {"s": 14, "alpha": 0.6, "linewidths": 0, "zorder": 3}
    axes.scatter(frame["covered"], row - 0.14, color=OURS, label="Ours", **style)
    axes.scatter(frame["naive"], row + 0.14, color=NAIVE, marker="s", label="Naive", **style)

    axes.set_yticks(np.arange(len(families)), families)
    axes.set_yticks(np.arange(1, len(families)) - 0.5, minor=True)
    axes.tick_params(axis="y", which="both", length=0)
    axes.grid(axis="y", which="minor", color="0.88")
    axes.set_ylim(len(families) - 0.5, -0.5)
    axes.set_xlim(right=1)
    axes.set_xlabel(f"How often the {PROB:.0%} interval held the true difference")
    axes.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False, markerscale=1.6)
    figure.savefig(path, dpi=130)


def _range(coverages):
    return f"{coverages.min():.3f}–{coverages.max():.3f}"
