"""Gather the observed variables' forms into the model that the solvers take.

A `Form` is an array whose elements are sums of value × factor × coefficient. The *coefficients* are
standard normal or flat, and the *factors* are functions of the hyperparameters θ. `affine.forms`
has an example. Calling a `Latent` on a variable of the graph gives that variable's form.

Each observed variable gives a block of rows: its values, the form of their mean, and their noise.
The blocks are stacked, and the *scored* variable, which is the one to cross-validate, comes first.
Each pair of a coefficient and a factor in the mean then becomes a column of the design.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from unbiased_loo._core import checks, limits
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian, Parameters
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import ONE, Form, add, concatenate
from unbiased_loo._readers.pymc.affine.tape import Tape, coefficient_free
from unbiased_loo._readers.pymc.graphs.evaluate import ShapeError
from unbiased_loo._readers.pymc.graphs.nodes import kind, refuse
from unbiased_loo._readers.pymc.priors.gaussian import gaussian_form, is_gaussian
from unbiased_loo._readers.pymc.priors.latent import Latent, Shape
from unbiased_loo._readers.pymc.structure import Structure

# A design with more than this share of non-zero cells is stored as a dense array. The choice of a
# solver looks at that, so this is not `matrices.DENSE_SHARE`, which is about the speed of products.
DENSE_FROM = 0.5


class ObservedRows(NamedTuple):
    """An observed variable, on the scale on which it is normal.

    Attributes
    ----------
    y : array
        The observations, or their logs for a LogNormal.
    mean, sd : Form
        Of the shape of y.
    covariance : Form or None
        (..., m, m), if y is (..., m) and the noise is correlated within each vector. The sds are
        then 1.
    """

    y: Array
    mean: Form
    sd: Form
    covariance: Form | None = None


class Reading(NamedTuple):
    """The model that the solvers take, and what it was read from.

    Attributes
    ----------
    y : (rows,) array
        All the observations, the scored ones first.
    model : ConditionalGaussian
    latent : Latent
    coefficients : (coefficients,) array of int
        For each of the model's coefficients, its number in ``latent``. Unused ones are dropped.
    """

    y: Array
    model: ConditionalGaussian
    latent: Latent
    coefficients: Indices


def assemble(latent: Latent, structure: Structure, predict: bool) -> Reading:
    """The model of all the observed variables, once the free ones have their forms.

    With ``predict``, each element of a scored vector will be predicted on its own.
    """
    blocks = []
    for rv in structure.observed:
        with latent.working_on(rv):
            rows = _read_rows(latent, rv)
            if rows.covariance is not None and not _needs_covariance(rows, rv, structure, predict):
                rows = _given_earlier_elements(latent.tape, rows.y, rows.mean, rows.covariance)
        blocks.append(rows)

    mean = concatenate([rows.mean for rows in blocks])
    sd = concatenate([rows.sd for rows in blocks])
    _check_constants(latent, structure.scored, mean, sd)
    smooth = not any(latent.rough.intersection(rv.owner.inputs) for rv in structure.observed)
    covariance = _stacked_covariance(blocks[0])  # only the scored variable can have kept one
    model, coefficients = _conditional_gaussian(latent, mean, sd, covariance, smooth)
    y = np.concatenate([rows.y.ravel() for rows in blocks])
    return Reading(y=y, model=model, latent=latent, coefficients=coefficients)


def _read_rows(latent: Latent, rv: Variable) -> ObservedRows:
    y = np.asarray(latent.values[rv], float)
    draw = distributions.unwrapped(rv)
    if kind(draw) == "Normal":
        return _normal_rows(latent, draw, y)
    if kind(draw) == "LogNormal":
        if (y <= 0).any():
            raise ValueError(
                f"The LogNormal {rv.name!r} must be positive, but is not at position(s) "
                f"{checks.positions(y <= 0)}."
            )
        return _normal_rows(latent, draw, np.log(y))
    if kind(draw) == "MvNormal":
        return _vector_rows(latent, draw, y)
    if not is_gaussian(latent, draw):
        refuse([rv], f"the steps of its {kind(draw)} likelihood are not normal")
    return _rows_from_form(latent, rv, y)


def _normal_rows(latent: Latent, draw: Variable, y: Array) -> ObservedRows:
    parameters = distributions.parameters(draw)
    mean = _for_each_observation(latent, parameters["mean"], y.shape)
    sd = _for_each_observation(latent, parameters["sd"], y.shape)
    return ObservedRows(y=y, mean=mean, sd=coefficient_free(sd))


def _vector_rows(latent: Latent, draw: Variable, y: Array) -> ObservedRows:
    size = y.shape[-1]
    limits.limit_entries(y.size * size)
    parameters = distributions.parameters(draw)
    mean = _for_each_observation(latent, parameters["mean"], y.shape)
    covariance = coefficient_free(latent(parameters["covariance"]))
    if covariance.shape[-1] != size:
        raise ShapeError(
            f"its covariance has shape {covariance.shape}, and its observations {y.shape}"
        )
    return _correlated_rows(y, mean, covariance)


def _rows_from_form(latent: Latent, rv: Variable, y: Array) -> ObservedRows:
    """Write the variable as if it were a prior. The coefficients that this makes are its noise."""
    start = len(latent.owners)
    form = gaussian_form(latent, rv)
    if form.shape != y.shape:
        raise ShapeError(f"it has shape {form.shape}, and its observations {y.shape}")
    if any(latent.flat[start:]):
        refuse(
            [rv],
            f"its {kind(rv)} likelihood is flat in some direction; a series needs a normal first "
            "value, and a map must be connected",
        )
    mean = form.where(form.coefficient < start).reshape(y.size)
    noise = form.where(form.coefficient >= start)
    return _rows_with_noise(latent.tape, y.ravel(), mean, noise)


def _rows_with_noise(tape: Tape, y: Array, mean: Form, noise: Form) -> ObservedRows:
    """The rows of a vector y = mean + R ε, from the form of R ε. Their covariance is R R'."""
    # Each entry of the form is an entry of R. Its element is the row, and its ε gives the column.
    epsilons, column = np.unique(noise.coefficient, return_inverse=True)
    without_epsilons = replace(noise, coefficient=np.full_like(column, MEAN))
    if noise.is_monomial and len(epsilons) == y.size:  # each row has an ε of its own
        return ObservedRows(y=y, mean=mean, sd=tape.map(np.abs, without_epsilons.reshape(y.size)))
    limits.limit_entries(y.size**2)
    flat_position = noise.element * len(epsilons) + column
    root = replace(without_epsilons, shape=(y.size, len(epsilons)), element=flat_position).collect()
    return _correlated_rows(y, mean, algebra.matmul(tape, root, root.transpose()))


