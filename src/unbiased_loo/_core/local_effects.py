"""Effects that can be integrated out a level at a time, as plain functions of arrays.

Effects z_1 … z_J are *local* if, given all the other parameters θ, they are independent a priori
and each row depends on at most one of them. Each z_j belongs to one *level*, such as a patient, and
may be a short vector, such as an intercept and a slope. The draws are on the last axis throughout.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array, Indices, Mask

NO_LEVEL = -1  # marks a row that depends on none of the effects
MAX_EFFECTS = 3  # for each level; each further one multiplies the work by five or more


class NoLocalEffectsError(ValueError):
    """A model has no effects to integrate out. This is no failure, and the message says why."""


class LogDensities(NamedTuple):
    """The parts of a model's log density that the effects bear on.

    Attributes
    ----------
    prior : (levels, draws) array
        log p(z_j | θ), plus the log density of any other data that depend on z_j.
    likelihood : (rows, draws) array
        log p(y_i | z, θ), for each observation that is scored.
    """

    prior: Array
    likelihood: Array


class GivenDraws(NamedTuple):
    """A model with θ fixed at each of some posterior draws.

    Attributes
    ----------
    effects : (effects, levels, draws) array
        Those draws' own z, on a scale that covers the whole real line.
    log_densities : callable
        From other values of z, of that shape, to their `LogDensities`.
    """

    effects: Array
    log_densities: Callable[[Array], LogDensities]


@dataclass(frozen=True, kw_only=True)
class LocalEffects:
    """One factor's effects in a fitted model.

    Attributes
    ----------
    names : tuple of str
        The variables that hold them.
    level_of_row : (rows,) array of int
        Each observation's level, or `NO_LEVEL`. Each level has at least one row.
    normalised : (levels,) array of bool
        Where the exponential of `LogDensities.prior` is known to integrate to 1.
    improper : array of int
        The levels where its integral is known to be infinite.
    chains, draws : int
        The fit has so many chains, and so many draws in all of them together.
    given : callable
        From the numbers of some draws, which count through the chains, to their `GivenDraws`.
    cells_per_draw : int
        How many floats `given` holds for each draw, if that is far more than the rows.
    """

    names: tuple[str, ...]
    level_of_row: Indices
    normalised: Mask
    improper: Indices = field(default_factory=lambda: np.empty(0, int))
    chains: int
    draws: int
    given: Callable[[Indices], GivenDraws]
    cells_per_draw: int = 1

    @property
    def levels(self) -> int:
        """The number of levels."""
        return len(self.normalised)
