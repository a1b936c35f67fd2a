"""How the package speaks to its user: warnings, lists in messages, progress, missing extras."""

import importlib
import math
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, Self

import numpy as np

PATIENCE = 2.0  # seconds before a progress bar appears


class UnbiasedLooWarning(UserWarning):
    """A result is missing, or may not mean what you expect.

    Examples
    --------
    >>> import warnings
    >>> import unbiased_loo as ul
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ul.UnbiasedLooWarning)
    ...     ul.loo([1.0, 2.0], ul.NormalMean(sigma=1, prior_sd=1)).se_unbiased
    nan
    """


def warn(message: str) -> None:
    """Warn, pointing at the user's line."""
    frame: FrameType | None = sys._getframe()
    level, package = 1, str(Path(__file__).parents[1])
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UnbiasedLooWarning, stacklevel=level)


def listing(items: Sequence[Any], limit: int = 8) -> str:
    """The first few items, for a message."""
    shown = ", ".join(repr(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {extra}, which is not installed. Install the extra unbiased-loo[{extra}]."
        ) from error


class Progress:
    """A line on stderr. The number of passes is not known beforehand, so each has its own bar.

    If ``show`` is None, it appears once a run has proved long, and only where someone is watching.
    """

    def __init__(
        self, show: bool | None = None, label: str = "Integrating", unit: str = "nodes"
    ) -> None:
        if show is not None and not isinstance(show, bool | np.bool_):
            raise TypeError(f"progressbar must be True, False or None, got {show!r}.")
        stream = sys.stderr
        watched = (
            type(stream).__module__.startswith("ipykernel") or getattr(stream, "isatty", bool)()
        )
        delay = 0.0 if show else PATIENCE if show is None and watched else math.inf
        self.due, self.pause = time.monotonic() + delay, 0.2 if watched else 10.0
        self.passes = self.done = self.total = self.width = 0
        self.expected: int | None = None
        self.label, self.unit = label, unit

    def begin(self, expected: int | None) -> None:
        """A pass begins, over so many nodes if that is known."""
        self.passes, self.expected, self.done = self.passes + 1, expected, 0

    def advance(self, steps: int) -> None:
        """So many more nodes are done."""
        self.done, self.total = self.done + steps, self.total + steps
        if time.monotonic() >= self.due:
            self.due, bar = time.monotonic() + self.pause, ""
            if self.expected and self.done <= self.expected:
                share = self.done / self.expected
                bar = f" [{'#' * int(30 * share):<30}] {share:4.0%}"
            self._draw(f"{self.label}, pass {self.passes}{bar} ({self.total:,} {self.unit} so far)")

    def _draw(self, text: str, end: str = "") -> None:
        print(f"\r{text:<{self.width}}", end=end, file=sys.stderr, flush=True)
        self.width = len(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self.width:
            self._draw(
                f"{'Stopped after' if failure else 'Done:'} {self.total:,} {self.unit}.", "\n"
            )
