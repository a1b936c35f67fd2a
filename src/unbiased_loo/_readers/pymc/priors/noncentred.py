"""Hyperparameters whose prior has an unknown width, written so that θ has no funnel.

Take ``sds ~ Gamma(mu=centre, sigma=spread)``. As the spread goes to 0, the density of log(sds)
becomes a spike: it has no mode, no grid resolves it, and rounding takes all its digits. Here the
variable is its location plus its width times a new element t of θ, on a suitable scale. Whatever
the parents are, the density of t then has a width of about 1.

Each function takes the distribution's parameters, adds the log density of t to the log prior, and
returns the variable. These densities keep their constants, which depend on the parents.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import special, stats

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.affine.algebra import multiply
from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.graphs.nodes import kind
from unbiased_loo._readers.pymc.priors import standardised
from unbiased_loo._readers.pymc.priors.centred import log_cosh
from unbiased_loo._readers.pymc.priors.latent import Latent, Shape

Value = Form | Array

# A gamma variable with a small shape can have any log. Beyond this one it is as good as 0 or as
# infinite in any unit, and its fourth power still fits in a float.
MAX_LOG = 150.0


class Recipe(NamedTuple):
    """How to write one distribution, and which of its parameters can make a funnel."""

    form: Callable[..., Form]
    widths: tuple[str, ...]


def has_noncentred_form(latent: Latent, rv: Variable) -> bool:
    """Whether the variable needs `noncentred_form`, and can have it."""
    if kind(rv) not in RECIPES:
        return False
    parameters = latent.parameters(rv)
    has_unknown_width = any(isinstance(parameters[x], Form) for x in RECIPES[kind(rv)].widths)
    # An angle always takes this form, which cuts the circle where the prior is lowest.
    is_needed = has_unknown_width or kind(rv) == "VonMises"
    return is_needed and not distributions.is_constrained(latent.model, rv)


def noncentred_form(latent: Latent, rv: Variable) -> Form:
    """The variable as a function of its parents and of new elements of θ."""
    return RECIPES[kind(rv)].form(latent, latent.shape(rv), **latent.parameters(rv))


def _partly_centred(
    latent: Latent, shape: Shape, width: Form, log_mode: Form | None = None
) -> Form:
    """t = θ / √(width² + resolution²), for new elements of θ. The width is on the log scale.

    If the data pin a variable down, then t must shrink as the width grows, and that curved ridge
    is as slow to integrate as a funnel. So θ is like t only where the prior is narrower than the
    data can resolve, and elsewhere it is like the variable's log. A sd that rests on n rows has a
    resolution of about 1/√n. That is a guess, which decides only how soon the integral converges.

    A prior's mode that is curved in θ bends the ridge too. Given its log, t gets a shift that
    undoes the mode's movement wherever the prior is wide.
    """
    tape = latent.tape
    rows = sum(latent.values[rv].size for rv in latent.model.observed_RVs if rv in latent.values)
    resolution = math.sqrt(math.prod(shape) / max(rows, 1))
    slope = tape.map(lambda width: 1 / np.hypot(width, resolution), width).broadcast(shape)
    latent.add_log_prior(tape.map(np.log, slope))
    t = multiply(tape, slope, latent.new_hyperparameters(shape))
    if log_mode is None:
        return t

    def shift(log_mode: Array, at_origin: Array, width: Array) -> Array:
        return (at_origin - log_mode) * width / (width**2 + resolution**2)

    origin = np.zeros((1, len(latent.hyperparameters)))
    (at_origin,) = tape.compile([log_mode])(origin)
    at_origin = np.where(np.isfinite(at_origin), at_origin, 0.0)
    return add(t, tape.map(shift, log_mode, at_origin[0], width))


def log_of_unit_gamma(latent: Latent, shape: Shape, alpha: Form) -> Form:
    """log g, for g ~ Gamma(alpha, rate=alpha), whose mean is 1."""
    tape = latent.tape
    if not alpha.has_factors:  # a known width makes no funnel
        log_g = latent.new_hyperparameters(shape)
        latent.add_log_prior(tape.map(standardised.log_gamma_density, log_g, alpha))
        return log_g
    t = _partly_centred(latent, shape, tape.map(standardised.gamma_width, alpha))
    latent.add_log_prior(tape.map(standardised.gamma_log_prior, t, alpha))
    log_g = tape.map(standardised.gamma_offset, t, alpha)
    return tape.map(lambda x: np.clip(x, -MAX_LOG, MAX_LOG), log_g)


def _gamma(latent: Latent, shape: Shape, alpha: Value, scale: Value) -> Form:
    """alpha × scale × g, for a gamma variable g with the mean 1."""
    alpha = latent.positive(alpha)
    log_g = log_of_unit_gamma(latent, shape, alpha)
    return latent.tape.map(lambda a, s, w: a * s * np.exp(w), alpha, latent.positive(scale), log_g)


def _inverse_gamma(latent: Latent, shape: Shape, alpha: Value, scale: Value) -> Form:
    """scale / (alpha × g), for a gamma variable g with the mean 1."""
    alpha = latent.positive(alpha)
    log_g = log_of_unit_gamma(latent, shape, alpha)
    return latent.tape.map(lambda a, s, w: s / a * np.exp(-w), alpha, latent.positive(scale), log_g)


def _weibull(latent: Latent, shape: Shape, alpha: Value, scale: Value) -> Form:
    """scale × g^(1 / alpha), for a standard exponential g."""
    tape = latent.tape
    alpha = latent.positive(alpha)
    log_g = _partly_centred(latent, shape, tape.map(lambda alpha: 1 / np.hypot(1, alpha), alpha))
    latent.add_log_prior(tape.map(standardised.log_gamma_density, log_g, 1.0))

    def value(alpha: Array, scale: Array, log_g: Array) -> Array:
        return scale * np.exp(np.clip(log_g / alpha, -MAX_LOG, MAX_LOG))

    return tape.map(value, alpha, latent.positive(scale), log_g)


def _beta(latent: Latent, shape: Shape, alpha: Value, beta: Value) -> Form:
    """Its log odds are log(alpha / beta) plus an offset."""
    tape = latent.tape
    alpha = latent.positive(alpha)
    beta = latent.positive(beta)
    t = _partly_centred(latent, shape, tape.map(standardised.beta_width, alpha, beta))
    latent.add_log_prior(tape.map(standardised.beta_log_prior, t, alpha, beta))

    def value(t: Array, alpha: Array, beta: Array) -> Array:
        log_odds = np.log(alpha / beta) + standardised.beta_offset(t, alpha, beta)
        return special.expit(np.clip(log_odds, -MAX_LOG, MAX_LOG))

    return tape.map(value, t, alpha, beta)


def _function_of_normal(
    function: Callable[[Array], Array], latent: Latent, shape: Shape, mean: Value, sd: Value
) -> Form:
    """function(mean + sd t), for a standard normal t."""
    t = latent.new_normal_hyperparameters(shape)
    return latent.tape.map(function, add(mean, multiply(latent.tape, latent.positive(sd), t)))


def _location_and_scale(
    standard: stats.rv_continuous,
    latent: Latent,
    shape: Shape,
    location: Value,
    scale: Value,
    **shape_parameters: Value,
) -> Form:
    """location + scale × sinh(t), where sinh(t) has SciPy's standard distribution."""

    def log_prior(t: Array, *shape_values: Array) -> Array:
        return standard.logpdf(np.sinh(t), *shape_values) + log_cosh(t)

    tape = latent.tape
    t = latent.new_hyperparameters(shape)
    latent.add_log_prior(tape.map(log_prior, t, *shape_parameters.values()))
    return add(location, multiply(tape, latent.positive(scale), tape.map(np.sinh, t)))


