"""Whole groups left out, and each row's predictions, for every solver and integrator."""

import json

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from families import SLEEP, SUBJECT, family
from fits import exact_fit
from grouped_cases import (
    GROUPS,
    MULTILEVEL_ATOL,
    PROB,
    SAME_SUBJECT,
    SOBOL_ATOL,
    X,
    dense_predictions,
    folds_of,
    probability_atol,
    with_outlying_subject,
    x,
    y,
)
from oracles import DATA, conditional
from unbiased_loo._cli import main

LINE = ul.LinearModel(X, sigma=1.2, prior_sd=2)
STORED = json.loads((DATA / "oracles" / "groups.json").read_text())


def assert_predicts(arguments, groups, expected, atol):
    """Hold loo and loo_predict against `dense_predictions`."""
    assert_allclose(ul.loo(*arguments, groups=groups).elpd_i, expected["terms"], atol=atol)
    predictions = ul.loo_predict(*arguments, groups=groups, prob=PROB)
    assert_allclose(predictions["mean"], expected["mean"], atol=3 * atol)
    assert_allclose(predictions["sd"], expected["sd"], atol=3 * atol)
    assert_allclose(predictions["pit"], expected["pit"], atol=probability_atol(atol))
    for end in ("lower", "upper"):
        least, most = np.transpose(expected[end])
        assert ((least <= predictions[end]) & (predictions[end] <= most)).all()
    return predictions


@pytest.mark.parametrize("name", GROUPS)
@pytest.mark.parametrize(
    ("model", "cov"),
    [
        (LINE, 4 * X @ X.T + 1.44 * np.eye(24)),
        (ul.NormalMean(sigma=1, prior_sd=2), 4 + np.eye(24)),
    ],
)
def test_known_scales(model, cov, name):
    expected = dense_predictions(y, GROUPS[name], np.zeros(1), cov[None], atol=1e-9)
    predictions = assert_predicts((y, model), GROUPS[name], expected, atol=1e-9)
    assert_allclose(predictions["observed"], y)


@pytest.mark.parametrize("name", GROUPS)
def test_an_unknown_sigma(name):
    log_sigma = np.linspace(-3, 3, 200)
    log_prior = log_sigma - np.exp(log_sigma)
    cov = 4 * X @ X.T + np.exp(2 * log_sigma)[:, None, None] * np.eye(24)
    expected = dense_predictions(y, GROUPS[name], log_prior, cov, atol=1e-6)
    model = ul.LinearModel(X, sigma=stats.expon(), prior_sd=2)
    assert_predicts((y, model), GROUPS[name], expected, atol=1e-6)


@pytest.mark.parametrize("shift", [0, 12])
@pytest.mark.parametrize("name", GROUPS)
@pytest.mark.parametrize("form", ["grouped", "kernel"])
def test_a_multilevel_model_with_and_without_an_outlying_group(form, name, shift):
    data = with_outlying_subject(shift)
    with pm.Model() as model:
        sd, sigma = pm.LogNormal("sds", 0, 0.5, shape=2)
        mean = X @ pm.Normal("beta", 0, 2, shape=2)
        if form == "grouped":
            pm.Normal("y", mean + pm.Normal("u", 0, sd, shape=6)[SUBJECT], sigma, observed=data)
        else:
            pm.MvNormal("y", mean, sd**2 * SAME_SUBJECT + sigma**2 * np.eye(24), observed=data)
    assert_predicts((model,), GROUPS[name], STORED[f"multilevel {name} {shift}"], MULTILEVEL_ATOL)


@pytest.mark.slow
@pytest.mark.parametrize("outlier", [0, 10])
@pytest.mark.parametrize("name", ["factor", "unbalanced"])
def test_sobol_points_cover_each_groups_posterior(name, outlier):
    result = ul.loo(family("lkj_centred", outlier).model, groups=GROUPS[name])
    assert (result.integration, result.warning) == ("sobol", False)
    assert_allclose(result.elpd_i, STORED[f"correlated {name} {outlier}"]["terms"], atol=0.03)


def test_predictions_from_sobol_points():
    model = family("lkj_centred").model
    assert_predicts((model,), SUBJECT, STORED["correlated predictions"], SOBOL_ATOL)


