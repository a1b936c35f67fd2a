"""The nodes and weights of the quadrature, in a frame's coordinates x.

It is the trapezoid rule in t, where x = a sinh(t / a) along each axis. So the nodes are evenly
spaced near the mode, and ever further apart in the tails, where a level without some of its rows
may still have mass.

At each draw the grid is shifted so that it passes through the draw's own z. Given the grid, that z
is then any one of the nodes, with a probability in proportion to the node's weighted posterior
density. So the rule gives the mean of the plain importance ratio given θ and the grid, and a coarse
grid adds noise to the weights, where a fixed one would add bias.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array

EVEN_RANGE = 3.0  # a, in sds. At this distance the nodes are √2 times as far apart as at the mode

# One step of refinement. Widening by this much always adds a node at each end of an axis.
FINER = 1.4
WIDER = 1.7

# Scouts go no further than this many sds, and only while the rule has no more than this many nodes.
SCOUTING_REACH = 1000
SCOUTING_NODES = 500


class RuleNode(NamedTuple):
    """One node, for all the levels and draws."""

    x: Array  # (effects, levels, draws)
    log_weight: Array  # (levels, draws)
    is_scout: bool


@dataclass(frozen=True)
class Rule:
    """A grid in so many dimensions. The defaults integrate a normal density to about 1e-4.

    Attributes
    ----------
    dimensions : int
    spacing : float
        Between nodes at the mode, in sds.
    reach : float
        The radius in sds beyond which the unshifted grid has no nodes.
    shift : float
        How far the grid passes from the draw's own z, as a share of the spacing.
    scouts_beyond : float
        The radius beyond which nodes are scouts, which count only where the prior has mass.
    """

    dimensions: int
    spacing: float = 1.25
    reach: float = 5.5
    shift: float = 0.0
    scouts_beyond: float = np.inf

    def finer(self) -> "Rule":
        """The rule with its nodes closer together."""
        return replace(self, spacing=self.spacing / FINER)

    def wider(self) -> "Rule":
        """The rule with more nodes in the tails."""
        return replace(self, reach=self.reach * WIDER)

    def with_scouts(self) -> "Rule":
        """The wider rule, and nodes far beyond it, which at some draws hit any other mode."""
        rule = replace(self.wider(), scouts_beyond=self.reach * WIDER)
        while rule.reach < SCOUTING_REACH and rule.wider().size <= SCOUTING_NODES:
            rule = rule.wider()
        return rule

    def staggered(self) -> "Rule":
        """The rule with its nodes midway between these, which turns the sign of its error."""
        return replace(self, shift=0.5)

    @cached_property
    def grid(self) -> Array:
        """The unshifted t, as (nodes, dimensions), from the mode outwards."""
        steps = int(_evened(self.reach) / self.spacing)
        axis = self.spacing * np.arange(-steps, steps + 1)
        cube = np.stack(np.meshgrid(*[axis] * self.dimensions), axis=-1)
        t = cube.reshape(-1, self.dimensions)
        radius = np.linalg.norm(_stretched(t), axis=1)
        order = np.argsort(radius, kind="stable")
        return t[order[radius[order] <= self.reach]]

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.grid)

    def nodes(self, own: Array) -> Iterator[RuleNode]:
        """The nodes of a grid through ``own``, which is an x of shape (effects, levels, draws)."""
        in_steps = _evened(own) / self.spacing + self.shift
        offset = self.spacing * (in_steps - np.round(in_steps))
        log_cell = self.dimensions * np.log(self.spacing)
        for t in self.grid:
            x = _stretched(t[:, None, None] + offset)
            squared_slopes = 1 + (x / EVEN_RANGE) ** 2  # (dx / dt)²
            yield RuleNode(
                x=x,
                log_weight=log_cell + np.log(squared_slopes.prod(axis=0)) / 2,
                is_scout=bool(np.linalg.norm(_stretched(t)) > self.scouts_beyond),
            )


def _stretched(t: Array) -> Array:
    return EVEN_RANGE * np.sinh(t / EVEN_RANGE)


def _evened(x: Array | float) -> Array:
    return EVEN_RANGE * np.arcsinh(x / EVEN_RANGE)
