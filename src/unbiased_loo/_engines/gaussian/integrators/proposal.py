"""Proposals for importance sampling.

A proposal makes a node from a point u of the unit cube in three steps:

    t = the Student-t quantiles of u        independent, with heavier tails than a normal's
    z = mean + root @ t                     correlated
    θ_j = axes[j](z_j)                      skewed

The last step is a table for each axis. It takes out what no t can follow, such as a log sd's long
tail toward -∞. So on the scale of z, the posterior is roughly standard normal.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.integrators.modes import Mode
from unbiased_loo._engines.gaussian.integrators.protocol import IntegrationError, LogDensity

DEGREES_OF_FREEDOM = 10.0

# The t's quantiles against a normal's, to beyond the outermost Sobol point. Interpolating them is
# many times quicker than computing them, and is off by about 10⁻⁶.
NORMAL_QUANTILES = np.linspace(-6.5, 6.5, 4001)
T_QUANTILES = special.stdtrit(DEGREES_OF_FREEDOM, special.ndtr(NORMAL_QUANTILES))

# A fitted proposal has this many times its target's variance, so that the weights fall to 0 at the
# faces of the cube. Sobol points integrate such functions best.
INFLATION = 1.2

# The values of z in a table. Beyond them, it goes on in a straight line.
KNOTS = np.linspace(-3.5, 3.5, 1401)

# Where the density is evaluated for a table, in sds from the mode, and where it is interpolated.
OFFSETS = np.sinh(np.linspace(-6.6, 6.6, 45))
FINE_OFFSETS = np.sinh(np.linspace(-6.6, 6.6, 4001))
LOWEST_LOG = -40  # relative to the top; lower values would only make the interpolation swing

# No part of a table is flatter than this share of its central slope. Otherwise a density that ends
# at a jump would give a proposal with no tails. A log sd's short upper tail has about this slope.
LEAST_SLOPE = 0.25

# A density has no usable tail if, at the last offset and at least FAR_OUT from its mode, its log is
# still within NO_DECAY of the top.
FAR_OUT = 100
NO_DECAY = 3

# A defensive axis is half a logistic distribution around 0, which is the prior of a uniform
# variable and has the tail of most others. The other half is a Cauchy distribution around the
# posterior, so many sds wide, which covers every distance in between.
DEFENSIVE_SDS = 3
DEFENSIVE_REACH = 12  # it ends so far beyond both centres, since further out rounding may rule


@dataclass(frozen=True, eq=False)
class AxisMap:
    """A rising, piecewise linear function from z to element ``index`` of θ."""

    index: int
    table: Array  # θ at the knots

    @cached_property
    def _slopes(self) -> Array:
        return np.diff(self.table) / np.diff(KNOTS)

    def forward(self, z: Array) -> Array:
        """θ for each z."""
        position = (z - KNOTS[0]) / (KNOTS[1] - KNOTS[0])
        piece = np.clip(position, 0, len(KNOTS) - 2).astype(int)
        return self.table[piece] + self._slopes[piece] * (z - KNOTS[piece])

    def backward(self, nodes: Array) -> tuple[Array, Array]:
        """z and log(dz/dθ), for nodes of shape (nodes, size)."""
        theta = nodes[:, self.index]
        piece = np.searchsorted(self.table[1:-1], theta)
        slopes = self._slopes[piece]
        return KNOTS[piece] + (theta - self.table[piece]) / slopes, -np.log(slopes)


class MappedNodes:
    """Nodes on the scale of z. Proposals share most of their axes, so each is mapped only once."""

    def __init__(self, nodes: Array) -> None:
        self.nodes = nodes
        self._by_axis: dict[AxisMap, tuple[Array, Array]] = {}

    def through(self, axes: tuple[AxisMap, ...]) -> tuple[Array, Array]:
        """z, of shape (size, nodes), and log |dz/dθ|, of shape (nodes,)."""
        for axis in axes:
            if axis not in self._by_axis:
                self._by_axis[axis] = axis.backward(self.nodes)
        z, log_slopes = zip(*(self._by_axis[axis] for axis in axes), strict=True)
        return np.array(z), np.sum(log_slopes, axis=0)


@dataclass(frozen=True, eq=False)
class Proposal:
    """A distribution of θ. ``root`` is lower triangular."""

    axes: tuple[AxisMap, ...]
    mean: Array
    root: Array

    @classmethod
    def near_prior(cls, size: int) -> "Proposal":
        """A proposal that needs no mode: θ is t."""
        axes = tuple(AxisMap(index, KNOTS) for index in range(size))
        return cls(axes=axes, mean=np.zeros(size), root=np.eye(size))

    @classmethod
    def around(cls, density: LogDensity, mode: Mode) -> "Proposal":
        """A first proposal, from the density along lines through its mode."""
        covariance = np.linalg.inv(mode.precision)
        sds = np.sqrt(np.diag(covariance))
        axes = tuple(_tabulate(density, mode.point, covariance, index) for index in range(len(sds)))
        correlation = covariance / np.outer(sds, sds)
        return cls(axes=axes, mean=np.zeros(len(sds)), root=np.linalg.cholesky(correlation))

    def nodes(self, uniform: Array) -> Array:
        """The nodes for points strictly inside the unit cube, both of shape (nodes, size)."""
        t = np.interp(special.ndtri(uniform), NORMAL_QUANTILES, T_QUANTILES)
        z = self.mean + t @ self.root.T
        return np.column_stack([axis.forward(z[:, axis.index]) for axis in self.axes])

    def standardise(self, mapped: MappedNodes) -> tuple[Array, Array]:
        """t, of shape (size, nodes), and log |dt/dθ|, of shape (nodes,)."""
        z, log_slope = mapped.through(self.axes)
        t = np.linalg.inv(self.root) @ (z - self.mean[:, None])
        return t, log_slope - np.log(np.diag(self.root)).sum()

    def log_density(self, mapped: MappedNodes) -> Array:
        """The log density, up to a constant that depends only on the size of θ."""
        t, log_slope = self.standardise(mapped)
        kernel = np.prod(1 + t**2 / DEGREES_OF_FREEDOM, axis=0)
        return log_slope - (DEGREES_OF_FREEDOM + 1) / 2 * np.log(kernel)

    def moved_to(self, node: Array) -> "Proposal":
        """The same proposal, around this node."""
        z, _ = MappedNodes(node[None]).through(self.axes)
        return replace(self, mean=z[:, 0])

    def fitted_to(self, mapped: MappedNodes, weights: Array) -> "Proposal":
        """The proposal with the moments of weighted nodes, as far as those can be trusted."""
        z, _ = mapped.through(self.axes)
        weights = weights / weights.sum()
        mean = z @ weights
        deviations = z - mean[:, None]
        covariance = INFLATION * (deviations * weights) @ deviations.T

        # The present covariance counts as much as two effective nodes for each axis.
        effective = 1 / (weights @ weights)
        trust = effective / (effective + 2 * len(mean))
        covariance = trust * covariance + (1 - trust) * self.root @ self.root.T
        return replace(self, mean=mean, root=np.linalg.cholesky(covariance))

    def widened(self, index: int) -> "Proposal":
        """A defensive proposal: one element of θ is very wide, and independent of the others."""
        covariance = self.root @ self.root.T
        one_sd = np.sqrt(covariance[index, index]) * np.array([-1, 0, 1])
        below, centre, above = self.axes[index].forward(self.mean[index] + one_sd)
        axes = list(self.axes)
        axes[index] = AxisMap(index, _defensive_table(centre, sd=(above - below) / 2))

        mean = self.mean.copy()
        mean[index] = 0
        covariance[index, :] = 0
        covariance[:, index] = 0
        covariance[index, index] = 1
        return Proposal(axes=tuple(axes), mean=mean, root=np.linalg.cholesky(covariance))


def _tabulate(density: LogDensity, mode: Array, covariance: Array, index: int) -> AxisMap:
    """The map that makes one element of θ roughly standard normal.

    Its marginal density is unknown. What stands for it is the higher of the densities along two
    lines: the axis itself, and the ridge on which the other elements follow it.
    """
    sd = np.sqrt(covariance[index, index])
    directions = np.array([sd * np.eye(len(mode))[index], covariance[index] / sd])
    nodes = mode + OFFSETS[:, None, None] * directions
    logs = density(nodes.reshape(-1, len(mode))).reshape(-1, len(directions)).max(axis=1)
    logs = np.fmax(logs - logs.max(), LOWEST_LOG)
    if sd * OFFSETS[-1] > FAR_OUT and max(logs[0], logs[-1]) > -NO_DECAY:
        raise IntegrationError("it hardly falls off in its tails")

    fine = np.exp(interpolate.pchip_interpolate(OFFSETS, logs, FINE_OFFSETS))
    areas = (fine[1:] + fine[:-1]) * np.diff(FINE_OFFSETS)
    quantiles = _quantiles(FINE_OFFSETS, cdf=np.append(0, np.cumsum(areas)))

    rises = np.diff(quantiles)
    central_rise = np.median(rises[np.abs(KNOTS[1:]) < 1])
    table = np.append(0, np.cumsum(np.maximum(rises, LEAST_SLOPE * central_rise)))
    middle = len(KNOTS) // 2
    table += quantiles[middle] - table[middle]
    return AxisMap(index, mode[index] + sd * table)


def _defensive_table(centre: float, sd: float) -> Array:
    """The table of a defensive axis, for a posterior with this centre and sd."""
    lowest = min(centre, 0) - DEFENSIVE_REACH
    highest = max(centre, 0) + DEFENSIVE_REACH
    near_posterior = np.clip(centre + sd * FINE_OFFSETS, lowest, highest)
    theta = np.union1d(np.linspace(lowest, highest, len(KNOTS)), near_posterior)
    cauchy = np.arctan((theta - centre) / (DEFENSIVE_SDS * sd)) / np.pi
    return _quantiles(theta, cdf=special.expit(theta) + cauchy)


def _quantiles(x: Array, cdf: Array) -> Array:
    """The quantiles that match the knots, from a multiple of the CDF at x plus any constant."""
    return np.interp(special.ndtr(KNOTS), (cdf - cdf[0]) / (cdf[-1] - cdf[0]), x)
