"""Gather the observed variables' forms into the model that the solvers take."""

from typing import Any, NamedTuple

import numpy as np

from unbiased_loo._core import checks, limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian, Parameters
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form, add, concatenate
from unbiased_loo._readers.pymc.affine.tape import coefficient_free
from unbiased_loo._readers.pymc.graphs.evaluate import ShapeError
from unbiased_loo._readers.pymc.graphs.nodes import kind, parameters, refuse
from unbiased_loo._readers.pymc.latent import Latent, NotGaussianError
from unbiased_loo._readers.pymc.structure import ROWS


class Rows(NamedTuple):
    """An observed variable, flattened, on the scale on which it is normal."""

    y: Array
    mean: Form
    sd: Form
    covariance: Form | None = None  # of each vector, in place of the sds


class Reading(NamedTuple):
    """The model, and what it was read from."""

    y: Array
    model: ConditionalGaussian
    latent: Latent
    columns: np.ndarray  # the latent's number of each of the model's coefficients


def read_rows(latent: Latent, rv: Any, jointly: bool) -> Rows:
    """The variable's rows. Unless ``jointly``, each element of a vector is given those before."""
    tape, name, y = latent.tape, kind(rv), np.asarray(latent.values[rv], float)
    if name in ROWS:
        if name == "LogNormal" and (y <= 0).any():
            raise ValueError(
                f"The LogNormal {rv.name!r} must be positive, but is not at position(s) "
                f"{checks.positions(y <= 0)}."
            )
        mean, sd = (_fitted(latent, x, y.shape) for x in parameters(rv))
        return Rows(np.log(y) if name == "LogNormal" else y, mean, coefficient_free(sd))

    size = y.shape[-1]
    limits.limit_entries(y.size * size)
    if name == "MvNormal":
        mean, cov = (
            _fitted(latent, parameters(rv)[0], y.shape),
            coefficient_free(latent(parameters(rv)[1])),
        )
    else:  # its own coefficients are its noise
        start = len(latent.owners)
        try:
            form = latent.generate(rv)
        except NotGaussianError:
            refuse([rv], f"the steps of its {name} likelihood are not normal")
        own = form.where(form.coefficient >= start)
        if y.ndim > 1 or form.shape != y.shape or any(latent.flat[start:]):
            refuse([rv], f"its {name} likelihood must be one series, with a normal first value")
        width = len(latent.owners) - start
        row = own.element * width + own.coefficient - start
        root = Form((size, width), row, 0 * row + MEAN, own.factor, own.value).collect()
        mean, cov = (
            form.where(form.coefficient < start),
            algebra.matmul(tape, root, root.transpose()),
        )
    if cov.shape[-1] != size:
        raise ShapeError(f"its covariance has shape {cov.shape}, and its observations {y.shape}")
    if jointly:
        return Rows(y, mean, Form.of(np.ones(y.shape)), cov.broadcast((*y.shape, size)))

    # With cov = L L' and d = diag L, the residuals (d L⁻¹)(y - mean) are independent, with sds d.
    root = algebra.cholesky(tape, cov)
    sd = algebra.diagonal(root)
    inverse = algebra.matrixwise(tape, np.linalg.inv, [root], root.shape)
    earlier = inverse.where(inverse.element % size < inverse.element // size % size)
    weights = algebra.multiply(tape, sd.reshape(*sd.shape, 1), earlier)
    shift = algebra.matvec(tape, weights, add(mean, -y))
    return Rows(y, add(mean, shift), sd.broadcast(y.shape))


def _fitted(latent: Latent, parameter: Any, shape: tuple[int, ...]) -> Form:
    """A parameter, for each observation."""
    form = Form.of(latent(parameter))
    axes = zip(form.shape[::-1], parameter.type.shape[::-1], shape[::-1], strict=False)
    if len(form.shape) > len(shape) or any(n != full and static != 1 for n, static, full in axes):
        raise ShapeError(f"its mean or sd has shape {form.shape}, and its observations {shape}")
    return form.broadcast(shape)


def assemble(latent: Latent, observed: list[Any], jointly: bool) -> Reading:
    """The model of all the observed variables. ``jointly`` is for the first, the scored one."""
    tape = latent.tape
    parts = [
        latent.within(rv, lambda rv=rv: read_rows(latent, rv, jointly and rv is observed[0]))  # type: ignore[misc]
        for rv in observed
    ]
    mean, sd = concatenate([x.mean for x in parts]), concatenate([x.sd for x in parts])
    if not (np.isfinite(mean.value).all() and np.isfinite(sd.value).all()):
        raise ValueError(
            f"The mean or the sd of {observed[0].name!r} is not finite. Check the predictors and "
            "the priors for NaN or inf, and each prior covariance for being positive definite."
        )
    for form in (sd, *latent.sds):
        if not form.factor.any() and not (form.constant() > 0).all():
            raise ValueError("The model has an invalid sd: each must be positive. Check them.")
    if len(sd.element) != sd.size or not sd.is_monomial or (sd.value <= 0).any():
        sd = tape.map(np.positive, sd)

    constant = (mean.coefficient == MEAN) & (mean.factor == 0)
    design, coefficient, factor = mean.where(~constant).matrix()
    columns = np.unique(coefficient[coefficient != MEAN])
    factors, noises = np.unique(np.append(0, factor)), np.unique(sd.factor)
    covariance, signed = parts[0].covariance, [x for x in latent.sds if x.factor.any()]
    outputs = [
        add(0.0, *latent.log_priors),
        Form.symbols(factors.shape, factor=factors),
        Form.symbols(noises.shape, factor=noises),
        concatenate([np.empty(0), *signed]),
    ]
    if covariance is not None:
        outputs.append(
            covariance.reshape(
                len(parts[0].y.ravel()) // covariance.shape[-1], *covariance.shape[-2:]
            )
        )
    run = tape.compile(outputs)

    def at(nodes: Array) -> Parameters:
        log_prior, values, sds, prior_sds, *rest = run(nodes)
        invalid = (sds < 0).any(axis=1) | (prior_sds < 0).any(axis=1)
        return Parameters(np.where(invalid, -np.inf, log_prior), values, sds, *rest)

    model = ConditionalGaussian(
        mean.where(constant).constant(),
        design.toarray() if 2 * design.nnz > np.prod(design.shape) else design,
        np.where(coefficient == MEAN, MEAN, np.searchsorted(columns, coefficient)),
        np.searchsorted(factors, factor),
        np.array(latent.flat, bool)[columns],
        sd.value,
        np.searchsorted(noises, sd.factor),
        len(tape.unknowns),
        at,
        correlated=covariance is not None,
        smooth=not any(latent.rough.intersection(rv.owner.inputs) for rv in observed),
    )
    return Reading(np.concatenate([x.y.ravel() for x in parts]), model, latent, columns)
