"""A proposal for importance sampling: correlated t variables, with each axis mapped by a table.

The tables take out the skewness, such as a log sd's long tail toward -∞, which no t can follow.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special
from scipy.stats import qmc

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.integrators.modes import Height, Mode
from unbiased_loo._engines.gaussian.integrators.protocol import IntegrationError

DOF = 10.0
WIDER = 1.2  # than the posterior, so that the weights fall to 0 at the faces of the cube
PARTS, ROUNDS = 8, 16  # of a mixture that follows a curved density
KNOTS = np.linspace(-3.5, 3.5, 1401)  # beyond them, the maps are straight
OFFSETS = np.sinh(np.linspace(-6.6, 6.6, 45))  # where the density is tabulated, in sds


class Proposal(NamedTuple):
    """θ_j = tables[j](z_j), with z = mean + root @ t and each element of t independent."""

    tables: Array  # θ at the knots
    mean: Array
    root: Array

    def sample(self, uniform: Array) -> Array:
        """Nodes, from points in the unit cube."""
        uniform = np.clip(uniform, 1e-12, 1 - 1e-12)
        z = self.mean + special.stdtrit(DOF, uniform) @ self.root.T
        return np.column_stack(
            [_map(x, KNOTS, t)[0] for x, t in zip(z.T, self.tables, strict=True)]
        )

    def normal_scale(self, nodes: Array) -> tuple[Array, Array]:
        """z, and log |dz/dθ|."""
        mapped = [_map(x, table, KNOTS) for x, table in zip(nodes.T, self.tables, strict=True)]
        z, slopes = np.transpose(mapped, (1, 2, 0))
        return z, np.log(slopes).sum(axis=1)

    def moved_to(self, node: Array) -> "Proposal":
        """The same proposal, around this node."""
        return self._replace(mean=self.normal_scale(node[None])[0][0])

    def _standard(self, nodes: Array) -> tuple[Array, Array]:
        """t, and log |dt/dθ|."""
        z, log_slope = self.normal_scale(nodes)
        t = linalg.solve_triangular(self.root, (z - self.mean).T, lower=True, check_finite=False)
        return t, log_slope - np.log(np.diag(self.root)).sum()

    def controls(self, nodes: Array, log_weights: Array) -> Array:
        """Weighted functions that integrate to 0: Hermite polynomials, times a fitted normal."""
        t, log_slope = self._standard(nodes)
        x = t * np.sqrt(WIDER)
        first, second = np.triu_indices(len(x), 1)
        plain = [special.eval_hermitenorm(degree, x) for degree in (1, 2, 3, 4)]
        logs = log_slope + log_weights - 0.5 * np.sum(x**2, axis=0)
        return (np.vstack([*plain, x[first] * x[second]]) * np.exp(logs - logs.max())).T

    def log_density(self, nodes: Array) -> Array:
        """The log density, up to a constant that depends only on the size of θ."""
        t, log_slope = self._standard(nodes)
        return log_slope - (DOF + 1) / 2 * np.log1p(t**2 / DOF).sum(axis=0)


def _map(x: Array, source: Array, target: Array) -> tuple[Array, Array]:
    """A piecewise linear function, and its slope."""
    piece = np.clip(np.searchsorted(source, x) - 1, 0, len(source) - 2)
    slope = (np.diff(target) / np.diff(source))[piece]
    return target[piece] + slope * (x - source[piece]), slope


def around(height: Height, mode: Mode) -> Proposal:
    """A first proposal, from the density along lines through its mode."""
    covariance = np.linalg.inv(mode.precision)
    sds, tables = np.sqrt(np.diag(covariance)), []
    for axis, sd in enumerate(sds):
        # The higher of the axis itself and the ridge above it stands for the marginal density.
        lines = np.array([np.eye(len(sds))[axis] * sd, covariance[axis] / sd])
        nodes = mode.point + OFFSETS[:, None, None] * lines
        logs = height(nodes.reshape(-1, len(sds))).reshape(-1, 2).max(axis=1)
        if sd > 0.3 and max(logs[0], logs[-1]) > logs.max() - 3:
            raise IntegrationError
        tables.append(mode.point[axis] + sd * _quantiles(logs - logs.max()))
    if not (np.diff(tables) > 0).all():  # the density has no mode, as in a funnel
        raise IntegrationError
    correlation = covariance / sds / sds[:, None]
    return Proposal(np.array(tables), np.zeros(len(sds)), np.linalg.cholesky(correlation))


def _quantiles(logs: Array) -> Array:
    x = np.sinh(np.linspace(-1, 1, 20001) * np.arcsinh(OFFSETS[-1]))
    density = np.exp(interpolate.pchip_interpolate(OFFSETS, np.maximum(logs, -40), x))
    cdf = np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(x)))
    return np.interp(special.ndtr(KNOTS), cdf / cdf[-1], x)


def adapt(
    proposal: Proposal, logs: Callable[[Array], Array], count: int, rng: np.random.Generator
) -> Proposal:
    """Match the t's moments to those of the densities in the columns of ``logs``, in rounds."""
    size, best = len(proposal.mean), 0.0
    for _ in range(8):
        nodes = proposal.sample(qmc.Sobol(size, seed=rng).random(count))
        ratios = np.fmax(logs(nodes) - proposal.log_density(nodes)[:, None], -np.inf)
        if not np.isfinite(ratios[:, 0].max()):
            raise IntegrationError
        weights = special.softmax(ratios, axis=0)
        effective = 1 / np.sum(weights**2, axis=0)
        # The root mean square minimises the summed variance. Far densities need their own.
        weights = np.sqrt(np.mean(weights[:, effective >= effective[0] / 10] ** 2, axis=1))
        while (effective := weights.sum() ** 2 / (weights @ weights)) < 3 * size:
            if np.count_nonzero(weights) < 6 * size:
                raise IntegrationError
            weights, best = np.sqrt(weights), 0.0  # tempered, so that a few nodes cannot rule
        proposal = _matched(proposal, proposal.normal_scale(nodes)[0], weights)
        if effective > count / 2 or effective < 1.1 * best:
            break
        best = effective
    return proposal


