"""Data with several groupings, and dense oracles for leaving out each group."""

import numpy as np
from scipy import optimize, special

from families import SUBJECT
from oracles import mixed_predictive

rng = np.random.default_rng(3)
x = rng.normal(size=24)
X = np.column_stack([np.ones(24), x])
y = 1 + x + rng.normal(size=6)[SUBJECT] + rng.normal(size=24)
SAME_SUBJECT = SUBJECT[:, None] == SUBJECT
GROUPS = {
    "rows": None,
    "factor": SUBJECT,
    "unbalanced": np.repeat([3, 0, 1, 2, 4], [1, 1, 3, 7, 12]),  # one holds half the data
    "k_fold": np.arange(24) % 3,
}

PROB = 0.8  # of the predictive intervals
MULTILEVEL_ATOL = 3e-6
SOBOL_ATOL = 0.02


def with_outlying_subject(shift):
    return y + shift * (SUBJECT == 0)


def folds_of(groups):
    labels = np.arange(24) if groups is None else groups
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def probability_atol(atol):
    return max(atol, 1e-5)


def dense_predictions(data, groups, log_prior, cov, atol):
    """The terms and each row's predictive, from a dense mixture that is weighted for each fold.

    For each end of a row's interval, it gives the range in which the predictive's cdf is right to
    within `probability_atol`.
    """
    slack = np.array([-1, 1]) * probability_atol(atol)
    tails = {"lower": (1 - PROB) / 2, "upper": (1 + PROB) / 2}
    expected = {name: np.empty(24) for name in ("mean", "sd", "pit")}
    expected |= {name: np.empty((24, 2)) for name in tails}
    terms = []
    for fold in folds_of(groups):
        term, weights, means, sds = mixed_predictive(data, fold, log_prior, cov)
        terms.append(term)
        for row, mean, sd in zip(fold, means.T, sds.T, strict=True):
            mixture = (weights, mean, sd)
            centre = weights @ mean
            expected["mean"][row] = centre
            expected["sd"][row] = np.sqrt(weights @ (sd**2 + (mean - centre) ** 2))
            expected["pit"][row] = cdf(data[row], *mixture)
            for name, tail in tails.items():
                expected[name][row] = [quantile(p, *mixture) for p in tail + slack]
    return expected | {"terms": np.array(terms)}


def cdf(value, weights, mean, sd):
    return weights @ special.ndtr((value - mean) / sd)


def quantile(p, *mixture):
    return optimize.brentq(lambda value: cdf(value, *mixture) - p, -1e4, 1e4)
