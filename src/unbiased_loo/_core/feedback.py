"""How the package speaks to its user: warnings, lists in messages, progress, missing extras."""

import importlib
import math
import sys
import time
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, Self

import numpy as np

PACKAGE_FOLDER = str(Path(__file__).parents[1])

SECONDS_BEFORE_BAR = 2.0
SECONDS_BETWEEN_DRAWINGS = 0.2
SECONDS_BETWEEN_LOG_LINES = 10.0  # in a file, each drawing stays
BAR_WIDTH = 30

_subject = ContextVar("subject", default="")  # what a warning begins with: see `speaking_of`

TIME_UNITS = (("hours", 3600), ("minutes", 60))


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


class NotGaussianError(ValueError):
    """The Gaussian engines cannot take a model."""


class OtherLikelihoodError(NotGaussianError):
    """The scored variable is not normal, so nobody expects an exact result."""


class ImproperPosteriorError(ValueError):
    """A posterior seems improper, with all the data or without a fold. Then no term exists."""


def warn(message: str) -> None:
    """Warn, pointing at the user's line: the first on the stack that is outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(_subject.get() + message, UnbiasedLooWarning, stacklevel=level)


@contextmanager
def speaking_of(model_name: Hashable) -> Iterator[None]:
    """Within this block, our warnings and any error about bad input name the model."""
    subject = f"For the model {model_name!r}: "
    token = _subject.set(subject)
    try:
        yield
    except TypeError as error:
        raise TypeError(f"{subject}{error}") from error
    except ValueError as error:
        raise ValueError(f"{subject}{error}") from error
    finally:
        _subject.reset(token)


def listing(items: Sequence[Any], limit: int = 8) -> str:
    """The first few items, for a message."""
    shown = ", ".join(repr(item) for item in items[:limit])
    if len(items) <= limit:
        return shown
    return f"{shown} and {len(items) - limit} more"


def duration(seconds: float) -> str:
    """A rough length of time, in the largest unit of which it has at least two."""
    for unit, length in TIME_UNITS:
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"


def first_sentence(error: Exception) -> str:
    """What went wrong, without the advice that follows it."""
    sentence, *_ = str(error).split(". ")
    return f"{sentence.removesuffix('.')}."


def takeover_note(failure: Exception) -> str:
    """Why a result is not exact, although its model was given."""
    return f"{first_sentence(failure)} So the terms come from the fit's draws."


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
    Use it in a ``with`` block, which ends the line.
    """

    def __init__(
        self, show: bool | None = None, label: str = "Integrating", unit: str = "nodes"
    ) -> None:
        if show is not None and not isinstance(show, bool | np.bool_):
            raise TypeError(f"progressbar must be True, False or None, got {show!r}.")
        watched = _is_watched()
        if show:
            delay = 0.0
        elif show is None and watched:
            delay = SECONDS_BEFORE_BAR
        else:
            delay = math.inf

        self.label = label
        self.unit = unit
        self.pause = SECONDS_BETWEEN_DRAWINGS if watched else SECONDS_BETWEEN_LOG_LINES
        self._next_drawing = time.monotonic() + delay
        self._passes = 0
        self._expected_in_pass: int | None = None
        self._done_in_pass = 0
        self._done = 0
        self._line_length = 0
        self._count_down_began: float | None = None

    def rename(self, label: str, unit: str) -> None:
        """Another kind of work begins, with steps of its own."""
        self.label = label
        self.unit = unit
        self._passes = 0
        self._done = 0

    def count_down(self, label: str, unit: str, expected: int) -> None:
        """The last kind of work begins. Its steps are few and long, so the time left is shown."""
        self.rename(label, unit)
        self.begin(expected)
        self._count_down_began = time.monotonic()

    def begin(self, expected: int | None) -> None:
        """A pass begins, of so many steps if that is known."""
        self._passes += 1
        self._expected_in_pass = expected
        self._done_in_pass = 0

    def advance(self, steps: int) -> None:
        """So many more steps are done."""
        self._done_in_pass += steps
        self._done += steps
        if time.monotonic() < self._next_drawing:
            return
        self._next_drawing = time.monotonic() + self.pause
        if self._count_down_began is not None:
            self._draw(f"{self.label}{self._bar()} ({self._time_left(self._count_down_began)})")
            return
        so_far = f"{self._done:,} {self.unit} so far"
        self._draw(f"{self.label}, pass {self._passes}{self._bar()} ({so_far})")

    def _time_left(self, began: float) -> str:
        expected = self._expected_in_pass or 0
        count = f"{self._done:,} of {expected:,} {self.unit}"
        if not 0 < self._done < expected:
            return count
        seconds_per_step = (time.monotonic() - began) / self._done
        return f"{count}, about {duration(seconds_per_step * (expected - self._done))} left"

    def _bar(self) -> str:
        if not self._expected_in_pass or self._done_in_pass > self._expected_in_pass:
            return ""
        share = self._done_in_pass / self._expected_in_pass
        filled = "#" * int(BAR_WIDTH * share)
        return f" [{filled:<{BAR_WIDTH}}] {share:4.0%}"

    def _draw(self, text: str, end: str = "") -> None:
        """Write over the line that is there."""
        print(f"\r{text:<{self._line_length}}", end=end, file=sys.stderr, flush=True)
        self._line_length = len(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self._line_length:
            outcome = "Stopped after" if failure else "Done:"
            self._draw(f"{outcome} {self._done:,} {self.unit}.", end="\n")


def _is_watched() -> bool:
    """Whether stderr goes to a notebook or a terminal."""
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
