"""What the plots have in common. Figures are measured in inches, and what is on them in points."""

import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Colour-blind readers can tell these apart too.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREY = "#777777"

# Options for Matplotlib's calls.
Style = dict[str, Any]
# Any text that holds a user's name or label needs this. Else "$5 to $10" would be set as maths.
LITERAL: Style = {"parse_math": False, "usetex": False}
GUIDE_LINE: Style = {"color": GREY, "linewidth": 0.8}
LEGEND: Style = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "ncols": 4,
    "frameon": False,
    "fontsize": "small",
    "borderaxespad": 0.2,
    "columnspacing": 1.2,
}

FIGURE_WIDTH = 7
FRAME_HEIGHT = 1.6  # of the title, the legend and the x axis together
LEGEND_HEIGHT = 24
X_MARGIN = 0.1  # a share of the axis, which leaves room for the label of an outermost point
NAME_WIDTH = 30  # characters in a line; longer ones would squeeze the axes
NAMED_POINTS = 3  # among many points, only so many of the worst are labelled


def axes(ax: "Axes | None", height: float) -> "Axes":
    """The given axes, or those of a new figure of this height."""
    from matplotlib import pyplot
    from matplotlib.axes import Axes

    if ax is None:
        _, ax = pyplot.subplots(figsize=(FIGURE_WIDTH, height), layout="constrained")
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got {type(ax).__name__}.")
    return ax


def wrapped(name: Hashable) -> str:
    """A name, on several lines if it is long."""
    return textwrap.fill(str(name), NAME_WIDTH)


def add_legend_and_title(ax: "Axes", title: str) -> None:
    """Put the legend between the title and the axes, where it hides no data.

    It ends where the axes do, so a wide one runs over the tick labels and not off the figure.
    """
    ax.legend(**LEGEND)
    ax.set_title(title, pad=LEGEND_HEIGHT)