def _student_t(latent: Latent, shape: Shape, nu: Value, location: Value, scale: Value) -> Form:
    return _location_and_scale(stats.t, latent, shape, location, scale, nu=latent.positive(nu))


def _half_student_t(latent: Latent, shape: Shape, nu: Value, scale: Value) -> Form:
    """scale × exp(t). Unlike PyMC's density, SciPy's keeps its digits at a huge nu."""
    tape = latent.tape
    t = latent.new_hyperparameters(shape)
    log_prior = tape.map(lambda t, nu: stats.t.logpdf(np.exp(t), nu) + t, t, latent.positive(nu))
    latent.add_log_prior(log_prior)
    return multiply(tape, latent.positive(scale), tape.map(np.exp, t))


def _truncated_normal(
    latent: Latent, shape: Shape, mean: Value, sd: Value, lower: Value, upper: Value
) -> Form:
    """On the log scale, as befits a sd, if there is only a lower bound. Else by its quantiles."""
    tape = latent.tape
    sd = latent.positive(sd)
    if isinstance(upper, Form) or np.isfinite(upper).any() or np.isinf(Form.of(lower).value).any():
        latent.positive(tape.map(np.subtract, upper, lower))
        t = latent.new_normal_hyperparameters(shape)
        return tape.map(standardised.truncated_quantile, t, mean, sd, lower, upper)

    margin = tape.map(lambda mean, sd, lower: (mean - lower) / sd, mean, sd, lower)
    log_mode = tape.map(lambda sd, margin: np.log(sd) + np.arcsinh(margin / 2), sd, margin)
    t = _partly_centred(latent, shape, tape.map(standardised.truncated_width, margin), log_mode)
    latent.add_log_prior(tape.map(standardised.truncated_log_prior, t, margin))
    return add(lower, multiply(tape, sd, tape.map(standardised.truncated_excess, t, margin)))


