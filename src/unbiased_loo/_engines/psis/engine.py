"""Score the folds of any fit, by PSIS. The terms are those of ``az.loo``."""

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core import pareto
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.feedback import warn
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.labels import row_order
from unbiased_loo._core.methods import PSIS, Diagnostics, Method
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores, Response
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.psis.influence import DrawInfluence, thinning
from unbiased_loo._engines.psis.slabs import weigh_all
from unbiased_loo._engines.psis.weights import Smoothing, WeightedFolds
from unbiased_loo._readers.draws import log_likelihood, sampled_group

MIN_DRAWS = 25  # a fifth of them make the tail, and no distribution is fitted to fewer than 5
ENOUGH_DRAWS = 100  # with fewer, even a k of 0.5 is too high (Vehtari et al., 2024)

# A k just under its limit can hide a term that a few draws decide. This error is that of about 25
# effective draws, below which the error itself is not known well.
MAX_TERM_MCSE = 0.2


def score(problem: Problem, folds: Folds, options: Options) -> FoldScores:
    """The terms from the fit's pointwise log-likelihood."""
    check_fit(problem)
    draws = log_likelihood(problem)
    return score_draws(draws, _fold_of_each(draws, problem, folds), problem, folds, options, PSIS)


def check_fit(problem: Problem) -> None:
    """Refuse draws that are shown to be from another model's posterior."""
    if problem.mismatch is not None and problem.mismatch.excuse is None:
        raise ValueError(
            f"{problem.mismatch.note} PSIS needs draws from the model's own posterior. Pass the "
            "model as it was sampled, with any pm.set_data undone; or, if the fit holds its "
            "log_likelihood, pass it alone: ul.loo(fit)."
        )


def score_draws(
    draws: xr.DataArray,
    fold_of: Indices,
    problem: Problem,
    folds: Folds,
    options: Options,
    method: Method,
) -> FoldScores:
    """The scores from a (chain, draw, ...) log-likelihood whose elements are in these folds."""
    chains, length = draws.shape[:2]
    count = chains * length
    _check_draws(count)
    efficiency = _arviz.relative_efficiency(sampled_group(problem.container, "posterior"))
    smoothing = Smoothing(
        tail_length=_arviz.tail_length(count, efficiency), thinning=thinning(count, folds.count)
    )
    options.progress.rename("Weighing", "observations")
    weighted = weigh_all(draws, fold_of, smoothing, options.progress)

    terms = weighted.terms
    if options.log_jacobian is not None:
        terms = terms + folds.sum(options.log_jacobian)
    response = None
    if problem.has_values:
        response = Response.of(
            problem.observations.values.flatten(), options, problem.default_labels
        )
    scores = FoldScores(
        folds=folds,
        terms=terms,
        estimate=estimate_from_draws(terms),
        p=float(np.sum(weighted.log_predictive - weighted.terms)),
        method=method,
        model=problem.description,
        diagnostics=_diagnostics(weighted, chains, efficiency),
        influence=DrawInfluence(roots=weighted.roots, terms=weighted.terms),
        response=response,
        mean_log_likelihood=weighted.mean_log_likelihood,
    )
    return scores if count >= ENOUGH_DRAWS else _with_too_few_draws(scores, count)


def estimate_from_draws(terms: Array) -> Estimate:
    """The terms' sum, with none of the variances that only Gaussian models have."""
    return Estimate.of_terms(terms, Variances(obstacles=(Obstacle.FROM_DRAWS,)), Assumptions())


def mcse_of_sum(weight_sums: Array) -> float:
    """The Monte Carlo error of the terms' sum, from each (chain, draw)'s sum of weights.

    A term is -log mean(1 / likelihood), so to first order its error is minus that of mean(w).
    """
    efficiency = pareto.relative_efficiency(weight_sums[..., None])[0]
    return math.sqrt(weight_sums.var(ddof=1) / (efficiency * weight_sums.size))


def _check_draws(count: int) -> None:
    if count < MIN_DRAWS:
        raise ValueError(
            f"PSIS needs at least {MIN_DRAWS} draws, and {ENOUGH_DRAWS} or more to be trusted, but "
            f"the fit has {count}. Sample for longer."
        )


def _with_too_few_draws(scores: FoldScores, count: int) -> FoldScores:
    note = (
        f"With only {count} draws, the tails of the weights cannot be judged, and the terms cannot "
        f"be trusted. Sample at least {ENOUGH_DRAWS}, and better some thousands."
    )
    warn(note)
    no_verdict = replace(scores.diagnostics, doubtful=np.empty(0, int))
    return replace(scores, diagnostics=no_verdict, warning=True, notes=(note,))


def _fold_of_each(draws: xr.DataArray, problem: Problem, folds: Folds) -> Indices:
    """The fold of each observation, in the log-likelihood's own flattened order."""
    one_draw = draws.isel(chain=0, draw=0, drop=True)
    positions = row_order(one_draw, problem.units, "log_likelihood", refuse_ambiguous=False)
    # An observation that is a vector has several rows, all in one fold.
    rows_per_observation = folds.rows // len(positions)
    fold_of = np.empty(len(positions), int)
    fold_of[positions] = folds.of_row[::rows_per_observation]
    return fold_of


def _diagnostics(weighted: WeightedFolds, chains: int, efficiency: float) -> Diagnostics:
    count = len(weighted.weight_sums)
    effective_draws = min(efficiency, 1) * count
    term_mcse = np.sqrt(np.maximum(weighted.weight_variance, 0) / effective_draws)
    doubtful = (weighted.pareto_k > pareto.good_k(count)) | (term_mcse > MAX_TERM_MCSE)
    return Diagnostics(
        mcse=mcse_of_sum(weighted.weight_sums.reshape(chains, -1)),
        pareto_k=weighted.pareto_k,
        doubtful=np.flatnonzero(doubtful),
        term_mcse=term_mcse,
        draws=count,
    )
