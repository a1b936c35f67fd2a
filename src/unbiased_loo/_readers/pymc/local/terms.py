"""The terms of a model's log density that could bear on local effects, recorded on a tape."""

import numpy as np
import pymc as pm
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.affine.forms import Form, concatenate
from unbiased_loo._readers.pymc.density import own_log_density
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator
from unbiased_loo._readers.pymc.graphs.nodes import is_real, kind, upstream
from unbiased_loo._readers.pymc.local.rowwise import RowwiseEvaluator
from unbiased_loo._readers.pymc.local.tape import TracedTape
from unbiased_loo._readers.pymc.observed import observed_values
from unbiased_loo._readers.pymc.posterior import PosteriorDraws
from unbiased_loo._readers.pymc.structure import WITH_POINT_MASS

# These map each element by itself. Any other transform, such as ``ordered``, ties them together.
ELEMENTWISE_TRANSFORMS = {"LogTransform", "LogOddsTransform", "IntervalTransform", "LogExpM1"}

# The variables that may be local, each with the transform that takes it to the real line.
Candidates = dict[Variable, Transform | None]


def parents(variable: Variable, model: pm.Model) -> set[Variable]:
    """The free variables that a random variable's density or a potential directly depends on."""
    inputs = variable.owner.inputs if variable in model.basic_RVs else [variable]
    return set(model.free_RVs).intersection(upstream(inputs, stop=model.basic_RVs))


def candidates(posterior: PosteriorDraws, scored: Variable) -> Candidates:
    """The arrays of continuous parameters that the scored variable directly depends on."""
    model = posterior.model
    direct = parents(scored, model)
    found = {}
    for rv in model.free_RVs:
        is_continuous = is_real(rv) and not any(word in kind(rv) for word in WITH_POINT_MASS)
        if rv not in direct or not is_continuous or np.prod(posterior.shapes[rv]) < 2:
            continue
        transform = distributions.transform_onto_support(rv, model.rvs_to_transforms[rv])
        classes = {base.__name__ for base in type(transform).__mro__}
        if transform is None or classes & ELEMENTWISE_TRANSFORMS:
            found[rv] = transform
    return found


def with_a_density(model: pm.Model) -> list[Variable]:
    """The observed variables, the potentials, and the free variables that bear on the posterior.

    A free variable with a normalised density and nothing below it just integrates to 1. An imputed
    observation and a prediction are such variables.
    """
    unnormalised = [rv for rv in model.free_RVs if not distributions.is_normalised(model, rv)]
    kept = dict.fromkeys([*model.observed_RVs, *model.potentials, *unnormalised])
    ancestors = set(upstream(kept))
    return list(kept | dict.fromkeys(rv for rv in model.free_RVs if rv in ancestors))


class DensityTape:
    """The log density, as a function of the free variables with the candidates on the real line.

    Attributes
    ----------
    posterior : PosteriorDraws
    transforms : Candidates
    tape : TracedTape
    unknowns : dict
        Each free variable's factors on the tape, flat.
    values : dict
        Each candidate on its own scale, as a form.
    variables : list
        The scored variable, and then all the others whose density depends on a candidate.
    terms : Form
        The elements of their log densities and log Jacobians, end to end.
    variable_of_term : (terms,) array of int
        Their places in `variables`.
    """

    def __init__(self, posterior: PosteriorDraws, scored: Variable, transforms: Candidates) -> None:
        model = posterior.model
        self.posterior = posterior
        self.transforms = transforms
        self.tape = TracedTape()
        self.unknowns: dict[Variable, Indices] = {}

        evaluate = RowwiseEvaluator(observed_values(model), self.tape)
        for rv, shape in posterior.shapes.items():
            value = self.tape.unknown(shape)
            self.unknowns[rv] = value.factor
            transform = transforms.get(rv)
            if transform is not None:
                on_real_line = distributions.stand_in(evaluate, rv, value)
                value = evaluate(transform.backward(on_real_line, *rv.owner.inputs))
            evaluate.values[rv] = value
        self.values = {rv: evaluate.values[rv] for rv in transforms}

        self.variables = [scored]
        for variable in with_a_density(model):
            bears_on_one = transforms.keys() & {variable, *parents(variable, model)}
            if bears_on_one and variable is not scored:
                self.variables.append(variable)

        by_variable = []
        for variable in self.variables:
            parts = [own_log_density(evaluate, variable, model)]
            if transforms.get(variable) is not None:
                parts.append(self._log_jacobian(evaluate, variable))
            by_variable.append(concatenate(parts))
        self.terms = concatenate(by_variable)
        sizes = [form.size for form in by_variable]
        self.variable_of_term = np.repeat(np.arange(len(sizes)), sizes)
        self.rows = sizes[0]

        self._transformed = [rv for rv, transform in transforms.items() if transform is not None]
        forward = [posterior.evaluate(self.forward(rv)) for rv in self._transformed]
        self._to_real_line = posterior.function(forward) if forward else lambda points: []

    def forward(self, rv: Variable) -> Variable:
        """The graph of a transformed candidate on the real line."""
        transform = self.transforms[rv]
        assert transform is not None
        return transform.forward(rv, *rv.owner.inputs)

    def _log_jacobian(self, evaluate: Evaluator, rv: Variable) -> Form:
        transform = self.transforms[rv]
        assert transform is not None
        unknown = Form.symbols(self.posterior.shapes[rv], factor=self.unknowns[rv])
        on_real_line = distributions.stand_in(evaluate, rv, unknown)
        return Form.of(evaluate(transform.log_jac_det(on_real_line, *rv.owner.inputs)))

    def nodes(self, numbers: Indices) -> Array:
        """The tape's unknowns at these draws, as (draws, unknowns). Absent variables are 0."""
        points = self.posterior.points(numbers)
        points |= dict(zip(self._transformed, self._to_real_line(points), strict=True))
        columns = []
        for rv, factors in self.unknowns.items():
            shape = (len(numbers), len(factors))
            columns.append(points[rv].reshape(shape) if rv in points else np.zeros(shape))
        return np.hstack(columns)
