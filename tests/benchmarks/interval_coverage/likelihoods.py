"""Likelihoods that are not Gaussian, each with a way to draw from it and its log density.

In ``log_density(y, eta, extra)``, y has shape (rows,), the linear predictor eta (..., draws, rows),
and the likelihood's own parameters ``extra`` (draws, parameters). The result has the shape and the
precision of eta.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

STUDENT_DOF = 4
FAR = 40.0  # on the logit scale, this stands in for infinity
TRUE_CUTPOINTS = np.array([-1.0, 0.2, 1.5])


class Normal(NamedTuple):
    """A parameter's prior."""

    mean: float
    sd: float


class Likelihood(NamedTuple):
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]  # y, given eta
    log_density: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    priors: tuple[Normal, ...] = ()  # of its own parameters


def softplus(x):
    """log(1 + exp(x)). NumPy's logaddexp takes several times as long."""
    return np.maximum(x, 0) + np.log(1 + np.exp(-np.abs(x)))


def _logistic(y, eta, extra):
    return -softplus((1 - 2 * y) * eta)


def _poisson(y, eta, extra):
    return y * eta - np.exp(eta) - special.gammaln(y + 1)


def _negative_binomial(y, eta, extra):
    """Its parameter is the log of the shape."""
    shape = np.exp(extra)
    counts, which = np.unique(y, return_inverse=True)
    log_ways = -special.betaln(shape.astype(float), counts + 1) - np.log(shape + counts)
    log_odds = eta - extra
    return log_ways.astype(eta.dtype)[:, which] + y * log_odds - (y + shape) * softplus(log_odds)


def _student_t(y, eta, extra):
    """Its parameter is the log of the scale."""
    standardised = (y - eta) * np.exp(-extra)
    constant = float(special.betaln(STUDENT_DOF / 2, 0.5) + np.log(STUDENT_DOF) / 2)
    return -(STUDENT_DOF + 1) / 2 * np.log(1 + standardised**2 / STUDENT_DOF) - (extra + constant)


def _normal(y, eta, extra):
    """Its parameter is the log of the sd."""
    standardised = (y - eta) * np.exp(-extra)
    return -(standardised**2) / 2 - (extra + float(np.log(2 * np.pi) / 2))


def _ordinal(y, eta, extra):
    """The first cutpoint is 0, and the parameters are the logs of the gaps between cutpoints."""
    zero = np.zeros_like(extra[:, :1])
    inner = np.cumsum(np.exp(extra), axis=1)
    cutpoints = np.hstack([zero - FAR, zero, inner, inner[:, -1:] + FAR])
    log_gaps = np.log(-np.expm1(-np.diff(cutpoints)))
    level = y.astype(int)
    below_upper = -softplus(eta - cutpoints[:, level + 1])
    above_lower = -softplus(cutpoints[:, level] - eta)
    return below_upper + above_lower + log_gaps[:, level]


def _draw_ordinal(rng, eta):
    return np.searchsorted(TRUE_CUTPOINTS, eta + rng.logistic(size=eta.shape))


def _binomial(y, eta, extra):
    """An ordinal response, taken as a count of successes."""
    trials = len(TRUE_CUTPOINTS)
    return np.log(special.binom(trials, y)).astype(eta.dtype) + y * eta - trials * softplus(eta)


def _negative_binomial_of_shape(shape):
    def draw(rng, eta):
        return rng.poisson(np.exp(eta) * rng.gamma(shape, 1 / shape, eta.shape))

    return Likelihood(draw, _negative_binomial, priors=(Normal(1, 1.5),))


LOG_SCALE = Normal(0, 1)
LIKELIHOODS = {
    "logistic": Likelihood(lambda rng, eta: rng.binomial(1, special.expit(eta)), _logistic),
    "Poisson": Likelihood(lambda rng, eta: rng.poisson(np.exp(eta)), _poisson),
    "negative binomial": _negative_binomial_of_shape(3),
    "Student-t": Likelihood(
        lambda rng, eta: eta + rng.standard_t(STUDENT_DOF, eta.shape), _student_t, (LOG_SCALE,)
    ),
    "normal": Likelihood(lambda rng, eta: rng.normal(eta), _normal, (LOG_SCALE,)),
    "ordinal": Likelihood(_draw_ordinal, _ordinal, (LOG_SCALE, LOG_SCALE)),
    "ordinal, 3 levels": Likelihood(
        lambda rng, eta: np.minimum(_draw_ordinal(rng, eta), 2), _ordinal, (LOG_SCALE,)
    ),
    "binomial": Likelihood(
        lambda rng, eta: rng.binomial(len(TRUE_CUTPOINTS), special.expit(eta)), _binomial
    ),
}
