"""Arguments with a value for each row, beside a model that has dropped or renumbered its rows."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import unbiased_loo as ul
from asserts import assert_allclose
from oracles import conditional

Y = np.array([0.2, 1.1, 0.7, 1.9, 0.4, 1.3, 2.5, 0.9])
SITE = np.repeat(np.arange(4), 2)
Z = np.array([0.5, -1.0, 2.0, 0.1, 1.4, -0.3, 0.8, -2.2])
BY_SITE = -10.448  # the elpd of "y ~ 1" with Bambi's own priors, from dense algebra on a grid
SHUFFLE = [5, 2, 7, 0, 3, 6, 1, 4]
UNIQUE_INDEXES = {
    "default": pd.RangeIndex(8),
    "shuffled": pd.Index([3, 0, 6, 1, 7, 2, 5, 4]),
    "filtered": pd.Index([2, 3, 5, 8, 13, 21, 34, 55]),
    "text": pd.Index(list("hgfedcba")),
    "levels": pd.MultiIndex.from_product([["p", "q"], range(4)], names=["ward", "bed"]),
}
REPEATED = pd.Index([0, 1, 2, 3, 0, 1, 2, 3])


def table(index=None, missing=()):
    frame = pd.DataFrame({"y": Y, "site": SITE, "z": Z}, index, copy=True)
    frame.iloc[list(missing), 0] = np.nan
    return frame


def level(frame):
    """y ~ N(mu, 1) with mu ~ N(0, 2), on the complete rows."""
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=2), "sigma": 1}
    model = bmb.Model("y ~ 1", frame, priors=priors, dropna=True)
    model.build()
    return model


def dense_terms(y, groups):
    """The terms of `level` by group, from the joint normal density."""
    cov = 4 + np.eye(len(y))
    folds = [np.flatnonzero(groups == label) for label in np.unique(groups)]
    return [conditional(y, np.zeros(len(y)), cov, fold)[0] for fold in folds]


def assert_matches_rows(model, frame, kept):
    """Each per-row argument, taken from this frame, must land on these of the table's rows."""
    by_site = ul.loo(model, groups=frame["site"])
    assert_allclose(by_site.elpd_i, dense_terms(Y[kept], SITE[kept]))

    result = ul.loo(model, log_jacobian=frame["z"] / 2, mean_design=frame[["z"]])
    same_model = ul.NormalMean(sigma=1, prior_sd=2)
    expected = ul.loo(Y[kept], same_model, log_jacobian=Z[kept] / 2, mean_design=Z[kept])
    assert_allclose(result.elpd_i, expected.elpd_i)
    assert_allclose(ul.loo(model, mean_design=frame["z"]).var_unbiased, unbiased_variance(kept))


def unbiased_variance(kept):
    return ul.loo(Y[kept], ul.NormalMean(sigma=1, prior_sd=2), mean_design=Z[kept]).var_unbiased


@pytest.mark.parametrize("missing", [[], [2]])
@pytest.mark.parametrize("index", UNIQUE_INDEXES)
def test_a_series_is_matched_to_the_frames_index(index, missing):
    frame = table(UNIQUE_INDEXES[index], missing)
    model = level(frame)
    kept = np.delete(np.arange(8), missing)
    for rows in (frame, frame.iloc[SHUFFLE], frame.dropna().sort_index()):
        assert_matches_rows(model, rows, kept)


def test_a_series_may_have_more_rows_than_the_frame():
    whole = table()
    kept = np.array([6, 0, 1, 3, 4, 5, 2])
    assert_matches_rows(level(whole.iloc[kept]), whole, kept)


def test_the_elpd_by_site_of_a_sorted_frame():
    frame = table().assign(site=list("aabbccdd")).sort_values("y")
    model = bmb.Model("y ~ 1", frame)
    site = frame["site"]
    for groups in ("site", site, site.sort_index(), site.reset_index(drop=True), list(site)):
        assert ul.loo(model, groups=groups).elpd == pytest.approx(BY_SITE, abs=1e-3)


