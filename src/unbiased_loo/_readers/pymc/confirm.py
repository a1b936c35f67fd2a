"""Hold the form read from a graph against the model's own log density."""

from typing import Any

import numpy as np

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator, StrayDrawError
from unbiased_loo._readers.pymc.graphs.nodes import kind, refuse
from unbiased_loo._readers.pymc.hyperparameters import log_density
from unbiased_loo._readers.pymc.latent import STRAY
from unbiased_loo._readers.pymc.likelihood import Reading
from unbiased_loo._readers.pymc.observed import observed_values
from unbiased_loo._readers.pymc.structure import Structure


def confirm(reading: Reading, structure: Structure) -> None:
    """Refuse the model unless its likelihood and its coefficients' priors are the form's."""
    latent, rng = reading.latent, np.random.default_rng(0)
    node = _valid_node(reading, structure, rng)
    count = latent.tape.count
    factors = latent.tape.compile([Form.symbols((count,), factor=np.arange(count))])(node)[0][0]
    forms = {rv: Form.of(latent.values[rv]) for rv in structure.free}
    owners = np.array([id(rv) for rv in latent.owners], int)

    # A zero-sum variable has a coefficient too many, so each u is taken from its map's row space.
    u = np.zeros(len(owners))
    for rv, form in forms.items():
        own = form.where(np.append(owners, 0)[form.coefficient] == id(rv))
        weights = own.value * factors[own.factor] * rng.normal(size=form.size)[own.element]
        part = np.bincount(own.coefficient, weights, len(u))
        if len(weights) and part.any():
            u += part / np.sqrt(np.mean(part[owners == id(rv)] ** 2))

    data = observed_values(latent.model)
    evaluate = Evaluator(data | {rv: form.at(factors, u) for rv, form in forms.items()})

    def density(rv: Any, value: Array) -> float:
        try:
            return float(np.sum(log_density(evaluate, rv, value)))
        except StrayDrawError:
            refuse([rv], STRAY)

    theirs = sum(density(rv, data[rv]) for rv in structure.observed)
    theirs += sum(np.log(data[rv]).sum() for rv in structure.observed if kind(rv) == "LogNormal")
    ours, rounding = _log_likelihood(reading, node, u[reading.columns])
    if not abs(theirs - ours) <= rounding:
        refuse(structure.observed, "its log density is not what its graph suggests")

    # From 0 to u, a standard normal's log density falls by u²/2.
    for rv in set(latent.owners) & forms.keys() - set(latent.hyperparameters):
        own = owners == id(rv)
        fall = density(rv, forms[rv].at(factors, u * ~own)) - density(rv, evaluate.values[rv])
        if not np.isclose(fall, 0.5 * np.sum(u[own & ~np.array(latent.flat)] ** 2), 1e-3, 1e-3):
            refuse([rv], "its prior is invalid, or is not what its graph suggests")


def _valid_node(reading: Reading, structure: Structure, rng: np.random.Generator) -> Array:
    """A node that is nothing special, and at which every part of the model is defined."""
    model = reading.model
    if model.draws is not None:
        return model.draws[0, -1:]
    for count, spread in ((1, 0.1), (8, 0.5), (64, 1.0), (64, 3.0)):
        nodes = spread * rng.normal(size=(count, model.size))
        at = model.at(nodes)
        valid = np.isfinite(np.column_stack([at.log_prior, at.factors, np.log(at.sds)])).all(axis=1)
        if valid.any():
            return nodes[[valid.argmax()]]
    refuse(
        reading.latent.hyperparameters or structure.observed,
        "no value was found at which the priors are valid and every sd is positive",
    )


def _log_likelihood(reading: Reading, node: Array, u: Array) -> tuple[float, float]:
    """The form's log-likelihood, and how far rounding can take it."""
    model, at = reading.model, reading.model.at(node)
    effects, sigma = (
        at.factors[0, model.factor] * np.append(u, 1)[model.coefficient],
        model.sigma * at.sds[0, model.noise],
    )
    z = (reading.y - model.mean - model.design @ effects) / sigma
    size = (np.abs(reading.y) + np.abs(model.mean) + abs(model.design) @ np.abs(effects)) / sigma
    if at.covariance is not None:
        try:
            roots = np.linalg.cholesky(at.covariance[0])
        except np.linalg.LinAlgError:
            refuse(reading.latent.model.observed_RVs[:1], "its covariance is not positive definite")
        own = slice(0, roots[..., 0].size)
        z[own] = np.linalg.solve(roots, z[own].reshape(len(roots), -1, 1)).ravel()
        sigma[own] = np.diagonal(roots, axis1=1, axis2=2).ravel()
    rounding = 1e-6 * (1 + z**2) + 1e-12 * size * (np.abs(z) + 1e-12 * size)
    return float(np.sum(-0.5 * (LOG_2PI + z**2) - np.log(sigma))), float(rounding.sum())