def split(
    proposal: Proposal, height: Height, count: int, rng: np.random.Generator
) -> list[Proposal]:
    """Several proposals that together follow a curved density, if one alone does not.

    This is population Monte Carlo: each round is a step of EM on a weighted sample of the mixture.
    """
    size, parts = len(proposal.mean), [proposal]
    for _ in range(ROUNDS):
        everything = [proposal, *parts]
        each = 2 ** int(np.log2(count / len(everything)))
        nodes = np.vstack([x.sample(qmc.Sobol(size, seed=rng).random(each)) for x in everything])
        densities = np.array([x.log_density(nodes) for x in everything])
        weights = special.softmax(height(nodes) - special.logsumexp(densities, axis=0))
        if weights @ weights * len(nodes) < 3:
            break
        weights = np.minimum(weights, np.sort(weights)[-4 * size])  # so that a few cannot rule
        z, _ = proposal.normal_scale(nodes)
        if len(parts) == 1:
            parts = [
                proposal._replace(mean=x) for x in rng.choice(z, PARTS, p=weights / weights.sum())
            ]
            count *= 4
            continue
        shares = special.softmax(densities[1:], axis=0) * weights
        parts = [
            _matched(x, z, share) if share.any() else x
            for x, share in zip(parts, shares, strict=True)
        ]
    return [proposal, *parts] if len(parts) > 1 else parts


def _matched(proposal: Proposal, z: Array, weights: Array) -> Proposal:
    """The proposal with the points' moments, as far as they can be trusted."""
    weights = weights / weights.sum()
    trust, mean = 1 / (1 + 2 * z.shape[1] * weights @ weights), weights @ z
    spread = WIDER * (z - mean).T * weights @ (z - mean)
    scale = trust * spread + (1 - trust) * proposal.root @ proposal.root.T
    return proposal._replace(mean=mean, root=np.linalg.cholesky(scale))