@pytest.mark.parametrize("missing", [[], [2]])
def test_repeated_labels_must_be_in_the_frames_order(missing):
    frame = table(REPEATED, missing)
    model = level(frame)
    kept = np.delete(np.arange(8), missing)
    for rows in (frame, frame.dropna(), frame.reset_index(drop=True)):
        assert_matches_rows(model, rows, kept)
    with pytest.raises(ValueError, match="repeated labels in another order"):
        ul.loo(model, groups=frame["site"].iloc[SHUFFLE])


def test_an_array_may_be_for_all_rows_or_the_complete_ones():
    model = level(table(UNIQUE_INDEXES["shuffled"], missing=[2]))
    kept = np.delete(np.arange(8), 2)
    expected = dense_terms(Y[kept], SITE[kept])
    for groups in (SITE, SITE[kept], np.where(np.arange(8) == 2, np.nan, SITE)):
        assert_allclose(ul.loo(model, groups=groups).elpd_i, expected)
    with pytest.raises(ValueError, match="each of the 7 observations, but has 6"):
        ul.loo(model, groups=SITE[:6])


def test_only_the_rows_in_use_must_be_finite():
    frame = table(missing=[2])
    model = level(frame)
    result = ul.loo(model, log_jacobian=-np.log(frame["y"]))
    assert result.elpd == pytest.approx(ul.loo(model).elpd - np.log(np.delete(Y, 2)).sum())
    with pytest.raises(ValueError, match=r"log_jacobian must be finite.*position\(s\) 5\."):
        ul.loo(model, log_jacobian=frame["y"].mask(np.arange(8) == 5))


def test_labels_that_are_not_the_frames_are_refused():
    model = level(table(UNIQUE_INDEXES["text"]))
    with pytest.raises(ValueError, match="groups lacks 'a'"):
        ul.loo(model, groups=pd.Series(SITE, list("hgfedcbz")))


def test_a_column_from_before_the_index_was_reset_is_refused():
    before = table()
    model = level(before.sort_values("y", ignore_index=True))
    with pytest.raises(ValueError, match=r"reset after sorting. Pass model.data\['site'\]"):
        ul.loo(model, groups=before["site"])
    assert_allclose(ul.loo(model, groups=model.data["site"]).elpd_i, dense_terms(Y, SITE))


def test_difference_matches_a_mean_design_to_the_frames_index():
    frame = table(UNIQUE_INDEXES["shuffled"])
    result = ul.loo(level(frame))
    other = ul.loo(Y, ul.NormalMean(sigma=1, prior_sd=0.5))
    expected = ul.difference(result, other, mean_design=Z).var_unbiased
    for design in (frame["z"], frame[["z"]].sort_index()):
        assert_allclose(ul.difference(result, other, mean_design=design).var_unbiased, expected)


@pytest.mark.parametrize("missing", [[], [2]])
def test_a_frame_that_is_sorted_afterwards(missing):
    frame = table(missing=missing)
    model = level(frame)
    frame.sort_values("y", inplace=True)
    kept = np.delete(np.arange(8), missing)
    expected = dense_terms(Y[kept], SITE[kept])
    assert_allclose(ul.loo(model, groups="site").elpd_i, expected)
    assert_matches_rows(model, frame, kept)
    with pytest.warns(ul.UnbiasedLooWarning, match="order that the rows had then"):
        assert_allclose(ul.loo(model, groups=SITE[kept]).elpd_i, expected)


@pytest.mark.parametrize(
    ("index", "change"),
    [
        (None, lambda frame: frame.sort_values("y", inplace=True, ignore_index=True)),
        (None, lambda frame: frame.drop(index=3, inplace=True)),
        (REPEATED, lambda frame: frame.sort_values("y", inplace=True)),
    ],
)
@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_rows_that_can_no_longer_be_found_are_refused(index, change):
    frame = table(index)
    model = level(frame)
    before = ul.loo(model).elpd
    change(frame)
    assert ul.loo(model).elpd == before
    for groups in ("site", frame["site"]):
        with pytest.raises(ValueError, match=r"reordered or edited.*Make the model again"):
            ul.loo(model, groups=groups)
    again = ul.loo(level(frame), groups="site")
    assert_allclose(again.elpd_i, dense_terms(frame["y"].to_numpy(), frame["site"].to_numpy()))


