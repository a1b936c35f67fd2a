"""Sample again the folds that an engine doubts, and give its scores with those terms mended."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import warn
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.methods import PSIS
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._engines.refits.accuracy import folds_to_refit
from unbiased_loo._engines.refits.ladder import RefitError
from unbiased_loo._engines.refits.likelihood import FoldLikelihood
from unbiased_loo._engines.refits.merge import merged
from unbiased_loo._engines.refits.runs import FoldRefitter, RefittedFold

MAX_REASONS = 3  # failures whose reasons are spelled out in the notes

NEEDS_MODEL = (
    "refit needs a PyMC or Bambi model beside its posterior draws, to sample it again, but got no "
    "such pair. Pass both: ul.loo(fit, model, refit=True), or (fit, model) in a comparison. For a "
    "fit from another library, use az.reloo."
)
NEEDS_ROWS = (
    "refit needs a likelihood that factors into rows or vectors, but that of {name!r} is one joint "
    "density. Leave refit out. In a comparison, pass this model's result: ul.loo(fit, model)."
)


def factors(problem: Problem) -> bool:
    """Whether the fitted model has a density of its own for each observation."""
    assert problem.fitted is not None
    return problem.fitted.event_dims == int(problem.has_vectors)


def check(problem: Problem) -> None:
    """Refuse what can never be refitted, before any work is done."""
    if problem.fitted is not None and not factors(problem):
        raise ValueError(NEEDS_ROWS.format(name=problem.observations.name))
    if problem.fitted is None and problem.model is None:
        raise ValueError(NEEDS_MODEL)


def mend(scores: FoldScores, problem: Problem, options: Options) -> FoldScores:
    """The scores with each doubtful fold refitted. One that fails stays as it was."""
    request = options.refit
    assert request is not None
    chosen = folds_to_refit(scores.diagnostics)
    if not len(chosen):
        return scores
    if problem.fitted is None:
        raise ValueError(NEEDS_MODEL)

    refitter = FoldRefitter(problem, scores, request, options.progress)
    finished: list[RefittedFold] = []
    failures: dict[int, str] = {}
    options.progress.count_down("Refitting", f"{scores.folds.unit}s", len(chosen))
    try:
        for fold in [] if request.interrupted else chosen.tolist():
            try:
                finished.append(refitter.refit(fold))
            except RefitError as failure:
                failures[fold] = str(failure)
            options.progress.advance(1)
    except KeyboardInterrupt:
        request.interrupted = True

    troubles = _failure_notes(failures, scores.folds)
    if request.interrupted:
        troubles.append(f"The refits were interrupted, with {len(finished)} of {len(chosen)} done.")
    if troubles:
        warn(" ".join(troubles))
    if not finished:
        return replace(scores, notes=(*scores.notes, *troubles))
    finished.sort(key=lambda result: result.fold)
    scores = merged(scores, finished, _constants(scores, problem, options))
    return replace(scores, notes=(*scores.notes, _success_note(scores, refitter), *troubles))


def _constants(scores: FoldScores, problem: Problem, options: Options) -> Array:
    """What each fold's term holds beyond the model's own log density."""
    constants = np.zeros(scores.folds.count)
    if options.log_jacobian is not None:
        constants += scores.folds.sum(options.log_jacobian)
    if scores.method is PSIS:  # the only method that reads the fit's stored log-likelihood
        constants += FoldLikelihood(scores.folds, problem.units.size).added_by_user(problem)
    return constants


def _success_note(scores: FoldScores, refitter: FoldRefitter) -> str:
    settings = refitter.settings
    return (
        f"Refitted {scores.folds.names(scores.diagnostics.refitted)}, with {refitter.runs} run(s) "
        f"of {settings.chains} chain(s) of {settings.draws} draws."
    )


def _failure_notes(failures: dict[int, str], folds: Folds) -> list[str]:
    """A note for each of the first few reasons, and one for the rest."""
    folds_by_reason = defaultdict(list)
    for fold, reason in failures.items():
        folds_by_reason[reason].append(fold)
    reasons = list(folds_by_reason.items())
    notes = [
        f"The refit of {folds.names(np.array(failed))} failed: {reason}."
        for reason, failed in reasons[:MAX_REASONS]
    ]
    rest = [fold for _, failed in reasons[MAX_REASONS:] for fold in failed]
    if rest:
        notes.append(f"The refit of {folds.names(np.sort(rest))} failed too.")
    return notes
