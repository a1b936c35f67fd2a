"""The model's log density at a fit's draws, as a sampler would have computed it."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._readers.pymc.affine.algebra import total
from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.distributions import log_density
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator
from unbiased_loo._readers.pymc.posterior import Points, PosteriorDraws

MIN_DRAW_ROUNDING = 1e-15  # relative; a float64 draw has also been through its transform
DENSITY_ROUNDING = 1e-7  # relative; the sampler may have computed or stored it in float32
ROUNDING_MARGIN = 10  # The effect of rounding is measured by one random trial, which can be lucky.


def own_log_density(evaluate: Evaluator, variable: Variable, model: pm.Model) -> Form:
    """The log density of a random variable at its own value, or the value of a potential."""
    if variable in model.potentials:
        return Form.of(evaluate(variable))
    return Form.of(log_density(evaluate, variable, evaluate(variable)))


class DensityTerms(NamedTuple):
    """Each variable's term of the log density at some draws, and a bound on its rounding error."""

    values: dict[Variable, Array]  # each of shape (draws,)
    rounding: dict[Variable, float]

    @property
    def joint(self) -> Array:
        """The whole log density, of shape (draws,)."""
        return np.sum(list(self.values.values()), axis=0)


class ModelDensity:
    """log p(y, θ) with a term for each variable and potential, on the scale that samplers use.

    The fit must have draws of all the free variables.
    """

    def __init__(self, posterior: PosteriorDraws) -> None:
        model = posterior.model
        self.posterior = posterior
        self._variables = list(
            dict.fromkeys([*model.observed_RVs, *model.free_RVs, *model.potentials])
        )
        self._function = posterior.function([self._term(rv) for rv in self._variables])

    def _term(self, rv: Variable) -> Form:
        """The variable's log density given its parents, plus the log Jacobian of any transform."""
        evaluate = self.posterior.evaluate
        term = total(own_log_density(evaluate, rv, self.posterior.model))
        transform = self.posterior.model.rvs_to_transforms.get(rv)
        if transform is None:
            return term
        unconstrained = transform.forward(rv, *rv.owner.inputs)
        log_jacobian = transform.log_jac_det(unconstrained, *rv.owner.inputs)
        return add(term, total(Form.of(evaluate(log_jacobian))))

    def joint(self, points: Points) -> Array:
        """The whole log density at these points, of shape (draws,)."""
        return np.sum(self._function(points), axis=0)

    def terms(self, numbers: Indices) -> DensityTerms:
        """The terms at these draws.

        The stored draws are rounded, so the sampler's density was at slightly different points.
        Moving them once more by as much shows how far that can move each term.
        """
        points = self.posterior.points(numbers)
        terms = np.array(self._function(points))
        moved_terms = np.array(self._function(self._rounded_again(points)))
        errors = np.abs(terms - moved_terms) + DENSITY_ROUNDING * np.abs(terms)
        bounds = ROUNDING_MARGIN * np.nan_to_num(errors, posinf=0).max(axis=1)
        return DensityTerms(
            values=dict(zip(self._variables, terms, strict=True)),
            rounding=dict(zip(self._variables, bounds, strict=True)),
        )

    def _rounded_again(self, points: Points) -> Points:
        """The points, moved at random by the rounding of the fit's least precise variable."""
        dtypes = [draws.dtype for draws in self.posterior.values.values()]
        roundings = [float(np.finfo(dtype).eps) for dtype in dtypes if dtype.kind == "f"]
        rounding = max([MIN_DRAW_ROUNDING, *roundings])
        rng = np.random.default_rng(0)
        moved = dict(points)
        for rv, values in points.items():
            if rv.dtype.startswith("float"):
                moved[rv] = values * (1 + rounding * rng.normal(size=values.shape))
        return moved
