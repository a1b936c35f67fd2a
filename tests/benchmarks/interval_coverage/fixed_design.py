"""Coverage of the interval for new responses at the same rows, on nested regressions."""

import functools
import itertools

import numpy as np
from scipy import stats

import oracles
from benchmarks.interval_coverage import gaussian_populations as gaussian
from benchmarks.interval_coverage import study
from benchmarks.interval_coverage.predictors import with_ones
from benchmarks.interval_coverage.study import DIFFERENCE, NEW_FOLDS, ONE_MODEL, PROB, Trial
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.solvers.qr import fit
from unbiased_loo._engines.gaussian.uncertainty.estimate import (
    variances_of_difference,
    variances_of_one,
)
from unbiased_loo._engines.gaussian.uncertainty.variances import variances

# Each has a variance of 1. The last two break the interval's assumptions in other ways.
NOISE = {
    "normal": stats.norm,
    "skewed": stats.gamma(2, loc=-np.sqrt(2), scale=np.sqrt(0.5)),
    "heavy-tailed": stats.t(6, scale=np.sqrt(4 / 6)),
    "heteroscedastic": stats.norm,
    "curved": stats.norm,
}
SIZES = (16, 32, 128)
SHAPES = [(2, 1), (5, 1), (5, 3), (10, 1)]  # columns, and how many the smaller model lacks
EFFECTS = (0, 0.25, 1, 2)
SMALLER_SIGMAS = (1, 1.3)
MORE_IF_KNOWN = 10  # times as many data sets, since they take one call


def jobs(count):
    """Each setting's family, its arguments, and the function of a generator that scores it."""
    levels = itertools.product(NOISE, SIZES, SHAPES, EFFECTS, SMALLER_SIGMAS)
    for noise, rows, shape, effect, sigma in levels:
        arguments = (noise, rows, *shape, effect, sigma)
        yield noise, arguments, functools.partial(known_sigma, MORE_IF_KNOWN * count, *arguments)
    for rows, shape, effect in itertools.product(SIZES, SHAPES[:3], EFFECTS[:3]):
        arguments = (rows, *shape, effect)
        yield "unknown sigma", arguments, functools.partial(unknown_sigma, count, *arguments)


def known_sigma(count, noise, rows, columns, dropped, effect, smaller_sigma, rng):
    """The figures for one design, with all the data sets at once."""
    X = with_ones(rng.normal(size=(rows, columns - 1)))
    mean = X @ gaussian.nested_coefficients(columns, dropped, effect)
    sd = np.ones(rows)
    if noise == "heteroscedastic":
        sd = np.exp(X[:, -1] / 2) / np.sqrt(np.mean(np.exp(X[:, -1])))
    if noise == "curved":
        mean = mean + (X[:, -1] ** 2 - 1) / 2
    y = mean + sd * NOISE[noise].rvs(size=(count, rows), random_state=rng)

    def fit_and_truth(design, sigma):
        prior_sd = np.full(design.shape[1], gaussian.PRIOR_SD)
        fitted = fit(y, Gaussian(np.zeros(rows), design, prior_sd, np.full(rows, sigma)))
        truth = oracles.true_elpd(y, design, mean, sd, sigma=sigma, prior_sd=gaussian.PRIOR_SD)
        return fitted, truth

    def figures(truth, terms, *fits):
        same_rows = variances(*fits, X[:, :0], Assumptions())
        return study.figures(_trial(truth, terms, same_rows))

    a, truth_a = fit_and_truth(X, 1.0)
    b, truth_b = fit_and_truth(X[:, : columns - dropped], smaller_sigma)
    terms_a = a.residuals.log_loo()
    terms_b = b.residuals.log_loo()
    return {
        ONE_MODEL: figures(truth_a, terms_a, a, None),
        DIFFERENCE: figures(truth_a - truth_b, terms_a - terms_b, a, b),
    }


def unknown_sigma(count, rows, columns, dropped, effect, rng):
    """The figures with a new design for each data set."""
    contest = gaussian.nested(rows, "normal", columns, dropped, effect, known_sigma=False)
    alone = []
    against = []
    for _ in range(count):
        data = contest.draw(rng, rows)
        contest.draw(rng, NEW_FOLDS * rows)  # unused, but the manual's figures have this stream
        new = _new_responses(data, rng)
        a, mean_a = contest.larger.cross_validate(data, new)
        b, mean_b = contest.smaller.cross_validate(data, new)

        of_one = variances_of_one(a.influence, a.response, Assumptions())
        alone.append(_trial(rows * mean_a, a.terms, of_one))
        of_difference = variances_of_difference(
            a.influence, b.influence, np.zeros(rows), a.response.mean_design, Assumptions()
        )
        against.append(_trial(rows * (mean_a - mean_b), a.terms - b.terms, of_difference))
    return {
        ONE_MODEL: study.figures(study.stacked(alone)),
        DIFFERENCE: study.figures(study.stacked(against)),
    }


def _new_responses(data, rng):
    """Copies of the rows, whose noise has exactly its mean and variance at each."""
    noise = rng.normal(size=(NEW_FOLDS // 2, len(data["y"])))
    mirrored = np.vstack([noise, -noise]) / noise.std(axis=0)
    return {"X": np.tile(data["X"], (NEW_FOLDS, 1)), "y": (data["mean"] + mirrored).ravel()}


def _trial(truth, terms, same_rows) -> Trial:
    se = np.sqrt(terms.shape[-1] * terms.var(axis=-1, ddof=1))
    return Trial(truth, terms.sum(axis=-1), se, *same_rows.fixed_design.bounds(PROB))
