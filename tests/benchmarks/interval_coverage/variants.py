"""Other forms of the interval, which show what each of its terms buys. They need no new data sets.

Each is a function from one data set's `Trial` to its two ends.
"""

import numpy as np
from scipy import stats

from benchmarks.interval_coverage.study import DIFFERENCE, ONE_MODEL, PROB, Trial
from unbiased_loo._core.intervals import NewRowsInterval
from unbiased_loo._intervals.skewness import stretch

NORMAL_DOF = 1e9
Z = stats.norm.ppf((1 + PROB) / 2)


def plain(trial: Trial):
    """With no term for skewness or leverage."""
    return _symmetric(trial).bounds(PROB)


def one_model(trial: Trial):
    return _symmetric(trial).bent(trial.curvature).bounds(PROB)


def difference(trial: Trial):
    curvature = stretch(trial.skew, trial.leverage, trial.scale)
    return _symmetric(trial).stretched(curvature).bounds(PROB)


def first_release_of_one_model(trial: Trial):
    return _holding_naive(trial, *one_model(trial))


def first_release_of_difference(trial: Trial):
    """That of commit 639b33b, where the models are Gaussian."""
    tilt = 1.5 * trial.curvature + 1.25 * trial.leverage * trial.scale
    spread = abs(trial.curvature)
    interval = _symmetric(trial)._replace(
        dof=trial.folds / 3, curvature_below=spread - tilt, curvature_above=spread + tilt
    )
    return _holding_naive(trial, *interval.bounds(PROB))


VARIANTS = {
    ONE_MODEL: {
        "ours": one_model,
        "no t": lambda trial: one_model(trial._replace(dof=NORMAL_DOF)),
        "plain": plain,
        "first release": first_release_of_one_model,
    },
    DIFFERENCE: {
        "ours": difference,
        "no t": lambda trial: difference(trial._replace(dof=NORMAL_DOF)),
        "no skewness": lambda trial: difference(trial._replace(skew=0)),
        "no leverage": lambda trial: difference(trial._replace(leverage=0)),
        "plain": plain,
        "first release": first_release_of_difference,
    },
}


def with_ends(trials: Trial, variant) -> Trial:
    """The stacked trials, with this variant's ends in place of the package's."""
    ends = [variant(Trial(*fields)) for fields in zip(*trials, strict=True)]
    lower, upper = np.transpose(ends)
    return trials._replace(lower=lower, upper=upper)


def _symmetric(trial: Trial) -> NewRowsInterval:
    return NewRowsInterval(centre=trial.centre, scale=trial.scale, dof=trial.dof)


def _holding_naive(trial: Trial, lower, upper):
    return min(lower, trial.estimate - Z * trial.se), max(upper, trial.estimate + Z * trial.se)
