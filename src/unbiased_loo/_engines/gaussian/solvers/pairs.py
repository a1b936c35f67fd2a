"""Number the distinct pairs among two arrays of integers."""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Indices


class DistinctPairs(NamedTuple):
    """For (5, 1), (2, 0), (5, 1): ``first`` is [2, 5], ``second`` [0, 1], ``number`` [1, 0, 1]."""

    first: Indices  # of each distinct pair, in sorted order
    second: Indices
    number: Indices  # of each given pair, among the distinct ones


def distinct_pairs(first: Indices, second: Indices) -> DistinctPairs:
    """What `np.unique` does with ``axis``, but many times quicker: each pair becomes one number."""
    lowest = int(second.min(initial=0))
    base = int(second.max(initial=0)) - lowest + 1
    codes = first.astype(np.int64) * base + (second - lowest)
    distinct, number = np.unique(codes, return_inverse=True)
    return DistinctPairs(first=distinct // base, second=distinct % base + lowest, number=number)
