"""Rewrite a model so that it is linear in its coefficients u, given its hyperparameters θ.

The first attempt gives coefficients to every variable that is Gaussian. If some of them turn out to
enter non-linearly, as b does in ``a * exp(b * x)``, the plan moves them to θ and the next attempt
starts afresh. So θ holds no more than it must.
"""

import pymc as pm
from pytensor.graph.basic import Variable

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Indices
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.affine.tape import NonlinearError, coefficient_free
from unbiased_loo._readers.pymc.graphs.nodes import kind, refuse, upstream
from unbiased_loo._readers.pymc.likelihood import Reading, assemble
from unbiased_loo._readers.pymc.priors.centred import centred_form
from unbiased_loo._readers.pymc.priors.gaussian import NORMAL, gaussian_form, is_gaussian
from unbiased_loo._readers.pymc.priors.latent import Latent, Plan
from unbiased_loo._readers.pymc.priors.noncentred import has_noncentred_form, noncentred_form
from unbiased_loo._readers.pymc.structure import Structure


def rewrite(model: pm.Model, structure: Structure, predict: bool) -> Reading | None:
    """The model for integrating over θ, or None if θ has too many elements for that.

    ``predict`` says whether predictions of single elements are wanted, and not only densities.
    """
    return _rewrite(model, structure, predict, Plan(from_draws=False))


def rewrite_for_draws(model: pm.Model, structure: Structure, predict: bool) -> Reading:
    """The model in which θ holds its variables' own values, as a fit has them."""
    reading = _rewrite(model, structure, predict, Plan(from_draws=True))
    assert reading is not None  # draws have no limit on their number of elements
    return reading


def _rewrite(model: pm.Model, structure: Structure, predict: bool, plan: Plan) -> Reading | None:
    while True:
        latent = Latent(model, plan)
        try:
            for rv in structure.free:
                _define(latent, rv)
                too_many = len(latent.hyperparameters) > limits.MAX_HYPERPARAMETERS
                if too_many and not plan.from_draws:
                    return None
            return assemble(latent, structure, predict)
        except NonlinearError as error:
            _move_to_theta(latent, error.coefficients)


def _define(latent: Latent, rv: Variable) -> None:
    """Give a free variable its form. Its parents have theirs."""
    with latent.working_on(rv):
        if _has_coefficients(latent, rv):
            form = gaussian_form(latent, rv)
        elif latent.plan.from_draws:
            form = _drawn_form(latent, rv)
        elif has_noncentred_form(latent, rv):
            form = noncentred_form(latent, rv)
        else:
            form = centred_form(latent, rv)
    latent.values[rv] = form
    if latent.rough.intersection(rv.owner.inputs):
        latent.rough.add(rv)


def _has_coefficients(latent: Latent, rv: Variable) -> bool:
    if rv in latent.plan.whole or not is_gaussian(latent, rv):
        return False
    return not distributions.is_constrained(latent.model, rv)


def _drawn_form(latent: Latent, rv: Variable) -> Form:
    """The variable itself as elements of θ. Its draws need no prior, but they tie its parents."""
    model = latent.model
    for parent in set(model.free_RVs).intersection(upstream(rv.owner.inputs, model.basic_RVs)):
        coefficient_free(latent.values[parent])
    return latent.new_hyperparameters(latent.shape(rv))


def _move_to_theta(latent: Latent, coefficients: Indices) -> None:
    """Change the plan, so that the next attempt has hyperparameters for these coefficients."""
    plan = latent.plan
    for rv in {latent.owners[j] for j in coefficients}:
        if rv in latent.model.observed_RVs:
            refuse([rv], "it is not a linear function of its own normal noise")
        numbers = [int(j) for j in coefficients if latent.owners[j] is rv]
        if _stays_noncentred(latent, rv) and not any(latent.flat[j] for j in numbers):
            first = latent.owners.index(rv)
            plan.in_part.setdefault(rv, set()).update(j - first for j in numbers)
        else:
            plan.whole.add(rv)


def _stays_noncentred(latent: Latent, rv: Variable) -> bool:
    """Whether to put the variable's standard normals in θ, and not the variable itself.

    For a Normal, that lets its other elements stay coefficients. For a random walk and the like,
    it is done where PyMC's density would have a funnel.
    """
    if latent.plan.from_draws or distributions.is_custom(rv):
        return False
    if kind(rv) == "Normal":
        return True
    is_normal = distributions.ingredients(rv, latent.model.basic_RVs) <= NORMAL
    depends_on_theta = rv in latent.values and latent.values[rv].has_factors
    return is_normal and depends_on_theta
