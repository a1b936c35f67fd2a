"""Many data sets at once."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import unbiased_loo as ul
from asserts import assert_allclose

MODEL = ul.NormalMean(sigma=1.2, prior_sd=2, prior_mean=1e6)
y = xr.DataArray(
    1e6 + np.random.default_rng(0).gamma(2, size=(3, 6, 5000)),
    dims=["site", "obs", "gene"],
    coords={"site": list("abc"), "obs": range(6)},
)


@pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")
@pytest.mark.parametrize("dim", ["obs", ["obs", "site"]])
def test_each_data_set_gets_what_loo_gives_it(dim):
    batch = ul.loo_batch(y, MODEL, dim=dim)
    for gene in range(0, 5000, 357):
        where = {"gene": gene} | ({"site": "c"} if dim == "obs" else {})
        single = ul.loo(y.sel(where), MODEL)
        assert_allclose(
            [batch[name].sel(where) for name in batch],
            [single[name] for name in batch],
            rtol=1e-9,
            equal_nan=single.var_unbiased < 0,
        )


def test_nan_spoils_its_own_data_set_alone():
    holed = y.copy()
    holed[1, 2, 3] = np.nan
    batch = ul.loo_batch(holed, MODEL, dim="obs")
    assert batch.isel(site=1, gene=3).to_dataarray().isnull().all()
    xr.testing.assert_allclose(
        batch, ul.loo_batch(y, MODEL, dim="obs").where(holed.notnull().all("obs"))
    )


@pytest.mark.slow
def test_dask_stays_lazy_and_computes_on_a_cluster():
    def forbidden(*args, **kwargs):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=forbidden):
        lazy = ul.loo_batch(y.chunk(obs=2, gene=1000), MODEL, dim="obs")
    assert all(dask.is_dask_collection(variable) for variable in lazy.values())
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
        xr.testing.assert_allclose(lazy.compute(), ul.loo_batch(y, MODEL, dim="obs"))


def test_three_observations_have_no_unbiased_variance():
    with pytest.warns(ul.UnbiasedLooWarning, match="at least 4"):
        batch = ul.loo_batch(y, MODEL, dim="site")
    assert batch["elpd"].notnull().all()
    assert batch["var_unbiased"].isnull().all()


@pytest.mark.parametrize(
    ("data", "dim", "error", "message"),
    [
        (y.values, "obs", TypeError, "DataArray"),
        (y, "sample", ValueError, "'site', 'obs', 'gene'"),
        (y.where(y.obs != 1, np.inf), "obs", ValueError, "inf"),
        (y.astype(complex).chunk(), "obs", TypeError, "real numbers"),
        (y.isel(obs=[0]), "obs", ValueError, "at least 2"),
    ],
)
def test_bad_input(data, dim, error, message):
    with pytest.raises(error, match=message):
        ul.loo_batch(data, MODEL, dim=dim)
