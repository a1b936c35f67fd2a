"""Whether a run of the sampler can be trusted.

[1] Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Rank-normalization, folding, and
    localization: an improved R-hat for assessing convergence of MCMC.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special, stats

from unbiased_loo._core import pareto
from unbiased_loo._core.arrays import Array

# [1] asks for 1.01 in one fit. Among dozens of runs with hundreds of parameters, sound ones would
# often pass that. Slow mixing below this limit is allowed for in mcse.
MAX_R_HAT = 1.05
MIN_EFFECTIVE_DRAWS = 50  # with fewer, the Monte Carlo error is itself not known well
MAX_ELEMENTS = 100  # of one variable; evenly spaced ones stand for the rest

FOLD = "the fold's log-likelihood"


def flaw(
    log_likelihood: Array, parameters: Mapping[str, np.ndarray], divergences: int
) -> str | None:
    """What is wrong with a run and what to do about it, if anything is.

    ``log_likelihood`` is the fold's, as (chain, draw). The parameters are (chain, draw, ...).
    """
    if divergences:
        return (
            f"the sampler diverged in {divergences} of {log_likelihood.size} draws. Raise "
            "target_accept in refit, or reparameterise the model"
        )
    advice = "Raise draws and tune in refit, or check that the other rows identify the model"
    fold_scores = _normal_scores(log_likelihood)
    r_hats = {FOLD: _largest_r_hat(fold_scores)}
    r_hats |= {repr(name): _largest_r_hat(_normal_scores(x)) for name, x in parameters.items()}
    worst = max(r_hats, key=r_hats.__getitem__)
    if r_hats[worst] > MAX_R_HAT:
        return f"the chains did not converge: r_hat is {r_hats[worst]:.2f} for {worst}. {advice}"

    effective_draws = pareto.relative_efficiency(fold_scores)[0] * log_likelihood.size
    if effective_draws < MIN_EFFECTIVE_DRAWS:
        return (
            f"the chains are too short to show convergence: they are worth {effective_draws:.0f} "
            f"independent draws, and {MIN_EFFECTIVE_DRAWS} are needed. {advice}"
        )
    return None


def _normal_scores(draws: np.ndarray) -> Array:
    """The normal quantiles of the draws' ranks [1]: from (chain, draw, ...) to (chain, draw, k)."""
    chains, length = draws.shape[:2]
    count = chains * length
    columns = draws.reshape(count, -1)
    step = max(1, math.ceil(columns.shape[1] / MAX_ELEMENTS))
    ranks = stats.rankdata(columns[:, ::step], axis=0)
    return special.ndtri((ranks - 0.5) / count).reshape(chains, length, -1)


@np.errstate(all="ignore")
def _largest_r_hat(scores: Array) -> float:
    """Split R-hat [1], at its largest over the last axis. A constant has an R-hat of 1."""
    half = scores.shape[1] // 2
    halves = np.concatenate([scores[:, :half], scores[:, -half:]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    r_hat = np.sqrt((half - 1) / half + between / within)
    return float(np.fmax.reduce(r_hat, initial=1.0))
