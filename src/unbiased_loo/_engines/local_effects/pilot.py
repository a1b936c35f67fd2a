"""Try the quadrature on a few draws, to choose the factor and the rule, and to find its error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.local_effects.quadrature import Quadrature
from unbiased_loo._engines.local_effects.rules import Rule

# A rule is refined until it is this good in each term and in their sum. Both are below the Monte
# Carlo error that 4,000 draws usually leave.
TERM_TOLERANCE = 0.005
SUM_TOLERANCE = 0.03

# Work is counted as rows × draws × nodes, of which a processor does about 3e7 in a second.
MAX_WORK = 1e10
REFINING_WORK = 2e9  # A rule is not refined beyond this, ...
REFINING_GROWTH = 2  # ... or so many times the first rule's work if that is more, ...
MAX_NODES = 3000  # ... or this many nodes.

HOPELESS_INFORMATION = 1.2  # It makes KL about 9, which would take 8,000 draws.


class CheckedRule(NamedTuple):
    """A rule, with the estimated error of each term, of shape (folds,), and of their sum."""

    rule: Rule
    term_errors: Array
    sum_error: float

    @property
    def excess(self) -> float:
        """The larger error, as a multiple of its tolerance."""
        return max(self.term_errors.max() / TERM_TOLERANCE, self.sum_error / SUM_TOLERANCE)


def work(quadrature: Quadrature, rule: Rule) -> float:
    """The rows × draws × nodes of the whole run."""
    return quadrature.parts.rows * quadrature.effects.draws * rule.size


def most_helpful(candidates: Sequence[Quadrature]) -> Quadrature:
    """The factor whose effects would be hardest for importance sampling, if they were left in."""
    if len(candidates) == 1:
        return candidates[0]
    return max(candidates, key=_divergence)


def _divergence(quadrature: Quadrature) -> float:
    """The Kullback-Leibler divergence of the effects' posterior without a fold from that with it.

    It is the log of the number of draws that importance sampling needs (Chatterjee and Diaconis,
    2018), and is summed here over the folds. The divergence the other way round is I, the mean of
    the plain log-likelihood less the integrated one. For one normal effect, the two are related by
    KL = exp(2 I) - 1 - I. A fold's I is shared evenly among its parts.
    """
    batches = quadrature.batches(quadrature.pilot, [Rule(quadrature.dimensions)])
    gaps = np.hstack([batch.plain - batch.integrated[0] for batch in batches])
    check_finite(gaps)
    fold = quadrature.parts.fold
    information = gaps.mean(axis=1)[fold] / np.bincount(fold)[fold]
    # Beyond this a part is lost to PSIS in any case, and must not outweigh all the others.
    information = np.minimum(information, HOPELESS_INFORMATION)
    return float(np.sum(np.expm1(2 * information) - information))


def choose_rule(quadrature: Quadrature) -> CheckedRule:
    """The first rule that is within the tolerances, or else the last that can be afforded."""
    rule = Rule(quadrature.dimensions)
    allowed_work = max(REFINING_WORK, REFINING_GROWTH * work(quadrature, rule))
    while True:
        rules = [rule, rule.staggered(), rule.with_scouts()]
        log_likelihoods = _at_pilot_draws(quadrature, rules)
        terms, staggered, wider = map(_terms, log_likelihoods)
        of_spacing = _checked(rule, staggered - terms)
        of_reach = _checked(rule, wider - terms)
        both = CheckedRule(
            rule=rule,
            term_errors=np.maximum(of_spacing.term_errors, of_reach.term_errors),
            sum_error=max(of_spacing.sum_error, of_reach.sum_error),
        )

        # Mass beyond the last node also shows when the nodes are staggered, so the reach is first.
        better = rule.wider() if of_reach.excess > max(1, of_spacing.excess / 2) else rule.finer()
        affordable = better.size <= MAX_NODES and work(quadrature, better) <= allowed_work
        if both.excess <= 1 or not affordable:
            return both
        rule = better


def _checked(rule: Rule, changes: Array) -> CheckedRule:
    return CheckedRule(rule=rule, term_errors=np.abs(changes), sum_error=abs(changes.sum()))


def _at_pilot_draws(quadrature: Quadrature, rules: Sequence[Rule]) -> Array:
    """The integrated log-likelihoods, as (rules, folds, draws)."""
    batches = quadrature.batches(quadrature.pilot, rules)
    return np.concatenate([batch.integrated for batch in batches], axis=-1)


def _terms(log_likelihood: Array) -> Array:
    """By plain importance sampling, up to a constant: from (folds, draws) to (folds,)."""
    check_finite(log_likelihood)
    return -special.logsumexp(-log_likelihood, axis=1)


def check_finite(log_likelihood: Array) -> None:
    """Give up if there is NaN or infinity."""
    if not np.isfinite(log_likelihood).all():
        raise ValueError("the model's density is zero or not a number at some of the fit's draws")
