"""A hyperparameter with any prior, through PyMC's own transform and log density.

The variable is a smooth function of new elements of θ. That function covers the variable's support
and no more. It also puts θ = 0 near the prior's mode, so that the integrators need not know the
variable's unit: for ``HalfNormal(1000)`` it is exp(6 + θ).
"""

import math
from typing import NamedTuple

import numpy as np
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from unbiased_loo._core.arrays import Array, Mask
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.affine.algebra import multiply, total
from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.affine.tape import Tape, coefficient_free
from unbiased_loo._readers.pymc.graphs.nodes import kind, op_names, upstream
from unbiased_loo._readers.pymc.priors.latent import Latent, Shape

# Where the prior's mode is sought. On a log scale, these reach from 1e-26 to 1e26.
CANDIDATE_MODES = np.arange(-60.0, 61.0, 2.0)
# The rounding error of log Γ(x) is about 1e-16 x log x, which is 0.03 here.
MAX_GAMMA_ARGUMENT = 1e13
# The square of sinh(x) overflows from x = 355 on.
MAX_SINH_ARGUMENT = 300


class ChangeOfVariables(NamedTuple):
    """A variable as a function of new elements of θ.

    Attributes
    ----------
    value, log_jacobian : Form
        The variable, and the log of the function's Jacobian, in total or by element.
    has_unit : array of bool
        Which of the new elements set a size or a place, and so should start at the prior's mode.
    """

    value: Form
    log_jacobian: Form
    has_unit: Mask


def centred_form(latent: Latent, rv: Variable) -> Form:
    """The variable as a function of new elements of θ, whose log prior is added to ``latent``."""
    transform = distributions.transform_onto_support(rv, latent.model.rvs_to_transforms[rv])
    theta = latent.new_hyperparameters(_unconstrained_shape(latent, rv, transform))

    # Finding the mode needs the density on the tape. So the tape gets this array while it still
    # holds zeros, and the mode is written into it at the end.
    mode = np.zeros(theta.shape)
    if transform is None:
        change = _on_real_line(latent.tape, theta, mode)
    else:
        shifted = latent.tape.record(lambda t: t + mode[..., None], [theta], theta.shape)
        if kind(rv) == "LKJCholeskyCov":
            change = _cholesky_factor(latent.tape, shifted)
        else:
            change = _through_transform(latent, rv, transform, shifted)

    density = _guarded_log_density(latent, rv, change.value)
    if density.shape == change.log_jacobian.shape == theta.shape:
        log_prior = add(density, change.log_jacobian)
    else:
        log_prior = add(total(density), total(change.log_jacobian))
    mode[...] = _rough_mode(latent.tape, theta, log_prior, change.has_unit)
    latent.add_log_prior(log_prior)
    return change.value


def log_cosh(x: Array) -> Array:
    """log cosh x, which is the log of the slope of sinh, without overflow."""
    return np.logaddexp(x, -x) - math.log(2)


def _unconstrained_shape(latent: Latent, rv: Variable, transform: Transform | None) -> Shape:
    """The shape on the real line. Three shares that add up to 1, for example, are two numbers."""
    shape = latent.shape(rv)
    if transform is None:
        return shape
    any_value = distributions.stand_in(latent, rv, np.full(shape, 0.5))
    return tuple(latent(transform.forward(any_value, *rv.owner.inputs)).shape)


def _on_real_line(tape: Tape, theta: Form, mode: Array) -> ChangeOfVariables:
    """cosh(mode) sinh(θ). The tails may be heavy, and here the mode tells the variable's unit."""
    value = tape.record(lambda t: np.cosh(mode)[..., None] * np.sinh(t), [theta], theta.shape)
    return ChangeOfVariables(
        value=value, log_jacobian=tape.map(log_cosh, theta), has_unit=np.ones(theta.shape, bool)
    )


