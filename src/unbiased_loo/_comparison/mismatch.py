"""Warn when a fit is not of the model whose result was just computed.

A PyMC or Bambi model is checked while it is read (see `_readers.pymc.agreement`). Settings that
are stored in a fit have no graph to check, and are read by name alone, so a prior mean called
``mu0`` goes unseen. They are checked here, against the coefficients' exact posterior:

1. Each coefficient must have the mean and sd of some parameter of the fit.
2. Each other parameter must be explained by those, or it belongs to a larger model.

A fit in other parameters fails these although it is right. So it is cleared if its mean
log-likelihood is the exact one. Both that test and the first have the error rate
`draws.FALSE_ALARMS`.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array, Indices, Mask
from unbiased_loo._core.feedback import Progress, warn
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.problem import Mismatch, Problem
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._engines.gaussian.solve import solve
from unbiased_loo._engines.gaussian.solvers.qr import coefficients
from unbiased_loo._readers.draws import (
    SAMPLE_DIMS,
    chance_limit,
    has_draws,
    in_order,
    log_likelihood,
    log_likelihood_mismatch,
    sampled_group,
)
from unbiased_loo._readers.groups import partition
from unbiased_loo._readers.settings import is_standardised, stored_settings

MAX_COEFFICIENTS = 500  # Beyond this, matching them would take longer than LOO itself.
BATCHES = 20  # Their means allow for autocorrelation, at a fraction of the cost of az.mcse.
MIN_DRAWS = 2 * BATCHES
NEGLIGIBLE_SHIFT = 0.1  # posterior sds; a mean that is off by less is not worth a warning
# A linear function of the coefficients has R² = 1 on them, and a new parameter has about 0.
MIN_EXPLAINED = 0.5


class ExactPosterior(NamedTuple):
    """The posterior mean and sd of each coefficient."""

    mean: Array
    sd: Array


class ScalarDraws(NamedTuple):
    """The draws of a fit's scalar parameters, as (parameter, draw), and each one's variable."""

    names: list[Hashable]
    draws: Array


def warn_of_mismatch(problem: Problem, from_draws: bool = False) -> None:
    """Warn if the fit is plainly not of the model beside it, or of the settings within it.

    ``from_draws`` says that the result came from the fit's draws, and not from the model.
    """
    if problem.mismatch is not None and from_draws:
        warn(f"{problem.mismatch.note} The result takes the fit's draws for the model's posterior.")
    elif problem.mismatch is not None:
        warn(_with_advice(problem.mismatch))
    elif problem.stored_model is not None and not from_draws:
        reason = _posterior_differs(problem)
        if reason is not None and not _log_likelihood_agrees(problem):
            warn(
                "The posterior does not seem to be that of the stored settings, "
                f"{problem.description}: {reason}. Another model was fitted, or the fit is "
                "approximate or has not converged. The result is for those settings. To use the "
                "model that was fitted, pass it: ul.loo(idata, pymc_model)."
            )


def _with_advice(mismatch: Mismatch) -> str:
    if mismatch.excuse is None:
        return (
            f"{mismatch.note} The result is for the model as it is now. To get that of the fit, "
            "pass the model as it was sampled: undo any pm.set_data or change of prior since."
        )
    return (
        f"The fit could not be matched to the model: {mismatch.reason}. The result is for the "
        f"model as it is now. If that is the one that was fitted, then {mismatch.excuse}, and you "
        "can pass the model alone: ul.loo(model). If not, pass the model as it was fitted."
    )


def _log_likelihood_agrees(problem: Problem) -> bool:
    """Whether the fit has a log-likelihood, and each term's mean is the exact one."""
    try:
        draws = in_order(log_likelihood(problem), problem)
    except ValueError:
        return False
    solution = solve(problem, partition(problem, None), Progress(False))
    return not log_likelihood_mismatch(draws, solution.mean_log_likelihood()).any()


