"""Checks of the numbers that users pass.

Each takes a value and the name that the user knows it by, and returns the value in a plain form or
raises an error that says what to do.
"""

import numbers
from decimal import Decimal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import listing

MAX_SHOWN = 60  # characters of a wrong value in a message


def as_floats(value: ArrayLike, name: str) -> Array:
    """The value as float64, with NaN where it is masked or missing. It may share memory."""
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index | xr.DataArray):
        value = value.to_numpy()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ.") from error
    if array.dtype == object:
        array = np.where(pd.isna(array), np.nan, array)

    wrong = _what_is_not_real(array)
    if wrong is not None:
        raise TypeError(f"{name} must hold real numbers, got {wrong}. Convert or drop such values.")
    floats = array.astype(np.float64, copy=False)
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, floats)
    return floats


def _what_is_not_real(array: np.ndarray) -> str | None:
    """A word for the array's contents, unless they are all real numbers."""
    if array.dtype.kind in "biuf":  # booleans, integers and floats
        return None
    if array.dtype.kind in "SUT":  # NumPy's three types of string
        return "text"
    if array.dtype != object:
        return str(array.dtype)
    for element in array.flat:
        if not isinstance(element, numbers.Real | np.bool_ | Decimal):
            return repr(element)[:MAX_SHOWN]
    return None


def positions(mask: ArrayLike) -> str:
    """Where the mask is true, for a message."""
    indices = np.argwhere(np.atleast_1d(mask))
    if indices.shape[1] == 1:
        return listing(indices[:, 0].tolist())
    return listing(indices.tolist())


def finite(value: ArrayLike, name: str) -> Array:
    """`as_floats`, for a value that must be finite and not empty."""
    array = as_floats(value, name)
    if array.size == 0:
        raise ValueError(f"{name} must hold at least one number, but is empty.")
    with np.errstate(all="ignore"):
        if np.isfinite(array.sum()):  # A sum is far quicker than a mask.
            return array
    if array.ndim == 0:
        raise ValueError(f"{name} must be a finite number, got {array}.")
    for flaw, mask in (("NaN or masked", np.isnan(array)), ("infinite", np.isinf(array))):
        if mask.any():
            raise ValueError(
                f"{name} must be finite, but has {mask.sum()} {flaw} value(s), at position(s) "
                f"{positions(mask)}. Correct them, or drop those rows."
            )
    return array  # Only the sum overflowed.


def scale(value: ArrayLike, name: str, *, flat: bool = False) -> Array:
    """Standard deviations. With ``flat``, they may be infinite, which means a flat prior."""
    array = as_floats(value, name)
    if flat:
        valid = array > 0
        expected = "positive (inf for a flat prior)"
    else:
        valid = (array > 0) & np.isfinite(array)
        expected = "positive and finite"
    if array.size and valid.all():
        return array

    got = str(value)
    if array.size > 1:
        got = f"{listing(array[~valid].tolist())} at {positions(~valid)}"
    raise ValueError(f"{name} is a standard deviation and must be {expected}, got {got}.")


def count(value: object, name: str, least: int) -> int:
    """A whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return int(value)


def probability(prob: object) -> float:
    """The probability of an interval."""
    if not isinstance(prob, numbers.Real):
        raise TypeError(f"prob must be a number such as 0.9, got {prob!r}.")
    if not 0 < float(prob) < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, such as 0.9, got {prob}.")
    return float(prob)
