"""What to tell a user who has doubtful folds, and has not asked for refits."""

from unbiased_loo._core.feedback import duration
from unbiased_loo._core.methods import QUADRATURE, REFIT_WITH_MODEL
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._engines.refits.accuracy import folds_to_refit
from unbiased_loo._engines.refits.engine import factors
from unbiased_loo._readers.sampling import sampling_seconds

# Most folds take one run, and a few take many: see tests/benchmarks/refits.py.
RUNS_PER_FOLD = 3
RUNS_WITH_LOCAL_EFFECTS = 1
COMPILING_SECONDS = 10


def advice(problem: Problem, scores: FoldScores) -> str:
    """How to mend the doubtful folds, and about how long that would take."""
    if problem.fitted is None:
        how = REFIT_WITH_MODEL
    elif factors(problem):
        how = "refit=True mends them, by sampling again."
    else:
        return ""
    seconds = sampling_seconds(problem.container)
    if seconds is None:
        return how
    folds = len(folds_to_refit(scores.diagnostics))
    runs_per_fold = RUNS_WITH_LOCAL_EFFECTS if scores.method is QUADRATURE else RUNS_PER_FOLD
    total = COMPILING_SECONDS + runs_per_fold * folds * seconds
    note = f"At the fit's speed, refitting {folds} fold(s) would take about {duration(total)}."
    if folds > len(scores.diagnostics.doubtful):
        note += " That includes some that may have passed by luck."
    return f"{how} {note}"