def _through_transform(
    latent: Latent, rv: Variable, transform: Transform, unconstrained: Form
) -> ChangeOfVariables:
    inputs = rv.owner.inputs
    argument = distributions.stand_in(latent, transform.forward(rv.type(), *inputs), unconstrained)
    value = coefficient_free(latent(transform.backward(argument, *inputs)))
    # Shares and correlations have no unit. Their transforms change the shape, but for LKJCorr's.
    has_unit = value.shape == unconstrained.shape and "LKJ" not in kind(rv)
    return ChangeOfVariables(
        value=value,
        log_jacobian=Form.of(latent(transform.log_jac_det(argument, *inputs))),
        has_unit=np.full(unconstrained.shape, has_unit),
    )


def _cholesky_factor(tape: Tape, unconstrained: Form) -> ChangeOfVariables:
    """The packed lower triangle of a covariance's Cholesky factor, from log sds and correlations.

    PyMC's own map leaves the entries below the diagonal in the unit of the sds, which makes a
    funnel. Here a row of m entries is s (w, 1) / |(w, 1)|, with s = exp(t) for the t on the
    diagonal, and w = sinh(t) for the others. The row's Jacobian is (s / |(w, 1)|)^m Π cosh(t).
    """
    size = math.isqrt(2 * unconstrained.size)
    row, column = np.tril_indices(size)
    on_diagonal = row == column
    sum_by_row = np.eye(size)[:, row]
    row_lengths = np.arange(1, size + 1)

    def unit_rows(t: Array) -> Array:
        entries = np.sinh(np.clip(t, -MAX_SINH_ARGUMENT, MAX_SINH_ARGUMENT))
        entries[on_diagonal] = 1
        return entries / np.sqrt(sum_by_row @ entries**2)[row]

    def log_jacobian(t: Array, directions: Array) -> Array:
        log_diagonal = t[on_diagonal] + np.log(directions[on_diagonal])
        return row_lengths @ log_diagonal + log_cosh(t[~on_diagonal]).sum(axis=0)

    directions = tape.record(unit_rows, [unconstrained], unconstrained.shape)
    sds = tape.map(np.exp, unconstrained.take(np.flatnonzero(on_diagonal)))
    return ChangeOfVariables(
        value=multiply(tape, sds.take(row), directions),
        log_jacobian=tape.record(log_jacobian, [unconstrained, directions], ()),
        has_unit=on_diagonal,
    )


def _guarded_log_density(latent: Latent, rv: Variable, value: Form) -> Form:
    """PyMC's log density, but NaN where rounding has taken all its digits.

    A density with a shape parameter is a small difference between terms as large as log Γ of that
    parameter. Far in a hierarchical prior's tail, their rounding error would pass for a mode.
    """
    graph = distributions.log_density_graph(latent, rv, value)
    log_gammas = [
        variable
        for variable in upstream([graph], stop=latent.model.basic_RVs)
        if variable.owner is not None and op_names(variable.owner.op)[0] == "GammaLn"
    ]
    density = coefficient_free(latent(graph))
    for log_gamma in log_gammas:
        argument = latent(log_gamma.owner.inputs[0])
        if isinstance(argument, Form):
            density = add(density, total(latent.tape.map(_nan_if_too_large, argument)))
    return density


def _nan_if_too_large(argument: Array) -> Array:
    return np.where(argument > MAX_GAMMA_ARGUMENT, np.nan, 0.0)


def _rough_mode(tape: Tape, theta: Form, log_prior: Form, has_unit: Mask) -> Array:
    """The best candidate for each element that has a unit, with the parents at their own modes."""
    if not has_unit.any():
        return np.zeros(theta.shape)
    moved = np.isin(tape.unknowns, theta.factor[has_unit.ravel()])
    nodes = np.outer(CANDIDATE_MODES, moved)
    (heights,) = tape.compile([log_prior])(nodes)
    best = np.where(np.isfinite(heights), heights, -np.inf).argmax(axis=0)
    # A density that rises all the way to an end, as a flat prior's does, has no mode.
    is_peak = (best > 0) & (best < len(CANDIDATE_MODES) - 1)
    return np.where(is_peak & has_unit, CANDIDATE_MODES[best], 0.0)
