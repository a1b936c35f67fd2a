"""An autoregressive series, which PyMC writes as a loop, as a linear map of its innovations.

A series of order p is x_t = rho_1 x_(t-1) + ... + rho_p x_(t-p) + e_t. Its first p values are given
by ``init_dist``, and each later innovation e_t is a constant plus normal noise.
"""

from functools import partial

import numpy as np
from pytensor.graph.basic import Variable

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, add, concatenate
from unbiased_loo._readers.pymc.priors.latent import Latent


def series(latent: Latent, rv: Variable) -> Form:
    """The series, of shape (..., length): each innovation times its impulse response."""
    lags, shocks = lags_and_shocks(latent, rv)
    order = lags.shape[-1]
    length = shocks.shape[-1]
    limits.limit_entries(shocks.size * length)
    responses = latent.tape.record(
        partial(_impulse_responses, length=length), [lags], (*lags.shape[:-1], length, order + 1)
    )

    # The effect of shock s on x_t. Every innovation has the response of the first one, delayed.
    t, s = np.indices((length, length))
    delay = np.maximum(s - order, 0)
    effects = responses.take(responses.positions[..., t - delay, np.minimum(s, order)])
    return algebra.matvec(latent.tape, algebra.lower(effects), shocks)


def lags_and_shocks(latent: Latent, rv: Variable) -> tuple[Form, Form]:
    """The lags' coefficients, as (..., p); and the first values and then the innovations."""
    parameters = latent.parameters(rv)
    rho = Form.of(parameters["rho"])
    first = Form.of(parameters["first"])
    sd = latent.positive(parameters["sd"])
    steps = np.asarray(parameters["steps"]).item()

    noise = latent.new_normals((*first.shape[:-1], steps))
    innovations = algebra.multiply(latent.tape, sd.reshape(*sd.shape, 1), noise)
    lags = rho
    if distributions.has_constant_term(rv):
        innovations = add(innovations, rho.take(rho.positions[..., :1]))
        lags = rho.take(rho.positions[..., 1:])

    side_by_side = np.concatenate([first.positions, first.size + innovations.positions], axis=-1)
    return lags, concatenate([first, innovations]).take(side_by_side)


def _impulse_responses(rho: Array, length: int) -> Array:
    """The series that follows a unit shock at each of the times 0 to p.

    ``rho`` is (..., p, nodes), and the result is (..., length, p + 1, nodes).
    """
    *batch, order, nodes = rho.shape
    responses = np.zeros((length, *batch, order + 1, nodes))
    for t in range(min(order + 1, length)):
        responses[t, ..., t, :] = 1
    for t in range(order, length):
        for lag in range(1, order + 1):
            responses[t] += rho[..., lag - 1, None, :] * responses[t - lag]
    return np.moveaxis(responses, 0, -3)
