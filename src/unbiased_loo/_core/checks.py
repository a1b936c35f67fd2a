"""Checks of the numbers that users pass."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import listing


def as_floats(value: Any, name: str) -> Array:
    """The value as float64, with NaN where it is masked or missing. It may share memory."""
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
        value = value.to_numpy()
    elif isinstance(value, xr.DataArray):  # it is slow to say that it has no mask
        value = value.values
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
