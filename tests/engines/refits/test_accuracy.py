"""Which folds are refitted."""

from dataclasses import replace

import numpy as np
import pytest

from unbiased_loo._core.methods import Diagnostics
from unbiased_loo._engines.refits.accuracy import folds_to_refit

TERM_MCSE = np.append([0.08, 0.3], np.full(38, 0.01))


@pytest.mark.parametrize(
    ("doubtful", "draws", "expected"),
    [
        ([], 4000, []),
        ([1], 4000, [1, 0]),
        ([1], 1000, [1]),
        (range(1, 13), 4000, [*range(1, 13), 0]),
        (range(1, 15), 4000, [*range(1, 15), 0, *range(15, 40)]),
    ],
)
def test_the_doubtful_folds_come_first_and_bring_their_like(doubtful, draws, expected):
    diagnostics = Diagnostics(doubtful=np.array(doubtful, int), term_mcse=TERM_MCSE, draws=draws)
    assert folds_to_refit(diagnostics).tolist() == expected


def test_folds_with_effects_of_their_own_follow_the_doubtful_ones():
    diagnostics = Diagnostics(suspect=np.array([1, 7]), term_mcse=TERM_MCSE, draws=1000)
    assert not len(folds_to_refit(diagnostics))
    assert folds_to_refit(replace(diagnostics, doubtful=np.array([9]))).tolist() == [9, 1, 7]
