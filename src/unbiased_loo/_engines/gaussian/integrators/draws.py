"""Integrate over a fit's draws of θ, by PSIS on p(y_F | y_-F, θ): integrated LOO.

The coefficients, which cause most high Pareto k, are still integrated out in closed form.
"""

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.pareto import good_k, smooth
from unbiased_loo._engines.gaussian.integrators.protocol import (
    Integrals,
    Integrand,
    IntegrationError,
)

CELLS = 2**25  # draws × folds held at a time; more folds take more passes
RUNS = 40  # of consecutive draws, whose means give the Monte Carlo error


def from_draws(integrand: Integrand, draws: Array) -> Integrals:
    """Integrate, given draws of shape (chain, draw, size) from the posterior."""
    nodes = draws.reshape(-1, draws.shape[-1])
    count, folds = len(nodes), integrand.folds
    log_density, further = np.empty(count), []
    terms, k, shares = np.empty(folds), np.empty(folds), np.empty((RUNS, folds))
    starts, step = np.linspace(0, count, RUNS + 1).astype(int), max(1, CELLS // count)
    for first in range(0, folds, step):
        own = np.arange(first, min(first + step, folds))
        ratios, sums = np.empty((count, len(own))), np.array(-np.inf)
        integrand.progress.begin(count)
        for i in integrand.batches(count):
            logs = integrand.logs(nodes[i])
            log_density[i], ratios[i] = logs[:, 0], logs[:, 1 + own] - logs[:, :1]
            if not first:
                sums = np.logaddexp(sums, special.logsumexp(logs[:, 1 + folds :] - logs[:, :1], 0))
        if not np.isfinite(ratios).all():
            raise IntegrationError
        further.append(sums - np.log(count))
        for part in np.array_split(np.arange(len(own)), 1 + len(own) // 256):
            log_weights, k[own[part]] = smooth(ratios[:, part])
            weights = np.exp(log_weights)
            terms[own[part]] = -special.logsumexp(np.log(weights) - ratios[:, part], axis=0)
            shares[:, own[part]] = np.add.reduceat(weights, starts[:-1])

    # A run's excess share of a fold's weight is its part in that fold's error.
    errors = (shares - np.diff(starts)[:, None] / count) * np.sqrt(RUNS / (RUNS - 1))
    return Integrals(
        np.append(terms, further[0]),
        nodes,
        -log_density - np.log(count),
        np.full(count, 1 / count),
        error=3 * float(np.linalg.norm(errors, axis=0).max()),
        mcse=float(np.linalg.norm(errors.sum(axis=1))),
        doubtful=np.flatnonzero(k > good_k(count)),
        pareto_k=k,
    )
