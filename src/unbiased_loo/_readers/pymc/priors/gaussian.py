"""The forms of the variables that are Gaussian given θ.

Each becomes mean + root @ u, with new standard normal coefficients u. So the centred and the
non-centred way of writing a model come out the same.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from pytensor.graph.basic import Variable
from scipy import linalg
from scipy.sparse import csgraph

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.affine.tape import coefficient_free
from unbiased_loo._readers.pymc.graphs.evaluate import StrayDrawError
from unbiased_loo._readers.pymc.graphs.nodes import kind
from unbiased_loo._readers.pymc.priors import autoregression
from unbiased_loo._readers.pymc.priors.latent import Latent, Shape
from unbiased_loo._readers.pymc.priors.noncentred import log_of_unit_gamma

Value = Form | Array

NORMAL = {"Normal", "MvNormal", "MatrixNormal", "CAR", "ICAR"}
# These are normal given a variance for each element, which becomes a hyperparameter.
SCALE_MIXTURES = {"Laplace", "StudentT", "Cauchy"}


def is_gaussian(latent: Latent, rv: Variable) -> bool:
    """Whether `gaussian_form` can take the variable."""
    allowed = NORMAL | {"Flat"}
    if not latent.plan.from_draws:  # a fit has no draws of a scale mixture's variances
        allowed |= SCALE_MIXTURES
    return distributions.ingredients(rv, latent.model.basic_RVs) <= allowed


def gaussian_form(latent: Latent, rv: Variable) -> Form:
    """The variable in terms of new coefficients."""
    if kind(rv) == "AutoRegressive":
        with latent.reading_parts(gaussian_form):
            return autoregression.series(latent, rv)
    if distributions.is_composed(rv):
        with latent.reading_parts(gaussian_form):
            return Form.of(latent(distributions.inner_graph(rv)))
    if kind(rv) not in FORMS:  # a draw that `is_gaussian` did not count among the parts
        raise StrayDrawError
    parameters = latent.parameters(rv)
    return FORMS[kind(rv)](latent, latent.shape(rv), **parameters)


def _normal(latent: Latent, shape: Shape, mean: Value, sd: Value) -> Form:
    """mean + sd u."""
    u = latent.new_normals(np.broadcast_shapes(shape, mean.shape, sd.shape))
    return add(mean, algebra.multiply(latent.tape, latent.positive(sd), u))


def _student_t(latent: Latent, shape: Shape, nu: Value, location: Value, scale: Value) -> Form:
    """Normal with the variance scale² / g, where g ~ Gamma(nu / 2, rate=nu / 2)."""
    log_g = log_of_unit_gamma(latent, shape, latent.positive(nu).times(0.5))
    stretch = latent.tape.map(np.exp, log_g.times(-0.5))
    sd = algebra.multiply(latent.tape, coefficient_free(scale), stretch)
    return _normal(latent, shape, location, sd)


def _laplace(latent: Latent, shape: Shape, location: Value, scale: Value) -> Form:
    """Normal with the variance 2 scale² g, where g ~ Exponential(1)."""
    log_g = log_of_unit_gamma(latent, shape, Form.of(1.0))
    stretch = latent.tape.map(np.exp, log_g.times(0.5)).times(math.sqrt(2))
    sd = algebra.multiply(latent.tape, coefficient_free(scale), stretch)
    return _normal(latent, shape, location, sd)


def _multivariate_normal(latent: Latent, shape: Shape, mean: Value, covariance: Value) -> Form:
    """mean + L u, where L L' is the covariance."""
    root = algebra.cholesky(latent.tape, covariance)
    return add(mean, algebra.matvec(latent.tape, root, latent.new_normals(shape)))


def _matrix_normal(
    latent: Latent, shape: Shape, mean: Value, row_root: Value, column_root: Value
) -> Form:
    """mean + R U C', where R R' is the covariance among rows and C C' that among columns."""
    tape = latent.tape
    rows_mixed = algebra.matmul(tape, coefficient_free(row_root), latent.new_normals(shape))
    return add(mean, algebra.matmul(tape, rows_mixed, coefficient_free(column_root).transpose()))


def _conditional_autoregression(
    latent: Latent, shape: Shape, mean: Value, adjacency: Array, alpha: Value, tau: Value
) -> Form:
    """The precision is tau (D - alpha W), for the adjacency W and the numbers of neighbours D.

    With D^-½ W D^-½ = V diag(λ) V', the variable is mean + D^-½ V (u / √(tau (1 - alpha λ))).
    """
    tape = latent.tape
    neighbours = _square_matrix(adjacency)
    scaling = neighbours.sum(axis=0) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(scaling[:, None] * neighbours * scaling)

    def sd(alpha: Array, tau: Array, eigenvalue: Array) -> Array:
        return (tau * (1 - alpha * eigenvalue)) ** -0.5

    latent.positive(add(1.0, alpha))
    latent.positive(add(1.0, Form.of(alpha).times(-1)))
    sds = tape.map(sd, alpha, latent.positive(tau), eigenvalues)
    amplitudes = algebra.multiply(tape, sds, latent.new_normals(shape))
    return add(mean, algebra.matvec(tape, scaling[:, None] * eigenvectors, amplitudes))


def _intrinsic_autoregression(
    latent: Latent, shape: Shape, adjacency: Array, sd: Value, sd_of_mean: Value
) -> Form:
    """PyMC's log density is -Σ (x_i - x_j)² / 2 sd² over neighbours, plus a normal one for mean(x).

    That sum is x' L x for the graph's Laplacian L. So x has three orthogonal parts: its mean; the
    differences between the means of unconnected regions, which are flat; and, along each
    eigenvector of L with an eigenvalue λ > 0, a normal with the sd ``sd`` / √λ.
    """
    tape = latent.tape
    neighbours = _square_matrix(adjacency)
    regions, _ = csgraph.connected_components(neighbours)
    eigenvalues, eigenvectors = np.linalg.eigh(csgraph.laplacian(neighbours))
    rank = len(neighbours) - regions

    overall = _normal(latent, (), np.zeros(()), sd_of_mean)

    null_space = eigenvectors[:, :regions]
    contrasts = null_space @ linalg.null_space(null_space.sum(axis=0, keepdims=True))
    between_regions = algebra.matvec(tape, contrasts, latent.new_flat((regions - 1,)))

    root = eigenvectors[:, regions:] / np.sqrt(eigenvalues[regions:])
    within_regions = algebra.matvec(tape, root, _normal(latent, (rank,), np.zeros(()), sd))

    # PyMC leaves out the normal's factor sd^-rank, so its density weights an unknown sd by sd^rank.
    latent.add_log_prior(tape.map(np.log, sd).times(rank))
    return add(overall, between_regions, within_regions).broadcast(shape)


def _square_matrix(adjacency: Array) -> Array:
    """The matrix as floats, without the leading axes of length 1 that PyMC may have given it."""
    size = adjacency.shape[-1]
    limits.limit_entries(size**2)
    return np.reshape(adjacency, (size, size)).astype(float)


FORMS: dict[str, Callable[..., Form]] = {
    "Flat": Latent.new_flat,
    "Normal": _normal,
    "StudentT": _student_t,
    "Cauchy": partial(_student_t, nu=np.ones(())),
    "Laplace": _laplace,
    "MvNormal": _multivariate_normal,
    "MatrixNormal": _matrix_normal,
    "CAR": _conditional_autoregression,
    "ICAR": _intrinsic_autoregression,
}
