"""How the package speaks to its user: warnings, lists in messages, progress, missing extras."""

import importlib
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, Self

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
    level, package = 1, str(Path(__file__).parent)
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
    """A bar on stderr that appears only once a run has proved long."""

    def __init__(self, label: str, expected: int) -> None:
        self.label, self.expected, self.done = label, expected, 0
        self.due, self.shown = time.monotonic() + PATIENCE, False

    def advance(self, steps: int) -> None:
        """Count steps done, which may outrun those expected."""
        self.done += steps
        if time.monotonic() >= self.due:
            self.due, self.shown = time.monotonic() + 0.2, True
            self._draw(self.done / max(self.expected, self.done + self.expected / 10), "")

    def _draw(self, share: float, end: str) -> None:
        bar = "#" * round(30 * share)
        print(f"\r{self.label} [{bar:<30}] {share:4.0%}", end=end, file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self.shown and failure:
            print(file=sys.stderr)
        elif self.shown:
            self._draw(1.0, "\n")
