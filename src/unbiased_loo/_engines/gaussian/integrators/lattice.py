"""The trapezoid rule, for up to three hyperparameters.

It converges geometrically for a smooth function that decays on the real line. The nodes are the
points of a lattice at which any of the functions matters, found by flooding outward from the
peaks. Finer lattices follow until two agree.
"""

import itertools

import numpy as np
from scipy import ndimage

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.integrators.hermite import hermite
from unbiased_loo._engines.gaussian.integrators.modes import (
    LADDER,
    Height,
    climb,
    find_mode,
    other_modes,
)
from unbiased_loo._engines.gaussian.integrators.protocol import (
    PATIENCE,
    Integrals,
    Integrand,
    IntegrationError,
    Sums,
)

MAX_SIZE = 3
STRETCH = 2.0  # beyond this distance from the peak, the nodes spread out exponentially
REACH = 600.0  # a function that still matters this far out is taken not to decay
WIDEST = 0.6  # a density of a log scale has features this fine, however wide it is
CHEAP, COSTLY = 1e4, 1e7  # nanoseconds a node

# By the number of variables:
SCAN = {1: (61, 0.5), 2: (17, 1.5), 3: (7, 3.0)}  # points and spacing of the search for peaks
TILE = {1: 8, 2: 2, 3: 1}  # nodes along each side of the unit that is flooded
BUDGET = {1: 20_000, 2: 100_000, 3: 200_000}  # nodes after which no finer lattice is begun
TOLERANCE = {1: 1e-6, 2: 1e-6, 3: 1e-4}


def lattice(integrand: Integrand, scales_only: bool = True) -> Integrals:
    """Integrate. Other hyperparameters than scales get a wider search for modes."""
    size, cost = integrand.size, integrand.nanoseconds
    tolerance = TOLERANCE[1 if cost < CHEAP else size]
    seeds, precision, envelope = _start(integrand, scales_only)
    if cost >= CHEAP and (found := hermite(integrand, envelope, seeds, precision, tolerance)):
        return found
    # The steps are along the columns of a root of the covariance, and so follow any ridge.
    basis = np.linalg.inv(np.linalg.cholesky(precision)).T * (0.9 if tolerance < 1e-5 else 1.2)
    centre, previous, used, passes, expected = seeds[0], None, 0, 0, None
    while True:
        integrand.progress.begin(expected)
        grid = _Lattice(centre, basis, integrand, depth=2 - np.log(tolerance))
        found = grid.flood(seeds)
        used += grid.count
        if previous is not None:
            errors = np.abs(found.log_ratios - previous)
            if errors.max() < tolerance or used > min(BUDGET[size], PATIENCE / cost):
                errors = errors[: integrand.folds]
                doubtful = np.flatnonzero(errors >= TOLERANCE[size])
                return found._replace(error=float(errors.max()), doubtful=doubtful)
        # Halving a step at least squares its error, so an axis may need no more than a shift. If
        # lattices keep disagreeing all the same, the coarsest axes are refined in any case.
        coarse, passes = grid.coarse_errors(), passes + 1
        enough = min(2 * np.sqrt(tolerance), np.inf if previous is None else coarse.max() / passes)
        finer = np.where(coarse >= enough, 0.7, 0.97)
        basis, expected = basis * finer, round(grid.count / finer.prod())
        previous, seeds, centre = found.log_ratios, found.nodes, centre + basis.sum(axis=1) / 2


def _start(integrand: Integrand, scales_only: bool) -> tuple[Array, Array, Height]:
    """The peaks of the density and the folds', the first's precision, and their envelope."""
    density, size = integrand.height(), integrand.size
    integrand.progress.begin(None)
    modes = [find_mode(density, np.zeros(size), WIDEST)]
    costly = integrand.nanoseconds > COSTLY
    if not scales_only:
        modes = other_modes(density, modes[0], 64 if costly else 2**10, WIDEST)
    first = modes[0]
    levels = np.nan_to_num(integrand.logs(first.point[None])[0, : 1 + integrand.folds], nan=np.inf)
    envelope = integrand.height(lambda logs: (logs[:, : len(levels)] - levels).max(axis=1))
    peaks = _peaks(density if costly else envelope, first.point, 5 if costly else SCAN[size][0])
    seeds = np.array([*(mode.point for mode in modes), *peaks])
    if peaks and (heights := density(seeds)).max() > first.height + 1:
        first = find_mode(density, seeds[heights.argmax()], WIDEST)
        seeds = np.vstack([first.point, seeds])
    return seeds, first.precision, envelope


