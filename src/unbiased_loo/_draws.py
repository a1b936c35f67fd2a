"""Hold posterior draws against what the exact posterior implies."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from . import _arviz
from ._exact import solve
from ._labels import by_row
from ._maths import Array
from ._maths.linear import coefficients
from ._maths.scales import Mixture
from ._models import NormalMean
from ._readers.problem import Problem
from ._readers.settings import STANDARDISED_ATTR, stored_settings

FALSE_ALARMS = 1e-4  # the share of right fits that a test would reject, were errors normal
MAX_COEFFICIENTS = 500  # beyond this, matching them would take longer than LOO itself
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
    if array[0, 0].size != problem.y.size:
        raise ValueError(
            f"Expected a log-likelihood term for each of the {problem.y.size} observations, got "
            f"{array[0, 0].size}: it is a joint one, or of other data. A multivariate likelihood "
            f"gives a joint one; write it as pm.Normal. {ADD_ONE}"
        )
    return array


def in_order(array: xr.DataArray, problem: Problem) -> Array:
    """The values as (chain, draw, observation), in the order of ``problem.y``."""
    first = array.isel(chain=0, draw=0, drop=True)
    positions = first.copy(data=np.arange(first.size).reshape(first.shape))
    order = by_row(positions, problem.observations, "log_likelihood", doubtful=False)
    values = array.values.reshape(*array.shape[:2], -1)[..., order].astype(float, copy=False)
    if not np.isfinite(values).all():
        raise ValueError("log_likelihood must be finite, but holds NaN or inf. Check the fit.")
    return values


def beyond_chance(error: Array, mcse: Array, effective_draws: Array) -> np.ndarray:
    """Which errors are too large for Monte Carlo error, allowing for how many are tested."""
    # The mcse is itself estimated, from skewed draws: a t with few degrees of freedom allows for it.
    dof = np.maximum(np.nan_to_num(effective_draws) / 20, 3)
    limit = -special.stdtrit(dof, FALSE_ALARMS / (2 * error.size))
    return np.abs(error) > limit * mcse + 1e-5


def log_likelihood_mismatch(draws: Array, expected: Array) -> np.ndarray:
    """Where the mean of the draws is not the exact one.

    A plain mean has no importance weights, so this holds up where PSIS fails.
    """
    error, mcse = draws.mean(axis=(0, 1)) - expected, _arviz.mcse_of_mean(draws)
    mcse = np.fmax(mcse, 1e-12)
    return beyond_chance(error, mcse, draws.var(axis=(0, 1)) / mcse**2)


def posterior_mismatch(problem: Problem) -> str | None:
    """A plain sign that the fit is not of the model stored with it, if there is one."""
    posterior = _arviz.group(problem.container, "posterior")
    sign = None if posterior is None else _coefficient_mismatch(problem, posterior)
    if sign is None:
        return None
    # The fit may be of the same model in other parameters, which its log-likelihood would show.
    try:
        draws = in_order(log_likelihood(problem), problem)
    except ValueError:
        return sign
    return (
        sign if log_likelihood_mismatch(draws, solve(problem).mean_log_likelihood).any() else None
    )


def _coefficient_mismatch(problem: Problem, posterior: xr.Dataset) -> str | None:
    exact = _exact_coefficients(problem)
    found = list(_parameters(posterior, len(exact[0]) + 1)) if exact else []
    if not exact or not found:
        return None
    labels, (mean, sd) = [label for label, _ in found], exact
    draws = np.stack([values for _, values in found])
    if draws.shape[1] < 40:
        return None
    centre, spread = draws.mean(axis=1), draws.std(axis=1)
    # Batch means allow for autocorrelation, at a fraction of the cost of az.mcse.
    batches = draws[:, : draws.shape[1] // 20 * 20].reshape(len(draws), 20, -1)
    slack = 0.1 * spread + 6 * batches.mean(axis=2).std(axis=1) / np.sqrt(19)
    matches = (np.abs(centre - mean[:, None]) <= slack) & (
        np.abs(spread - sd[:, None]) <= 0.7 * slack
    )
    if not matches.any(axis=1).all():
        j = int(matches.any(axis=1).argmin())
        return (
            f"they give a coefficient mean {mean[j]:.6g} and sd {sd[j]:.3g}, which no parameter has"
        )

    # A parameter that the matched ones do not explain belongs to a larger model.
    if len(draws) == 1:
        return None
    varying = spread > 0
    standard = (draws - centre[:, None]) / np.where(varying, spread, 1)[:, None]
    basis, _ = np.linalg.qr(standard[np.unique(matches.argmax(axis=1))].T)
    explained = np.sum((standard @ basis) ** 2, axis=1) / draws.shape[1]
    strangers = np.flatnonzero(varying & (explained < 0.5))
    return (
        f"they do not account for the parameter {labels[strangers[0]]!r}"
        if len(strangers)
        else None
    )


def _exact_coefficients(problem: Problem) -> tuple[Array, Array] | None:
    model, stored, y = problem.model, problem.stored, problem.y
    if isinstance(model, NormalMean):
        weight = 1 / (len(y) + (model.sigma / model.prior_sd) ** 2)
        mean = model.prior_mean + weight * len(y) * (y.mean() - model.prior_mean)
        return np.array([mean]), np.array([model.sigma * weight**0.5])
    X = stored_settings(problem.container).get("X")
    if isinstance(model, Mixture) or stored is None or len(model.root) > MAX_COEFFICIENTS:
        return None
    if X is not None and STANDARDISED_ATTR in X.attrs:
        return None
    mean, sd = coefficients(y, model)
    return stored.prior_mean + mean, sd


def _parameters(posterior: xr.Dataset, size: int) -> Iterator[tuple[Any, Array]]:
    """The draws of each variable's first ``size`` elements."""
    for name in posterior.data_vars:
        variable = posterior.variables[name]
        imputed = f"{name}_unobserved" in posterior or str(name).endswith("_unobserved")
        if set(SAMPLE_DIMS) <= set(variable.dims) and variable.dtype.kind == "f" and not imputed:
            values = variable.transpose(*SAMPLE_DIMS, ...).values
            columns = values.reshape(values.shape[0] * values.shape[1], -1).T[:size]
            yield from ((name, column) for column in columns if np.isfinite(column).all())
