"""Hold the form read from a graph against the model's own log density."""

from typing import Any

import numpy as np

from ..._maths import LOG_2PI, Array
from ..._maths.gaussian import Gaussian
from ..._maths.scales import Factors, Mixture
from .latent import Latent, T, U
from .linearise import ORIGIN
from .program import Program, Step
from .structure import refuse


def confirm(model: Any, latent: Latent, y: Array, form: Gaussian | Mixture) -> None:
    """Refuse the model unless its likelihood and its coefficients' priors are the form's."""
    structure = latent.structure
    # The model's density takes each variable on its transformed scale, if it has one.
    rules = dict(latent.rules)
    for rv in [*structure.coefficients, *structure.scales]:
        source = latent.free[rv] if model.rvs_to_transforms[rv] else rv
        rules[model.rvs_to_values[rv]] = Step(np.asarray, [source])
    terms = model.logp([structure.observed, *structure.coefficients], sum=False)
    density = Program.of(terms, (U, T), rules)

    base, rng = form.base if isinstance(form, Mixture) else form, np.random.default_rng(0)
    names = latent.coefficient_names
    for _ in range(2):
        t, u = ORIGIN + rng.normal(size=len(latent.scale_names)), rng.normal(size=len(base.root))
        one = np.ones((1, 1))
        factors = form.factors(t[None]) if isinstance(form, Mixture) else Factors(one, one, one)
        at_t = density.given({T: t})
        likelihood, *priors = at_t({U: u[: len(names)]})

        sigma, effects = base.sigma * factors.noise[0], factors.spread[0] * u
        z = (y - base.mean - base.design @ effects) / sigma
        size = (np.abs(y) + np.abs(base.mean) + np.abs(base.design) @ np.abs(effects)) / sigma
        gap = np.ravel(likelihood) + 0.5 * (LOG_2PI + z**2) + np.log(sigma)
        if not (np.abs(gap) <= 1e-6 * (1 + z**2) + 1e-12 * size * (np.abs(z) + 1e-12 * size)).all():
            refuse([structure.observed], "its log density is not what its graph suggests")

        # From 0 to u, a standard normal's log density falls by u²/2.
        _, *peaks = at_t({U: np.zeros(len(names))})
        for rv, prior, peak in zip(structure.coefficients, priors, peaks, strict=True):
            own = [j for j, name in enumerate(names) if name is rv and not base.flat[j]]
            if not np.isclose(np.sum(peak - prior), 0.5 * np.sum(u[own] ** 2), 1e-4, 1e-4):
                refuse([rv], "its prior is invalid, or is not what its graph suggests")