def test_with_every_row_its_own_group_the_result_is_loos():
    labels = np.random.default_rng(0).permutation(24)
    for model in (LINE, ul.LinearModel(X, sigma=stats.expon(), prior_sd=2)):
        rows = ul.loo(y, model)
        groups = ul.loo(y, model, groups=labels)
        assert_allclose(groups.elpd_i.sel(group=labels), rows.elpd_i)
        assert_allclose(
            [groups.se, groups.p, *groups.interval()], [rows.se, rows.p, *rows.interval()]
        )
        xr.testing.assert_allclose(
            ul.loo_predict(y, model, groups=labels), ul.loo_predict(y, model)
        )


def test_a_result_counts_and_labels_groups_and_has_no_unbiased_error():
    index = pd.Index(np.random.default_rng(0).permutation(100)[:24], name="id")
    site = pd.Series(np.array(list("fedcba"))[SUBJECT], index, name="site")
    result = ul.loo(pd.Series(y, index), LINE, groups=site.sort_index(), log_jacobian=x)
    expected = ul.loo(y, LINE, groups=SUBJECT).elpd_i + np.bincount(SUBJECT, x)
    assert_allclose(result.elpd_i.sel(site=list("fedcba")), expected)
    assert result.n_data_points == 6
    assert np.isnan(result.se_unbiased)
    assert "groups" in " ".join(result.notes)


def test_groups_may_be_a_name(tmp_path, capsys):
    expected = ul.loo(y, LINE, groups=SUBJECT).elpd
    observed = xr.DataArray(y, {"site": ("obs", SUBJECT)}, "obs")
    settings = {"X": (("obs", "term"), X), "sigma": 1.2, "prior_sd": 2, "site": ("obs", SUBJECT)}
    fit = exact_fit(y, 1.2, 2, X=X, groups={"constant_data": settings})
    with pm.Model() as model:
        pm.Data("site", SUBJECT)
        pm.Normal("y", X @ pm.Normal("beta", 0, 2, shape=2), 1.2, observed=y)
    for arguments in ((observed, LINE), (fit,), (model,)):
        assert ul.loo(*arguments, groups="site").elpd == pytest.approx(expected)
        with pytest.raises(ValueError, match=r"'county'.*known ones are.*'site'"):
            ul.loo(*arguments, groups="county")
    fit.to_netcdf(str(tmp_path / "fit.nc"))
    assert main([str(tmp_path / "fit.nc"), "--groups", "site"]) == 0
    assert "6 groups" in capsys.readouterr().out


WARD = np.array(list("qp"))[SUBJECT % 2]
SHIFT = SUBJECT // 4  # with WARD, four combinations of unequal size
COMBINATIONS = [("p", 0), ("p", 1), ("q", 0), ("q", 1)]


def terms_by_combination():
    cov = 4 * X @ X.T + 1.44 * np.eye(24)
    folds = [np.flatnonzero((ward == WARD) & (shift == SHIFT)) for ward, shift in COMBINATIONS]
    return [conditional(y, np.zeros(24), cov, fold)[0] for fold in folds]


def named_in(holder):
    """The arguments of loo for the line, with WARD and SHIFT under their names."""
    index = pd.MultiIndex.from_arrays([WARD, SHIFT, range(24)], names=["ward", "shift", "row"])
    if holder == "series":
        return pd.Series(y, index), LINE
    if holder == "stacked":
        return xr.DataArray(y, xr.Coordinates.from_pandas_multiindex(index, "obs")), LINE
    if holder == "coords":
        return xr.DataArray(y, {"ward": ("obs", WARD), "shift": ("obs", SHIFT)}, "obs"), LINE
    constants = {"ward": ("obs", WARD), "shift": ("obs", SHIFT)}
    return exact_fit(y, 1.2, 2, X=X, groups={"constant_data": constants}), LINE


@pytest.mark.parametrize("holder", ["series", "stacked", "coords", "fit"])
def test_a_list_of_names_gives_a_group_for_each_combination(holder):
    arguments = named_in(holder)
    result = ul.loo(*arguments, groups=["ward", "shift"])
    assert list(result.elpd_i.indexes["group"]) == COMBINATIONS
    assert_allclose(result.elpd_i, terms_by_combination())
    assert_allclose(result.elpd_i.sel(ward="q"), terms_by_combination()[2:])
    for one_name in ("ward", ["ward"], ("ward", "ward")):
        by_ward = ul.loo(*arguments, groups=one_name).elpd_i
        assert_allclose(by_ward.sel(ward=["p", "q"]), ul.loo(y, LINE, groups=WARD).elpd_i)
    with pytest.raises(ValueError, match=r"'floor'.*known ones are.*'ward'"):
        ul.loo(*arguments, groups=["ward", "floor"])


