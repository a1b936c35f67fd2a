"""Results that leave out groups are paired by their folds."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose

rng = np.random.default_rng(4)
X = np.column_stack([np.ones(30), rng.normal(size=30)])
y = np.exp(X @ [1, 0.3] + 0.3 * rng.normal(size=30))
GROUPS = rng.permutation(np.repeat(list("abcdefg"), [1, 2, 3, 4, 5, 6, 9]))
LEVEL = ul.NormalMean(sigma=stats.expon(), prior_sd=3)
ROWS, SHUFFLED = np.arange(30), rng.permutation(30)


def line(groups=GROUPS, rows=ROWS, data=y, **options):
    model = ul.LinearModel(X[rows], sigma=stats.expon(), prior_sd=3)
    return ul.loo(data[rows], model, groups=None if groups is None else groups[rows], **options)


def numbers(gap):
    return [gap.elpd_diff, gap.se, *gap.interval()]


def test_groups_are_passed_on_to_models():
    known, level = ul.NormalMean(sigma=1, prior_sd=3), ul.loo(y, LEVEL, groups=GROUPS)
    table = ul.compare({"known": ul.attach(y, known), "level": level}, groups=GROUPS)
    assert table.equals(ul.compare({"known": ul.loo(y, known, groups=GROUPS), "level": level}))
    assert table[["diff_lower", "diff_upper"]].notna().all(axis=None)
    assert not table.attrs["naive"]


@pytest.mark.parametrize(
    "twin",
    [
        lambda: line(rows=SHUFFLED),
        lambda: line(pd.factorize(GROUPS)[0]),
        lambda: line().to_dataset(),
        lambda: pickle.loads(pickle.dumps(line())),
    ],
    ids=["rows in another order", "other labels", "saved", "pickled"],
)
def test_the_same_folds_give_the_same_difference(twin):
    level = ul.loo(y, LEVEL, groups=GROUPS)
    assert_allclose(numbers(ul.difference(level, twin())), numbers(ul.difference(level, line())))


def test_groups_of_one_are_rows():
    level = ul.loo(y, LEVEL)
    expected = numbers(ul.difference(line(None), level))
    assert_allclose(numbers(ul.difference(line(SHUFFLED), level)), expected, atol=1e-4)
    assert_allclose(numbers(ul.difference(line(None), ul.loo(y, LEVEL, groups=SHUFFLED))), expected)


def test_y_against_log_y_by_group():
    logged = line(rows=SHUFFLED, data=np.log(y), log_jacobian=-np.log(y[SHUFFLED]))
    gap = ul.difference(line(), logged)
    assert gap.se**2 == pytest.approx(7 * (line().elpd_i - logged.elpd_i).var(ddof=1).item())
    assert np.isfinite(gap.interval()).all()


@pytest.mark.parametrize(
    ("groups", "message"),
    [(None, "have 7 and 30"), (ROWS % 5, "have 7 and 5"), (GROUPS[::-1], "group the obs")],
)
def test_other_folds_are_refused(groups, message):
    for call in ul.difference, lambda a, b: ul.compare({"a": a, "b": b}):
        with pytest.raises(ValueError, match=f"same folds, but {message}"):
            call(line(), line(groups))


def test_three_groups_have_no_interval_and_say_why():
    few = line(ROWS % 3)
    assert np.isnan(few.interval()).all()
    assert "4 groups" in str(few)
