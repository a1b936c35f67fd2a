"""Hold the terms of ``az.loo`` against ours, and give a verdict."""

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core.arrays import Array, Mask
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.labels import by_row
from unbiased_loo._core.methods import PSIS
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._output.psis_check import PsisCheck, Verdict
from unbiased_loo._output.results import LooResult
from unbiased_loo._readers.draws import (
    SAMPLE_DIMS,
    beyond_chance,
    in_order,
    log_likelihood,
    log_likelihood_mismatch,
    sampled_group,
)

MIN_DRAWS = 100
MIN_DRAWS_IN_A_CHAIN = 4  # ArviZ gives no Monte Carlo error for fewer

# Heavy-tailed weights make the mcse large and unsure, so an error has ceilings of its own.
# tests/benchmarks/psis_verdicts.py counts the false alarms and the misses that these give.
LARGEST_ERROR = 0.2
LARGEST_ERROR_AT_HIGH_K = 0.05

# Where we sample too, our mean log-likelihood is off by its sd over the root of our effective
# sample size, which is at least 100.
SAMPLED_MEAN_ERROR = 0.1

OWN_MCSES = 2  # where our terms come from draws too, each may be off by so many of its mcse

MISMATCH_RULE = "the posterior mean of the log-likelihood is not the model's"


def draws_by_fold(problem: Problem, folds: Folds) -> tuple[Array, xr.DataArray]:
    """Each fold's log-likelihood: as (chain, draw, fold), and labelled as ``az.loo`` takes it."""
    labelled = log_likelihood(problem)
    draws = in_order(labelled, problem)
    chains, length, observations = draws.shape
    if chains * length < MIN_DRAWS or length < MIN_DRAWS_IN_A_CHAIN:
        raise ValueError(
            f"The check needs at least {MIN_DRAWS} draws, got {chains} chain(s) of {length}. "
            "Sample for longer."
        )
    if not folds.grouped:
        return draws, labelled

    # An observation that is a vector has several rows, all in one fold, and one log-likelihood.
    rows_per_observation = folds.rows // observations
    draws = Folds.of(folds.of_row[::rows_per_observation]).sum(draws)
    template = folds.labels
    labelled = xr.DataArray(draws, template.coords, (*SAMPLE_DIMS, *template.dims), template.name)
    return draws, labelled.assign_coords(chain=np.arange(chains), draw=np.arange(length))


def judge(problem: Problem, ours: FoldScores, draws: Array, labelled: xr.DataArray) -> PsisCheck:
    """Run ``az.loo`` on the draws, and say whether its terms are ours."""
    template = ours.folds.labels
    psis = _arviz.psis_loo(sampled_group(problem.container, "posterior"), labelled)
    labelled_terms = _arviz.pointwise_terms(psis)
    assert labelled_terms is not None
    psis_terms = by_row(labelled_terms, template, "log_likelihood", refuse_ambiguous=False)
    pareto_k = by_row(psis.pareto_k, template, "log_likelihood", refuse_ambiguous=False)
    error = psis_terms - ours.pointwise
    mcse, effective_draws = _monte_carlo_error(draws)

    # This is the part of each error that our own cannot explain.
    excess = np.maximum(np.abs(error) - _own_error(ours), 0)
    excess[ours.diagnostics.doubtful] = 0
    high_k = f"Pareto k above {psis.good_k:.2f}"
    rules = {
        "a Pareto k is above 1, so PSIS is right there only by luck": pareto_k > 1,
        f"a term is off by {LARGEST_ERROR} or more": excess >= LARGEST_ERROR,
        f"a term with {high_k} is off by {LARGEST_ERROR_AT_HIGH_K} or more": (
            (pareto_k > psis.good_k) & (excess >= LARGEST_ERROR_AT_HIGH_K)
        ),
        "a term is off by more than its Monte Carlo error allows": (
            beyond_chance(excess, mcse, effective_draws)
        ),
        "the draws are too few for a fold, and our own term is in doubt too": (
            _beyond_the_draws(ours, pareto_k > psis.good_k)
        ),
    }
    verdict, rule, flagged = _verdict(rules, _mismatched(ours, draws), problem, psis.good_k)
    if verdict == "agree" and ours.method is PSIS:
        rule = "no fold's Pareto k or Monte Carlo error is too high"
    attrs = {"rule": rule}
    if verdict == "model_mismatch":
        attrs["excuse"] = _excuse(problem)

    columns = {
        "exact": ours.pointwise,
        "psis": psis_terms,
        "error": error,
        "mcse": mcse,
        "pareto_k": pareto_k,
        "flagged": flagged,
    }
    variables = {
        name: (template.dims, values.reshape(template.shape).copy())
        for name, values in columns.items()
    }
    return PsisCheck(
        verdict=verdict,
        exact=LooResult._from_scores(ours),
        psis=psis,
        pointwise=xr.Dataset(variables, template.coords, attrs),
    )


