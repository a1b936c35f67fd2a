"""Check PSIS-LOO against the exact terms."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from .. import _arviz
from .._feedback import listing
from .._input.draws import beyond_chance, in_order, log_likelihood, log_likelihood_mismatch
from .._input.labels import by_row, counts, names
from .._input.problem import read
from .._maths.uncertainty.noise import Assumptions
from .._output.report import wrap
from .._output.results import LooResult
from .loo import exact_loo
from .solve import solve


@dataclass(frozen=True, repr=False, eq=False)
class PsisCheck:
    """PSIS-LOO held against the exact terms.

    Attributes
    ----------
    verdict : {"agree", "psis_unreliable", "model_mismatch"}
        What the check found.
    exact, psis : ELPDData
        The results of ``ul.loo`` and of ``az.loo``.
    pointwise : Dataset
        By observation: ``exact``, ``psis``, ``error`` (psis less exact), its Monte Carlo standard
        error ``mcse``, ``pareto_k``, and ``flagged``, true for those behind the verdict.
    """

    verdict: Literal["agree", "psis_unreliable", "model_mismatch"]
    exact: LooResult
    psis: Any
    pointwise: xr.Dataset

    def __repr__(self) -> str:
        error, k, mcse = (
            self.pointwise[name].values.ravel() for name in ("error", "pareto_k", "mcse")
        )
        worst, like = np.argsort(-np.abs(error)), self.pointwise["error"]
        rows = worst[self.pointwise["flagged"].values.ravel()[worst]]
        lines = [
            f"PSIS check: {self.verdict}",
            "",
            f"elpd_loo: exact {self.exact.elpd:.2f}, PSIS {self.exact.elpd + error.sum():.2f}",
            f"Largest pointwise error {error[worst[0]]:+.3f} (mcse {mcse[worst[0]]:.3f}), "
            f"largest Pareto k {np.fmax.reduce(k):.2f}",
            "",
        ]
        unit = (
            "position(s)" if all(counts(like.get_index(dim)) for dim in like.dims) else "label(s)"
        )
        advice = {
            "agree": "PSIS-LOO is within Monte Carlo error of the exact terms at every "
            "observation. You can use either.",
            "psis_unreliable": "The fit matches the model, but PSIS cannot be trusted at "
            f"{len(rows)} observation(s), with these {unit}, worst first: "
            f"{listing(names(like, rows))}. Use the exact result (.exact) in place of az.loo's, "
            "and look at those observations: they sway the fit.",
            "model_mismatch": f"At {len(rows)} observation(s), the fit's mean log-likelihood is "
            f"not that of {self.exact.model}. The fit is of another model, or has not converged. "
            "Check the settings and r_hat, or pass the model that was fitted: "
            "ul.check_psis(idata, pymc_model).",
        }
        return "\n".join([*lines, wrap(advice[self.verdict])])


def check_psis(data: Any, model: Any = None, *, var_name: str | None = None) -> PsisCheck:
    """Run ArviZ's PSIS-LOO on a fit, and hold it against the exact terms, point by point.

    The verdict is ``"model_mismatch"`` if the posterior mean of the log-likelihood, which needs no
    importance weights, is not the model's. Else it is ``"psis_unreliable"`` if a term is off by
    more than Monte Carlo error allows, or by more than 0.2 (0.05 where Pareto k is high), or if a
    k is above 1. Else it is ``"agree"``.

    Parameters
    ----------
    data : InferenceData, DataTree or path
        A fit with the observations and a pointwise ``log_likelihood``.
    model : NormalMean, LinearModel, pymc.Model or bambi.Model, optional
        By default, the settings are read from ``constant_data``.
    var_name : str, optional
        The observed variable, where there are several.

    Returns
    -------
    PsisCheck
        With ``verdict``, ``exact``, ``psis`` and ``pointwise``. Print it to see what to do next.

    Examples
    --------
    >>> import pymc as pm
    >>> import unbiased_loo as ul
    >>> y = [0.3, -1.1, 0.8, 1.9, 0.1, -0.4]
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mu", 0, 2), 1.2, observed=y)
    ...     idata = pm.sample(random_seed=1, progressbar=False)
    ...     _ = pm.compute_log_likelihood(idata, progressbar=False)
    >>> ul.check_psis(idata, model).verdict
    'agree'
    """
    problem = read(data, model, var_name)
    array = log_likelihood(problem)
    draws = in_order(array, problem)
    if draws.shape[0] * draws.shape[1] < 100 or draws.shape[1] < 4:
        raise ValueError(
            f"The check needs at least 100 draws, got {draws.shape[0]} chain(s) of "
            f"{draws.shape[1]}. Sample for longer."
        )
    solution = solve(problem)
    exact = exact_loo(problem, Assumptions(), solution=solution)

    like = problem.observations
    psis = _arviz.psis_loo(_arviz.group(problem.container, "posterior"), array)
    terms, pareto_k = (
        by_row(values, like, "log_likelihood", doubtful=False)
        for values in (_arviz.pointwise_terms(psis), psis.pareto_k)
    )
    error = terms - exact.elpd_i.values.ravel()

    # elpd_i = -log mean(w), with w = 1 / likelihood, so its error is that of mean(w), relatively.
    weights = np.exp(draws.min(axis=(0, 1)) - draws)
    weights /= weights.mean(axis=(0, 1))
    mcse = _arviz.mcse_of_mean(weights)
    spread = weights.var(axis=(0, 1))
    unreliable = beyond_chance(error, mcse, spread / mcse**2 / (1 + spread))
    # Heavy-tailed weights make the mcse large and unsure, so the error has a ceiling of its own.
    ceiling = np.select([pareto_k > 1, pareto_k > psis.good_k], [0, 0.05], 0.2)
    unreliable |= np.abs(error) >= ceiling

    mismatch = log_likelihood_mismatch(draws, solution.mean_log_likelihood)
    verdict: Any = "psis_unreliable" if unreliable.any() else "agree"
    if mismatch.any():
        verdict = "model_mismatch"
    columns = {
        "exact": exact.elpd_i.values,
        "psis": terms,
        "error": error,
        "mcse": mcse,
        "pareto_k": pareto_k,
        "flagged": mismatch if mismatch.any() else unreliable,
    }
    variables = {name: (like.dims, x.reshape(like.shape).copy()) for name, x in columns.items()}
    return PsisCheck(verdict, exact, psis, xr.Dataset(variables, like.coords))
