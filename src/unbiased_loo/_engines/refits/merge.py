"""Put refitted terms into an engine's scores, with their error and their dependence."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.estimate import naive_variance
from unbiased_loo._core.methods import Diagnostics
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._engines.psis.influence import DrawInfluence, thinning
from unbiased_loo._engines.refits.bridge import variance_of_mean
from unbiased_loo._engines.refits.influence import RefitInfluence
from unbiased_loo._engines.refits.runs import RefittedFold


def merged(scores: FoldScores, finished: Sequence[RefittedFold], constants: Array) -> FoldScores:
    """The scores with these folds' new terms.

    The folds must be in rising order. ``constants`` has what to add to each fold's term.
    """
    refitted = np.array([result.fold for result in finished])
    terms = scores.pointwise.copy()
    terms[refitted] = [result.bridge.term for result in finished] + constants[refitted]
    change = terms - scores.pointwise

    influence = scores.influence
    if isinstance(influence, DrawInfluence):  # A Gaussian model's D does not rest on the terms.
        others = replace(influence, terms=influence.terms + change)
        losses = np.stack([result.losses for result in finished], axis=1)
        influence = RefitInfluence.of(others, refitted, losses)

    estimate = replace(
        scores.estimate, value=float(terms.sum()), var_naive=naive_variance(terms), new_rows=None
    )
    return replace(
        scores,
        terms=terms,
        estimate=estimate,
        p=scores.p - float(change.sum()),
        diagnostics=_diagnostics(scores, finished, refitted),
        influence=influence,
    )


def _diagnostics(
    scores: FoldScores, finished: Sequence[RefittedFold], refitted: Indices
) -> Diagnostics:
    old = scores.diagnostics
    term_mcse = np.zeros(scores.folds.count) if old.term_mcse is None else old.term_mcse.copy()
    term_mcse[refitted] = [result.bridge.mcse for result in finished]

    pareto_k = None
    if old.pareto_k is not None:
        pareto_k = old.pareto_k.copy()
        pareto_k[refitted] = np.nan
    error = old.error
    if old.term_errors is not None:
        error = float(np.delete(old.term_errors, refitted).max(initial=0.0))

    return replace(
        old,
        error=error,
        mcse=_mcse(scores, finished, refitted),
        pareto_k=pareto_k,
        doubtful=np.setdiff1d(old.doubtful, refitted),
        term_mcse=term_mcse,
        refitted=refitted,
    )


def _mcse(scores: FoldScores, finished: Sequence[RefittedFold], refitted: Indices) -> float:
    """The Monte Carlo error of the new sum.

    The runs are independent. But the fit's draws serve all the bridges and all the other terms, so
    those errors are added up draw by draw.
    """
    variance = 0.0
    shared = []
    for result in finished:
        if result.uses_fit:
            variance += result.bridge.refit_variance
            shared.append(result.bridge.fit_errors)
        else:
            variance += result.bridge.mcse**2
    fit_errors = np.sum(shared, axis=0) if shared else None
    return math.sqrt(variance + _variance_from_fit(scores, refitted, fit_errors))


def _variance_from_fit(scores: FoldScores, refitted: Indices, fit_errors: Array | None) -> float:
    """That of the terms that were kept, together with the bridges' (chain, draw) errors."""
    bridges_sd = 0.0 if fit_errors is None else math.sqrt(variance_of_mean(fit_errors))
    if len(refitted) == scores.folds.count:
        return bridges_sd**2
    if not isinstance(scores.influence, DrawInfluence):
        # The engine's mcse cannot be split by fold. This is the most that the two can come to.
        return (scores.diagnostics.mcse + bridges_sd) ** 2

    # A kept term's error is minus that of its mean weight. In a very large result the weights are
    # thinned, which overstates it.
    is_kept = np.ones(scores.folds.count, np.float32)
    is_kept[refitted] = 0
    roots = scores.influence.roots
    errors = -np.einsum("i,ij,ij->j", is_kept, roots, roots, dtype=float)
    if fit_errors is None or fit_errors.size != scores.diagnostics.draws:
        return (math.sqrt(variance_of_mean(errors[None])) + bridges_sd) ** 2
    errors += fit_errors.ravel()[:: thinning(fit_errors.size, scores.folds.count)]
    chains = len(fit_errors)
    whole_chains = errors[: len(errors) // chains * chains]
    return variance_of_mean(whole_chains.reshape(chains, -1))
