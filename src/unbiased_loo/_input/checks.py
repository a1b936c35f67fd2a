"""Checks of the numbers that users pass, and the limits on their size."""

import math
import numbers
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._feedback import listing
from .._maths import Array
from .._maths.subspace import power_sum_costs

MAX_CELLS = 20_000_000  # rows × columns of a design
MAX_WORK = 2e12  # floating-point operations in one step: a minute or two
MAX_ENTRIES = 25_000_000  # of a sparse design, or of a matrix that a solver holds
MAX_POINTS = 1500  # of a Gaussian process
MAX_SECONDS = 1800  # as estimated, for all the nodes


def as_floats(value: Any, name: str) -> Array:
    """The value as float64, with NaN where it is masked or missing. It may share memory."""
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
        value = value.to_numpy()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ.") from error
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)
        real = numbers.Real | np.bool_ | Decimal
        wrong = next((repr(x)[:60] for x in array.flat if not isinstance(x, real)), None)
    else:
        text = array.dtype.kind in "SUT"
        wrong = None if array.dtype.kind in "biuf" else "text" if text else str(array.dtype)
    if wrong:
        raise TypeError(f"{name} must hold real numbers, got {wrong}. Convert or drop such values.")
    array = array.astype(np.float64, copy=False)
    return np.where(value.mask, np.nan, array) if np.ma.is_masked(value) else array


def positions(mask: Any) -> str:
    """Where the mask is true, for a message."""
    found = np.argwhere(np.atleast_1d(mask))
    return listing(found[:, 0].tolist() if found.shape[1] == 1 else found.tolist())


def finite(value: Any, name: str) -> Array:
    """`as_floats`, for a value that must be finite and not empty."""
    array = as_floats(value, name)
    if array.size == 0:
        raise ValueError(f"{name} must hold at least one number, but is empty.")
    with np.errstate(all="ignore"):
        if np.isfinite(array.sum()):  # far quicker than a mask
            return array
    for kind, mask in (("NaN or masked", np.isnan(array)), ("infinite", np.isinf(array))):
        if mask.any() and array.ndim == 0:
            raise ValueError(f"{name} must be a finite number, got {value}.")
        if mask.any():
            raise ValueError(
                f"{name} must be finite, but has {mask.sum()} {kind} value(s), at position(s) "
                f"{positions(mask)}. Correct them, or drop those rows."
            )
    return array


def scale(value: Any, name: str, *, flat: bool = False) -> Array:
    """Standard deviations, which may be infinite if ``flat``."""
    array = as_floats(value, name)
    bad = ~(array > 0) | (np.isinf(array) & (not flat))
    if bad.any() or array.size == 0:
        got = f"{listing(array[bad].tolist())} at {positions(bad)}" if array.size > 1 else value
        expected = "positive (inf for a flat prior)" if flat else "positive and finite"
        raise ValueError(f"{name} is a standard deviation and must be {expected}, got {got}.")
    return array


def count(value: Any, name: str, least: int) -> int:
    """A whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return int(value)


def probability(prob: Any) -> float:
    """The probability of an interval."""
    if not isinstance(prob, numbers.Real):
        raise TypeError(f"prob must be a number such as 0.9, got {prob!r}.")
    if not 0 < float(prob) < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, such as 0.9, got {prob}.")
    return float(prob)


def limit_cells(rows: int, columns: int, name: str) -> None:
    """Refuse a design that would not fit in memory while it is factorised."""
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{name} is too large: {rows:,} × {columns:,} is above the limit of {MAX_CELLS:,} "
            "cells. Use fewer rows or columns, or az.loo."
        )


def limit_shape(design: Any, name: str) -> None:
    """`limit_cells` for an array of any type, before it is copied."""
    if shape := getattr(design, "shape", None):
        limit_cells(shape[0], math.prod(shape[1:]), name)


def limit_entries(count: float) -> None:
    """Refuse a step in reading a graph that would not fit in memory."""
    if count > MAX_ENTRIES:
        raise ValueError(
            f"The model is too large: a part of it has {count:,.0f} non-zero entries, above the "
            f"limit of {MAX_ENTRIES:,}. Use fewer rows or columns, or az.loo."
        )


def limit_square(cells: int) -> None:
    """Refuse a kernel that would not fit in memory at each step of its formula."""
    if cells > MAX_POINTS**2:
        raise ValueError(
            f"The model is too large: a covariance of {math.isqrt(cells):,} points that depends on "
            f"hyperparameters is above the limit of {MAX_POINTS:,}. Use an HSGP, or az.loo."
        )


def _dense_work(rows: int, columns: int) -> float:
    """The operations to factorise a design, or to estimate the noise's moments from it."""
    rank = min(rows, columns)
    return max(50.0 * rows * columns * rank, min(power_sum_costs(rows, rank)))


def fits_densely(rows: int, columns: int) -> bool:
    """Whether `limit_design` lets a design pass."""
    return rows * columns <= MAX_CELLS and _dense_work(rows, columns) <= MAX_WORK


def limit_design(rows: int, columns: int) -> None:
    """Refuse a dense design that is too large."""
    limit_cells(rows, columns, "The design")
    if (operations := _dense_work(rows, columns)) > MAX_WORK:
        raise ValueError(
            f"The design is too large: the variance estimates would take about {operations:.1e} "
            f"operations, above the limit of {MAX_WORK:.0e}. Use fewer rows or columns, or az.loo."
        )


def is_affordable(cells: float, seconds: float) -> bool:
    """Whether a solver fits in memory, and can finish."""
    return cells <= MAX_ENTRIES and seconds <= MAX_SECONDS


def refuse_cost(cells: float, seconds: float) -> NoReturn:
    """Raise the error for a model that no solver can afford."""
    if cells > MAX_ENTRIES:
        problem = f"a matrix of {cells:,.0f} cells, above the limit of {MAX_ENTRIES:,}"
    else:
        problem = (
            f"about {seconds / 60:,.0f} minutes at least, above the limit of {MAX_SECONDS // 60}"
        )
    raise ValueError(
        f"The model is too large: it would take {problem}. Use fewer rows, or fewer levels in all "
        "but the largest grouping factor, or an HSGP for a Gaussian process; or use az.loo."
    )