def _correlated_rows(y: Array, mean: Form, covariance: Form) -> ObservedRows:
    return ObservedRows(y=y, mean=mean, sd=Form.of(np.ones(y.shape)), covariance=covariance)


def _for_each_observation(latent: Latent, parameter: Variable, shape: Shape) -> Form:
    """A parameter in the observations' shape. PyTensor stretches only axes declared to be 1."""
    form = Form.of(latent(parameter))
    axes = zip(form.shape[::-1], parameter.type.shape[::-1], shape[::-1], strict=False)
    axes_fit = all(length == wanted or declared == 1 for length, declared, wanted in axes)
    if len(form.shape) > len(shape) or not axes_fit:
        raise ShapeError(f"its mean or sd has shape {form.shape}, and its observations {shape}")
    return form.broadcast(shape)


def _needs_covariance(
    rows: ObservedRows, rv: Variable, structure: Structure, predict: bool
) -> bool:
    """Whether a part of a correlated vector will be left out, or predicted, on its own."""
    is_one_vector = rows.y.ndim == 1
    return rv is structure.scored and (is_one_vector or predict)


def _given_earlier_elements(tape: Tape, y: Array, mean: Form, covariance: Form) -> ObservedRows:
    """Independent rows with the same density for each whole vector, which any solver can take.

    Let covariance = L L', and let S be the diagonal part of L. Then S L⁻¹ (y - mean) has
    independent elements, whose sds are those in S. The matrix S L⁻¹ has ones on its diagonal, and
    the rest of it goes into the mean.
    """
    root = algebra.cholesky(tape, covariance)
    sd = algebra.diagonal(root)
    inverse = algebra.matrixwise(tape, np.linalg.inv, [root], root.shape)
    *_, row, column = np.unravel_index(inverse.element, inverse.shape)
    weights = algebra.multiply(tape, sd.reshape(*sd.shape, 1), inverse.where(column < row))
    shift = algebra.matvec(tape, weights, add(mean, -y))
    return ObservedRows(y=y, mean=add(mean, shift), sd=sd.broadcast(y.shape))


