"""What the plots have in common."""

import textwrap
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREY = "#0072b2", "#e69f00", "#777777"  # apart for colour-blind readers too


def axes(ax: "Axes | None", height: float) -> "Axes":
    """The given axes, or those of a new figure."""
    from matplotlib import pyplot
    from matplotlib.axes import Axes

    if ax is None:
        return pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, got {type(ax).__name__}.")
    return ax


def wrapped(name: Any) -> str:
    """A name on as many lines as leave room for the axes."""
    return textwrap.fill(str(name), 30)


def finish(ax: "Axes", title: str) -> None:
    """Put the legend between the title and the axes, where it hides no data.

    It ends where the axes do, so a wide one runs over the tick labels and not off the figure.
    """
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
    )
    ax.set_title(title, pad=24)
