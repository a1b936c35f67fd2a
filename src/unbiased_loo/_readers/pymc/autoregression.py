"""An autoregressive series, which PyMC writes as a loop, as a linear map of its innovations."""

import numpy as np

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.affine.tape import Tape


def series(tape: Tape, lags: Form, first: Form, shocks: Form) -> Form:
    """The first values and each later innovation, times their impulse responses."""
    order, steps = first.shape[-1], shocks.shape[-1]
    length = order + steps

    def responses(rho: Array) -> Array:  # to each first value, and to the first innovation
        x = np.zeros((length, *rho.shape[:-2], order + 1, rho.shape[-1]))
        for t in range(length):
            for lag in range(order if t >= order else 0):
                x[t] += rho[..., lag, None, :] * x[t - 1 - lag]
            x[t, ..., t : t + 1, :] += 1
        return np.moveaxis(x, 0, -3)

    found = tape.record(responses, [lags], (*lags.shape[:-1], length, order + 1))
    limits.limit_entries(shocks.size * length)
    delay = np.maximum(np.arange(length)[:, None] - np.arange(steps), 0)
    later = found.take(found.positions[..., delay, order])
    later = later.where(later.element // steps % length >= later.element % steps + order)
    early = found.take(found.positions[..., :order])
    return add(*(algebra.matvec(tape, m, x) for m, x in ((early, first), (later, shocks))))
