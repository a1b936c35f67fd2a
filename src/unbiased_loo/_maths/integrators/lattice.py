"""Integrate many peaked functions of up to three variables on one set of nodes.

The trapezoid rule converges geometrically for a smooth function that decays on the real line.
The nodes are the points of a lattice at which any of the functions matters, found by flooding
outward from the peaks. Finer lattices follow until two agree.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .. import Array

TOLERANCE = 1e-6
DEPTH = 16.0  # a function matters where its log is within this of its peak
STRETCH = 2.0  # beyond this distance from the peak, the nodes spread out exponentially
REACH = 600.0  # a function that still matters this far out is taken not to decay
LADDER = np.geomspace(4.0**-5, 4.0**3, 9)  # the sizes of step tried in a climb

# By the number of variables:
SCAN = {1: (61, 0.5), 2: (17, 1.5), 3: (7, 3.0)}  # points and spacing of the search for peaks
TILE = {1: 8, 2: 2, 3: 1}  # nodes along each side of the unit that is flooded
BUDGET = {1: 20_000, 2: 100_000, 3: 200_000}  # nodes after which no finer lattice is begun


class DivergenceError(ValueError):
    """A function has no finite integral, or none that float64 can find."""


class Integrand(NamedTuple):
    """``terms`` maps nodes to the logs of the functions, and to values to average.

    The first function is the density. A node that float64 cannot handle has NaN in every log.
    """

    terms: Callable[[Array], tuple[Array, Array]]
    batch: int  # nodes at a time


class Integrals(NamedTuple):
    """Each function's log integral over the density's, and the values' means under it."""

    log_ratios: Array
    means: Array
    error: float  # the largest change in a log ratio between the last two lattices


def integrate(integrand: Integrand, size: int, on_nodes: Callable[[int], None]) -> Integrals:
    """Integrate over ``size`` real variables. ``on_nodes`` is told of each batch done."""
    log_density = _envelope(integrand, np.zeros(1))
    first = _climb(log_density, np.zeros(size), LADDER)
    if not np.isfinite(log_density(first[None])):
        raise DivergenceError
    seeds = _peaks(_envelope(integrand, integrand.terms(first[None])[0][0]), first)
    centre = seeds[log_density(seeds).argmax()]
    step = 0.8 * _widths(log_density, centre)
    previous, used = None, 0
    while True:
        lattice = _Lattice(centre, step, integrand, on_nodes)
        seeds = lattice.flood(seeds)
        log_ratios = lattice.log_ratios()
        used += lattice.count
        if previous is not None:
            error = float(np.abs(log_ratios - previous).max())
            if error < TOLERANCE or used > BUDGET[size]:
                return Integrals(log_ratios, lattice.weighted / lattice.sums[:, 0].sum(), error)
        # Halving a step at least squares its error, so some axes need little more. If the last
        # two lattices disagreed all the same, the coarsest are refined in any case.
        coarse = lattice.coarse_errors()
        enough = 4e-3 if previous is None else 0.1 * coarse.max()
        step = step * np.where(coarse >= enough, 0.7, 0.9)
        previous, centre = log_ratios, centre + step / 2


def _split(nodes: Array, batch: int) -> list[Array]:
    return [nodes[start : start + batch] for start in range(0, len(nodes), batch)]


def _grid(axis: Array | range, size: int) -> Array:
    return np.array(list(itertools.product(axis, repeat=size)))


def _climb(log_density: Callable[[Array], Array], point: Array, ladder: Array) -> Array:
    moves = np.kron(np.eye(len(point)), np.concatenate([ladder, -ladder])[:, None])
    moves = np.vstack([np.zeros_like(point), moves])
    for _ in range(200):
        heights = log_density(point + moves)
        point = point + moves[heights.argmax()]
        if heights.max() <= heights[0] + 0.05:
            break
    return point


def _envelope(integrand: Integrand, levels: Array) -> Callable[[Array], Array]:
    """The highest log among the first few functions, each less its own level."""

    def envelope(nodes: Array) -> Array:
        logs = (integrand.terms(x)[0][:, : len(levels)] for x in _split(nodes, integrand.batch))
        return np.fmax(np.concatenate([(x - levels).max(axis=1) for x in logs]), -np.inf)

    return envelope


