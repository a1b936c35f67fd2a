"""The results that are to be compared: ours or ArviZ's, checked and brought into one form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from unbiased_loo import _arviz
from unbiased_loo._core.feedback import warn
from unbiased_loo._core.methods import REFIT_WITH_MODEL
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._engines.psis import arviz_results
from unbiased_loo._intervals.new_rows import with_interval
from unbiased_loo._output.results import LooResult

KIND_NAMES = {"loo": "LOO", "loo_kfold": "K-fold", "lfo_cv": "leave-future-out", "waic": "WAIC"}


class Entry(NamedTuple):
    """A pointwise result, its scores, and what a message calls it."""

    name: str
    result: _arviz.ELPDData
    scores: FoldScores


def entries_of(results: Sequence[tuple[str, _arviz.ELPDData]]) -> list[Entry]:
    """The named results, which must all be pointwise, on the log scale, and of one kind."""
    for name, result in results:
        _check_pointwise(name, result)
    _check_kinds(results)
    return [Entry(name, result, _scores_of(result)) for name, result in results]


def scores_with_interval(result: _arviz.ELPDData) -> FoldScores:
    """A LOO result's scores, with our interval."""
    if _arviz.kind_of(result) != "loo":
        raise ValueError(f"Expected a LOO result, got one of the kind {_arviz.kind_of(result)!r}.")
    (entry,) = entries_of([("The result", result)])
    scores = entry.scores
    if scores.estimate.new_rows is not None:
        return scores
    notes = () if scores.doubt is None else (f"{scores.doubt} {REFIT_WITH_MODEL}",)
    return replace(scores, estimate=with_interval(scores.estimate, scores), notes=notes)


def _check_pointwise(name: str, result: _arviz.ELPDData) -> None:
    if _arviz.kind_of(result) == "waic":
        raise ValueError(
            f"{name} must be a result of cross-validation, but is one of WAIC. Compute it with "
            "ul.loo, or with az.loo(fit, pointwise=True)."
        )
    if result.scale != "log":
        raise ValueError(
            f"{name} must be on the log scale, but is on the {result.scale} scale. Compute it with "
            'az.loo(fit, pointwise=True, scale="log").'
        )
    terms = _arviz.pointwise_terms(result)
    if terms is None:
        raise ValueError(f"{name} must hold its pointwise terms. Compute it with pointwise=True.")
    missing = int(np.sum(~np.isfinite(terms.values)))
    if missing:
        raise ValueError(
            f"{name} must hold a finite term for every observation, but {missing} are NaN or "
            "infinite. Compute it on all the observations, from a finite log-likelihood."
        )


def _check_kinds(results: Sequence[tuple[str, _arviz.ELPDData]]) -> None:
    """As in ``az.compare``: LOO and K-fold estimate nearly the same thing, and forecasts do not."""
    kinds = {name: _arviz.kind_of(result) for name, result in results}
    found = ", ".join(f"{name} is {KIND_NAMES.get(kind, kind)}" for name, kind in kinds.items())
    distinct = set(kinds.values())
    if distinct == {"loo", "loo_kfold"}:
        warn(
            f"Comparing LOO-CV to K-fold-CV: {found}. K-fold trains on fewer rows, which counts "
            "against its model. For a fair comparison, use the same method for all."
        )
    elif len(distinct) > 1:
        raise ValueError(
            f"Cannot compare results of different kinds: {found}. They estimate different things. "
            "Compute them all in the same way."
        )
    if len({_arviz.forecast_settings(result) for _, result in results}) > 1:
        raise ValueError(
            "Cannot compare leave-future-out results with different settings. Compute them all "
            "with the same forecast_horizon and min_observations."
        )


def _scores_of(result: _arviz.ELPDData) -> FoldScores:
    if isinstance(result, LooResult):
        return result._current_scores()
    return arviz_results.scores_of(result)
