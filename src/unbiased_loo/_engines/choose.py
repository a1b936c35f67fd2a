"""Choose the engine for a problem, run it, and complete what it gives."""

import math
from dataclasses import replace

import numpy as np

from unbiased_loo._core.feedback import ImproperPosteriorError, first_sentence, takeover_note, warn
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.local_effects import NoLocalEffectsError
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._engines.gaussian import engine as gaussian
from unbiased_loo._engines.local_effects import engine as local_effects
from unbiased_loo._engines.normal_mean import engine as normal_mean
from unbiased_loo._engines.psis import engine as psis
from unbiased_loo._engines.refits import engine as refits
from unbiased_loo._engines.refits.advice import advice
from unbiased_loo._intervals.new_rows import with_interval
from unbiased_loo._readers.draws import can_have_log_likelihood


def cross_validate(problem: Problem, folds: Folds, options: Options) -> FoldScores:
    """The scores of the best engine that applies, with their interval and their notes."""
    if options.refit is not None:
        refits.check(problem)
    with options.progress, np.errstate(all="ignore"):  # an overflow is reported below
        scores = _best_scores(problem, folds, options)
        _check_finite(scores)
        if options.refit is not None:
            scores = refits.mend(scores, problem, options)
        if scores.estimate.new_rows is None:
            scores = replace(scores, estimate=with_interval(scores.estimate, scores))
    doubt = _doubt(scores, problem, options)
    if doubt is not None:
        warn(doubt)
    scores = _with_notes(scores, problem, doubt)
    return scores.compact() if options.pointwise else scores.without_terms()


def _best_scores(problem: Problem, folds: Folds, options: Options) -> FoldScores:
    if problem.model is None:
        return _from_draws(problem, folds, options)
    if normal_mean.takes(problem, folds, options):
        return normal_mean.score(problem, folds, options)
    try:
        return gaussian.score(problem, folds, options)
    except ValueError as failure:
        # If a term does not exist, PSIS would only give a wrong number for it.
        if isinstance(failure, ImproperPosteriorError) or not can_have_log_likelihood(problem):
            raise
        note = takeover_note(failure)
    scores = _from_draws(problem, folds, options)
    return replace(scores, notes=(note, *scores.notes))


def _from_draws(problem: Problem, folds: Folds, options: Options) -> FoldScores:
    """With the model's local effects integrated out, if that can be done, and else plain PSIS."""
    if problem.fitted is None:
        return psis.score(problem, folds, options)
    psis.check_fit(problem)
    try:
        return local_effects.score(problem, folds, options)
    except ImproperPosteriorError:
        raise
    except (ValueError, ArithmeticError) as failure:
        note = f"No effects were integrated out: {first_sentence(failure)}"
        has_none = isinstance(failure, NoLocalEffectsError)
    scores = psis.score(problem, folds, options)
    if has_none and scores.doubt is None:
        return scores
    return replace(scores, notes=(note, *scores.notes))


def _check_finite(scores: FoldScores) -> None:
    if not math.isfinite(scores.estimate.var_naive):
        raise ValueError(
            "The observations lie too many sigmas from the model's mean for float64. Check that "
            f"they are in the units of {scores.model}."
        )


def _doubt(scores: FoldScores, problem: Problem, options: Options) -> str | None:
    """Why some terms cannot be trusted, and what would mend them unless that has been tried."""
    if scores.doubt is None or options.refit is not None:
        return scores.doubt
    return f"{scores.doubt} {advice(problem, scores)}".rstrip()


def _with_notes(scores: FoldScores, problem: Problem, doubt: str | None) -> FoldScores:
    """The scores with all their notes. Those that cast doubt come first, as they are printed."""
    notes = []
    if problem.mismatch:
        notes.append(problem.mismatch.note)
    if doubt is not None:
        notes.append(doubt)
    notes += [*scores.notes, *problem.notes]
    return replace(scores, notes=tuple(notes), warning=scores.warning or doubt is not None)