def _stacked_covariance(rows: ObservedRows) -> Form | None:
    """Each vector's covariance, as (vectors, m, m)."""
    if rows.covariance is None:
        return None
    size = rows.y.shape[-1]
    return rows.covariance.broadcast((*rows.y.shape, size)).reshape(rows.y.size // size, size, size)


def _check_constants(latent: Latent, scored: Variable, mean: Form, sd: Form) -> None:
    if not (np.isfinite(mean.value).all() and np.isfinite(sd.value).all()):
        raise ValueError(
            f"The mean or the sd of {scored.name!r} is not finite. Check the predictors and "
            "the priors for NaN or inf, and each prior covariance for being positive definite."
        )
    for form in (sd, *latent.positives):
        if not form.has_factors and not (form.constant() > 0).all():
            raise ValueError(
                "The model has an invalid sd, scale or shape: each must be positive. Check them."
            )


def _conditional_gaussian(
    latent: Latent, mean: Form, sd: Form, covariance: Form | None, smooth: bool
) -> tuple[ConditionalGaussian, Indices]:
    """The model, and the coefficients that it uses. It numbers those, and its factors, afresh."""
    # The solvers take each row's sd as a positive number times one factor. Any other sd is made a
    # factor of its own, by recording it on the tape through np.positive, which is the identity.
    is_one_term = len(sd.element) == sd.size and sd.is_monomial
    if not (is_one_term and (sd.value > 0).all()):
        sd = latent.tape.map(np.positive, sd)

    is_constant = (mean.coefficient == MEAN) & (mean.factor == ONE)
    design, coefficient, factor = mean.where(~is_constant).matrix()
    if design.nnz > DENSE_FROM * math.prod(design.shape):
        design = design.toarray()

    used_coefficients = np.unique(coefficient[coefficient != MEAN])
    mean_factors = np.union1d([ONE], factor)
    noise_factors = np.unique(sd.factor)
    renumbered = np.searchsorted(used_coefficients, coefficient)
    model = ConditionalGaussian(
        mean=mean.where(is_constant).constant(),
        design=design,
        coefficient=np.where(coefficient == MEAN, MEAN, renumbered),
        factor=np.searchsorted(mean_factors, factor),
        flat=np.array(latent.flat, bool)[used_coefficients],
        sigma=sd.value,
        noise=np.searchsorted(noise_factors, sd.factor),
        size=len(latent.hyperparameters),
        at=_compile_parameters(latent, mean_factors, noise_factors, covariance),
        correlated=covariance is not None,
        smooth=smooth,
    )
    return model, used_coefficients


def _compile_parameters(
    latent: Latent, mean_factors: Indices, noise_factors: Indices, covariance: Form | None
) -> Callable[[Array], Parameters]:
    """All that depends on θ, as a function of nodes of shape (nodes, size of θ)."""
    unknown_positives = [form for form in latent.positives if form.has_factors]
    outputs = [
        add(0.0, *latent.log_priors),
        Form.symbols(mean_factors.shape, factor=mean_factors),
        Form.symbols(noise_factors.shape, factor=noise_factors),
        concatenate([np.empty(0), *unknown_positives]),
    ]
    if covariance is not None:
        outputs.append(covariance)
    run = latent.tape.compile(outputs)

    def at(nodes: Array) -> Parameters:
        log_prior, factors, sds, positives, *covariances = run(nodes)
        invalid = (sds < 0).any(axis=1) | (positives < 0).any(axis=1)
        return Parameters(
            log_prior=np.where(invalid, -np.inf, log_prior),
            factors=factors,
            sds=sds,
            covariance=covariances[0] if covariances else None,
        )

    return at