def _von_mises(latent: Latent, shape: Shape, direction: Value, kappa: Value) -> Form:
    """direction + 2 arctan(w sinh t), with w = 1 / (2 √(1 + kappa)), which covers the circle once.

    PyMC's own transform is periodic, so on its scale the density never decays.
    """

    def width(kappa: Array) -> Array:
        return 0.5 / np.sqrt(1 + kappa)

    def log_prior(t: Array, kappa: Array) -> Array:
        tangent = width(kappa) * np.sinh(t)
        # kappa (cos(turn) - 1) = -2 kappa sin²(turn / 2), and i0e is I₀ without its exp(kappa).
        log_kernel = -2 * kappa * np.sin(np.arctan(tangent)) ** 2
        log_jacobian = np.log(2 * width(kappa)) + log_cosh(t) - np.log1p(tangent**2)
        return log_kernel - LOG_2PI - np.log(special.i0e(kappa)) + log_jacobian

    def angle(t: Array, kappa: Array, direction: Array) -> Array:
        turn = 2 * np.arctan(width(kappa) * np.sinh(t))
        return (direction + turn + math.pi) % math.tau - math.pi

    t = latent.new_hyperparameters(shape)
    if isinstance(kappa, Form):  # a constant may be 0, for the uniform distribution
        latent.positive(kappa)
    latent.add_log_prior(latent.tape.map(log_prior, t, kappa))
    return latent.tape.map(angle, t, kappa, direction)


RECIPES = {
    "Gamma": Recipe(_gamma, widths=("alpha",)),
    "InvGamma": Recipe(_inverse_gamma, widths=("alpha",)),
    "WeibullBeta": Recipe(_weibull, widths=("alpha",)),
    "Beta": Recipe(_beta, widths=("alpha", "beta")),
    "LogNormal": Recipe(partial(_function_of_normal, np.exp), widths=("sd",)),
    "LogitNormal": Recipe(partial(_function_of_normal, special.expit), widths=("sd",)),
    "TruncatedNormal": Recipe(_truncated_normal, widths=("sd",)),
    "StudentT": Recipe(_student_t, widths=("nu", "scale")),
    "HalfStudentT": Recipe(_half_student_t, widths=("nu",)),
    "Cauchy": Recipe(partial(_location_and_scale, stats.cauchy), widths=("scale",)),
    "Laplace": Recipe(partial(_location_and_scale, stats.laplace), widths=("scale",)),
    "Logistic": Recipe(partial(_location_and_scale, stats.logistic), widths=("scale",)),
    "Gumbel": Recipe(partial(_location_and_scale, stats.gumbel_r), widths=("scale",)),
    "Moyal": Recipe(partial(_location_and_scale, stats.moyal), widths=("scale",)),
    "SkewNormal": Recipe(partial(_location_and_scale, stats.skewnorm), widths=("scale",)),
    "VonMises": Recipe(_von_mises, widths=("kappa",)),
}
