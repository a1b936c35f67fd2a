"""How small a term's Monte Carlo error should be, and so which folds to refit."""

import math

import numpy as np

from unbiased_loo._core.arrays import Indices
from unbiased_loo._core.methods import Diagnostics

# A term's error is about 1 / √(the effective number of draws behind it). It should have this many,
# which gives 0.05. Of a short run, only a share can be asked.
WANTED_DRAWS = 400
WANTED_SHARE = 0.1

# If so many folds are doubtful, and so large a share, the cause is common to them all.
WIDESPREAD_FOLDS = 10
WIDESPREAD_SHARE = 1 / 3


def target_mcse(draws: int) -> float:
    """The error to aim for in one term, with runs of so many draws."""
    return 1 / math.sqrt(min(WANTED_DRAWS, WANTED_SHARE * draws))


def folds_to_refit(diagnostics: Diagnostics) -> Indices:
    """The doubtful folds, and after them those that have probably passed by luck.

    In the epilepsy data, a quarter of the plain model's fits had a trusted term that was off by
    more than 0.15, and always one that missed the target. With effects for patient and visit, the
    trusted patients' terms were too high, in all by five times their mcse or more.
    """
    doubtful = diagnostics.doubtful
    if not len(doubtful) or diagnostics.term_mcse is None:
        return doubtful
    count = len(diagnostics.term_mcse)
    if len(doubtful) >= max(WIDESPREAD_FOLDS, WIDESPREAD_SHARE * count):
        suspect = np.arange(count)
    else:
        imprecise = np.flatnonzero(diagnostics.term_mcse > target_mcse(diagnostics.draws))
        suspect = np.union1d(imprecise, diagnostics.suspect)
    return np.append(doubtful, np.setdiff1d(suspect, doubtful))
