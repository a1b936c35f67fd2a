"""Small models with priors picked at random from PyMC's common ones, as Hypothesis strategies.

Every prior is proper and no model can fit its data exactly, so LOO exists for all of them.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
from hypothesis import strategies as st

ROWS = np.arange(12)
GROUP = ROWS % 2
X = np.cos(ROWS)

# Priors on a positive variable, given its typical size and its spread relative to that size.
POSITIVE = {
    "HalfNormal": lambda size, spread: {"sigma": size},
    "HalfCauchy": lambda size, spread: {"beta": size},
    "Exponential": lambda size, spread: {"lam": 1 / size},
    "Uniform": lambda size, spread: {"lower": 0, "upper": 5 + 5 * size},
    "HalfStudentT": lambda size, spread: {"nu": 1 + 1 / spread, "sigma": size},
    "Gamma": lambda size, spread: {"mu": size, "sigma": size * spread},
    "InverseGamma": lambda size, spread: {"mu": size, "sigma": size * spread},
    "LogNormal": lambda size, spread: {"mu": pm.math.log(size), "sigma": spread},
    "Weibull": lambda size, spread: {"alpha": 1 / spread, "beta": size},
    "TruncatedNormal": lambda size, spread: {"mu": size, "sigma": size * spread, "lower": 0},
}
# Priors on a coefficient, given its scale.
REAL = {
    "Normal": lambda scale: {"sigma": scale},
    "StudentT": lambda scale: {"nu": 3, "sigma": scale},
    "Laplace": lambda scale: {"mu": 0, "b": scale},
    "Cauchy": lambda scale: {"alpha": 0, "beta": scale},
    "Logistic": lambda scale: {"s": scale},
    "SkewNormal": lambda scale: {"sigma": scale, "alpha": 2},
    "Beta": lambda scale: {"alpha": 1 / scale, "beta": 2 / scale},
    "VonMises": lambda scale: {"kappa": 1 / scale},
}
# A hyperprior with a heavier tail than these would put real mass on sds beyond float64.
SPREADS = ["HalfNormal", "Exponential", "LogNormal", "Gamma"]
WITH_SPREAD = ["HalfStudentT", "Gamma", "InverseGamma", "LogNormal", "Weibull", "TruncatedNormal"]


class Positive(NamedTuple):
    """A prior whose size and spread are numbers, or have priors of their own."""

    name: str
    size: "float | Positive"
    spread: "float | Positive"


class Recipe(NamedTuple):
    """y ~ Normal(level + slope x, noise), with one noise sd or one for each of two groups."""

    noise: Positive
    noise_by_group: bool
    slope: str
    slope_scale: float | Positive
    leave_out_groups: bool
    seed: int


def positive_variable(label, prior, shape=()):
    if not isinstance(prior, Positive):
        return prior
    size = positive_variable(f"{label}_size", prior.size)
    spread = positive_variable(f"{label}_spread", prior.spread)
    return getattr(pm, prior.name)(label, **POSITIVE[prior.name](size, spread), shape=shape)


def build(recipe):
    """The model, and the groups to leave out."""
    y = 1 + 0.5 * X + np.random.default_rng(recipe.seed).normal(size=len(X))
    with pm.Model() as model:
        if recipe.noise_by_group:
            noise = positive_variable("noise", recipe.noise, shape=2)[GROUP]
        else:
            noise = positive_variable("noise", recipe.noise)
        scale = positive_variable("scale", recipe.slope_scale)
        slope = getattr(pm, recipe.slope)("slope", **REAL[recipe.slope](scale))
        pm.Normal("y", pm.Normal("level", 0, 5) + slope * X, noise, observed=y)
    return model, (ROWS // 3 if recipe.leave_out_groups else None)


def positives(names, size, spread):
    return st.builds(Positive, st.sampled_from(list(names)), size, spread)


SIZES = st.sampled_from([1.0, 0.3, 10.0])
FIXED_SPREADS = st.sampled_from([0.5, 1.5])
PLAIN = positives(POSITIVE, SIZES, FIXED_SPREADS)
UNKNOWN_SPREADS = positives(SPREADS, st.just(0.5), st.just(0.5))
HIERARCHICAL = positives(POSITIVE, PLAIN, FIXED_SPREADS) | positives(
    WITH_SPREAD, SIZES | PLAIN, UNKNOWN_SPREADS
)
RECIPES = st.builds(
    Recipe,
    noise=PLAIN | HIERARCHICAL,
    noise_by_group=st.booleans(),
    slope=st.sampled_from(list(REAL)),
    slope_scale=SIZES | PLAIN,
    leave_out_groups=st.booleans(),
    seed=st.integers(0, 99),
)
