"""Bridge in the log-likelihood that has the local effects integrated out.

A fold that has effects of its own sends them back to their prior, which makes for a long ladder.
But the other parameters θ hardly move, and their posteriors with and without the fold have the
ratio p(y_F | y without F, θ). So the fit and one refit can be bridged in that alone.
"""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array, Indices, Mask
from unbiased_loo._core.problem import FittedModel
from unbiased_loo._engines.local_effects import pilot
from unbiased_loo._engines.local_effects.engine import choose_quadrature
from unbiased_loo._engines.local_effects.quadrature import Quadrature
from unbiased_loo._engines.local_effects.rules import Rule

# The rule was chosen for the fit's draws, and a refit's effects start far from their mode. So it is
# checked again. Its mean error over the draws must be well below the Monte Carlo error.
MAX_ERROR = 0.02


class Integrated(NamedTuple):
    """Every fold's integrated log-likelihood, as (chain, draw, fold), and where it is accurate."""

    log_likelihood: Array
    is_accurate: Mask


class IntegratedLikelihood:
    """The quadrature that the engine chose for a fit, at the draws of any run."""

    def __init__(self, fitted: FittedModel, fold_of_row: Indices) -> None:
        self._fold_of_row = fold_of_row
        candidates = [Quadrature(effects, fold_of_row) for effects in fitted.local_effects()]
        self._quadrature = choose_quadrature(candidates)
        self._rule = pilot.choose_rule(self._quadrature).rule
        self._fitted = fitted
        self._at_fit = _integrate(self._quadrature, self._rule)

    def at(self, fitted: FittedModel) -> Integrated | None:
        """At these draws. It is None if that fails, as it may where an effect is far out."""
        if fitted is self._fitted:
            return self._at_fit
        try:
            factors = {effects.names: effects for effects in fitted.local_effects()}
            effects = factors[self._quadrature.effects.names]
            return _integrate(Quadrature(effects, self._fold_of_row), self._rule)
        except (KeyError, ValueError):
            return None

    def share_a_level(self, fold: int) -> Mask:
        """The folds whose integrals hold rows of this one."""
        levels_of_fold = self._quadrature.parts.levels_of_fold
        return (levels_of_fold @ levels_of_fold[[fold]].T).toarray().ravel() > 0


def _integrate(quadrature: Quadrature, rule: Rule) -> Integrated:
    def by_rules(numbers: Indices, rules: list[Rule]) -> Array:
        batches = quadrature.batches(numbers, rules)
        return np.concatenate([batch.integrated for batch in batches], axis=-1)

    (values,) = by_rules(np.arange(quadrature.effects.draws), [rule])
    pilot.check_finite(values)
    by_others = by_rules(quadrature.pilot, [rule.staggered(), rule.wider()])
    errors = np.abs(by_others - values[:, quadrature.pilot]).mean(axis=-1).max(axis=0)
    return Integrated(
        log_likelihood=values.T.reshape(quadrature.effects.chains, -1, len(values)),
        is_accurate=errors <= MAX_ERROR,
    )
