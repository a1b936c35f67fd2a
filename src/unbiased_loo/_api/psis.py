"""Check PSIS-LOO against the exact terms."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._api.estimates import result_of
from unbiased_loo._core.feedback import Progress, listing
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.labels import by_row, is_default_index, labels_at
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.solve import solve
from unbiased_loo._output.report import wrap
from unbiased_loo._output.results import LooResult
from unbiased_loo._readers.draws import (
    SAMPLE_DIMS,
    beyond_chance,
    in_order,
    log_likelihood,
    log_likelihood_mismatch,
)
from unbiased_loo._readers.groups import partition
from unbiased_loo._readers.problem import read

RULES = {
    "log_likelihood": "the posterior mean of the log-likelihood is not the model's",
    "k": "a Pareto k is above 1, so PSIS is right there only by luck",
    "large": "a term is off by 0.2 or more",
    "high_k": "a term with Pareto k above {good_k:.2f} is off by 0.05 or more",
    "chance": "a term is off by more than its Monte Carlo error allows",
    "none": "no term is off by more than its Monte Carlo error allows, or by 0.2 (0.05 where "
    "Pareto k is above {good_k:.2f}), and no k is above 1",
}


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
        By fold: ``exact``, ``psis``, ``error`` (psis minus exact), its Monte Carlo standard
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
        fold = "group" if self.exact._details.grouped else "observation"
        ours = "exact" if self.exact.integration in ("none", "lattice") else "ul.loo"
        elpd, own = self.exact.elpd, f" (mcse {self.exact.mcse:.2g})" if self.exact.mcse else ""
        lines = [
            f"PSIS check: {self.verdict}",
            "",
            f"elpd_loo: {ours} {elpd:.2f}{own}, PSIS {elpd + error.sum():.2f}",
            f"Largest pointwise error {error[worst[0]]:+.3f} (mcse {mcse[worst[0]]:.3f}), "
            f"largest Pareto k {np.fmax.reduce(k):.2f}",
            "",
        ]
        if rule := self.pointwise.attrs.get("rule"):
            lines.append(wrap(f"Why: {rule}."))
        unit = (
            "position(s)"
            if all(is_default_index(like.get_index(dim)) for dim in like.dims)
            else "label(s)"
        )
        why = f"and look at those {fold}s: they sway the fit."
        if fold == "group" and 2 * len(rows) > error.size:
            share = f"{len(rows)} of the {error.size} groups"
            why = f"since PSIS often fails, here for {share}, where each has its own effect."
        advice = {
            "agree": f"PSIS-LOO is within Monte Carlo error of our terms at every {fold}. You can "
            "use either.",
            "psis_unreliable": "The fit matches the model, but PSIS cannot be trusted at "
            f"{len(rows)} {fold}(s), with these {unit}, worst first: "
            f"{listing(labels_at(like, rows))}. Use our result (.exact) in place of "
            f"az.loo's, {why}",
            "model_mismatch": f"The fit is not of {self.exact.model}, or has not converged. Check "
            "the settings and r_hat, undo any pm.set_data, or pass the model that was fitted: "
            "ul.check_psis(idata, pymc_model).",
        }
        lines.append(wrap(f"Next: {advice[self.verdict]}"))
        if self.exact.warning:
            lines.append(wrap("Our own integration failed at some folds, which were not judged."))
        return "\n".join(lines)


def check_psis(
    data: Any, model: Any = None, *, var_name: str | None = None, groups: Any = None
) -> PsisCheck:
    """Run ArviZ's PSIS-LOO on a fit, and hold it against the exact terms, point by point.

    The verdict is ``"model_mismatch"`` if the posterior mean of the log-likelihood, which needs no
    importance weights, is not the model's. Else it is ``"psis_unreliable"`` if a term is off by
    more than Monte Carlo error allows, or by more than 0.2 (0.05 where Pareto k is high), or if a
    k is above 1. Else it is ``"agree"``. Our own error, ``quadrature_error``, is allowed for.

    Parameters
    ----------
    data : InferenceData, DataTree or path
        A fit with the observations and a pointwise ``log_likelihood``.
    model : NormalMean, LinearModel, pymc.Model or bambi.Model, optional
        By default, the settings are read from ``constant_data``.
    var_name : str, optional
        The observed variable, where there are several.
    groups : array-like or str, optional
        As for `loo`. PSIS is then run on the log-likelihood summed within the groups.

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
    folds = partition(problem, groups)
    array = log_likelihood(problem)
    draws = in_order(array, problem)
    if draws.shape[0] * draws.shape[1] < 100 or draws.shape[1] < 4:
        raise ValueError(
            f"The check needs at least 100 draws, got {draws.shape[0]} chain(s) of "
            f"{draws.shape[1]}. Sample for longer."
        )
    like = folds.labels
    if folds.grouped:
        draws = Folds.of(folds.of_row[:: len(folds.of_row) // draws.shape[-1]]).sum(draws)
        array = xr.DataArray(draws, like.coords, (*SAMPLE_DIMS, *like.dims), like.name)
        array = array.assign_coords({dim: np.arange(array.sizes[dim]) for dim in SAMPLE_DIMS})
    with Progress() as progress, np.errstate(all="ignore"):
        solution = solve(problem, folds, progress)
        exact = result_of(problem, folds, Assumptions(), solution)
        expected = solution.mean_log_likelihood()
    if problem.is_lognormal:
        expected = expected - folds.sum(problem.y[: problem.observations.size])

    psis = _arviz.psis_loo(_arviz.group(problem.container, "posterior"), array)
    terms, pareto_k = (
        by_row(values, like, "log_likelihood", refuse_ambiguous=False)
        for values in (_arviz.pointwise_terms(psis), psis.pareto_k)
    )
    error, own = terms - exact.elpd_i.values.ravel(), exact.quadrature_error

    # elpd_i = -log mean(w), with w = 1 / likelihood, so its error is that of mean(w), relatively.
    weights = np.exp(draws.min(axis=(0, 1)) - draws)
    weights /= weights.mean(axis=(0, 1))
    mcse, spread = _arviz.mcse_of_mean(weights), weights.var(axis=(0, 1))
    excess = np.maximum(np.abs(error) - own, 0)  # what our own error cannot explain
    excess[solution.diagnostics.doubtful] = 0
    # A sampled mean is itself off by about an sd of the draws over the root of its sample size.
    sampled = not solution.method.exact
    rules = {
        "log_likelihood": log_likelihood_mismatch(
            draws, expected, own + sampled * 0.1 * draws.std(axis=(0, 1))
        ),
        "k": pareto_k > 1,
        # Heavy-tailed weights make the mcse large and unsure, so the error has ceilings of its own.
        "large": excess >= 0.2,
        "high_k": (pareto_k > psis.good_k) & (excess >= 0.05),
        "chance": beyond_chance(excess, mcse, spread / mcse**2 / (1 + spread)),
    }
    flagged = rules.pop("log_likelihood")
    broken = [RULES[name].format(good_k=psis.good_k) for name, x in rules.items() if x.any()]
    verdict: Any = "psis_unreliable" if broken else "agree"
    rule = "; ".join(broken) or RULES["none"].format(good_k=psis.good_k)
    if flagged.any() or problem.mismatch:
        verdict = "model_mismatch"
        rule = problem.mismatch.reason if problem.mismatch else RULES["log_likelihood"]
    else:
        flagged = np.any(list(rules.values()), axis=0)
    columns = {
        "exact": exact.elpd_i.values,
        "psis": terms,
        "error": error,
        "mcse": mcse,
        "pareto_k": pareto_k,
        "flagged": flagged,
    }
    variables = {name: (like.dims, x.reshape(like.shape).copy()) for name, x in columns.items()}
    return PsisCheck(verdict, exact, psis, xr.Dataset(variables, like.coords, {"rule": rule}))
