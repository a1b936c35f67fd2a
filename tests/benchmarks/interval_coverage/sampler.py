"""A Metropolis sampler for a few parameters, which takes milliseconds.

Its proposals do not depend on the chain's state, so all their densities come from one NumPy call.
They are Student's t, placed first by Laplace's approximation and then by importance sampling.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

LogDensity = Callable[[np.ndarray], np.ndarray]  # from (points, parameters) to (points,)

PROPOSAL_DOF = 6
PILOT_DRAWS = 400
LAPLACE_WORTH = 20  # the pilot's moments are shrunk to Laplace's, as if by this many draws
STEP = 1e-3  # of the finite differences
WARM_UP = 50
THINNING = 2


class Proposal(NamedTuple):
    centre: np.ndarray
    scale: np.ndarray  # a matrix, as a covariance is

    def draw(self, rng, count):
        """Points in float32, which is several times faster, and their relative log density."""
        dimensions = len(self.centre)
        spread = np.sqrt(PROPOSAL_DOF / rng.chisquare(PROPOSAL_DOF, (count, 1)))
        white = spread * rng.normal(size=(count, dimensions))
        points = self.centre + white @ np.linalg.cholesky(self.scale).T
        squared_radius = np.sum(white**2, axis=1)
        log_density = -(PROPOSAL_DOF + dimensions) / 2 * np.log1p(squared_radius / PROPOSAL_DOF)
        return points.astype(np.float32), log_density


def fit_proposal(rng, log_density: LogDensity, start) -> Proposal:
    """A proposal with about the target's mean, and somewhat more than its spread."""
    laplace = _laplace(log_density, start)
    points, log_proposal = laplace.draw(rng, PILOT_DRAWS)
    weights = special.softmax(_finite(log_density(points)) - log_proposal)
    effective_draws = 1 / np.sum(weights**2)
    trust = effective_draws / (effective_draws + LAPLACE_WORTH)

    centre = trust * (weights @ points) + (1 - trust) * laplace.centre
    deviations = points - centre
    covariance = (weights * deviations.T) @ deviations
    return Proposal(centre, trust * covariance + (1 - trust) * laplace.scale)


def proposals_needed(draws):
    return WARM_UP + THINNING * draws


def metropolis(rng, log_ratios):
    """Which proposal each draw is, given each one's log(target / proposal)."""
    log_ratios = _finite(log_ratios).tolist()
    log_uniforms = np.log(rng.random(len(log_ratios))).tolist()
    current = 0
    chain = []
    for proposed, log_uniform in enumerate(log_uniforms):
        if log_uniform < log_ratios[proposed] - log_ratios[current]:
            current = proposed
        chain.append(current)
    return np.array(chain[WARM_UP::THINNING])


def _finite(log_densities):
    """A point so far out that its density overflows has none."""
    return np.where(np.isfinite(log_densities), log_densities, -np.inf)


def _laplace(log_density: LogDensity, start) -> Proposal:
    steps = STEP * np.eye(len(start))

    def cost_and_gradient(point):
        costs = -log_density(np.vstack([point, point + steps, point - steps]))
        forward, backward = np.split(costs[1:], 2)
        return costs[0], (forward - backward) / (2 * STEP)

    mode = optimize.minimize(cost_and_gradient, start, jac=True, method="L-BFGS-B", tol=1e-5).x

    def shifted(first_sign, second_sign):
        points = mode + first_sign * steps[:, None] + second_sign * steps
        return log_density(points.reshape(-1, len(mode))).reshape(steps.shape)

    mixed = shifted(1, -1)
    curvature = (mixed + mixed.T - shifted(1, 1) - shifted(-1, -1)) / (2 * STEP) ** 2
    # The search can end where the density is not concave. The pilot then finds the spread.
    values, vectors = np.linalg.eigh(curvature)
    values = np.where(values > 0, values, 1.0)
    return Proposal(mode, (vectors / values) @ vectors.T)