def test_columns_may_be_added_and_rescaled_afterwards():
    frame = table()
    model = level(frame)
    frame["y"] = np.log(frame["y"])
    frame["fold"] = np.arange(8) % 3
    assert_allclose(ul.loo(model, groups="fold").elpd_i, dense_terms(Y, np.arange(8) % 3))


def test_a_column_in_the_formula_is_read_as_the_model_took_it():
    frame = table()
    model = bmb.Model("y ~ site", frame, priors={"sigma": 1})
    expected = ul.loo(model, groups=SITE).elpd_i
    frame["site"] = np.arange(8) % 2
    assert_allclose(ul.loo(model, groups="site").elpd_i, expected)
    frame.sort_values("y", inplace=True, ignore_index=True)
    assert_allclose(ul.loo(model, groups="site").elpd_i, expected)


def test_an_unused_column_may_have_the_name_of_a_word_in_the_formula():
    frame = table(missing=[2]).assign(df=[np.nan, *range(7)], C=np.nan, kind=list("ab" * 4))
    formula = "y ~ bs(z, df=3) + C(kind)"
    model = bmb.Model(formula, frame, priors={"sigma": 1}, dropna=True)
    result = ul.loo(model, groups="site")
    assert_allclose(result.elpd_i, ul.loo(model, groups=np.delete(SITE, 2)).elpd_i)
    assert list(ul.loo_predict(model)["data_index"]) == [0, 1, 3, 4, 5, 6, 7]


def test_groups_may_be_levels_of_the_frames_index():
    model = level(table(UNIQUE_INDEXES["levels"]))
    assert_allclose(ul.loo(model, groups="bed").elpd_i, dense_terms(Y, np.arange(8) % 4))
    assert_allclose(ul.loo(model, groups=["ward", "site"]).elpd_i, dense_terms(Y, SITE))


SALES = np.arange(12.0).reshape(4, 3) % 5
PRESENT = np.arange(12).reshape(4, 3) != 4
DAY, SHOP = np.indices(SALES.shape)


def sales(mean_and_sd):
    """A matrix of observations with one missing cell."""
    with pm.Model(coords={"day": list("abcd"), "shop": list("pqr")}) as model:
        pm.Data("region", [0, 1, 1], dims="shop")
        observed = np.where(PRESENT, SALES, np.nan)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("y", *mean_and_sd(), observed=observed, dims=("day", "shop"))
    return model


def test_the_elpd_by_day_of_a_matrix_with_a_missing_cell():
    model = sales(lambda: (pm.Normal("mu", 0, 5), pm.HalfNormal("sigma", 2)))
    result = ul.loo(model, groups="day")
    assert result.elpd == pytest.approx(-20.155, abs=1e-3)  # from dense algebra on a grid
    assert list(result.elpd_i["day"]) == list("abcd")


def test_a_matrix_with_a_missing_cell_keeps_its_dims():
    model = sales(lambda: (pm.Normal("mu", 0, 2), 1))
    region = np.minimum(SHOP, 1)
    by_label = xr.DataArray([1, 0, 1], {"shop": list("rpq")})
    for groups in ("region", by_label, region, region[PRESENT]):
        terms = ul.loo(model, groups=groups).elpd_i
        assert_allclose(terms, dense_terms(SALES[PRESENT], region[PRESENT]))

    plain = ul.loo(model).elpd_i
    assert list(plain["day"]) == list("aaabbcccddd")
    by_day = xr.DataArray([3.0, 2.0, 1.0, 0.0], {"day": list("dcba")})
    for jacobian in (by_day, np.where(PRESENT, DAY, np.nan), DAY[PRESENT]):
        assert_allclose(ul.loo(model, log_jacobian=jacobian).elpd_i, plain + DAY[PRESENT])
    assert ul.difference(ul.loo(model).to_dataset(), model).elpd_diff == 0
