"""The trapezoid rule on one lattice, whose nodes are found by flooding outward from the peaks.

A node *matters* if the log of any function there is within a given depth of that function's top.
Each wave of the flood adds the neighbours of the nodes that matter:

        . . o o . . .        #  matters
        . o # # o o .        o  was evaluated, and does not matter
        o # # # # # o        .  was never evaluated
        . o o o o o .

So the nodes follow a skewed or curved density, and no box has to be chosen.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.methods import LATTICE, Diagnostics
from unbiased_loo._engines.gaussian.integrators.peaks import cartesian_power
from unbiased_loo._engines.gaussian.integrators.protocol import (
    Integrals,
    Integrand,
    IntegrationError,
)
from unbiased_loo._engines.gaussian.integrators.sums import RunningSums

STRETCH = 2.0  # Beyond this distance from the centre, the nodes spread out exponentially.
REACH = 600.0  # Not much further out, the exponential of a hyperparameter overflows.

# A wave has a fixed cost. So unless nodes are dear, the flood advances by whole tiles, with so many
# nodes along each side, by the number of hyperparameters.
TILE_SIDE = {1: 8, 2: 2, 3: 1}
DEAR_NODE_SECONDS = 1e-4

# Relative to the depth, in the log: a node that is this much higher may have no neighbour that is
# lost to rounding, and one that is this much lower is not kept for later averages.
LOST_NEIGHBOUR_MARGIN = 3
KEPT_MARGIN = 2

KEY_BITS = 21  # for each index, so that three fit into one int64


@dataclass(frozen=True)
class Lattice:
    """The points centre + stretch(basis @ index), for every vector of integers."""

    centre: Array
    basis: Array  # with a step in each column

    def nodes(self, indices: Indices) -> Array:
        """The nodes with these indices. Both have the shape (nodes, size)."""
        return self.centre + STRETCH * np.sinh(indices @ self.basis.T / STRETCH)

    def log_volumes(self, indices: Indices) -> Array:
        """The log of each node's weight in the trapezoid rule, up to a constant."""
        return np.log(np.cosh(indices @ self.basis.T / STRETCH)).sum(axis=1)

    def nearest(self, points: Array) -> Indices:
        """The indices of a node beside each point."""
        unstretched = STRETCH * np.arcsinh((points - self.centre) / STRETCH)
        return np.rint(unstretched @ np.linalg.inv(self.basis).T).astype(int)

    def moves(self) -> Indices:
        """The steps to a node's neighbours: along the lattice's axes, and along those of θ.

        The second kind is needed because a scale's long tail follows its own axis.
        """
        along_theta = np.rint(np.linalg.inv(self.basis) * np.diag(self.basis)).T
        forward = np.vstack([np.eye(len(self.centre)), along_theta]).astype(int)
        return np.unique(np.vstack([forward, -forward]), axis=0)


class Flooded(NamedTuple):
    """The result on one lattice, whose error is not yet known."""

    integrals: Integrals
    evaluated: int  # nodes
    coarse_errors: Array  # for each axis, the largest relative error that twice its step would give


class _Wave(NamedTuple):
    indices: Indices
    heights: Array  # the highest log of any function, relative to its top so far; NaN if lost
    log_posterior: Array  # the log of the node's volume times p(y, θ)


