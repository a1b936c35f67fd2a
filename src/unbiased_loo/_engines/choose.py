"""Choose the engine for a problem, run it, and complete what it gives."""

import math
from dataclasses import replace

import numpy as np

from unbiased_loo._core.feedback import warn
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._engines.gaussian import engine as gaussian
from unbiased_loo._engines.normal_mean import engine as normal_mean
from unbiased_loo._intervals.new_rows import with_interval


def cross_validate(problem: Problem, folds: Folds, options: Options) -> FoldScores:
    """The scores of the best engine that applies, with their interval and their notes."""
    with options.progress, np.errstate(all="ignore"):  # an overflow is reported below
        scores = _best_scores(problem, folds, options)
        _check_finite(scores)
        if scores.estimate.new_rows is None:
            scores = replace(scores, estimate=with_interval(scores.estimate, scores))
    if scores.doubt is not None:
        warn(scores.doubt)
    scores = _with_notes(scores, problem)
    return scores.compact() if options.pointwise else scores.without_terms()


def _best_scores(problem: Problem, folds: Folds, options: Options) -> FoldScores:
    if normal_mean.takes(problem, folds, options):
        return normal_mean.score(problem, folds, options)
    return gaussian.score(problem, folds, options)


def _check_finite(scores: FoldScores) -> None:
    if not math.isfinite(scores.estimate.var_naive):
        raise ValueError(
            "The observations lie too many sigmas from the model's mean for float64. Check that "
            f"they are in the units of {scores.model}."
        )


def _with_notes(scores: FoldScores, problem: Problem) -> FoldScores:
    notes = list(scores.notes)
    if scores.doubt is not None:
        notes.append(scores.doubt)
    if problem.mismatch:
        notes.append(problem.mismatch.note)
    return replace(scores, notes=tuple(notes), warning=scores.doubt is not None)
