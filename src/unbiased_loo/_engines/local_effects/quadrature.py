"""Each fold's likelihood at some draws of θ, with the local effects integrated out.

With R_j the rows of level j, and a set A of them,

    m_j(A) = ∫ p(z | θ) ∏_{i in A} p(y_i | z, θ) dz
    p(y_F | y without F, θ) = ∏_j m_j(R_j) / m_j(R_j without F)

Every level's z is set to a node at once. So one evaluation of the model gives that node's share of
all these integrals, for all the levels and folds.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.local_effects import GivenDraws, LocalEffects, LogDensities
from unbiased_loo._engines.local_effects.frames import Frame, cholesky, find_frame, solve_lower
from unbiased_loo._engines.local_effects.parts import Parts
from unbiased_loo._engines.local_effects.rules import Rule
from unbiased_loo._engines.local_effects.sums import RunningSum

PILOT_DRAWS = 64

BATCH_CELLS = 2**16  # rows × draws at a time, so that the work arrays stay in the cache
MIN_BATCH = 16  # draws; NumPy is slow along a shorter last axis
MAX_HELD_CELLS = 2**24  # 134 MB, for all that the model holds for one batch

# This stands for a density of zero. A row can be taken out of a sum that holds it, and leave the
# other rows good to about 1e-7.
LOG_ZERO = -1e9

# A scout counts where the log prior is at most this far below its value at the mode. Further out,
# a likelihood's formula can lose all its digits, and seem huge.
SCOUTED_PRIOR_RANGE = 20


def spread_out(draws: int, count: int) -> Indices:
    """The numbers of at most ``count`` of the draws, evenly spread over the chains."""
    return np.unique(np.linspace(0, draws - 1, count).astype(int))


class Node(NamedTuple):
    """One node's terms of the integrals, as logs. The last axis is that of the draws."""

    x: Array  # (effects, levels, draws)
    with_all_rows: Array  # (levels, draws)
    without_part: Array  # (open parts, draws)


class Batch(NamedTuple):
    """The folds' log-likelihoods at some draws, each of shape (folds, draws).

    Attributes
    ----------
    numbers : (draws,) array of int
    plain : array
        log p(y_F | z, θ), at the draws' own z.
    integrated : list of arrays
        log p(y_F | y without F, θ), by each rule.
    """

    numbers: Indices
    plain: Array
    integrated: list[Array]


class Quadrature:
    """The integrals over one factor's effects, for one set of folds."""

    def __init__(self, effects: LocalEffects, fold_of_row: Indices) -> None:
        self.effects = effects
        self.parts = Parts.of(effects, fold_of_row)
        self.pilot = spread_out(effects.draws, PILOT_DRAWS)

    @cached_property
    def _spread(self) -> Array:
        """Each effect's posterior sd, roughly, of shape (effects, levels, 1)."""
        draws = [self.effects.given(numbers).effects for numbers in self._split(self.pilot)]
        sd = np.concatenate(draws, axis=-1).std(axis=-1, keepdims=True)
        return np.where(sd > 0, sd, 1.0)

    @property
    def dimensions(self) -> int:
        """The number of effects for each level."""
        return len(self._spread)

    def batches(self, numbers: Indices, rules: Sequence[Rule]) -> Iterator[Batch]:
        """The log-likelihoods at these draws, a few at a time."""
        for some in self._split(numbers):
            given = self.effects.given(some)
            prior, likelihood = given.log_densities(given.effects)
            plain = self.parts.rows_of_fold @ likelihood
            loose = self.parts.loose_rows_of_fold @ likelihood
            frame = self._frame(given, prior + self.parts.rows_of_level @ likelihood)
            integrated = [loose + self._integrate(given, frame, rule) for rule in rules]
            yield Batch(numbers=some, plain=plain, integrated=integrated)

    def shifts(self, numbers: Indices, rule: Rule) -> Iterator[tuple[Indices, Array]]:
        """How far leaving out each open part moves the mean of its level's effects, in their sds.

        It gives a few of the draws at a time, with an array of shape (effects, open parts, draws).
        """
        level = self.parts.level_of_open
        for some in self._split(numbers):
            given = self.effects.given(some)
            frame = self._frame(given, self._finite_densities(given, given.effects)[0])
            means = RunningSum()
            squares = RunningSum()
            means_without = RunningSum()
            for x, with_all_rows, without_part in self._nodes(given, frame, rule):
                means.add(with_all_rows.copy(), x)
                squares.add(with_all_rows, x * x[:, None])
                means_without.add(without_part, x[:, level])
            mean = means.mean()
            root = cholesky(squares.mean() - mean * mean[:, None])
            yield some, solve_lower(root[:, :, level], means_without.mean() - mean[:, level])

    def _split(self, numbers: Indices) -> list[Indices]:
        size = max(MIN_BATCH, BATCH_CELLS // self.parts.rows)
        size = max(1, min(size, MAX_HELD_CELLS // self.effects.cells_per_draw))
        return [numbers[start : start + size] for start in range(0, len(numbers), size)]

    def _frame(self, given: GivenDraws, height: Array) -> Frame:
        """``height`` is the log posterior at the draws' own effects."""
        return find_frame(
            lambda z: self._finite_densities(given, z)[0], given.effects, height, self._spread
        )

    def _finite_densities(self, given: GivenDraws, z: Array) -> tuple[Array, LogDensities]:
        """Each level's log p(z, y | θ), and what it is the sum of."""
        densities = given.log_densities(z)
        by_level = densities.prior + self.parts.rows_of_level @ densities.likelihood
        if by_level.min() > LOG_ZERO and by_level.max() < np.inf:
            return by_level, densities
        densities = LogDensities(*map(_floored, densities))
        return densities.prior + self.parts.rows_of_level @ densities.likelihood, densities

    def _nodes(self, given: GivenDraws, frame: Frame, rule: Rule) -> Iterator[Node]:
        level_of_open = self.parts.level_of_open
        log_volume = frame.log_volume
        least_prior = None
        for x, log_weight, is_scout in rule.nodes(frame.coordinates(given.effects)):
            by_level, (prior, likelihood) = self._finite_densities(given, frame.at(x))
            by_level += log_weight + log_volume
            by_part = by_level.take(level_of_open, axis=0)
            by_part -= self.parts.rows_of_open @ likelihood

            if least_prior is None:  # The first node is the one at the mode.
                least_prior = prior - SCOUTED_PRIOR_RANGE
            if is_scout:
                is_ruled_out = prior < least_prior
                by_level[is_ruled_out] = LOG_ZERO
                by_part[is_ruled_out[level_of_open]] = LOG_ZERO
            yield Node(x=x, with_all_rows=by_level, without_part=by_part)

    def _integrate(self, given: GivenDraws, frame: Frame, rule: Rule) -> Array:
        """The log of the product over the levels, for each fold."""
        with_all_rows = RunningSum()
        without_part = RunningSum()
        for node in self._nodes(given, frame, rule):
            with_all_rows.add(node.with_all_rows)
            without_part.add(node.without_part)
        numerator = self.parts.levels_of_fold @ with_all_rows.log_total()
        return numerator - self.parts.open_of_fold @ without_part.log_total()


def _floored(log_density: Array) -> Array:
    """Far in the tails a formula can overflow, to NaN or infinity. The density is 0 there."""
    return np.where(log_density < np.inf, np.maximum(log_density, LOG_ZERO), LOG_ZERO)