def flood(
    integrand: Integrand, lattice: Lattice, seeds: Array, depth: float, max_nodes: int
) -> Flooded:
    """Sum over every node that matters and is joined to one of the seeds, which are points."""
    size = integrand.size
    side = TILE_SIDE[size] if integrand.node_seconds < DEAR_NODE_SECONDS else 1
    within_tile = cartesian_power(np.arange(side), size)
    moves = lattice.moves()

    sums = RunningSums()
    waves: list[_Wave] = []
    visited = np.empty(0, int)  # the keys of tiles
    frontier = lattice.nearest(seeds)
    while True:
        tiles = frontier // side
        keys, first = np.unique(_keys(tiles), return_index=True)
        is_new = ~np.isin(keys, visited, assume_unique=True)
        if not is_new.any():
            break
        visited = np.append(visited, keys[is_new])
        if len(visited) * len(within_tile) > max_nodes:
            raise IntegrationError(f"it is too irregular for a lattice of {max_nodes:,} nodes")

        indices = _sums_of_pairs(side * tiles[first[is_new]], within_tile)
        wave = _add_wave(integrand, lattice, indices, sums)
        waves.append(wave)
        mattering = indices[wave.heights > -depth]
        if (np.abs(lattice.nodes(mattering) - lattice.centre) > REACH).any():
            raise IntegrationError("it hardly falls off in its tails")
        frontier = _sums_of_pairs(mattering, moves)

    everything = _Wave(*(np.concatenate(field) for field in zip(*waves, strict=True)))
    _refuse_lost_mass(everything, moves, depth)
    return Flooded(
        integrals=_integrals(lattice, everything, sums, depth),
        evaluated=len(everything.indices),
        coarse_errors=_coarse_errors(sums, size),
    )


def _sums_of_pairs(indices: Indices, offsets: Indices) -> Indices:
    """Each row of indices plus each row of offsets."""
    return (indices[:, None] + offsets).reshape(-1, indices.shape[1])


def _keys(indices: Indices) -> Indices:
    """One integer for each row of indices, so that rows can be compared quickly."""
    place_values = 2 ** (KEY_BITS * np.arange(indices.shape[1], dtype=np.int64))
    return (indices + 2 ** (KEY_BITS - 1)) @ place_values


def _parities(size: int) -> Indices:
    """Each pattern of even (0) and odd (1) indices. The sums keep a part for each."""
    return cartesian_power(np.arange(2), size)


def _add_wave(integrand: Integrand, lattice: Lattice, indices: Indices, sums: RunningSums) -> _Wave:
    nodes = lattice.nodes(indices)
    log_volumes = lattice.log_volumes(indices)
    membership = (indices[:, None] % 2 == _parities(integrand.size)).all(axis=-1).astype(float)
    heights = np.empty(len(nodes))
    log_posterior = np.empty(len(nodes))
    for batch in integrand.batches(len(nodes)):
        logs = integrand.log_functions(nodes[batch])
        logs += log_volumes[batch, None]
        log_posterior[batch] = logs[:, 0]
        heights[batch] = sums.add(logs, membership[batch]).heights
    return _Wave(indices=indices, heights=heights, log_posterior=log_posterior)


def _refuse_lost_mass(wave: _Wave, moves: Indices, depth: float) -> None:
    high = wave.indices[wave.heights > LOST_NEIGHBOUR_MARGIN - depth]
    lost = wave.indices[np.isnan(wave.heights)]
    if not len(high) or np.isin(_keys(lost), _keys(_sums_of_pairs(high, moves))).any():
        raise IntegrationError("some of its mass lies where rounding takes over")


def _integrals(lattice: Lattice, wave: _Wave, sums: RunningSums, depth: float) -> Integrals:
    kept = wave.heights > -depth - KEPT_MARGIN
    log_totals = sums.log_totals
    return Integrals(
        log_ratios=log_totals[1:] - log_totals[0],
        nodes=lattice.nodes(wave.indices[kept]),
        log_weights=lattice.log_volumes(wave.indices[kept]) - log_totals[0],
        posterior=np.exp(wave.log_posterior[kept] - log_totals[0]),
        method=LATTICE,
        diagnostics=Diagnostics(),
    )


def _coarse_errors(sums: RunningSums, size: int) -> Array:
    """Along an axis, the even nodes alone are a lattice with twice the step, as are the odd ones.

    The error of either is half their difference.
    """
    signs = np.where(_parities(size).T == 0, 1, -1)
    return np.abs(signs @ sums.parts / sums.totals).max(axis=1)
