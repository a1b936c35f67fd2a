"""A fit's log-likelihood draws, and whether their errors are more than Monte Carlo error."""

import numpy as np
import xarray as xr
from scipy import special

from unbiased_loo import _arviz
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.labels import row_order
from unbiased_loo._core.problem import Problem

FALSE_ALARMS = 1e-4  # the share of right fits that a test would reject, were errors normal
SAMPLE_DIMS = ("chain", "draw")
ADD_ONE = (
    "Add a pointwise one with pm.compute_log_likelihood(idata, model=model), or in Bambi with "
    "model.compute_log_likelihood(idata)."
)


def log_likelihood(problem: Problem) -> xr.DataArray:
    """The fit's pointwise log-likelihood, with the chain and the draw first."""
    group, name = _arviz.group(problem.container, "log_likelihood"), problem.observations.name
    if group is None:
        raise ValueError(f"Expected a fit with a log_likelihood group, but found none. {ADD_ONE}")
    if name not in group and len(group) > 1:
        raise ValueError(f"log_likelihood has {list(group)} but no {name!r}. {ADD_ONE}")
    array = group[name if name in group else next(iter(group))]
    if not set(SAMPLE_DIMS) <= set(array.dims):
        raise ValueError(f"log_likelihood must have the dims chain and draw, got {array.dims}.")
    array = array.transpose(*SAMPLE_DIMS, ...)
    if array[0, 0].size != problem.units.size:
        raise ValueError(
            f"Expected a log-likelihood term for each of the {problem.units.size} observations, "
            f"got {array[0, 0].size}: it is a joint one, or of other data. A single MvNormal "
            f"vector gives a joint one, which PSIS cannot split; ul.loo can. {ADD_ONE}"
        )
    return array


def in_order(array: xr.DataArray, problem: Problem) -> Array:
    """The values as (chain, draw, observation), in the order of ``problem.units``."""
    first = array.isel(chain=0, draw=0, drop=True)
    order = row_order(first, problem.units, "log_likelihood", refuse_ambiguous=False)
    values = array.values.reshape(*array.shape[:2], -1)[..., order].astype(float, copy=False)
    if not np.isfinite(values).all():
        raise ValueError("log_likelihood must be finite, but holds NaN or inf. Check the fit.")
    return values


def beyond_chance(error: Array, mcse: Array, effective_draws: Array) -> np.ndarray:
    """Which errors are too large for Monte Carlo error, allowing for how many are tested."""
    # The mcse is itself estimated, from skewed draws, which a t distribution allows for.
    dof = np.maximum(np.nan_to_num(effective_draws) / 20, 3)
    limit = -special.stdtrit(dof, FALSE_ALARMS / (2 * error.size))
    return np.abs(error) > limit * mcse + 1e-5


def log_likelihood_mismatch(
    draws: Array, expected: Array, allowed: Array | float = 0.0
) -> np.ndarray:
    """Where the mean of the draws is not the expected one, which may be off by ``allowed``.

    A plain mean has no importance weights, so this holds up where PSIS fails.
    """
    error = np.maximum(np.abs(draws.mean(axis=(0, 1)) - expected) - allowed, 0)
    mcse = _arviz.mcse_of_mean(draws)
    return beyond_chance(error, mcse, draws.var(axis=(0, 1)) / mcse**2)
