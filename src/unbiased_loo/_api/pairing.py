"""Make sure that two results are on the same observations, and put them in one order."""

from typing import Any

import numpy as np
import xarray as xr

from .. import _arviz
from .._input.labels import row_order
from .._maths import Array
from .._output.results import LooResult, Source

SINGLE = float(np.finfo(np.float32).eps)


def terms_of(result: Any, name: str) -> xr.DataArray:
    """The pointwise terms of a result from ``ul.loo`` or ``az.loo``."""
    if not isinstance(result, _arviz.ELPDData):
        raise TypeError(f"{name} must be a result of ul.loo, got {type(result).__name__}.")
    terms = _arviz.pointwise_terms(result)
    if terms is None or result.scale != "log" or not np.isfinite(terms).all():
        raise ValueError(
            f"{name} must hold finite pointwise LOO terms on the log scale. Compute it with "
            "pointwise=True, on all the observations."
        )
    return terms


def source_of(result: Any) -> Source | None:
    """What a result came from, unless it is ArviZ's own."""
    return result._details.source if isinstance(result, LooResult) else None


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


def pair(a: Any, b: Any, names: tuple[str, str]) -> np.ndarray:
    """For each of a's observations, flattened, its position among b's."""
    like, terms = terms_of(a, names[0]), terms_of(b, names[1])
    both = f"{names[0]} and {names[1]}"
    if like.size != terms.size:
        raise ValueError(
            f"{both} must be on the same observations, but have {like.size} and {terms.size}. "
            "Fit both models to the same rows."
        )
    first, second = source_of(a), source_of(b)
    order = row_order(terms, like, names[1], doubtful=first is None or second is None)
    if first is None or second is None:
        return order

    # The values settle whether default labels mean anything.
    orders = [order]
    if first.default_labels or second.default_labels:
        orders.append(np.arange(terms.size))
    for related in (_equal, _transformed):
        for order in orders:
            if related(first, second, order):
                return order
    raise ValueError(
        f"{both} must be on the same observations, but their values differ or are in another "
        "order. Put the rows in one order, or label them (in PyMC, with dims and coords). If one "
        "response is a transform of the other, pass its log_jacobian to ul.loo."
    )


def jacobian_of(source: Source) -> Array:
    """The log-Jacobian terms, which are zero if none were given."""
    return np.zeros_like(source.y) if source.log_jacobian is None else source.log_jacobian


def jacobian_is_off(a: Source, b: Source, order: np.ndarray) -> bool:
    """Whether the Jacobians given are plainly not those of the map from a's response to b's."""
    if _rescaled(a, b, order):
        return False
    x, rows = np.unique(a.y, return_index=True)
    given = (jacobian_of(b)[order] - jacobian_of(a))[rows]
    with np.errstate(all="ignore"):
        secants = np.log(np.abs(np.diff(b.y[order][rows]) / np.diff(x)))
    # A secant's slope lies between those at its ends, unless the slope turns in between.
    off = np.abs(secants - (given[1:] + given[:-1]) / 2) > np.abs(np.diff(given)) / 2 + 0.02
    return bool(2 * off.sum() > len(off))


def _rescaled(a: Source, b: Source, order: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        factors = np.exp(jacobian_of(b)[order] - jacobian_of(a))
        return np.allclose(b.y[order], a.y * factors, rtol=2 * SINGLE, atol=0)


def _equal(a: Source, b: Source, order: np.ndarray) -> bool:
    return same_response(a.y, b.y[order])


def _transformed(a: Source, b: Source, order: np.ndarray) -> bool:
    """Whether a Jacobian was given, and one response is monotone in the other or rescales it."""
    if a.log_jacobian is None and b.log_jacobian is None:
        return False
    x, y = a.y, b.y[order]
    monotone = any((np.diff(z[np.lexsort((z, x))]) >= 0).all() for z in (y, -y))
    return monotone or _rescaled(a, b, order)
