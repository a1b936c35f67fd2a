"""Hold the model that was read from a graph against PyMC's own log density.

The reader has a rule for each op and each Gaussian distribution. If one were wrong, or PyMC changed
under it, LOO would give a wrong number in silence. So at one random point (θ, u), the likelihood
and the coefficients' priors are computed both ways, and a model on which they differ is refused.
"""

import numpy as np
from pytensor.graph.basic import Variable

from unbiased_loo._core.arrays import LOG_2PI, Array, Mask
from unbiased_loo._core.conditional import MEAN
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator
from unbiased_loo._readers.pymc.graphs.nodes import kind, refuse
from unbiased_loo._readers.pymc.likelihood import Reading
from unbiased_loo._readers.pymc.observed import observed_values
from unbiased_loo._readers.pymc.priors.latent import Latent, refusing_unreadable
from unbiased_loo._readers.pymc.structure import Structure

# The search for a valid θ: how many nodes each round draws around 0, and with what sd.
SEARCH_ROUNDS = ((1, 0.1), (8, 0.5), (64, 1.0), (64, 3.0))
# The relative error allowed in a row's log density. PyMC may hold its constants in float32.
DENSITY_TOLERANCE = 1e-6
# The relative error allowed in the terms that add up to a row's residual.
RESIDUAL_TOLERANCE = 1e-12
# The error allowed in a prior's log density, which may solve with a nearly singular covariance.
PRIOR_TOLERANCE = 1e-3


def confirm(reading: Reading, structure: Structure) -> None:
    """Refuse the model unless its likelihood and its coefficients' priors are those read."""
    latent = reading.latent
    rng = np.random.default_rng(0)
    node = _valid_node(reading, structure, rng)
    factors = _all_factors(latent, node)
    forms = {rv: Form.of(latent.values[rv]) for rv in structure.free}
    owned = _coefficients_by_owner(latent, structure)
    u = _random_coefficients(latent, owned, factors, rng)

    values = {rv: form.at(factors, u) for rv, form in forms.items()}
    at_point = Evaluator(observed_values(latent.model) | values)

    expected = sum(_log_likelihood_by_pymc(at_point, rv) for rv in structure.observed)
    as_read, rounding = _log_likelihood_as_read(reading, structure, node, u[reading.coefficients])
    if not abs(as_read - expected) <= rounding:
        refuse(structure.observed, "its log density is not what its graph suggests")

    # As a variable's coefficients go from 0 to u, its log density must fall by |u|² / 2.
    is_normal = ~np.array(latent.flat, bool)
    for rv, is_owned in owned.items():
        if rv in latent.hyperparameters:  # such as a Student-t, which is normal only given θ
            continue
        centre = forms[rv].at(factors, np.where(is_owned, 0.0, u))
        fall = _log_density(at_point, rv, centre) - _log_density(at_point, rv, values[rv])
        expected = np.sum(u[is_owned & is_normal] ** 2) / 2
        if not np.isclose(fall, expected, rtol=PRIOR_TOLERANCE, atol=PRIOR_TOLERANCE):
            refuse([rv], "its prior is invalid, or is not what its graph suggests")


def _valid_node(reading: Reading, structure: Structure, rng: np.random.Generator) -> Array:
    """A θ that is nothing special, and at which the whole model is defined, as (1, size of θ)."""
    model = reading.model
    if model.draws is not None:
        return model.draws[0, -1:]
    for count, spread in SEARCH_ROUNDS:
        nodes = spread * rng.normal(size=(count, model.size))
        at = model.at(nodes)
        must_be_finite = np.column_stack([at.log_prior, at.factors, np.log(at.sds)])
        valid = np.isfinite(must_be_finite).all(axis=1)
        if valid.any():
            return nodes[valid][:1]
    refuse(
        reading.latent.hyperparameters or structure.observed,
        "no value was found at which the priors are valid and every sd is positive",
    )


def _all_factors(latent: Latent, node: Array) -> Array:
    """The value of every factor on the tape, at one node."""
    count = latent.tape.count
    run = latent.tape.compile([Form.symbols((count,), factor=np.arange(count))])
    (factors,) = run(node)
    return factors[0]


def _coefficients_by_owner(latent: Latent, structure: Structure) -> dict[Variable, Mask]:
    """For each free variable that has coefficients, which they are."""
    owners = np.array([id(rv) for rv in latent.owners], int)
    masks = {rv: owners == id(rv) for rv in structure.free}
    return {rv: is_owned for rv, is_owned in masks.items() if is_owned.any()}


def _random_coefficients(
    latent: Latent, owned: dict[Variable, Mask], factors: Array, rng: np.random.Generator
) -> Array:
    """Coefficients of about the size 1, each variable's drawn as root' z for a random z.

    A zero-sum variable has a coefficient too many. A u with a part that its root sends to 0 would
    add to |u|², and leave the variable as it is.
    """
    u = np.zeros(len(latent.owners))
    for rv, is_owned in owned.items():
        form = Form.of(latent.values[rv])
        root = form.where((form.coefficient != MEAN) & is_owned[form.coefficient])
        z = rng.normal(size=form.size)
        terms = root.value * factors[root.factor] * z[root.element]
        direction = np.bincount(root.coefficient, terms, minlength=len(u))
        if direction.any():
            u += direction / np.sqrt(np.mean(direction[is_owned] ** 2))
    return u


def _log_density(at_point: Evaluator, rv: Variable, value: Array) -> float:
    with refusing_unreadable(rv):
        terms = distributions.log_density(at_point, rv, value)
    return float(np.asarray(terms).sum())


def _log_likelihood_by_pymc(at_point: Evaluator, rv: Variable) -> float:
    """PyMC's log density of an observed variable, on the scale on which it is normal."""
    y = at_point.values[rv]
    log_density = _log_density(at_point, rv, y)
    if kind(distributions.unwrapped(rv)) == "LogNormal":
        log_density += np.log(y).sum()
    return log_density


def _log_likelihood_as_read(
    reading: Reading, structure: Structure, node: Array, u: Array
) -> tuple[float, float]:
    """The log-likelihood that the solvers will see, and how far rounding can move it."""
    model = reading.model
    at = model.at(node)
    multipliers = np.append(u, 1.0)[model.coefficient]  # `MEAN` picks the 1
    effects = at.factors[0, model.factor] * multipliers
    sigma = model.sigma * at.sds[0, model.noise]
    z = (reading.y - model.mean - model.design @ effects) / sigma
    magnitude = np.abs(reading.y) + np.abs(model.mean) + abs(model.design) @ np.abs(effects)
    z_error = RESIDUAL_TOLERANCE * magnitude / sigma

    if at.covariance is not None:
        try:
            roots = np.linalg.cholesky(at.covariance[0])
        except np.linalg.LinAlgError:
            refuse([structure.scored], "its covariance is not positive definite")
        vectors, size, _ = roots.shape
        scored = slice(0, vectors * size)
        z[scored] = np.linalg.solve(roots, z[scored].reshape(vectors, size, 1)).ravel()
        sigma[scored] = np.diagonal(roots, axis1=1, axis2=2).ravel()

    log_densities = -(LOG_2PI + z**2) / 2 - np.log(sigma)
    rounding = DENSITY_TOLERANCE * (1 + z**2) + z_error * (np.abs(z) + z_error)
    return float(log_densities.sum()), float(rounding.sum())
