"""The calibration, scale and labels of loo_predict. test_groups.py has the oracles."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import LEGACY, exact_fit
from real_models import multilevel

rng = np.random.default_rng(4)
x = rng.normal(size=40)
X, y = np.column_stack([np.ones(40), x]), 1 + x + rng.normal(size=40)


@pytest.mark.parametrize(("noise", "uniform"), [(stats.norm(), True), (stats.t(2), False)])
def test_the_pit_is_uniform_only_if_the_model_is_right(noise, uniform):
    rng = np.random.default_rng(0)
    group, x = rng.integers(100, size=1500), rng.normal(size=1500)
    data = rng.normal(size=100)[group] + x + noise.rvs(1500, random_state=rng)
    pit = ul.loo_predict(multilevel(data, {"group": group}, x))["pit"]
    p = stats.kstest(pit, "uniform").pvalue
    assert p > 0.1 if uniform else p < 1e-6


def test_the_pit_is_arvizs_where_psis_is_sound():
    fit = exact_fit(y, 1, 2, X=X, draws=5000)
    mean = fit["posterior"]["beta"].values @ X.T
    new = xr.Dataset({"y": (("chain", "draw", "obs"), rng.normal(mean))}, {"obs": np.arange(40)})
    if LEGACY:
        fit.add_groups(posterior_predictive=new)
        theirs = az.loo_pit(fit, y="y")
    else:
        fit["posterior_predictive"] = new
        theirs = az.loo_pit(fit)["y"]
    assert_allclose(ul.loo_predict(fit)["pit"], theirs, atol=0.015)


def test_labels_scalars_and_saving(tmp_path):
    data = pd.Series(y, pd.Index([f"p{i}" for i in range(40)], name="mean"), name="score")
    found = ul.loo_predict(data, ul.LinearModel(X, sigma=1, prior_sd=2))
    error = y - found["mean"].values
    assert list(found["mean_coord"]) == list(data.index)
    assert_allclose(
        [found["rmse"], found["mae"], found["r2"]],
        [np.sqrt(np.mean(error**2)), np.abs(error).mean(), 1 - error.var() / y.var()],
    )
    found.to_netcdf(tmp_path / "predictions.nc", engine="h5netcdf")
    found["observed"][0] = 99
    assert data.iloc[0] == y[0] != 99


def test_a_log_normal_predicts_on_the_responses_own_scale():
    with pm.Model() as model:
        pm.LogNormal("y", X @ pm.Normal("beta", 0, 2, shape=2), 0.8, observed=np.exp(y))
    found, logs = ul.loo_predict(model), ul.loo_predict(y, ul.LinearModel(X, sigma=0.8, prior_sd=2))
    expected = stats.lognorm(logs["sd"].values, scale=np.exp(logs["mean"].values))
    assert_allclose(found["observed"], np.exp(y))
    assert_allclose([found["mean"], found["sd"]], [expected.mean(), expected.std()])
    assert_allclose([found["lower"], found["upper"]], expected.interval(0.9), rtol=1e-6)
    assert_allclose(found["pit"], expected.cdf(np.exp(y)))


def test_an_infinite_sd_is_nan_with_a_warning():
    with pytest.warns(ul.UnbiasedLooWarning, match="tails so heavy"):
        found = ul.loo_predict(y[:2], ul.NormalMean(sigma=stats.halfcauchy(), prior_sd=np.inf))
    assert np.isnan(found["sd"]).all()
    assert np.isfinite(found[["lower", "upper", "pit"]].to_dataarray()).all()


@pytest.mark.parametrize(("prob", "error"), [(90, ValueError), (0, ValueError), ("0.9", TypeError)])
def test_a_bad_prob(prob, error):
    with pytest.raises(error, match="prob must"):
        ul.loo_predict(y, ul.NormalMean(sigma=1, prior_sd=2), prob=prob)
