"""A result is a true ELPDData, on whichever ArviZ is installed."""

import copy
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from fits import LEGACY, exact_fit

y = np.random.default_rng(0).normal(size=12)
MODEL = ul.NormalMean(sigma=1, prior_sd=2)
SCALARS = (
    "elpd p n_data_points var_naive se var_unbiased se_unbiased var_error bias se_total".split()
)


@pytest.mark.parametrize("pointwise", [True, False])
def test_fields_read_as_attributes_as_keys_and_in_the_summary(pointwise):
    result = ul.loo(y, MODEL, pointwise=pointwise)
    assert isinstance(result, az.ELPDData)
    for name in SCALARS:
        assert getattr(result, name) == result[name] == result.summary()[name].item()
    assert result.elpd_i is result["elpd_i"]
    assert result.se_unbiased**2 == pytest.approx(result.var_unbiased)
    assert result.se_total**2 == pytest.approx(result.var_error + result.bias**2)


def test_arvizs_own_fields():
    result = ul.loo(y, MODEL)
    if LEGACY:
        assert (result.index[0], result.elpd_loo, result.p_loo) == (
            "elpd_loo",
            result.elpd,
            result.p,
        )
        assert result.loo_i.equals(result.elpd_i)
    else:
        assert result.kind == "loo"
    assert (result.scale, result.warning) == ("log", False)


def test_printing():
    result = ul.loo([1, 2, 4, 7, -3], ul.NormalMean(sigma=1.2, prior_sd=2))
    lines = [" ".join(line.split()) for line in repr(result).splitlines()]
    assert lines == [
        "Estimate 90% interval SE se_unbiased",
        "elpd_loo -29.46 {:.2f} to {:.2f} 12.29 14.75".format(*result.interval()),
        "p_loo 7.46",
        "",
        "Computed exactly from 5 observations.",
        "Model: NormalMean(sigma=1.2, prior_sd=2, prior_mean=0)",
    ]


def test_an_ordinary_model_prints_no_nan_and_one_line_for_what_it_lacks():
    result = ul.loo(y, ul.NormalMean(sigma=stats.expon(), prior_sd=2))
    for text in str(result), str(ul.difference(result, ul.loo(y, MODEL))):
        assert "nan" not in text.lower()
        assert text.count("se_unbiased") == 1
        assert text.splitlines()[-1].startswith("No se_unbiased")


def test_a_negative_variance_is_kept_and_warns_at_the_users_line():
    with pytest.warns(ul.UnbiasedLooWarning, match="negative") as caught:
        result = ul.loo([-1, -1, 1, 1], ul.NormalMean(sigma=1.2, prior_sd=2))
    assert caught[0].filename == __file__
    assert result.var_unbiased < 0
    assert np.isnan(result.se_unbiased)
    assert "var_unbiased is negative" in str(result)


@pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")
def test_se_total_is_the_bias_where_var_error_is_negative():
    data, x = np.random.default_rng(0).normal(size=(200, 6)), np.arange(6) - 2.5
    line = ul.LinearModel(np.column_stack([np.ones(6), x]), sigma=1, prior_sd=[2, 0.02])
    gaps = (ul.difference(ul.loo(y, line), ul.loo(y, MODEL)) for y in data)
    gap = next(gap for gap in gaps if gap.var_error < 0)
    assert gap.se_total == abs(gap.bias)


@pytest.mark.parametrize(
    "duplicate",
    [copy.copy, copy.deepcopy, lambda r: r.copy(), lambda r: pickle.loads(pickle.dumps(r))],
)
def test_a_copy_can_do_all_that_the_original_can(duplicate):
    result = ul.loo(y, MODEL)
    twin = duplicate(result)
    assert (type(twin), str(twin), twin.interval()) == (
        type(result),
        str(result),
        result.interval(),
    )
    assert ul.difference(twin, result).se_total == 0


def test_a_deep_copy_shares_no_terms():
    result = ul.loo(y, MODEL)
    copy.deepcopy(result).elpd_i[0] = 9
    assert result.elpd_i.sum() == pytest.approx(result.elpd)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(list("abcdefghijkl"), name="p"),
        pd.MultiIndex.from_product([["a", "b"], range(6)]),
        pd.date_range("2020", periods=12),
        pd.CategoricalIndex(list("abcdefghijkl")),
    ],
    ids=lambda index: type(index).__name__,
)
def test_to_dataset_saves_to_netcdf(index, tmp_path):
    result = ul.loo(pd.Series(y, index), MODEL)
    result.to_dataset().to_netcdf(tmp_path / "result.nc", engine="h5netcdf")
    saved = xr.load_dataset(tmp_path / "result.nc", engine="h5netcdf")
    assert [saved[name].item() for name in SCALARS] == [result[name] for name in SCALARS]
    assert np.array_equal(saved["elpd_i"], result.elpd_i)
    assert saved.attrs["model"] == repr(MODEL)


@pytest.mark.parametrize("method", ["stacking", "BB-pseudo-BMA", "pseudo-BMA"])
def test_az_compare_takes_it_alone_and_beside_az_loo(method):
    results = {"wide": ul.loo(y, ul.NormalMean(sigma=4, prior_sd=2)), "right": ul.loo(y, MODEL)}
    assert list(az.compare(results, method=method).index) == ["right", "wide"]
    results["psis"] = az.loo(exact_fit(y, 2, 2), pointwise=True)
    assert list(az.compare(results, method=method).index) == ["right", "psis", "wide"]


def test_intervals_are_nested_and_reach_further_below():
    result = ul.loo(y, MODEL)
    (low, high), (lower, higher) = result.interval(0.9), result.interval(0.99)
    assert lower < low <= result.elpd - 1.644 * result.se
    assert higher > high > result.elpd
    assert result.elpd - low > high - result.elpd
    with pytest.raises(ValueError, match="prob"):
        result.interval(90)
