"""Find by trial which input each result of a black box needs, such as an op that a user wrote.

For each binary digit of an element's number, move the elements where it is 1, and then those where
it is 0. A result that needs just one element changes in one trial of each pair, and those trials
spell that element's number. A result that needs several changes in both trials of some pair.
"""

from collections.abc import Callable

import numpy as np

from unbiased_loo._core.arrays import Array, Indices, Mask

NONE = -1
SEVERAL = -2

SHRINKAGE = 0.97  # It keeps a positive number positive, and a probability below 1.


def probe(function: Callable[..., Array], arguments: list[Array]) -> list[Indices]:
    """For each argument, the flat element of it that each result needs, or `NONE` or `SEVERAL`.

    The arguments and the result have a last axis for the points at which this is tried.
    """
    points = max(argument.shape[-1] for argument in arguments)
    before = function(*arguments).reshape(-1, points)

    def changes(which: int, moved: Mask) -> Mask:
        argument = arguments[which]
        trial = list(arguments)
        trial[which] = argument * np.where(moved, SHRINKAGE, 1).reshape(*argument.shape[:-1], 1)
        return np.any(function(*trial).reshape(-1, points) != before, axis=1)

    found = []
    for which, argument in enumerate(arguments):
        numbers = np.arange(argument[..., 0].size)
        needed = np.zeros(len(before), int)
        needs_any = np.zeros(len(before), bool)
        needs_several = np.zeros(len(before), bool)
        for digit in range(len(numbers).bit_length()):
            is_one = numbers >> digit & 1 == 1
            with_ones = changes(which, is_one)
            with_zeros = changes(which, ~is_one)
            needed[with_ones] += 2**digit
            needs_any |= with_ones | with_zeros
            needs_several |= with_ones & with_zeros
        needs_several |= needed >= len(numbers)
        found.append(np.select([needs_several, needs_any], [SEVERAL, needed], NONE))
    return found
