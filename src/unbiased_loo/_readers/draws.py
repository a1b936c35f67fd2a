"""Read a fit's draws, and test whether their means are off by more than Monte Carlo error.

Every such test in the package takes its limit from `chance_limit`, so they share one error rate.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr
from scipy import special

from unbiased_loo import _arviz
from unbiased_loo._core.arrays import Array, Mask
from unbiased_loo._core.labels import row_order
from unbiased_loo._core.problem import Container, Problem

SAMPLE_DIMS = ("chain", "draw")

FALSE_ALARMS = 1e-4  # the share of right fits that a test would reject, were its errors normal
# A Monte Carlo error is itself estimated, and from skewed draws. So an error is held against a t
# distribution with few degrees of freedom. tests/benchmarks/psis_verdicts.py counts the alarms.
EFFECTIVE_DRAWS_PER_DOF = 20
MIN_DOF = 3
FLOAT32_ERROR = 1e-5  # the absolute error in a log density that float32 draws can cause

HOW_TO_ADD = (
    "Add a pointwise one: in PyMC with pm.compute_log_likelihood(idata, model=model); in Bambi "
    "with model.compute_log_likelihood(idata); in NumPyro with az.from_numpyro(mcmc, "
    "log_likelihood=True); in Stan with a vector log_lik among the generated quantities, and "
    'az.from_cmdstanpy(fit, log_likelihood="log_lik").'
)


def with_sample_dims(group: xr.Dataset) -> xr.Dataset:
    """The group with the dims chain and draw put back, where selecting or stacking took them away.

    Draws that have no dim for their chains, as after ``sel(chain=0)`` or ``az.extract``, become one
    chain. A group that has no trace of draws, such as one of posterior means, is left as it is.
    """
    if "draw" not in group.dims:
        if "draw" not in group.coords:
            return group
        if group["draw"].ndim == 0:  # one draw was selected
            group = group.expand_dims("draw")
        else:  # the draws were stacked into another dim
            stacked = group["draw"].dims[0]
            labels = group.get_index(stacked).to_flat_index().to_numpy()
            group = group.drop_vars([stacked, *SAMPLE_DIMS], errors="ignore")
            group = group.rename_dims({stacked: "draw"}).assign_coords(draw=labels)
    if "chain" not in group.dims:
        group = group.expand_dims("chain")
    return group


def sampled_group(container: Container, name: str) -> xr.Dataset | None:
    """A fit's group with the dims chain and draw, or None if it is absent or has no draws."""
    group = _arviz.group(container, name)
    if group is None:
        return None
    group = with_sample_dims(group)
    return group if has_draws(group) else None


def has_draws(data: xr.Dataset | xr.DataArray | xr.Variable) -> bool:
    """Whether the data have the dims chain and draw."""
    return all(dim in data.dims for dim in SAMPLE_DIMS)


def pointwise_draws(group: xr.Dataset, name: Hashable) -> xr.DataArray:
    """A variable of a log_likelihood group, with the chain and the draw first."""
    array = with_sample_dims(group)[name]
    if not has_draws(array):
        raise ValueError(f"log_likelihood must have the dims chain and draw, got {array.dims}.")
    return array.transpose(*SAMPLE_DIMS, ...)


def can_have_log_likelihood(problem: Problem) -> bool:
    """Whether the fit holds a log-likelihood, or one can be computed from the model."""
    return (
        problem.fitted is not None or _arviz.group(problem.container, "log_likelihood") is not None
    )


def _find_log_likelihood(problem: Problem) -> xr.DataArray:
    """The fit's own log-likelihood, or else the model's at the fit's draws."""
    group = _arviz.group(problem.container, "log_likelihood")
    name = problem.observations.name
    if group is not None and name in group:
        return pointwise_draws(group, name)
    if problem.fitted is not None:
        computed = problem.fitted.log_likelihood()
        if computed.shape[len(SAMPLE_DIMS) :] != problem.units.shape:
            return computed  # It cannot take the labels. `log_likelihood` checks its size.
        dims = (*SAMPLE_DIMS, *problem.units.dims)
        return xr.DataArray(computed.values, problem.units.coords, dims, name)

    if group is None:
        raise ValueError(
            f"Expected a fit with a log_likelihood group, but found none. {HOW_TO_ADD}"
        )
    if len(group) > 1:
        raise ValueError(f"log_likelihood has {list(group)} but no {name!r}. {HOW_TO_ADD}")
    # Stan's is called log_lik, whatever the observations are called.
    return pointwise_draws(group, next(iter(group)))


def log_likelihood(problem: Problem) -> xr.DataArray:
    """The pointwise log-likelihood at the fit's draws, with the chain and the draw first."""
    array = _find_log_likelihood(problem)
    terms = array[0, 0].size
    if terms != problem.units.size:
        raise ValueError(
            f"Expected a log-likelihood term for each of the {problem.units.size} observations, "
            f"got {terms}: it is a joint one, and so not pointwise, or it is of other data. PSIS "
            "cannot split a joint one. For a single MvNormal vector, ul.loo(model) can. "
            f"{HOW_TO_ADD}"
        )
    return array


def in_order(array: xr.DataArray, problem: Problem) -> Array:
    """A log-likelihood as (chain, draw, observation), in the order of ``problem.units``."""
    one_draw = array.isel(chain=0, draw=0, drop=True)
    order = row_order(one_draw, problem.units, "log_likelihood", refuse_ambiguous=False)
    chains, draws = array.shape[:2]
    values = array.values.reshape(chains, draws, -1)[..., order].astype(float, copy=False)
    if not np.isfinite(values).all():
        raise ValueError("log_likelihood must be finite, but holds NaN or inf. Check the fit.")
    return values


def chance_limit(tests: int, dof: Array | float) -> Array:
    """How many standard errors each of several estimates may be off, by Bonferroni's bound.

    If each error over its standard error has a t distribution with these degrees of freedom, the
    chance that any of them passes the limit is at most `FALSE_ALARMS`.
    """
    one_tail = FALSE_ALARMS / (2 * tests)
    return -special.stdtrit(dof, one_tail)


def beyond_chance(error: Array, mcse: Array, effective_draws: Array) -> Mask:
    """Which errors are too large for their Monte Carlo errors. All three have one shape."""
    dof = np.maximum(np.nan_to_num(effective_draws) / EFFECTIVE_DRAWS_PER_DOF, MIN_DOF)
    return np.abs(error) > chance_limit(error.size, dof) * mcse + FLOAT32_ERROR


def log_likelihood_mismatch(draws: Array, expected: Array, allowed: Array | float = 0.0) -> Mask:
    """Which folds' mean log-likelihoods differ from the expected ones by more than chance.

    ``draws`` is the log-likelihood, as (chain, draw, fold). ``expected`` has the shape (fold,), and
    may itself be off by ``allowed``. A plain mean has no importance weights, so this test holds up
    where PSIS fails.
    """
    error = np.abs(draws.mean(axis=(0, 1)) - expected)
    unexplained = np.maximum(error - allowed, 0)
    mcse = _arviz.mcse_of_mean(draws)
    effective_draws = draws.var(axis=(0, 1)) / mcse**2
    return beyond_chance(unexplained, mcse, effective_draws)
