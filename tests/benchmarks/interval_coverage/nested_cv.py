"""Nested cross-validation's interval, as a rival to ours on nested regressions.

Bates, Hastie and Tibshirani, "Cross-validation: what does it estimate and how well does it do it?".
Within each training set, a further cross-validation gives an estimate, and the held-out fold shows
how far off it is. The mean of those squared errors replaces the naive variance.
"""

import numpy as np
from scipy import stats

from benchmarks.interval_coverage import study
from benchmarks.interval_coverage.gaussian_populations import PRIOR_SD
from benchmarks.interval_coverage.grid import GridModel, log_normal, log_sum_exp
from benchmarks.interval_coverage.study import PROB, Contest

MAX_FOLDS = 10
MIN_FOLD_SIZE = 2  # for a variance within the fold
REPEATS = 30


def interval(contest: Contest, data, rng):
    """The ends, for the larger regression minus the smaller. The folds must come out equal."""
    rows = contest.folds
    folds = min(MAX_FOLDS, rows // MIN_FOLD_SIZE)
    splits = np.array([rng.permutation(rows).reshape(folds, -1) for _ in range(REPEATS)])
    terms = _terms(contest.larger, data, splits) - _terms(contest.smaller, data, splits)
    same = np.eye(folds, dtype=bool)
    outer = terms[:, same]
    inner = terms[:, ~same].reshape(REPEATS, folds, -1)

    squared_errors = (inner.mean(axis=2) - outer.mean(axis=2)) ** 2
    noise = outer.var(axis=2, ddof=1) / outer.shape[2]
    variance = np.mean(squared_errors - noise) * (folds - 1) / folds
    naive_variance = inner.var() / rows
    se = np.sqrt(np.clip(variance, naive_variance, folds * naive_variance))

    # The inner fits have two folds fewer than the whole data, and the outer ones one.
    bias = (1 + (folds - 2) / folds) * (inner.mean() - outer.mean())
    centre = inner.mean() - bias
    reach = stats.norm.ppf((1 + PROB) / 2) * se
    return rows * (centre - reach), rows * (centre + reach)


def _terms(model: GridModel, data, splits):
    """At [repeat, k, l, row]: the log density of that row of fold l, given all but k and l."""
    X = model.design(data)[splits]
    y = data["y"][splits]

    def without_two(by_fold):
        total = by_fold.sum(axis=1)[:, None, None]
        others = total - by_fold[:, :, None] - by_fold[:, None]
        diagonal = np.arange(by_fold.shape[1])
        others[:, diagonal, diagonal] += by_fold
        return others

    # In the eigenvectors of X'X, the coefficients are independent for every sigma.
    eigenvalues, eigenvectors = np.linalg.eigh(without_two(np.swapaxes(X, -1, -2) @ X))
    cross = without_two(np.einsum("rkip,rki->rkp", X, y))[..., None, :] @ eigenvectors
    rotated = X[:, None] @ eigenvectors

    noise = model.grid.values[:, 0] ** 2  # the nodes run along the last axis
    shrunk = eigenvalues[..., None] + noise / PRIOR_SD**2
    beta = np.swapaxes(cross, -1, -2) / shrunk
    distance = (without_two(np.sum(y**2, axis=2))[..., None, None] - cross @ beta) / noise
    rows = without_two(np.full(y.shape[:2], y.shape[2]))[..., None, None]
    log_determinant = rows * np.log(noise) + np.log(shrunk / noise).sum(axis=-2, keepdims=True)
    log_weights = model.grid.log_prior - (distance + log_determinant) / 2

    variance = noise * (1 + rotated**2 @ (1 / shrunk))
    log_joint = log_weights + log_normal(y[:, None, :, :, None] - rotated @ beta, variance)
    return log_sum_exp(np.moveaxis(log_joint, -1, 0)) - log_sum_exp(np.moveaxis(log_weights, -1, 0))


def against_ours(contest: Contest, seed, count):
    """The coverage and the median width of the three intervals, on the same data sets."""
    rng = np.random.default_rng(seed)
    ours = []
    nested = []
    for _ in range(count):
        data = contest.draw(rng, contest.folds)
        new = contest.draw(rng, study.NEW_FOLDS * contest.folds)
        pair = [model.cross_validate(data, new) for model in (contest.larger, contest.smaller)]
        ours.append(study.trials(contest.folds, *pair)[study.DIFFERENCE])
        lower, upper = interval(contest, data, rng)
        nested.append(ours[-1]._replace(lower=lower, upper=upper))

    figures = study.figures(study.stacked(ours))
    rival = study.coverage(study.stacked(nested))
    return {
        "ours": figures["covered"],
        "nested": rival.covered,
        "naive": figures["naive"],
        "our width": figures["median_width"] / rival.median_width,
        "naive width": figures["naive median_width"] / rival.median_width,
    }
