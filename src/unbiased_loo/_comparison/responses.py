"""Whether two results hold the same observations, or a transform of each other's.

The rows of the two are taken to be in one order.
"""

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.scores import Response

SINGLE_EPS = float(np.finfo(np.float32).eps)
DOUBLE_ROUNDING = 1e-14  # relative; a few dozen operations in float64
ROUND_TRIP_ROUNDING = 1e-13  # relative; of exp(log(x))
LARGEST_BLUR = 1e-3  # of the data's range: any coarser rounding makes them other data
SLOPE_TOLERANCE = 0.02  # in the log of a transform's slope


def same_values(a: Array, b: Array) -> bool:
    """Whether two vectors hold the same observations, to rounding or to float32 storage."""
    gap = np.abs(a - b)
    size = np.abs(a).max()
    if gap.max() <= DOUBLE_ROUNDING * size:
        return True
    # The second part is for logs, which turn a relative error into an absolute one.
    single_rounding = SINGLE_EPS * (np.abs(a) + min(size, 1))
    allowed = np.minimum(single_rounding, LARGEST_BLUR * np.ptp(a))
    return bool(np.all(gap <= allowed)) and (_was_single(a) or _was_single(b))


def _was_single(y: Array) -> bool:
    """Whether these are float32 numbers, or their logs."""
    with np.errstate(over="ignore"):
        return any(
            np.allclose(values.astype(np.float32), values, rtol=ROUND_TRIP_ROUNDING, atol=0)
            for values in (y, np.exp(y))
        )


def are_equal(a: Response, b: Response) -> bool:
    """Whether they are the same observations."""
    return same_values(a.y, b.y)


def are_transforms(a: Response, b: Response) -> bool:
    """Whether a Jacobian was given, and one response is monotone in the other or rescales it."""
    if a.log_jacobian is None and b.log_jacobian is None:
        return False
    return _is_increasing(a.y, b.y) or _is_increasing(a.y, -b.y) or _is_rescaled(a, b)


def _is_increasing(x: Array, z: Array) -> bool:
    """Whether z never falls as x grows. Ties in x are put in the order of z."""
    by_x = np.lexsort((z, x))
    return bool(np.all(np.diff(z[by_x]) >= 0))


def _is_rescaled(a: Response, b: Response) -> bool:
    """Whether b is a times a factor for each row, such as an exposure, that the Jacobian states."""
    with np.errstate(all="ignore"):
        factors = np.exp(b.jacobian_or_zeros - a.jacobian_or_zeros)
        return np.allclose(b.y, a.y * factors, rtol=2 * SINGLE_EPS, atol=0)


def have_same_jacobian(a: Response, b: Response) -> bool:
    """Whether their log-Jacobians are equal, to float32 storage."""
    return np.allclose(a.jacobian_or_zeros, b.jacobian_or_zeros, rtol=SINGLE_EPS, atol=SINGLE_EPS)


def jacobian_is_off(a: Response, b: Response) -> bool:
    """Whether the Jacobians given are plainly not those of the map from a's response to b's."""
    if _is_rescaled(a, b):
        return False
    x, rows = np.unique(a.y, return_index=True)
    log_slopes = (b.jacobian_or_zeros - a.jacobian_or_zeros)[rows]
    with np.errstate(all="ignore"):
        log_secants = np.log(np.abs(np.diff(b.y[rows]) / np.diff(x)))

    # A secant's slope lies between the slopes at its ends, unless the slope turns in between.
    # That can happen in a few places, so only a majority counts.
    middle = (log_slopes[1:] + log_slopes[:-1]) / 2
    reach = np.abs(np.diff(log_slopes)) / 2 + SLOPE_TOLERANCE
    outside = np.abs(log_secants - middle) > reach
    return bool(outside.sum() > len(outside) / 2)
