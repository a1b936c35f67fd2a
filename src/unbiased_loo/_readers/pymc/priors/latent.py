"""The unknowns that a model is rewritten in, and the variables that they belong to.

There are two kinds. The coefficients u are standard normal or flat, and the solvers integrate them
out in closed form. The hyperparameters θ are real numbers with any density, and are integrated out
numerically. For ``tau ~ HalfNormal`` and ``a ~ Normal(0, tau, shape=2)``:

    variable    its form                  its unknowns
    tau         exp(θ₀)                   θ₀, with a term in the log prior
    a           exp(θ₀) × (u₀, u₁)        u₀ and u₁
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.conditional import MEAN
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.affine import algebra
from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.affine.tape import coefficient_free
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator, StrayDrawError
from unbiased_loo._readers.pymc.graphs.nodes import refuse
from unbiased_loo._readers.pymc.observed import observed_values

Shape = tuple[int, ...]


@dataclass
class Plan:
    """Which unknowns must be hyperparameters, as far as earlier attempts have shown.

    Attributes
    ----------
    from_draws : bool
        Whether θ will come from a fit. It then holds the variables' own values, and has no prior.
    whole : set
        The Gaussian variables that are hyperparameters in all their elements, with PyMC's density.
    in_part : dict
        For other Gaussian variables, the standard normals that are in θ and not in u. They are
        counted from the variable's first.
    """

    from_draws: bool
    whole: set[Variable] = field(default_factory=set)
    in_part: dict[Variable, set[int]] = field(default_factory=dict)


class Latent(Evaluator):
    """An evaluator that can also make new unknowns. It serves one attempt at rewriting a model.

    Attributes
    ----------
    owners : list
        The variable that each coefficient belongs to.
    flat : list of bool
        Whether each coefficient is flat.
    hyperparameters : list
        The variable that each element of θ belongs to.
    log_priors : list of Form
        The terms of θ's log density.
    positives : list of Form
        Parameters such as sds. Where one is negative, θ's density is 0.
    """

    def __init__(self, model: pm.Model, plan: Plan) -> None:
        super().__init__(observed_values(model))
        self.model = model
        self.plan = plan
        self.owners: list[Variable] = []
        self.flat: list[bool] = []
        self.hyperparameters: list[Variable] = []
        self.log_priors: list[Form] = []
        self.positives: list[Form] = []
        self._owner: Variable = None
        self._first_coefficient = 0  # of the present owner
        self._form_of_part: Callable[[Latent, Variable], Form] | None = None

    @contextmanager
    def working_on(self, rv: Variable) -> Iterator[None]:
        """Give the variable all the unknowns that are made meanwhile, and name it in errors."""
        self._owner = rv
        self._first_coefficient = len(self.owners)
        with refusing_unreadable(rv):
            yield

    @contextmanager
    def reading_parts(self, form_of_part: Callable[["Latent", Variable], Form]) -> Iterator[None]:
        """Meanwhile, a draw that is no variable of the model is a part of a composed one."""
        before = self._form_of_part
        self._form_of_part = form_of_part
        try:
            yield
        finally:
            self._form_of_part = before

    def draw(self, rv: Variable) -> Form:
        """The value of a random variable that has none yet."""
        if self._form_of_part is None:
            raise StrayDrawError
        return self._form_of_part(self, rv)

    def parameters(self, rv: Variable) -> dict[str, Form | Array]:
        """The values of the distribution's parameters, by name."""
        return {name: self(x) for name, x in distributions.parameters(rv).items()}

    def positive(self, parameter: Form | Array) -> Form:
        """Note that a parameter must be positive, and return it as a function of θ alone."""
        form = coefficient_free(parameter)
        self.positives.append(form)
        return form

    def add_log_prior(self, terms: Form) -> None:
        """Add the sum of the terms to θ's log density."""
        self.log_priors.append(algebra.total(terms))

    def new_hyperparameters(self, shape: Shape) -> Form:
        """New elements of θ. The caller adds their log prior."""
        self.hyperparameters += [self._owner] * math.prod(shape)
        return self.tape.unknown(shape)

    def new_normal_hyperparameters(self, shape: Shape) -> Form:
        """New elements of θ, which are standard normal."""
        t = self.new_hyperparameters(shape)
        self.add_log_prior(self.tape.map(np.square, t).times(-0.5))
        return t

    def new_flat(self, shape: Shape) -> Form:
        """New flat coefficients."""
        return Form.symbols(shape, coefficient=self._new_coefficients(shape, flat=True))

    def new_normals(self, shape: Shape) -> Form:
        """New standard normals: coefficients, except for those that the plan puts in θ."""
        coefficient = self._new_coefficients(shape, flat=False)
        factor = np.zeros_like(coefficient)
        planned = list(self.plan.in_part.get(self._owner, ()))
        in_theta = np.isin(coefficient - self._first_coefficient, planned)
        if in_theta.any():
            # Their numbers as coefficients go unused, so that each attempt counts in the same way.
            coefficient[in_theta] = MEAN
            factor[in_theta] = self.new_normal_hyperparameters((int(in_theta.sum()),)).factor
        return Form.symbols(shape, coefficient=coefficient, factor=factor)

    def _new_coefficients(self, shape: Shape, flat: bool) -> Indices:
        start = len(self.owners)
        size = math.prod(shape)
        self.owners += [self._owner] * size
        self.flat += [flat] * size
        return np.arange(start, start + size)


@contextmanager
def refusing_unreadable(rv: Variable) -> Iterator[None]:
    """Turn a failure to evaluate the variable's graph into the error for an unsupported model."""
    try:
        yield
    except StrayDrawError:
        refuse([rv], "it depends on a Minibatch, or on random draws such as a .dist()")
    except NotImplementedError as error:
        refuse([rv], f"PyMC cannot give its shape or its density ({str(error).rstrip('.')})")
