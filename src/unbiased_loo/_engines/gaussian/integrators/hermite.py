"""A Gauss-Hermite grid, which takes far fewer nodes where every posterior is nearly normal.

That is so with many rows and many groups, which is also when a node costs most.
"""

import itertools

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.integrators.modes import Height
from unbiased_loo._engines.gaussian.integrators.protocol import Integrals, Integrand, Sums

ORDERS = {1: (6, 9, 13), 2: (4, 6, 8, 11), 3: (3, 4, 6, 8)}  # nodes along each axis
FAR = 7.0  # sds: no function may matter beyond


def hermite(
    integrand: Integrand, envelope: Height, seeds: Array, precision: Array, tolerance: float
) -> Integrals | None:
    """Integrate, unless a tail or a second peak matters, or no two orders agree.

    The first seed is the mode. ``envelope`` is the highest of the logs, each minus its value there.
    """
    centre, covariance, size = seeds[0], np.linalg.inv(precision), integrand.size
    root = np.linalg.cholesky(covariance)
    lines = np.vstack([root.T, covariance / np.sqrt(np.diag(covariance))[:, None]])
    apart = np.linalg.norm(np.linalg.solve(root, (seeds - centre).T), axis=0) > 3
    probes = np.vstack([centre + FAR * lines, centre - FAR * lines, seeds[apart]])
    if envelope(probes).max() > np.log(tolerance) - 2:
        return None

    previous = None
    for order in ORDERS[size]:
        points, weights = hermegauss(order)
        z, w = (np.array(list(itertools.product(x, repeat=size))) for x in (points, weights))
        nodes, log_weights = centre + z @ root.T, np.sum(np.log(w) + z**2 / 2, axis=1)
        sums, log_density = Sums(), np.empty(len(nodes))
        integrand.progress.begin(len(nodes))
        for i in integrand.batches(len(nodes)):
            logs = integrand.logs(nodes[i]) + log_weights[i, None]
            log_density[i] = logs[:, 0]
            if np.isnan(sums.add(logs, np.ones((len(logs), 1)))).any():
                return None
        logs = sums.logs()
        ratios, posterior = logs[1:] - logs[0], np.exp(log_density - logs[0])
        if previous is not None and (errors := np.abs(ratios - previous)).max() < tolerance / 2:
            error = float(errors[: integrand.folds].max())
            return Integrals(ratios, nodes, log_weights - logs[0], posterior, error)
        previous, centre = ratios, posterior @ nodes
        root = np.linalg.cholesky(
            (nodes - centre).T * posterior @ (nodes - centre) + 1e-9 * covariance
        )
    return None