def _peaks(height: Callable[[Array], Array], first: Array) -> Array:
    """The first peak and the others around it, which a prior at odds with the data can make."""
    size = len(first)
    count, spacing = SCAN[size]
    grid = first + spacing * _grid(np.arange(count, dtype=float) - count // 2, size)
    heights = height(grid)
    tops = ndimage.maximum_filter(heights.reshape((count,) * size), size=3).ravel() == heights
    tops[len(grid) // 2] = False
    others = [i for i in np.argsort(-heights) if tops[i] and np.isfinite(heights[i])][:6]
    return np.array([first, *(_climb(height, grid[i], LADDER[LADDER <= 1]) for i in others)])


def _widths(log_density: Callable[[Array], Array], peak: Array) -> Array:
    """The density's sd along each axis, were it normal, but at most 0.5."""
    moves = np.kron(np.eye(len(peak)), LADDER[:, None])
    drops = 2 * log_density(peak[None]) - log_density(peak + moves) - log_density(peak - moves)
    drops = drops.reshape(len(peak), -1)
    rung = (drops > 0.1).argmax(axis=1)
    drop = np.clip(drops[np.arange(len(peak)), rung], 1e-12, 100)
    return np.minimum(LADDER[rung] / np.sqrt(drop), 0.5)


class _Lattice:
    """Running trapezoid sums, kept apart by the parity of each node's indices."""

    def __init__(
        self, centre: Array, step: Array, integrand: Integrand, on_nodes: Callable[[int], None]
    ) -> None:
        self.centre, self.step, self.integrand, self.on_nodes = centre, step, integrand, on_nodes
        self.parities = _grid(range(2), len(centre))
        self.count = 0
        self.voids: set[tuple[int, ...]] = set()  # the indices of nodes that gave NaN
        # Scalars at first; they take their shapes from the first batch.
        self.peaks, self.sums, self.weighted = np.array(-1e300), np.array(0.0), np.array(0.0)

    def flood(self, seeds: Array) -> Array:
        """Add every node that matters and is joined to a seed. Returns those nodes."""
        size, side = len(self.centre), TILE[len(self.centre)]
        within = _grid(range(side), size)
        neighbours = np.vstack([np.eye(size, dtype=int), -np.eye(size, dtype=int)])
        indices = STRETCH * np.arcsinh((seeds - self.centre) / STRETCH) / self.step
        tiles, found = np.rint(indices).astype(int) // side, []
        seen: set[tuple[int, ...]] = set()
        while fresh := sorted(set(map(tuple, tiles.tolist())) - seen):
            seen.update(fresh)
            indices = (side * np.array(fresh)[:, None] + within).reshape(-1, size)
            live = np.vstack([self._add(x) for x in _split(indices, self.integrand.batch)])
            found.append(live)
            too_far = np.abs(self._nodes(live) - self.centre).max(initial=0) > REACH
            if too_far or self.count > 5 * BUDGET[size]:
                raise DivergenceError
            tiles = (live[:, None] // side + neighbours).reshape(-1, size)
        live = np.vstack(found)
        beside = (live[:, None] + neighbours).reshape(-1, size)
        if self.voids and self.voids.intersection(map(tuple, beside.tolist())):
            raise DivergenceError
        return self._nodes(live)

    def _nodes(self, indices: Array) -> Array:
        return self.centre + STRETCH * np.sinh(indices * self.step / STRETCH)

    def _add(self, indices: Array) -> Array:
        logs, values = self.integrand.terms(self._nodes(indices))
        self.voids.update(map(tuple, indices[np.isnan(logs[:, 0])].tolist()))
        logs = np.fmax(logs, -np.inf)
        logs += np.log(np.cosh(indices * self.step / STRETCH)).sum(axis=1, keepdims=True)
        peaks = np.maximum(self.peaks, logs.max(axis=0))
        rescale, self.peaks = np.exp(self.peaks - peaks), peaks
        logs -= peaks
        live = logs.max(axis=1) > -DEPTH
        weights = np.exp(np.maximum(logs, -200))
        members = (indices[:, None] % 2 == self.parities).all(axis=-1)
        self.sums = self.sums * rescale + members.T.astype(float) @ weights
        near = logs[:, 0] > -2 * DEPTH
        self.weighted = self.weighted * rescale[0] + weights[near, 0] @ values[near]
        self.count += len(indices)
        self.on_nodes(len(indices))
        return indices[live]

    def log_ratios(self) -> Array:
        """Each function's log integral, less the density's."""
        logs = self.peaks + np.log(self.sums.sum(axis=0))
        return logs[1:] - logs[0]

    def coarse_errors(self) -> Array:
        """For each axis, the largest relative error that twice its step would give."""
        return np.abs((1 - 2 * self.parities.T) @ self.sums / self.sums.sum(axis=0)).max(axis=1)
