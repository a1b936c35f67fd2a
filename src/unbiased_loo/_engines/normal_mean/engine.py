"""Score the rows of the paper's model, from four moments of the data."""

from dataclasses import replace

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.estimate import Estimate, naive_variance
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.methods import CLOSED_FORM
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores, Response
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._engines.gaussian.influence import GaussianInfluence
from unbiased_loo._engines.normal_mean import estimator
from unbiased_loo._engines.normal_mean.interval import interval_from_moments
from unbiased_loo._engines.normal_mean.moments import moments
from unbiased_loo._intervals.dependence import MAX_VECTORS


def takes(problem: Problem, folds: Folds, options: Options) -> bool:
    """Whether this is the paper's case: a known sigma, single rows, and a constant true mean."""
    return (
        isinstance(problem.model, NormalMean) and not folds.grouped and options.mean_design is None
    )


def score(problem: Problem, folds: Folds, options: Options) -> FoldScores:
    """The sums in one pass over the data, and the terms only if they are needed."""
    model = problem.model
    assert isinstance(model, NormalMean)
    sample = moments(problem.y, model.prior_mean, model.sigma)
    shrinkage = estimator.Shrinkage.of(folds.count, model.sigma, model.prior_sd)
    elpd, p, var_naive = estimator.totals(sample, shrinkage)
    estimate = Estimate(
        value=float(elpd),
        var_naive=float(var_naive),
        variances=estimator.variances(sample, shrinkage, options.assumptions),
        assumptions=options.assumptions,
    )

    # Where the general interval would need random probes, the moments give a better one at once.
    if folds.count > MAX_VECTORS and options.log_jacobian is None:
        estimate = replace(estimate, new_rows=interval_from_moments(estimate, sample, shrinkage))
    sums = FoldScores(
        folds=folds,
        terms=None,
        estimate=estimate,
        p=float(p),
        method=CLOSED_FORM,
        model=problem.description,
    )
    if estimate.new_rows is not None and not options.pointwise:
        return sums

    y = problem.y.copy()  # the result outlives any change that the user makes to the data
    scores = replace(
        sums,
        terms=estimator.pointwise(y, model.sigma, sample.mean, shrinkage),
        influence=GaussianInfluence(y=y, model=model, folds=folds),
        response=Response.of(y, options, problem.default_labels),
    )
    if options.mean_log_likelihood:
        scores = replace(scores, mean_log_likelihood=_mean_log_likelihood(scores))
    if options.log_jacobian is not None:
        scores = _with_jacobian(scores, options.log_jacobian)
    return scores


def _mean_log_likelihood(scores: FoldScores) -> Array:
    assert isinstance(scores.influence, GaussianInfluence)
    return scores.influence.qr.residuals.mean_log_likelihood()


def _with_jacobian(scores: FoldScores, log_jacobian: Array) -> FoldScores:
    terms = scores.pointwise + log_jacobian
    estimate = replace(
        scores.estimate,
        value=float(np.sum(terms)),
        var_naive=naive_variance(terms),
        variances=scores.estimate.variances.with_jacobian(log_jacobian),
    )
    return replace(scores, terms=terms, estimate=estimate)