def test_only_the_combinations_that_occur_are_groups(tmp_path):
    frame = pd.DataFrame({"y": y, "group": SHIFT, "subject": SUBJECT})
    result = ul.loo(frame, LINE, var_name="y", groups=["group", "subject"])
    assert_allclose(result.elpd_i, ul.loo(y, LINE, groups=SUBJECT).elpd_i)
    result.to_dataset().to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    assert ul.difference(tmp_path / "result.nc", result).elpd_diff == 0


def test_a_list_with_a_label_for_each_row_is_no_list_of_names():
    data, _ = named_in("coords")
    labels = ["ward", "shift"] * 12
    assert list(ul.loo(data, LINE, groups=labels).elpd_i["group"]) == ["shift", "ward"]
    with pytest.raises(ValueError, match="each of the 24 observations"):
        ul.loo(data, LINE, groups=list("ab" * 11))


def test_groups_may_be_a_column_of_a_bambi_models_data():
    frame = SLEEP.assign(Days=SLEEP["Days"].mask(np.arange(24) == 2), unused=np.nan)
    models = [
        bmb.Model("Reaction ~ Days", data, dropna=True)
        for data in (frame, frame.dropna(subset="Days"))
    ]
    results = [ul.loo(model, groups="Subject") for model in models]
    assert list(results[0].elpd_i["Subject"]) == sorted(set(SLEEP["Subject"]))
    assert_allclose(results[0].elpd_i, results[1].elpd_i)
    assert list(ul.loo_predict(models[0])["data_index"]) == list(SLEEP.index.delete(2))
    rows = ul.loo(models[0])
    assert ul.difference(rows.to_dataset(), models[1]).elpd_diff == 0


@pytest.mark.parametrize("call", [ul.loo, ul.loo_predict, ul.check_psis])
@pytest.mark.parametrize(
    ("groups", "error", "message"),
    [
        (SUBJECT[1:], ValueError, "each of the 24 observations"),
        (np.where(SUBJECT == 1, np.nan, SUBJECT), ValueError, "4 are missing.*4, 5, 6, 7"),
        ([None, *"ab" * 11, "a"], ValueError, "1 are missing"),
        (["a"] * 24, ValueError, "at least 2 groups"),
        (5, TypeError, "K folds"),
    ],
)
def test_bad_groups(call, groups, error, message):
    with pytest.raises(error, match=message):
        call(exact_fit(y, 1, 2, draws=50), groups=groups)


@pytest.mark.parametrize("sigma", [1, stats.expon()])
def test_a_flat_coefficient_that_rests_on_one_group_is_named(sigma):
    model = ul.LinearModel(np.column_stack([X, SUBJECT == 2]), sigma=sigma, prior_sd=np.inf)
    with pytest.raises(ValueError, match=r"group\(s\) 'c'.*flat prior"):
        ul.loo(y, model, groups=np.array(list("abcdef"))[SUBJECT])


def test_compare_takes_groups_and_refuses_different_folds():
    models = {"line": (y, LINE), "level": (y, ul.NormalMean(sigma=1.2, prior_sd=2))}
    results = {name: ul.loo(*model, groups=SUBJECT) for name, model in models.items()}
    table = ul.compare({name: ul.attach(*model) for name, model in models.items()}, groups=SUBJECT)
    assert abs(table["elpd_diff"]).max() == pytest.approx(
        abs(results["line"].elpd - results["level"].elpd)
    )
    assert "Each of 6 groups was left out" in repr(table)
    for other in (None, np.arange(24) % 6):
        with pytest.raises(ValueError, match=r"fold|group"):
            ul.difference(results["line"], ul.loo(y, LINE, groups=other))


def test_check_psis_judges_sums_within_groups():
    fit = exact_fit(y, 1.2, 2, X=X)
    check = ul.check_psis(fit, groups=np.arange(24) // 2)
    assert (check.verdict, check.pointwise.sizes["group"]) == ("agree", 12)
    assert abs(check.pointwise["error"]).max() < 0.1

    design = np.column_stack([X, np.eye(6)[SUBJECT]])
    check = ul.check_psis(exact_fit(y, 0.7, 2, X=design), groups=SUBJECT)
    cov = 4 * design @ design.T + 0.49 * np.eye(24)
    assert_allclose(
        check.exact.elpd_i, [conditional(y, 0 * y, cov, f)[0] for f in folds_of(SUBJECT)]
    )
    assert check.verdict == "psis_unreliable"
    assert check.pointwise["error"].sum() > 1
    assert "Why: " in repr(check)
    assert "group(s)" in repr(check)
