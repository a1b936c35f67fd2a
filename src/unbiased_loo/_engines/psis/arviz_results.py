"""Take over a pointwise result of ArviZ's, with its importance weights if it has kept them."""

from dataclasses import replace

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core import pareto
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.methods import PSIS, Diagnostics
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.psis.engine import estimate_from_draws, mcse_of_sum
from unbiased_loo._engines.psis.influence import DrawInfluence, thinning
from unbiased_loo._readers.draws import SAMPLE_DIMS


def scores_of(result: _arviz.ELPDData) -> FoldScores:
    """The result's terms as they are. They have an influence only if it holds its weights."""
    labelled = _arviz.pointwise_terms(result)
    assert labelled is not None
    terms = labelled.values.ravel().astype(float)
    scores = FoldScores(
        folds=Folds(len(terms), template=labelled),
        terms=terms,
        estimate=Estimate.of_terms(terms, Variances(obstacles=(Obstacle.NO_MODEL,)), Assumptions()),
        p=_arviz.effective_parameters(result),
        method=PSIS,
        model="a result of ArviZ's",
        warning=bool(result.warning),
    )
    log_weights = getattr(result, "log_weights", None)
    if not isinstance(log_weights, xr.DataArray) or not _are_weights_of(log_weights, labelled):
        return scores
    return _with_weights(scores, log_weights.transpose(*SAMPLE_DIMS, *labelled.dims), result)


def _are_weights_of(log_weights: xr.DataArray, terms: xr.DataArray) -> bool:
    """Whether there is a weight for each draw of each term, under the terms' own labels."""
    if set(log_weights.dims) != {*SAMPLE_DIMS, *terms.dims}:
        return False
    return all(log_weights.get_index(dim).equals(terms.get_index(dim)) for dim in terms.dims)


def _with_weights(
    scores: FoldScores, log_weights: xr.DataArray, result: _arviz.ELPDData
) -> FoldScores:
    chains, length = log_weights.shape[:2]
    draws = chains * length
    folds = scores.folds.count
    by_draw = log_weights.values.reshape(draws, folds)

    step = thinning(draws, folds)
    roots = np.empty((folds, len(range(0, draws, step))), np.float32)
    weight_sums = np.zeros(draws)
    for start in range(0, folds, pareto.FOLDS_AT_A_TIME):
        block = slice(start, start + pareto.FOLDS_AT_A_TIME)
        weights = np.exp(by_draw[:, block] - by_draw[:, block].max(axis=0), dtype=float)
        weights /= weights.mean(axis=0)
        roots[block] = np.sqrt(weights[::step].T)
        weight_sums += weights.sum(axis=1)
    if not np.isfinite(weight_sums).all():  # as for the folds that az.reloo has refitted
        return scores

    pareto_k = np.array(result.pareto_k.transpose(*scores.folds.labels.dims), float).ravel()
    diagnostics = Diagnostics(
        mcse=mcse_of_sum(weight_sums.reshape(chains, length)),
        pareto_k=pareto_k,
        doubtful=np.flatnonzero(pareto_k > pareto.good_k(draws)),
        draws=draws,
    )
    return replace(
        scores,
        estimate=estimate_from_draws(scores.pointwise),
        diagnostics=diagnostics,
        influence=DrawInfluence(roots=roots, terms=scores.pointwise),
    )
