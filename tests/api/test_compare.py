"""Differences, and the comparison table."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import LEGACY, exact_fit

rng = np.random.default_rng(8)
X = np.column_stack([np.ones(24), rng.normal(size=(24, 2))])
y = X @ [1, 0.8, 0] + rng.normal(size=24)
LEVEL = ul.NormalMean(sigma=1.3, prior_sd=3)
ADDED = ["se_unbiased", "dse_unbiased", "dse_total", "diff_lower", "diff_upper"]
FIELDS = ["elpd_diff", "var_naive", "var_unbiased", "var_error", "bias", "se_total"]
order = rng.permutation(24)


def line(data=y, design=X[:, :2], sigma=1, **options):
    return ul.loo(data, ul.LinearModel(design, sigma=sigma, prior_sd=3), **options)


def numbers(gap):
    return np.array([*(gap[name] for name in FIELDS), *gap.interval()])


def test_a_difference_is_a_minus_b_and_swaps_sign():
    a, b = line(), ul.loo(y, LEVEL)
    gap, swapped = ul.difference(a, b), ul.difference(b, a)
    assert_allclose(
        [gap.elpd_diff, gap.se**2], [a.elpd - b.elpd, 24 * (a.elpd_i - b.elpd_i).var(ddof=1)]
    )
    assert_allclose(numbers(swapped)[:6] * [-1, 1, 1, 1, -1, 1], numbers(gap)[:6])
    assert_allclose(swapped.interval(), -np.array(gap.interval())[::-1])
    assert "se_unbiased" in repr(gap)


@pytest.mark.parametrize(
    "models",
    [
        (LEVEL, ul.LinearModel(X[:, :1], sigma=1.3, prior_cov=[[9]])),
        (ul.LinearModel(X, sigma=1, prior_sd=2), ul.LinearModel(X[:, ::-1], sigma=1, prior_sd=2)),
        (ul.LinearModel(np.eye(24), sigma=1, prior_sd=2),) * 2,
        (ul.NormalMean(sigma=stats.expon(), prior_sd=2),) * 2,
    ],
)
def test_identical_models_differ_by_zero_with_error_zero(models):
    gap = ul.difference(*(ul.loo(y, model) for model in models))
    assert gap.se_total == gap.se_unbiased == 0
    assert_allclose(numbers(gap), 0, atol=1e-12)


def test_the_table_is_arvizs_with_columns_added():
    results = {"level": ul.loo(y, LEVEL), "line": line(), "plane": line(design=X)}
    table = ul.compare(results, prob=0.8)
    theirs = az.compare(results, **({} if LEGACY else {"round_to": "none"}))
    pd.testing.assert_frame_equal(table.drop(columns=[*ADDED, "diff_p_worse"]), theirs, atol=1e-4)
    assert_allclose(table[ADDED[1:]].iloc[0], 0)
    for name, row in table[1:].iterrows():
        gap = ul.difference(results[name], results[table.index[0]])
        sign = row["elpd_diff"] / gap.elpd_diff
        bounds = sorted(sign * np.array(gap.interval(0.8)))
        assert_allclose(
            row[ADDED].astype(float),
            [results[name].se_unbiased, gap.se_unbiased, gap.se_total, *bounds],
        )
        assert row["diff_lower"] < row["elpd_diff"] < row["diff_upper"]


def test_names_may_be_tuples():
    assert list(ul.compare({("a", 1): ul.loo(y, LEVEL), ("a", 2): line()}).index) == [
        ("a", 2),
        ("a", 1),
    ]


def test_entries_may_be_data_with_settings():
    table = ul.compare({"level": ul.attach(y, LEVEL), "line": line()})
    assert table.equals(ul.compare({"level": ul.loo(y, LEVEL), "line": line()}))
    assert ul.difference(ul.attach(y, LEVEL), line()).interval() == pytest.approx(
        ul.difference(ul.loo(y, LEVEL), line()).interval()
    )
    with pytest.raises(ValueError, match=r"'bare'.*lacks 'sigma'"):
        ul.compare({"bare": y, "line": line()})


@pytest.mark.parametrize("wins", [True, False])
def test_an_az_loo_result_without_weights_gets_the_naive_interval_and_says_so(wins):
    psis = az.loo(exact_fit(y, 1.3 if wins else 3, 3), pointwise=True)
    if hasattr(psis, "log_weights"):  # ArviZ 0.23 never keeps them.
        psis.log_weights = None
    ours = line(sigma=4 if wins else 1)
    results = {"psis": psis, "line": ours, "wide": line(sigma=5)}
    table = ul.compare(results)
    assert table[["diff_lower", "diff_upper"]].notna().all(axis=None)
    assert table.attrs["naive"] == (["line", "wide"] if wins else ["psis"])
    assert ul.compare(results, reference="line").attrs["naive"] == ["psis"]
    assert "az.loo" in table.attrs["notes"]["psis"][0]
    gap = ul.difference(psis, ours)
    assert_allclose(gap.interval(), stats.t(23, gap.elpd_diff, gap.se).interval(0.9))
    assert "just the naive one" in repr(gap)


@pytest.mark.parametrize("fixed_design", [False, True])
@pytest.mark.parametrize("reference", [None, "level", "plane"])
def test_the_probability_of_being_worse_agrees_with_the_interval(reference, fixed_design):
    results = {"level": ul.loo(y, LEVEL), "line": line(), "plane": line(design=X)}
    results["psis"] = az.loo(exact_fit(y, 1.5, 3), pointwise=True)
    table = ul.compare(results, reference=reference, fixed_design=fixed_design)
    base, sign = table.attrs["reference"], -1 if table.attrs["worse_is_positive"] else 1
    assert (base, table.attrs["fixed_design"]) == (reference or table.index[0], fixed_design)
    assert np.isnan(table.loc[base, "diff_p_worse"])
    for name, row in table.drop(base).iterrows():
        gap, p = ul.difference(results[name], results[base]), row["diff_p_worse"]
        bounds = gap.interval(fixed_design=fixed_design)
        assert_allclose([sign * row["elpd_diff"], row["dse"]], [gap.elpd_diff, gap.se], rtol=0.03)
        assert_allclose([row["diff_lower"], row["diff_upper"]], sorted(sign * np.array(bounds)))
        assert (p > 0.95, p < 0.05) == (bounds[1] < 0, bounds[0] > 0)
        if p != 0.5:  # the interval of that probability just reaches zero
            reach = gap.interval(abs(2 * p - 1), fixed_design=fixed_design)
            assert reach[int(p > 0.5)] == pytest.approx(0, abs=1e-6)


def test_a_fixed_design_interval_that_does_not_exist_is_replaced_in_plain_sight():
    results = {"line": line(), "level": ul.loo(y, LEVEL), "wide": line(sigma=2 + abs(X[:, 1]))}
    table = ul.compare(results, fixed_design=True)
    assert table.attrs["new_rows"] == ["wide"]
    assert "For 'wide' the interval is for new rows" in " ".join(repr(table).split())


def test_unknown_scales_are_marked_approximate():
    table = ul.compare({"level": ul.loo(y, LEVEL), "line": line(sigma=stats.expon())})
    assert np.isnan(table.loc["level", "dse_unbiased"])
    assert np.isfinite(table.loc["level", ADDED[2:]].astype(float)).all()
    assert table.attrs["approximate"] == ["level"]


@pytest.mark.parametrize("method", ["stacking", "BB-pseudo-BMA", "pseudo-BMA"])
def test_weights_survive_densities_that_underflow(method):
    def weights(shift):
        results = {"level": ul.loo(y, LEVEL, log_jacobian=shift), "line": line(log_jacobian=shift)}
        return ul.compare(results, method=method)["weight"]

    assert_allclose(weights(-900), weights(0), atol=1e-6)
    assert weights(-900)["line"] > 0.7


@pytest.mark.parametrize("log_normal", [True, False])
def test_y_against_log_y_ranks_correctly(log_normal):
    noise = np.random.default_rng(1).normal(size=300)
    data = np.exp(3 + noise) if log_normal else 100 + 25 * noise

    def fit(z, **options):
        return ul.loo(z, ul.NormalMean(sigma=z.std(), prior_sd=np.inf), **options)

    table = ul.compare({"y": fit(data), "log": fit(np.log(data), log_jacobian=-np.log(data))})
    assert table.index[0] == ("log" if log_normal else "y")
    assert table[ADDED[1:3]].iloc[1].isna().all()
    assert table["diff_p_worse"].iloc[1] > 0.95
    assert "different responses" in " ".join(table.attrs["notes"][table.index[1]])
    with pytest.raises(ValueError, match="log_jacobian"):
        ul.compare({"y": fit(data), "log": fit(np.log(data))})
    with pytest.raises(ValueError, match="another order"):
        ul.difference(fit(data), fit(np.log(data[::-1]), log_jacobian=-np.log(data[::-1])))


@pytest.mark.parametrize("wrong", [np.log, lambda y: -np.log(y).sum(), lambda y: -np.log(2 * y)])
def test_a_jacobian_that_does_not_fit_the_responses_warns(wrong):
    data = np.exp(y)
    root = ul.loo(np.sqrt(data), LEVEL, log_jacobian=-np.log(4 * data) / 2)
    ul.difference(root, ul.loo(y, LEVEL, log_jacobian=-y))
    with pytest.warns(ul.UnbiasedLooWarning, match="does not fit"):
        ul.difference(root, ul.loo(y, LEVEL, log_jacobian=wrong(data)))


def test_a_shared_jacobian_cancels_and_a_lone_one_warns():
    a = line(log_jacobian=-y)
    assert_allclose(
        numbers(ul.difference(a, ul.loo(y, LEVEL, log_jacobian=-y))),
        numbers(ul.difference(line(), ul.loo(y, LEVEL))),
    )
    with pytest.warns(ul.UnbiasedLooWarning, match="different log_jacobian"):
        assert np.isnan(ul.difference(a, ul.loo(y, LEVEL)).se_total)


def test_sigmas_that_are_not_proportional_give_nan_and_the_reason():
    gap = ul.difference(line(), line(sigma=1 + abs(X[:, 1])))
    assert np.isnan(numbers(gap)[2:6]).all()
    assert np.isfinite(gap.interval()).all()
    assert "not proportional" in gap.notes[0]


@pytest.mark.parametrize("labels", [np.arange(24), np.array([f"id{i}" for i in range(24)])])
def test_results_in_another_order_are_aligned_by_label(labels):
    level, data = ul.loo(pd.Series(y, labels), LEVEL), pd.Series(y, labels)
    shuffled = line(data.iloc[order], X[order, :2], mean_design=X[order, 2])
    straight = line(data, mean_design=X[:, 2])
    assert_allclose(
        numbers(ul.difference(level, shuffled)), numbers(ul.difference(level, straight))
    )
    pd.testing.assert_frame_equal(
        ul.compare({"a": level, "b": shuffled}), ul.compare({"a": level, "b": straight}), atol=1e-6
    )


def test_transposed_observations_are_aligned_by_dim():
    data = xr.DataArray(y.reshape(4, 6), dims=["row", "col"])
    assert ul.difference(ul.loo(data, LEVEL), ul.loo(data.T, LEVEL)).se == pytest.approx(
        0, abs=1e-12
    )


def test_the_values_settle_whether_a_fits_labels_are_defaults():
    fit = ul.loo(exact_fit(y[order], 1.3, 3))
    assert ul.difference(fit, ul.loo(pd.Series(y).iloc[order], LEVEL)).se == 0


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (y[order], "another order"),
        (y + 1e-6, "values differ"),
        (y[1:], "have 24 and 23"),
        (pd.Series(y, np.arange(24) + 2), "lacks 1"),
    ],
)
def test_other_observations_are_refused(other, message):
    a, b = ul.loo(pd.Series(y, np.arange(24) + 1), LEVEL), ul.loo(other, LEVEL)
    with pytest.raises(ValueError, match=message):
        ul.difference(a, b)
    with pytest.raises(ValueError, match=message):
        ul.compare({"a": a, "b": b})


def test_results_by_one_set_of_groups_do_not_pass_for_another():
    days = pd.Series(np.arange(24) % 6, name="day")
    results = {"a": line(groups=days), "b": ul.loo(y, LEVEL, groups=days)}
    for same in ("day", days, days[::-1], list(days + 10)):
        assert ul.compare(results, groups=same).equals(ul.compare(results))
    for other in ("week", days // 2, np.arange(24) // 4):
        with pytest.raises(ValueError, match="have other folds"):
            ul.compare(results, groups=other)


def test_bad_arguments():
    with pytest.raises(ValueError, match="pointwise=True"):
        ul.difference(line(), line(pointwise=False))
    with pytest.raises(ValueError, match="For the model 'b': No model was given"):
        ul.difference(line(), y)
    with pytest.raises(ValueError, match="reference must be one of 'a', 'b', got 'c'"):
        ul.compare({"a": line(), "b": line()}, reference="c")
    with pytest.raises(ValueError, match="groups was given"):
        ul.compare({"a": line(), "b": line()}, groups=np.arange(24) % 6)
    with pytest.raises(TypeError, match="dict"):
        ul.compare([line(), line()])
    with pytest.raises(TypeError, match="For the model 'b'"):
        ul.compare({"a": line(), "b": (y, {"sigma": 1})})
    with pytest.raises(ValueError, match="method"):
        ul.compare({"a": line(), "b": line()}, method="best")
    with pytest.raises(ValueError, match="mean_design"):
        ul.difference(line(), line(), mean_design=X[:5])
