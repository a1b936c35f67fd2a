"""Draw many data sets from a population, and count how often the intervals hold the true elpd.

A family of settings is a function that returns a `Contest`. Its models may be fitted in any way:
each needs only the method of `Model`. `public.PublicModel` is the one for PyMC.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy import stats

import unbiased_loo as ul
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._intervals import skewness
from unbiased_loo._intervals.bounds import bounds
from unbiased_loo._intervals.new_rows import _direction, with_interval

PROB = 0.9
NEW_FOLDS = 60  # for each observed one. The true elpd is found from these

ONE_MODEL = "One model"
DIFFERENCE = "Difference"

Data = dict[str, np.ndarray]  # columns, with an element for each row


class Scored(NamedTuple):
    result: object  # of ul.loo; or, from the grid, the FoldScores that such a result holds
    mean_log_predictive: float  # of the new folds


class Model(Protocol):
    def cross_validate(self, data: Data, new: Data, rng: np.random.Generator) -> Scored: ...


class Contest(NamedTuple):
    """A population, and two models to compare on samples from it."""

    folds: int  # in a sample
    draw: Callable[[np.random.Generator, int], Data]  # so many folds
    larger: Model
    smaller: Model


class Trial(NamedTuple):
    """One data set's estimate, for one model or for a difference."""

    truth: float
    estimate: float
    se: float  # the naive one
    lower: float
    upper: float
    warned: bool = False  # that some terms are in doubt
    noted: bool = False  # that the terms' tails are heavy
    # What `variants` makes other intervals of.
    folds: float = np.nan
    centre: float = np.nan
    scale: float = np.nan
    dof: float = np.nan
    curvature: float = np.nan  # g, or for a difference the smaller model's minus the larger's
    skew: float = np.nan
    leverage: float = np.nan


class Coverage(NamedTuple):
    """How one kind of interval did on the data sets of one setting."""

    covered: float
    below: float  # how often the truth lay below the interval
    above: float
    median_width: float
    width: float  # that, over the least constant width that covers as often


def folds_of(data: Data) -> Folds:
    """Data with the column ``fold`` go by group."""
    if "fold" in data:
        return Folds.of(data["fold"], grouped=True)
    return Folds(len(data["y"]))


def scored_pairs(contest: Contest, rng, count) -> Iterator[tuple[Scored, Scored]]:
    for _ in range(count):
        data = contest.draw(rng, contest.folds)
        new = contest.draw(rng, NEW_FOLDS * contest.folds)
        larger = contest.larger.cross_validate(data, new, rng)
        smaller = contest.smaller.cross_validate(data, new, rng)
        yield larger, smaller


def trials(folds: int, larger: Scored, smaller: Scored) -> dict[str, Trial]:
    """Of the larger model alone, and of the difference."""
    alone = folds * larger.mean_log_predictive
    gap = alone - folds * smaller.mean_log_predictive
    a = larger.result
    b = smaller.result
    if isinstance(a, FoldScores):
        # What the public calls do, short of their checks and of the variances, which take time.
        of_one = with_interval(a.estimate, a)
        difference = Estimate.of_terms(a.terms - b.terms, Variances(), Assumptions())
        of_difference = with_interval(difference, a, b)
    else:
        of_difference = ul.difference(a, b)._estimate
        a = a._scores
        b = b._scores
        of_one = a.estimate

    terms = a.terms - b.terms
    direction = _direction(terms)
    centre, scale, *_ = of_difference.new_rows
    curvature_of_a = skewness.curvature(a.influence, terms, scale)
    curvature_of_b = skewness.curvature(b.influence, terms, scale)
    return {
        ONE_MODEL: _trial(
            alone, of_one, a.warning, folds=folds, curvature=of_one.new_rows.curvature_below
        ),
        DIFFERENCE: _trial(
            gap,
            of_difference,
            a.warning or b.warning,
            folds=folds,
            curvature=curvature_of_b - curvature_of_a,
            skew=skewness.skew(direction, centre - of_difference.value, scale),
            leverage=skewness.leverage(a.influence, b.influence, direction),
        ),
    }


def run(contest: Contest, rng, count) -> dict[str, Trial]:
    """The `stacked` trials of so many data sets, for one model and for the difference."""
    by_data_set = [trials(contest.folds, *pair) for pair in scored_pairs(contest, rng, count)]
    return {of: stacked([each[of] for each in by_data_set]) for of in by_data_set[0]}


def stacked(several: list[Trial]) -> Trial:
    """The same fields, as arrays with an element for each data set."""
    return Trial(*np.transpose(several))


def figures(trial: Trial) -> dict[str, float]:
    """How our interval and the naive one did, from `stacked` trials."""
    reach = stats.norm.ppf((1 + PROB) / 2) * trial.se
    naive = coverage(trial._replace(lower=trial.estimate - reach, upper=trial.estimate + reach))
    return {
        "data sets": len(trial.truth),
        **coverage(trial)._asdict(),
        "naive": naive.covered,
        "naive median_width": naive.median_width,
        "warned": np.mean(trial.warned),
        "noted": np.mean(trial.noted),
    }


def coverage(trial: Trial) -> Coverage:
    held = np.sum((trial.lower <= trial.truth) & (trial.truth <= trial.upper))
    errors = np.sort(trial.truth - trial.estimate)
    spanned = max(held, 2)
    narrowest = np.min(errors[spanned - 1 :] - errors[: len(errors) - spanned + 1])
    median_width = np.median(trial.upper - trial.lower)
    return Coverage(
        covered=held / len(errors),
        below=np.mean(trial.truth < trial.lower),
        above=np.mean(trial.truth > trial.upper),
        median_width=median_width,
        width=median_width / narrowest,
    )


def _trial(truth, estimate: Estimate, warned, **for_variants) -> Trial:
    lower, upper = bounds(estimate, PROB, fixed_design=False)
    return Trial(
        truth=truth,
        estimate=estimate.value,
        se=estimate.se,
        lower=lower,
        upper=upper,
        warned=warned,
        noted=estimate.heavy_tail,
        centre=estimate.new_rows.centre,
        scale=estimate.new_rows.scale,
        dof=estimate.new_rows.dof,
        **for_variants,
    )
