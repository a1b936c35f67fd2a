"""How small a term's Monte Carlo error should be, and so which folds to refit."""

import math

import numpy as np

from unbiased_loo._core.arrays import Indices
from unbiased_loo._core.methods import Diagnostics

# A term's error is about 1 / √(the effective number of draws behind it). It should have this many,
# which gives 0.05. Of a short run, only a share can be asked.
WANTED_DRAWS = 400
WANTED_SHARE = 0.1


def target_mcse(draws: int) -> float:
    """The error to aim for in one term, with runs of so many draws."""
    return 1 / math.sqrt(min(WANTED_DRAWS, WANTED_SHARE * draws))


def folds_to_refit(diagnostics: Diagnostics) -> Indices:
    """The doubtful folds, and after them, if there are any, the others that miss the target.

    Where some weights have failed, the next worst have often passed by luck. In the epilepsy data,
    a quarter of the fits had a term that was trusted and yet off by more than 0.15.
    """
    doubtful = diagnostics.doubtful
    if not len(doubtful) or diagnostics.term_mcse is None:
        return doubtful
    imprecise = np.flatnonzero(diagnostics.term_mcse > target_mcse(diagnostics.draws))
    return np.append(doubtful, np.setdiff1d(imprecise, doubtful))
