"""Integrate over a fit's draws of θ, by PSIS on p(y_F | y_-F, θ). This is called integrated LOO.

The draws follow p(y, θ), so a fold's importance ratio is

    p(y_-F, θ) / p(y, θ) = 1 / p(y_F | y_-F, θ).

The coefficients, which cause most high Pareto k, are still integrated out in closed form.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from unbiased_loo._core import pareto
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.methods import DRAWS, Diagnostics
from unbiased_loo._engines.gaussian.integrators.protocol import (
    Integrals,
    Integrand,
    IntegrationError,
    error_bounds,
)

MAX_CELLS_HELD = 2**25  # draws × folds; more folds take further passes over the draws


class _Pass(NamedTuple):
    """What one pass over the draws gives."""

    log_joint: Array  # (draws,)
    log_ratios: Array  # (draws, chosen folds)
    log_further: Array  # the log ratio of each further function's integral


def from_draws(integrand: Integrand, draws: Array) -> Integrals:
    """Integrate, given draws from the posterior of shape (chain, draw, size)."""
    nodes = draws.reshape(-1, integrand.size)
    count = len(nodes)
    log_fold_ratios = np.empty(integrand.folds)
    k = np.empty(integrand.folds)

    # To first order, the error of a fold's log ratio is the sum over the draws of weight - 1/count.
    fold_variances = np.empty(integrand.folds)  # as if the draws were independent
    summed_errors = np.zeros(count)  # of all the folds, by draw

    folds_in_a_pass = max(1, MAX_CELLS_HELD // count)
    for chosen in _pieces(integrand.folds, folds_in_a_pass):
        evaluated = _evaluate(integrand, nodes, chosen)
        efficiency = _efficiency(evaluated.log_joint, chains=len(draws))
        for piece in _pieces(len(chosen), pareto.FOLDS_AT_A_TIME):
            folds = chosen[piece]
            log_ratios = evaluated.log_ratios[:, piece]
            log_weights, k[folds] = pareto.smooth(log_ratios, efficiency)
            log_fold_ratios[folds] = -special.logsumexp(log_weights - log_ratios, axis=0)
            errors = np.exp(log_weights) - 1 / count
            fold_variances[folds] = np.sum(errors**2, axis=0)
            summed_errors += errors.sum(axis=1)

    efficiency = _efficiency(summed_errors, chains=len(draws))
    term_errors = error_bounds(np.sqrt(fold_variances / efficiency))
    diagnostics = Diagnostics(
        error=float(term_errors.max()),
        term_errors=term_errors,
        mcse=float(np.sqrt(summed_errors @ summed_errors / efficiency)),
        pareto_k=k,
        doubtful=np.flatnonzero(k > pareto.good_k(count)),
    )
    return Integrals(
        log_ratios=np.append(log_fold_ratios, evaluated.log_further),
        nodes=nodes,
        log_weights=-evaluated.log_joint - np.log(count),
        posterior=np.full(count, 1 / count),
        method=DRAWS,
        diagnostics=diagnostics,
    )


def _pieces(count: int, length: int) -> list[Indices]:
    """The numbers below ``count``, in runs of at most this length."""
    return np.split(np.arange(count), range(length, count, length))


def _efficiency(values: Array, chains: int) -> float:
    """The relative efficiency of a quantity that has a value for each draw."""
    return float(pareto.relative_efficiency(values.reshape(chains, -1, 1))[0])


def _evaluate(integrand: Integrand, nodes: Array, folds: Indices) -> _Pass:
    log_joint = np.empty(len(nodes))
    log_ratios = np.empty((len(nodes), len(folds)))
    log_further = np.array(-np.inf)
    integrand.progress.begin(len(nodes))
    for batch in integrand.batches(len(nodes)):
        logs = integrand.log_functions(nodes[batch])
        log_joint[batch] = logs[:, 0]
        log_ratios[batch] = logs[:, 1 + folds] - logs[:, :1]
        further = logs[:, integrand.densities :] - logs[:, :1]
        if further.size:
            log_further = np.logaddexp(log_further, special.logsumexp(further, axis=0))

    if not np.isfinite(log_ratios).all():
        raise IntegrationError("it is zero, or lost to rounding, at some of the fit's draws")
    log_further = np.broadcast_to(log_further, further.shape[1]) - np.log(len(nodes))
    return _Pass(log_joint=log_joint, log_ratios=log_ratios, log_further=log_further)
