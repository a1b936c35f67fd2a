"""Score the folds of a model that is Gaussian given its hyperparameters."""

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores, Response
from unbiased_loo._engines.gaussian.influence import GaussianInfluence
from unbiased_loo._engines.gaussian.solve import solve
from unbiased_loo._engines.gaussian.uncertainty.estimate import variances_of_one


def score(problem: Problem, folds: Folds, options: Options) -> FoldScores:
    """The terms, with the coefficients and the hyperparameters integrated out."""
    solution = solve(problem, folds, options.progress)
    y = problem.y.copy()  # the result outlives any change that the user makes to the data
    scored = y[: folds.rows]
    response = Response.of(scored, options, problem.default_labels)
    if problem.is_lognormal:
        response = response._replace(log_jacobian=response.jacobian_or_zeros - scored)

    terms = solution.log_loo
    p = float(np.sum(solution.log_predictive - terms))
    if response.log_jacobian is not None:
        terms = terms + folds.sum(response.log_jacobian)

    influence = GaussianInfluence(
        y=y,
        model=solution.plug_in(),
        folds=folds,
        hyperparameter_scores=solution.scores(),
        ready_qr=solution.fit,
    )
    variances = variances_of_one(influence, response, options.assumptions)
    if not solution.method.all_known:
        variances = variances.with_estimated_scales()
    if np.isnan(p):
        variances = variances._replace(obstacles=(*variances.obstacles, Obstacle.INFINITE_P))

    mean_log_likelihood: Array | None = None
    if options.mean_log_likelihood:
        mean_log_likelihood = solution.mean_log_likelihood() + folds.sum(response.jacobian_or_zeros)

    return FoldScores(
        folds=folds,
        terms=terms,
        estimate=Estimate.of_terms(terms, variances, options.assumptions),
        p=p,
        method=solution.method,
        model=problem.description,
        diagnostics=solution.diagnostics,
        influence=influence,
        response=response,
        mean_log_likelihood=mean_log_likelihood,
    )
