"""States that data and fits are in during ordinary work."""

import sys

import dask.array as da
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import container, exact_fit
from oracles import refits
from unbiased_loo._cli import main

rng = np.random.default_rng(1)
x = rng.normal(size=25)
y = 1 + 0.5 * x + rng.normal(size=25)
X = np.column_stack([np.ones(25), x])
LEVEL, LINE = ul.NormalMean(sigma=1.3, prior_sd=3), ul.LinearModel(X, sigma=1, prior_sd=3)
writes_zarr = pytest.mark.filterwarnings("ignore:::zarr", "ignore::zarr.errors.ZarrUserWarning")


def tree(data):
    return data if isinstance(data, xr.DataTree) else data.to_datatree()


@pytest.mark.parametrize("name", ["X", "sigma", "prior_sd", "prior_cov", "prior_mean", "offset"])
@pytest.mark.parametrize("as_coord", [False, True])
def test_a_taken_name_puts_the_settings_apart(name, as_coord, tmp_path):
    constants = xr.Dataset({name: ("obs", x), "age": ("obs", y)})
    constants = constants.set_coords([name] * as_coord)
    data = container(observed_data={"y": ("obs", y)}, constant_data=constants)
    for model, design, sigma in [(LINE, X, 1), (LEVEL, X[:, :1], 1.3)]:
        data = ul.attach(data, model)
        data.to_netcdf(str(tmp_path / "fit.nc"), engine="h5netcdf")
        for held in (data, tmp_path / "fit.nc", ul.attach(tmp_path / "fit.nc", model)):
            assert_allclose(ul.loo(held).elpd_i, refits(y, design, sigma=sigma, prior_sd=3))
        assert tree(data)["constant_data"].to_dataset().identical(constants)
        assert tree(data)["unbiased_loo/sigma"].attrs["unbiased_loo_format"] == 2


def test_free_names_get_format_1_and_no_variable_gains_labels():
    constants = xr.Dataset({"age": ("obs", x), "X_column": 4.0})
    observed = xr.Dataset({"y": ("obs", y)}, {"obs": range(25)})
    attached = ul.attach(container(observed_data=observed, constant_data=constants), LINE)
    assert "unbiased_loo" not in tree(attached).children
    assert attached.constant_data["X"].attrs["unbiased_loo_format"] == 1
    assert all(attached.constant_data[name].identical(constants[name]) for name in constants)
    assert_allclose(ul.loo(attached).elpd_i, refits(y, X, sigma=1, prior_sd=3))


def test_a_square_grid_keeps_its_rows_when_one_dim_is_taken():
    observed = {"y": (("a", "b"), y.reshape(5, 5))}
    data = container(observed_data=observed, constant_data={"age": ("a", [1, 2])})
    terms = ul.loo(ul.attach(data, LINE)).elpd_i.values.ravel()
    assert_allclose(terms, refits(y, X, sigma=1, prior_sd=3))


def test_pymc_predicts_the_same_from_the_attached_copy():
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, pm.Data("prior_sd", 3.0), shape=2)
        pm.Normal("y", pm.Data("X", X) @ beta, 1, observed=y)
    fit = exact_fit(y, 1, 3, X=X, draws=20, groups={"log_likelihood": None})
    attached = ul.attach(fit, model)
    before, after = (
        pm.sample_posterior_predictive(data, model, random_seed=1, progressbar=False)
        for data in (fit, attached)
    )
    assert before.posterior_predictive["y"].equals(after.posterior_predictive["y"])
    assert_allclose(ul.loo(attached).elpd_i, refits(y, X, sigma=1, prior_sd=3))


@writes_zarr
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_zarr_store_goes_wherever_a_path_does(zarr_format, tmp_path, capsys):
    labels = {"obs": [f"r{i}" for i in range(25)]}
    observed = xr.Dataset({"y": ("obs", y)}, labels)
    fit, path = exact_fit(y, 1, 3, X=X, groups={"observed_data": observed}), tmp_path / "fit.zarr"
    tree(fit).to_zarr(path, zarr_format=zarr_format)
    assert_allclose(ul.loo(path).elpd_i, refits(y, X, sigma=1, prior_sd=3))
    assert main([str(path), "--prior-sd", "3"]) == 0
    assert "PSIS check: agree" in capsys.readouterr().out
    ul.attach(path, LINE).to_netcdf(str(tmp_path / "fit.nc"), engine="h5netcdf")
    assert ul.compare({"a": path, "b": tmp_path / "fit.nc"})["dse"].max() < 1e-12
    assert ul.difference(ul.loo(path).to_dataset(), ul.loo(fit)).se == 0


def test_a_folder_says_what_it_lacks(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="no zarr group"):
        ul.loo(tmp_path)
    (tmp_path / "zarr.json").touch()
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(ImportError, match=r"unbiased-loo\[zarr\]"):
        ul.loo(tmp_path)


@pytest.mark.parametrize("log", [None, np.log, lambda y: np.log(y, dtype=float)])
def test_observations_may_differ_by_float32_storage(log):
    def fit(data, model):
        return ul.loo(log(data), model, log_jacobian=-log(data)) if log else ul.loo(data, model)

    double = np.exp(y) if log else y
    single = double.astype(np.float32)
    expected = ul.difference(fit(double, LINE), fit(double, LEVEL)).interval()
    for a, b in [(single, double), (double, single)]:
        assert_allclose(ul.difference(fit(a, LINE), fit(b, LEVEL)).interval(), expected, atol=1e-4)


def test_float32_storage_that_blurs_the_observations_is_refused():
    far, model = 1e7 + y, ul.NormalMean(sigma=1, prior_sd=np.inf)
    with pytest.raises(ValueError, match="values differ"):
        ul.difference(ul.loo(far, model), ul.loo(far.astype(np.float32), model))


def test_a_lower_bound_may_round_below_zero():
    prior = stats.truncnorm(-0.7 / 0.3, np.inf, loc=0.7, scale=0.3)
    assert prior.support()[0] < 0
    found = ul.loo(y, ul.NormalMean(prior_sd=5, sigma=prior))
    assert found.elpd == pytest.approx(-37.96866, abs=1e-5)
    with pytest.raises(ValueError, match="positive values"):
        ul.NormalMean(prior_sd=5, sigma=stats.truncnorm(-2.34, np.inf, loc=0.7, scale=0.3))


@pytest.mark.parametrize("dtype", [float, object])
@pytest.mark.parametrize("chunks", [(2, 5), (2, 2)])
def test_loo_batch_takes_any_lazy_coordinates(chunks, dtype):
    data = y.reshape(5, 5)
    coords = {
        "weight": ("gene", da.arange(5, chunks=3)),
        "name": ("gene", da.from_array(np.array(list("abcde"), object), 1)),
        "batch": ("sample", da.from_array(np.array(list("aabbc"), object), 4)),
    }
    lazy = xr.DataArray(da.from_array(data.astype(dtype), chunks), coords, ["gene", "sample"])
    found = ul.loo_batch(lazy, LEVEL, dim="sample")
    assert found["elpd"].chunks is not None
    expected = [refits(row, X[:5, :1], sigma=1.3, prior_sd=3).sum() for row in data]
    assert_allclose(found.compute()["elpd"], expected)
    assert list(found["name"].values) == list("abcde")
