"""Gauss-Hermite grids, which need far fewer nodes than a lattice if every density is nearly normal.

That is so with many rows and many groups, which is also when a node costs most. Each grid is fitted
to the mean and covariance that the one before it gave, until two agree.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.methods import LATTICE, Diagnostics
from unbiased_loo._engines.gaussian.integrators.peaks import Peaks, cartesian_power
from unbiased_loo._engines.gaussian.integrators.protocol import Integrals, Integrand
from unbiased_loo._engines.gaussian.integrators.sums import RunningSums

# By the number of hyperparameters: the nodes along each axis of the successive grids.
ORDERS = {1: (6, 9, 13), 2: (4, 6, 8, 11), 3: (3, 4, 6, 8)}

# The grids are blind to a tail beyond TAIL_SDS, and to a peak beyond PEAK_SDS.
TAIL_SDS = 7.0
PEAK_SDS = 3.0

JITTER = 1e-9  # times the covariance at the mode, in case one node takes all the weight


def hermite(integrand: Integrand, peaks: Peaks, tolerance: float, depth: float) -> Integrals | None:
    """Integrate, unless a tail or a second peak matters, or no two grids agree.

    A density matters where its log is within ``depth`` of its value at the mode.
    """
    covariance = np.linalg.inv(peaks.mode.precision)
    if peaks.envelope(_blind_spots(peaks, covariance)).max() > -depth:
        return None

    centre = peaks.mode.point
    root = np.linalg.cholesky(covariance)
    previous = None
    for order in ORDERS[integrand.size]:
        nodes, log_weights = _grid(order, centre, root)
        log_totals, posterior = _sum_over(integrand, nodes, log_weights)
        if np.isnan(posterior).any():
            return None

        log_ratios = log_totals[1:] - log_totals[0]
        if previous is not None:
            errors = np.abs(log_ratios - previous)
            if errors.max() < tolerance / 2:
                return Integrals(
                    log_ratios=log_ratios,
                    nodes=nodes,
                    log_weights=log_weights - log_totals[0],
                    posterior=posterior,
                    method=LATTICE,
                    diagnostics=Diagnostics(error=float(errors[: integrand.folds].max())),
                )

        previous = log_ratios
        centre = posterior @ nodes
        deviations = nodes - centre
        root = np.linalg.cholesky((deviations.T * posterior) @ deviations + JITTER * covariance)
    return None


def _blind_spots(peaks: Peaks, covariance: Array) -> Array:
    """Points that the grids do not reach: in the tails along each axis and ridge, and far peaks."""
    centre = peaks.mode.point
    root = np.linalg.cholesky(covariance)
    ridges = covariance / np.sqrt(np.diag(covariance))[:, None]
    tails = TAIL_SDS * np.vstack([root.T, ridges])
    sds_away = np.linalg.norm(np.linalg.solve(root, (peaks.points - centre).T), axis=0)
    return np.vstack([centre + tails, centre - tails, peaks.points[sds_away > PEAK_SDS]])


def _grid(order: int, centre: Array, root: Array) -> tuple[Array, Array]:
    """The nodes, and their log weights for a plain integral, up to a constant."""
    points, weights = hermegauss(order)
    z = cartesian_power(points, len(centre))
    log_weights = cartesian_power(np.log(weights) + points**2 / 2, len(centre)).sum(axis=1)
    return centre + z @ root.T, log_weights


def _sum_over(integrand: Integrand, nodes: Array, log_weights: Array) -> tuple[Array, Array]:
    """Each function's log integral, and each node's share of the posterior, or NaN if lost."""
    sums = RunningSums()
    log_posterior = np.empty(len(nodes))
    integrand.progress.begin(len(nodes))
    for batch in integrand.batches(len(nodes)):
        logs = integrand.log_functions(nodes[batch]) + log_weights[batch, None]
        log_posterior[batch] = logs[:, 0]
        added = sums.add(logs, membership=np.ones((len(logs), 1)))
        log_posterior[batch][np.isnan(added.heights)] = np.nan
    return sums.log_totals, np.exp(log_posterior - sums.log_totals[0])
