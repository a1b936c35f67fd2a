"""Whether two results hold the same observations, or a transform of each other's."""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._output.results import Source

SINGLE = float(np.finfo(np.float32).eps)


class Response(NamedTuple):
    """The scored observations, on the scale on which they are normal."""

    y: Array
    log_jacobian: Array  # zero if none was given
    transformed: bool  # whether one was

    @classmethod
    def of(cls, source: Source, rows: np.ndarray | slice = slice(None)) -> "Response":
        """Those of a result, in this order."""
        y, given = source.y[: len(source.mean_design)][rows], source.log_jacobian
        return cls(y, np.zeros_like(y) if given is None else given[rows], given is not None)


def same_response(a: Array, b: Array) -> bool:
    """Whether two vectors hold the same observations, to rounding or to float32 storage."""
    gap, size = np.abs(a - b), np.abs(a).max()
    if gap.max() <= 1e-14 * size:
        return True
    # A log turns a relative error into an absolute one. Rounding that blurs the data is too much.
    allowed = np.minimum(SINGLE * (np.abs(a) + min(size, 1)), 1e-3 * np.ptp(a))
    return bool((gap <= allowed).all()) and (_was_single(a) or _was_single(b))


def _was_single(y: Array) -> bool:
    """Whether these are float32 numbers, or their logs."""
    with np.errstate(over="ignore"):
        return any(np.allclose(x.astype(np.float32), x, 1e-13, 0) for x in (y, np.exp(y)))


def equal(a: Response, b: Response) -> bool:
    """Whether they are the same observations."""
    return same_response(a.y, b.y)


def transformed(a: Response, b: Response) -> bool:
    """Whether a Jacobian was given, and one response is monotone in the other or rescales it."""
    if not (a.transformed or b.transformed):
        return False
    monotone = any((np.diff(z[np.lexsort((z, a.y))]) >= 0).all() for z in (b.y, -b.y))
    return monotone or _rescaled(a, b)


def jacobian_is_off(a: Response, b: Response) -> bool:
    """Whether the Jacobians given are plainly not those of the map from a's response to b's."""
    if _rescaled(a, b):
        return False
    x, rows = np.unique(a.y, return_index=True)
    given = (b.log_jacobian - a.log_jacobian)[rows]
    with np.errstate(all="ignore"):
        secants = np.log(np.abs(np.diff(b.y[rows]) / np.diff(x)))
    # A secant's slope lies between those at its ends, unless the slope turns in between.
    off = np.abs(secants - (given[1:] + given[:-1]) / 2) > np.abs(np.diff(given)) / 2 + 0.02
    return bool(2 * off.sum() > len(off))


def _rescaled(a: Response, b: Response) -> bool:
    with np.errstate(all="ignore"):
        factors = np.exp(b.log_jacobian - a.log_jacobian)
        return np.allclose(b.y, a.y * factors, rtol=2 * SINGLE, atol=0)