def _own_error(ours: FoldScores) -> Array | float:
    """How far each of our terms may be off."""
    diagnostics = ours.diagnostics
    if diagnostics.term_mcse is None:
        return diagnostics.error
    return diagnostics.error + OWN_MCSES * diagnostics.term_mcse


def _beyond_the_draws(ours: FoldScores, high_k: Mask) -> Mask:
    """Where we have no term to hold that of PSIS against, but its own diagnostics are bad."""
    is_doubted = np.isin(np.arange(ours.folds.count), ours.diagnostics.doubtful)
    if ours.method is PSIS:
        return is_doubted
    return is_doubted & high_k & (ours.diagnostics.draws > 0)


def _excuse(problem: Problem) -> str:
    """What else could explain a mismatch. It is empty if the fit is surely of another model."""
    if problem.mismatch is None:
        return "it is an approximation (ADVI, Laplace) or has not converged"
    return problem.mismatch.excuse or ""


def _monte_carlo_error(draws: Array) -> tuple[Array, Array]:
    """The standard error of each PSIS term, and the effective number of draws behind it.

    A term is -log mean(w), with w = 1 / likelihood, so its error is the relative one of mean(w).
    """
    weights = np.exp(draws.min(axis=(0, 1)) - draws)
    weights /= weights.mean(axis=(0, 1))
    mcse = _arviz.mcse_of_mean(weights)
    variance = weights.var(axis=(0, 1))
    independent_draws = variance / mcse**2
    return mcse, independent_draws / (1 + variance)  # uneven weights count for less (Kish)


def _mismatched(ours: FoldScores, draws: Array) -> Mask:
    """The folds whose mean log-likelihood is not the model's. This needs no importance weights."""
    assert ours.mean_log_likelihood is not None
    allowed = np.full(ours.folds.count, ours.diagnostics.error)
    if not ours.method.exact:
        allowed += SAMPLED_MEAN_ERROR * draws.std(axis=(0, 1))
    return log_likelihood_mismatch(draws, ours.mean_log_likelihood, allowed)


def _verdict(
    rules: dict[str, Mask], mismatched: Mask, problem: Problem, good_k: float
) -> tuple[Verdict, str, Mask]:
    """The verdict, its reason, and the folds behind it. ``rules`` says which folds break each."""
    if problem.mismatch:
        return "model_mismatch", problem.mismatch.reason, mismatched
    if mismatched.any():
        return "model_mismatch", MISMATCH_RULE, mismatched

    flagged = np.any(list(rules.values()), axis=0)
    if flagged.any():
        broken = [rule for rule, breaks in rules.items() if breaks.any()]
        return "psis_unreliable", "; ".join(broken), flagged
    reason = (
        f"no term is off by more than its Monte Carlo error allows, or by {LARGEST_ERROR} "
        f"({LARGEST_ERROR_AT_HIGH_K} where Pareto k is above {good_k:.2f}), and no k is above 1"
    )
    return "agree", reason, flagged
