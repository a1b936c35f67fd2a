"""What the dependence between the terms does to their sum, from products with D alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array

Product = Callable[[Array], Array]  # `Influence.multiply`, or the difference of two

MAX_VECTORS = 256  # products to spend. With no more folds than this, D is summed whole
COLUMNS_AT_A_TIME = 64  # of the identity matrix, in that sum
MIN_PROBES_AT_A_TIME = 2
MAX_PROBES_AT_A_TIME = 16  # each takes a few arrays as long as the data
PROBE_TOLERANCE = 0.02  # for the probes' standard error, as a share of the whole variance


class Dependence(NamedTuple):
    """The two corrections to the naive interval. The defaults are those of independent terms."""

    shift: float = 0.0  # u'Du, which moves the centre
    variance: float = 0.0  # ‖D (I - uu')‖², which the naive variance misses


def dependence_of(multiply: Product, direction: Array, var_naive: float) -> Dependence:
    """The corrections, given the products with an uncentred D, and the unit vector u."""

    def centred(x: Array) -> Array:
        product = multiply(x - x.mean(axis=0))
        return product - product.mean(axis=1, keepdims=True)

    def squared_lengths(x: Array) -> Array:
        """‖D (I - uu') x‖² for each column of x.

        Noise in D would add its own square. In the product of two independent estimates it averages
        out. If D is known, the first estimate is also the last.
        """
        across = x - np.outer(direction, direction @ x)
        estimates = centred(across)
        return np.sum(estimates[0] * estimates[-1], axis=0)

    shift = direction @ centred(direction[:, None]).mean(axis=0)[:, 0]
    if len(direction) <= MAX_VECTORS:
        variance = _whole_sum(squared_lengths, len(direction))
    else:
        variance = _probed_sum(squared_lengths, direction, var_naive)
    return Dependence(shift=float(shift), variance=max(variance, 0.0))


def _whole_sum(squared_lengths: Callable[[Array], Array], count: int) -> float:
    """The squared norm of a matrix, as the sum over its columns."""
    blocks = np.array_split(np.eye(count), 1 + count // COLUMNS_AT_A_TIME, axis=1)
    return float(sum(squared_lengths(block).sum() for block in blocks))


def _probed_sum(
    squared_lengths: Callable[[Array], Array], direction: Array, var_naive: float
) -> float:
    """Hutchinson's estimate of the same: for random signs x, E ‖M x‖² = ‖M‖²."""
    rng = np.random.default_rng(0)
    # The signs are dealt by the terms' ranks, so that the order of the rows changes nothing.
    by_rank = np.argsort(direction**2)
    probes = np.empty(0)
    while len(probes) < MAX_VECTORS:
        batch = int(np.clip(len(probes), MIN_PROBES_AT_A_TIME, MAX_PROBES_AT_A_TIME))
        bits = np.empty((len(direction), batch), np.int8)
        bits[by_rank] = rng.integers(2, size=bits.shape, dtype=np.int8)
        probes = np.append(probes, squared_lengths(2.0 * bits - 1))

        # One probe has a variance of at most twice its squared mean, unless D is noisy.
        probe_variance = max(2 * probes.mean() ** 2, probes.var(ddof=1))
        standard_error = np.sqrt(probe_variance / len(probes))
        if standard_error < PROBE_TOLERANCE * (var_naive + probes.mean()):
            break
    return float(probes.mean())