def _posterior_differs(problem: Problem) -> str | None:
    """A sign that the fit's parameters are not the coefficients of the stored model."""
    posterior = sampled_group(problem.container, "posterior")
    if posterior is None:
        return None
    exact = _exact_posterior(problem)
    if exact is None:
        return None
    # One element more than there are coefficients is enough to show that a variable is too large.
    names, draws = _scalar_draws(posterior, elements=len(exact.mean) + 1)
    if not names or draws.shape[1] < MIN_DRAWS:
        return None

    matches = _matches(exact, draws)
    unmatched = np.flatnonzero(~matches.any(axis=1))
    if len(unmatched):
        mean = exact.mean[unmatched[0]]
        sd = exact.sd[unmatched[0]]
        return f"they give a coefficient mean {mean:.6g} and sd {sd:.3g}, which no parameter has"
    unexplained = _unexplained(draws, matched=np.unique(matches.argmax(axis=1)))
    if len(unexplained):
        return f"they do not account for the parameter {names[unexplained[0]]!r}"
    return None


def _exact_posterior(problem: Problem) -> ExactPosterior | None:
    """That of the stored model's coefficients, if the fit could have them and they are few."""
    model = problem.model
    y = problem.y
    if isinstance(model, NormalMean):  # A decomposition would take longer than LOO itself.
        prior_rows = (model.sigma / model.prior_sd) ** 2  # what the prior is worth
        all_rows = len(y) + prior_rows
        mean = model.prior_mean + (y.mean() - model.prior_mean) * len(y) / all_rows
        return ExactPosterior(mean=np.array([mean]), sd=np.array([model.sigma / np.sqrt(all_rows)]))
    if problem.stored_model is None or not isinstance(model, Gaussian):
        return None
    if len(model.root) > MAX_COEFFICIENTS or is_standardised(stored_settings(problem.container)):
        return None
    from_prior_mean, sd = coefficients(y, model)
    return ExactPosterior(mean=problem.stored_model.prior_mean + from_prior_mean, sd=sd)


def _scalar_draws(posterior: xr.Dataset, elements: int) -> ScalarDraws:
    """The first few elements of each real variable, apart from imputed observations."""
    names = []
    rows = []
    for name in posterior.data_vars:
        variable = posterior.variables[name]
        is_imputed = f"{name}_unobserved" in posterior or str(name).endswith("_unobserved")
        if is_imputed or not has_draws(variable) or variable.dtype.kind != "f":
            continue
        values = variable.transpose(*SAMPLE_DIMS, ...).values
        by_element = values.reshape(values.shape[0] * values.shape[1], -1).T
        for draws in by_element[:elements]:
            if np.isfinite(draws).all():
                names.append(name)
                rows.append(draws)
    return ScalarDraws(names=names, draws=np.array(rows))


def _matches(exact: ExactPosterior, draws: Array) -> Mask:
    """Which parameters have which coefficient's mean and sd, as (coefficient, parameter)."""
    mean = draws.mean(axis=1)
    sd = draws.std(axis=1)
    per_batch = draws.shape[1] // BATCHES
    batches = draws[:, : BATCHES * per_batch].reshape(len(draws), BATCHES, per_batch)
    mcse = batches.mean(axis=2).std(axis=1, ddof=1) / np.sqrt(BATCHES)

    # Each coefficient has two tests. The error of a normal sample's sd is its mean's over √2.
    limit = chance_limit(tests=2 * len(exact.mean), dof=BATCHES - 1)
    mean_margin = NEGLIGIBLE_SHIFT * sd + limit * mcse
    sd_margin = mean_margin / np.sqrt(2)
    has_mean = np.abs(mean - exact.mean[:, None]) <= mean_margin
    has_sd = np.abs(sd - exact.sd[:, None]) <= sd_margin
    return has_mean & has_sd


def _unexplained(draws: Array, matched: Indices) -> Indices:
    """The parameters that vary, but not with the matched ones."""
    if len(matched) == len(draws):
        return np.empty(0, int)
    centred = draws - draws.mean(axis=1, keepdims=True)
    basis, _ = np.linalg.qr(centred[matched].T)
    explained_squares = np.sum((centred @ basis) ** 2, axis=1)
    all_squares = np.sum(centred**2, axis=1)
    varies = np.ptp(draws, axis=1) > 0
    return np.flatnonzero(varies & (explained_squares < MIN_EXPLAINED * all_squares))
