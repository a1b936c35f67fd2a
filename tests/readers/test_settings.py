"""Settings in constant_data: the stored format."""

import copy

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import container, exact_fit
from oracles import DATA, REFERENCE, refits

rng = np.random.default_rng(6)
X = np.column_stack([np.ones(20), rng.normal(size=20)])
y = X @ [3, 1] + rng.normal(size=20)
MODELS = {
    "mean": ul.NormalMean(sigma=1.5, prior_sd=np.inf, prior_mean=2),
    "one_column": ul.LinearModel(X[:, 1], sigma=2, prior_cov=[[4]]),
    "by_row": ul.LinearModel(X, sigma=1 + abs(y), prior_sd=[np.inf, 2], offset=np.arange(20)),
    "labelled": ul.LinearModel(
        pd.DataFrame(X, columns=["one", "x"]),
        sigma=1,
        prior_cov=[[2, 1], [1, 3]],
        prior_mean=[1, 2],
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("shape", [(20,), (4, 5)])
def test_attached_settings_survive_netcdf(name, shape, tmp_path):
    ul.attach(y.reshape(shape), MODELS[name]).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    assert ul.loo(tmp_path / "fit.nc").summary().equals(ul.loo(y, MODELS[name]).summary())
    again = ul.attach(tmp_path / "fit.nc", MODELS["mean"])
    assert type(again) is type(container())
    assert set(again.constant_data.data_vars) == {"sigma", "prior_sd", "prior_mean"}


@pytest.mark.parametrize("generation", ["0.23", "1"])
def test_files_from_both_arviz_generations_load(generation):
    """Each was written by ``ul.attach(y, model).to_netcdf(path)`` for the stack loss case."""
    path, expected = (
        DATA / f"format-1-arviz-{generation}.nc",
        REFERENCE["linear"]["stackloss"]["expected"],
    )
    assert_allclose(ul.loo(path).elpd_i, expected["elpd_i"], rtol=0, atol=1e-9)
    assert ul.loo(az.from_netcdf(path)).elpd == pytest.approx(expected["elpd"])


def test_a_newer_format_is_refused():
    data = ul.attach(y, MODELS["mean"])
    data.constant_data["sigma"].attrs["unbiased_loo_format"] = 2
    with pytest.raises(ValueError, match="Upgrade"):
        ul.loo(data)


@pytest.mark.parametrize("make", [container, lambda **groups: xr.DataTree.from_dict(groups)])
def test_attach_changes_and_loses_nothing(make):
    constants = xr.Dataset({"X": (("obs", "term"), X), "sigma": 7.0, "age": ("obs", y)})
    data = make(observed_data=xr.Dataset({"y": ("obs", y)}), constant_data=constants)
    before = copy.deepcopy(constants)
    attached = ul.attach(data, MODELS["mean"])
    assert type(attached) is type(data)
    assert ul.loo(attached).elpd == ul.loo(y, MODELS["mean"]).elpd
    assert set(attached.constant_data.variables) == set(before.variables)
    for name in before:
        assert attached.constant_data[name].identical(before[name])
        attached.constant_data[name].values[...] = 0
        assert data.constant_data[name].equals(before[name])
    assert set(data.constant_data.data_vars) == set(before)


def test_attach_keeps_rows_apart_from_a_dim_of_the_same_name():
    observed = xr.Dataset({"y": ("obs", y)}, {"obs": range(20)})
    data = container(
        observed_data=observed, constant_data=observed.isel(obs=[3, 1]).rename(y="age")
    )
    assert ul.loo(ul.attach(data, MODELS["by_row"])).elpd == ul.loo(y, MODELS["by_row"]).elpd


def test_unknown_scales_cannot_be_stored():
    with pytest.raises(ValueError, match="Only known scales"):
        ul.attach(y, ul.NormalMean(sigma=stats.expon(), prior_sd=1))


@pytest.mark.parametrize(
    ("constants", "missing"),
    [
        ({}, "'sigma', 'prior_sd'"),
        ({"sigma": 1}, "'prior_sd'"),
        ({"sigma": 1, "prior_sd": ("k", [1, 2])}, "'X'"),
    ],
)
def test_missing_settings_are_named_with_the_ways_to_give_them(constants, missing):
    with pytest.raises(ValueError, match=f"lacks {missing}.*NormalMean.*attach.*pm.Data"):
        ul.loo(container(observed_data={"y": ("obs", y)}, constant_data=constants))


def test_settings_on_dims_of_their_own_pair_by_position():
    observed = xr.Dataset({"y": ("obs", y)}, {"obs": rng.permutation(20)})
    constants = xr.Dataset({"X": (("a", "b"), X), "sigma": 1, "prior_sd": 2}, {"a": range(20)})
    data = container(observed_data=observed, constant_data=constants)
    assert_allclose(ul.loo(data).elpd_i, refits(y, X, sigma=1, prior_sd=2))


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020", periods=20, freq="M"),
        pd.Index(pd.date_range("2020", periods=20).date),
        pd.date_range("2020", periods=20, tz="UTC"),
        pd.MultiIndex.from_product([range(4), range(5)]),
        pd.RangeIndex(20, name="sigma"),
        pd.RangeIndex(20, name="y"),
    ],
)
def test_attach_takes_any_labels(index):
    series, model = pd.Series(y, index), MODELS["by_row"]
    direct = ul.loo(series, model)
    for data in (series, container(observed_data={"z": direct.elpd_i.copy(data=y)})):
        assert ul.difference(ul.loo(ul.attach(data, model)), direct).se == 0


def test_known_noise_per_row_needs_no_design():
    sigma = 1 + abs(y)
    data = container(
        observed_data={"y": ("obs", y)}, constant_data={"sigma": ("row", sigma), "prior_sd": 2}
    )
    assert_allclose(ul.loo(data).elpd_i, refits(y, X[:, :1], sigma=sigma, prior_sd=2))


@pytest.mark.parametrize("design", [None, X])
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_a_right_posterior_raises_no_warning(design, correlation):
    for seed in range(40):
        groups = {"log_likelihood": None}
        fit = exact_fit(y, 1, 2, 1, X=design, seed=seed, correlation=correlation, groups=groups)
        assert "prior_mean=1" in ul.loo(fit).model


@pytest.mark.parametrize("without", [{}, {"log_likelihood": None}])
@pytest.mark.parametrize(
    "fitted",
    [{"prior_mean": 30}, {"X": X - [0, X[:, 1].mean()]}],
    ids=["prior_mean_named_otherwise", "centred_predictor_named_otherwise"],
)
def test_a_posterior_of_another_model_warns_and_names_the_settings(fitted, without):
    fit = exact_fit(
        y, 1, 2, **fitted, groups={"constant_data": {"sigma": 1, "prior_sd": 2}} | without
    )
    with pytest.warns(
        ul.UnbiasedLooWarning, match=r"NormalMean\(sigma=1, prior_sd=2, prior_mean=0\)"
    ):
        ul.loo(fit)


def test_the_log_likelihood_clears_a_fit_in_other_parameters():
    standardised = exact_fit(y, 1, 2).posterior["beta"] / 2
    fit = exact_fit(y, 1, 2, groups={"posterior": {"z": standardised}})
    assert ul.loo(fit).elpd == ul.loo(y, ul.NormalMean(sigma=1, prior_sd=2)).elpd
