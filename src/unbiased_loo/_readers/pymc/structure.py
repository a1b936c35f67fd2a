"""Find the variables that bear on the scored one, and refuse those that cannot be taken.

A model may hold much that LOO does not need: predictions for new rows, or a second data set with
parameters of its own. Those parts may have any distribution.
"""

from typing import NamedTuple

import pymc as pm
from pytensor.graph.basic import Variable

from unbiased_loo._core.feedback import OtherLikelihoodError
from unbiased_loo._readers.pymc import distributions
from unbiased_loo._readers.pymc.graphs.nodes import is_random, kind, refuse, upstream

LIKELIHOODS = (
    "Normal",
    "LogNormal",
    "MvNormal",
    "MatrixNormal",
    "KroneckerNormal",
    "AutoRegressive",
    "RandomWalk",
    "CAR",
    "ICAR",
)
WITH_POINT_MASS = ("Censored", "Hurdle", "Dirac")  # parts of the distributions' names


class Structure(NamedTuple):
    """The part of a model that decides the scored variable's predictions.

    Attributes
    ----------
    observed : list
        The scored variable, and then the other observed ones that inform its parameters.
    free : list
        The parameters, each after its parents.
    """

    observed: list[Variable]
    free: list[Variable]

    @property
    def scored(self) -> Variable:
        """The variable whose observations are left out."""
        return self.observed[0]

    @property
    def is_lognormal(self) -> bool:
        """Whether it is the log of the scored variable that is normal."""
        return kind(distributions.unwrapped(self.scored)) == "LogNormal"

    @property
    def has_vectors(self) -> bool:
        """Whether each observation is a vector, along the scored variable's last axis."""
        scored = distributions.unwrapped(self.scored)
        return distributions.is_multivariate(scored) and scored.ndim > 1


def analyse(model: pm.Model, scored: Variable) -> Structure:
    """The variables that bear on the scored one. It is an error if one of them cannot be taken."""
    if model.potentials:
        refuse(model.potentials, "a Potential changes the posterior in a way of its own")
    with_dims = [rv for rv in model.basic_RVs if hasattr(rv.type, "dims")]
    if with_dims:
        refuse(with_dims, "pymc.dims is not supported; use pm.Normal and the like, with dims=")

    structure = _connected_to(scored, model)
    for rv in structure.observed:
        _check_likelihood(model, rv, scored)
    for rv in structure.free:
        _check_prior(model, rv)
    return structure


def _connected_to(scored: Variable, model: pm.Model) -> Structure:
    """Start from the scored variable's parameters, and add whatever informs one of them."""
    observed = list(dict.fromkeys([scored, *model.observed_RVs]))
    free = set(model.free_RVs)

    # The free variables among each variable and its ancestors. An observed parent is plain data.
    lineage = {
        rv: free.intersection([rv, *upstream(rv.owner.inputs, stop=observed)])
        for rv in [*observed, *free]
    }

    def informs_its_parents(rv: Variable) -> bool:
        # A free variable with a normalised density and no observed child just integrates to 1.
        return rv not in free or not distributions.is_normalised(model, rv)

    kept = {scored} | lineage[scored]
    while True:
        related = [rv for rv in lineage if rv not in kept and lineage[rv] & kept]
        joining = [rv for rv in related if informs_its_parents(rv)]
        if not joining:
            return Structure(
                observed=[rv for rv in observed if rv in kept],
                free=[rv for rv in model.free_RVs if rv in kept],
            )
        for rv in joining:
            kept |= {rv} | lineage[rv]


def _check_likelihood(model: pm.Model, rv: Variable, scored: Variable) -> None:
    name = kind(rv)
    if "Minibatch" in name:
        refuse([rv], "it has a total_size, as for a Minibatch")
    if "PartialObserved" in name:
        refuse([rv], "some elements of its vectors are missing; drop those vectors")

    reason = _why_not_normal(model, distributions.unwrapped(rv))
    if reason is not None and rv is scored:
        refuse([rv], reason, OtherLikelihoodError)
    if reason is not None:
        refuse([rv], f"it shares parameters with {scored.name!r}, and {reason}")

    observations = model.rvs_to_values[rv]
    if any(is_random(variable) for variable in upstream([observations])):
        refuse([rv], "its observations are a Minibatch, or depend on parameters")


def _why_not_normal(model: pm.Model, rv: Variable) -> str | None:
    """The reason not to take a likelihood, if there is one."""
    if not distributions.is_custom(rv):
        if kind(rv) in LIKELIHOODS:
            return None
        return f"its likelihood is {kind(rv)}, not normal or log-normal"
    if not distributions.is_composed(rv):
        return (
            "its CustomDist has no dist= function, so the graph does not show whether it is "
            "normal; if it is, give it one that returns pm.Normal.dist(...)"
        )
    others = distributions.ingredients(rv, model.basic_RVs) - {"Normal", "MvNormal"}
    if others:
        return f"its CustomDist is drawn from {' and '.join(sorted(others))}, not from Normal alone"
    return None


def _check_prior(model: pm.Model, rv: Variable) -> None:
    name = kind(rv)
    if not rv.dtype.startswith("float"):
        refuse([rv], f"it is discrete ({name}), and parameters must be continuous")
    if any(word in name for word in WITH_POINT_MASS):
        refuse([rv], f"its {name} prior has a point mass")
    # A mixture with a transform is the prior of a scale or a share, and those are taken.
    if "Mixture" in name and model.rvs_to_transforms[rv] is None:
        refuse([rv], "its prior is a mixture, whose posterior can have modes that are not found")
