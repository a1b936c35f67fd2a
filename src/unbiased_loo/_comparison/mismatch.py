"""Notice when a fit is not of the model, or of the settings that are stored in it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.feedback import Progress, warn
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._engines.gaussian.solve import solve
from unbiased_loo._engines.gaussian.solvers.qr import coefficients
from unbiased_loo._readers.draws import (
    SAMPLE_DIMS,
    in_order,
    log_likelihood,
    log_likelihood_mismatch,
)
from unbiased_loo._readers.groups import partition
from unbiased_loo._readers.settings import is_standardised, stored_settings

MISMATCH = (
    "The fit is not of this model: {}. The result is for the model as it is now. To get that of "
    "the fit, pass the model as it was sampled: undo any pm.set_data or change of prior since."
)
MAX_COEFFICIENTS = 500  # beyond this, matching them would take longer than LOO itself


def warn_of_mismatch(problem: Problem) -> None:
    """Warn if the fit is plainly not of the model beside it, or of the settings within it."""
    if problem.mismatch:
        warn(MISMATCH.format(problem.mismatch.reason))
    elif problem.stored_model is not None and (sign := _posterior_mismatch(problem)):
        warn(
            f"The posterior does not seem to be that of the stored settings, "
            f"{problem.description}: {sign}. The result is for those settings. To use the model "
            "that was fitted, pass it: ul.loo(idata, pymc_model)."
        )


def _posterior_mismatch(problem: Problem) -> str | None:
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
    expected = solve(problem, partition(problem, None), Progress(False)).mean_log_likelihood()
    return sign if log_likelihood_mismatch(draws, expected).any() else None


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
    margin = 0.1 * spread + 6 * batches.mean(axis=2).std(axis=1) / np.sqrt(19)
    matches = (np.abs(centre - mean[:, None]) <= margin) & (
        np.abs(spread - sd[:, None]) <= 0.7 * margin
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
    model, stored, y = problem.model, problem.stored_model, problem.y
    if isinstance(model, NormalMean):  # in closed form: a decomposition would outlast loo itself
        weight = 1 / (len(y) + (model.sigma / model.prior_sd) ** 2)
        mean = model.prior_mean + weight * len(y) * (y.mean() - model.prior_mean)
        return np.array([mean]), np.array([model.sigma * weight**0.5])
    if (
        isinstance(model, ConditionalGaussian)
        or stored is None
        or len(model.root) > MAX_COEFFICIENTS
    ):
        return None
    if is_standardised(stored_settings(problem.container)):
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
