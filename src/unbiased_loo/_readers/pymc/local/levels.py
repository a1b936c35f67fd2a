"""Decide from the graph which variables are local, and find their levels.

Follow each element of a variable through the tape, to all the terms of the log density that it
reaches. Elements that meet on the way belong to one level. For ``a[g] + b[g] * x``, those are a_j
and b_j. For ``a[home] - a[away]`` or a random walk, it is soon all of them, and so too many.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable
from scipy import sparse
from scipy.sparse import csgraph

from unbiased_loo._core.arrays import Indices, Mask
from unbiased_loo._core.local_effects import MAX_EFFECTS, NO_LEVEL
from unbiased_loo._readers.pymc.affine.forms import ONE
from unbiased_loo._readers.pymc.local.terms import DensityTape

MIN_LEVELS = 2  # With one, the "effect" is a parameter like any other.
PROBING_DRAWS = 4


class EffectLevels(NamedTuple):
    """How some variables fall into levels. What meets no scored row has `NO_LEVEL`.

    Attributes
    ----------
    variables : tuple
    elements : (elements,) array of int
        Their factors on the tape.
    of_element : (elements,) array of int
    of_term : (terms,) array of int
    """

    variables: tuple[Variable, ...]
    elements: Indices
    of_element: Indices
    of_term: Indices

    @property
    def sizes(self) -> Indices:
        """The number of elements in each level."""
        return np.bincount(self.of_element[self.of_element != NO_LEVEL])

    @property
    def are_local(self) -> bool:
        """Whether there are several levels, each with few enough effects to integrate."""
        return len(self.sizes) >= MIN_LEVELS and int(self.sizes.max()) <= MAX_EFFECTS


class Dependencies:
    """The links from each factor to what is computed from it, down to the density's terms."""

    def __init__(self, density: DensityTape) -> None:
        self._density = density
        self._size = density.tape.count + density.terms.size
        self._terms = np.arange(density.tape.count, self._size)
        some_draws = density.posterior.spread_out(PROBING_DRAWS)
        source, target = density.tape.links(density.terms, density.nodes(some_draws))
        # A step may compute more than is used, and that must not join two levels.
        is_used = self._reached(self._terms, source=target, target=source)[target]
        self._source = source[is_used]
        self._target = target[is_used]

    def levels(self, variables: Sequence[Variable]) -> EffectLevels:
        """The levels of these variables together, with all the others held fixed."""
        elements = np.concatenate([self._density.unknowns[rv] for rv in variables])
        moves = self._reached(elements, self._source, self._target)
        is_live = moves[self._source]
        graph = self._graph(self._source[is_live], self._target[is_live])
        count, component = csgraph.connected_components(graph, directed=False)

        rows = self._terms[: self._density.rows]
        with_rows = np.unique(component[rows[moves[rows]]])
        level_of_component = np.full(count, NO_LEVEL)
        level_of_component[with_rows] = np.arange(len(with_rows))
        return EffectLevels(
            variables=tuple(variables),
            elements=elements,
            of_element=level_of_component[component[elements]],
            of_term=level_of_component[component[self._terms]],
        )

    def factors(self) -> list[EffectLevels]:
        """Each local variable, with all the others that fit in its levels, such as its slopes."""
        alone = [self.levels([rv]) for rv in self._density.transforms]
        local = [levels for levels in alone if levels.are_local]
        found: list[EffectLevels] = []
        for levels in local:
            if any(levels.variables[0] in earlier.variables for earlier in found):
                continue
            for (other,) in (each.variables for each in local):
                if other not in levels.variables:
                    together = self.levels([*levels.variables, other])
                    levels = together if together.are_local else levels
            found.append(levels)
        return found

    def _reached(self, starts: Indices, source: Indices, target: Indices) -> Mask:
        """Where these links lead from the starts. The constant has no links, so it is the root."""
        source = np.append(source, np.full(len(starts), ONE))
        graph = self._graph(source, np.append(target, starts))
        reached = np.zeros(self._size, bool)
        reached[csgraph.breadth_first_order(graph, ONE, return_predecessors=False)] = True
        return reached

    def _graph(self, source: Indices, target: Indices) -> sparse.csr_matrix:
        return sparse.csr_matrix((np.ones(len(source)), (source, target)), (self._size, self._size))