def _grid(axis: Array | range, size: int) -> Array:
    return np.array(list(itertools.product(axis, repeat=size)))


def _peaks(height: Height, first: Array, count: int) -> list[Array]:
    """The peaks around the first, which a prior at odds with the data can make."""
    size = len(first)
    reach = SCAN[size][0] // 2 * SCAN[size][1]
    grid = first + _grid(np.linspace(-reach, reach, count), size)
    heights = height(grid)
    tops = ndimage.maximum_filter(heights.reshape((count,) * size), size=3).ravel() == heights
    tops[len(grid) // 2] = False
    others = [i for i in np.argsort(-heights) if tops[i] and np.isfinite(heights[i])][:6]
    return [climb(height, grid[i], LADDER[LADDER <= 1], 0.05 if size == 1 else 1) for i in others]


def _keys(indices: np.ndarray) -> np.ndarray:
    return (indices + 2**20) @ (2**21) ** np.arange(indices.shape[1])


class _Lattice:
    """Trapezoid sums, kept apart by the parity of each node's indices.

    A function matters where its log is within ``depth`` of its peak.
    """

    def __init__(self, centre: Array, basis: Array, integrand: Integrand, depth: float) -> None:
        self.centre, self.basis, self.integrand, self.depth = centre, basis, integrand, depth
        self.parities, self.sums, self.count = _grid(range(2), len(centre)), Sums(), 0

    def flood(self, seeds: Array) -> Integrals:
        """Add every node that matters and is joined to a seed."""
        size, inverse = len(self.centre), np.linalg.inv(self.basis)
        side = TILE[size] if self.integrand.nanoseconds < COSTLY / 100 else 1
        within = _grid(range(side), size)
        # The nearest nodes along the lattice's own axes, and along those of θ, which tails follow.
        moves = np.vstack([np.eye(size), (inverse * np.diag(self.basis)).T.round()]).astype(int)
        moves = np.unique(np.vstack([moves, -moves]), axis=0)
        indices = STRETCH * np.arcsinh((seeds - self.centre) / STRETCH) @ inverse.T
        tiles, seen, found = np.rint(indices).astype(int) // side, np.empty(0, int), []
        while len(tiles):
            keys, first = np.unique(_keys(tiles), return_index=True)
            fresh = ~np.isin(keys, seen, assume_unique=True)
            if not fresh.any():
                break
            seen = np.append(seen, keys[fresh])
            indices = (side * tiles[first[fresh], None] + within).reshape(-1, size)
            parts = [self._add(indices[i]) for i in self.integrand.batches(len(indices))]
            found.append((indices, *np.hstack(parts)))
            live = indices[found[-1][1] > -self.depth]
            too_far = np.abs(self._nodes(live) - self.centre).max(initial=0) > REACH
            if too_far or self.count > 5 * BUDGET[size]:
                raise IntegrationError
            tiles = ((live[:, None] + moves) // side).reshape(-1, size)

        indices, heights, log_volumes, log_density = map(np.concatenate, zip(*found, strict=True))
        # The mass must not run on into nodes that float64 cannot handle.
        beside = (indices[heights > 3 - self.depth, None] + moves).reshape(-1, size)
        if not len(beside) or np.isin(_keys(indices[np.isnan(heights)]), _keys(beside)).any():
            raise IntegrationError
        live, logs = heights > -self.depth - 2, self.sums.logs()
        weights = log_volumes[live] - logs[0], np.exp(log_density[live] - logs[0])
        return Integrals(logs[1:] - logs[0], self._nodes(indices[live]), *weights)

    def _nodes(self, indices: Array) -> Array:
        return self.centre + STRETCH * np.sinh(indices @ self.basis.T / STRETCH)

    def _add(self, indices: Array) -> Array:
        """Each node's highest relative log, its log volume, and its log density times that."""
        logs = self.integrand.logs(self._nodes(indices))
        log_volumes = np.log(np.cosh(indices @ self.basis.T / STRETCH)).sum(axis=1)
        logs += log_volumes[:, None]
        log_density = logs[:, 0].copy()
        members = (indices[:, None] % 2 == self.parities).all(axis=-1)
        self.count += len(indices)
        return np.array([self.sums.add(logs, members.astype(float)), log_volumes, log_density])

    def coarse_errors(self) -> Array:
        """For each axis, the largest relative error that twice its step would give."""
        totals = self.sums.totals
        return np.abs((1 - 2 * self.parities.T) @ totals / totals.sum(axis=0)).max(axis=1)
