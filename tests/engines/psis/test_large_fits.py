"""A log-likelihood on disk or in dask is read in slabs, and gives the same result."""

import tracemalloc

import dask.array
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, get_task_stream

import unbiased_loo as ul
from asserts import assert_allclose
from fits import container
from unbiased_loo._engines.psis import influence, slabs
from unbiased_loo._readers import observations

pytestmark = pytest.mark.filterwarnings("ignore:::zarr", "ignore::zarr.errors.ZarrUserWarning")

ROWS = 120
DIMS = ("chain", "draw", "obs")
rng = np.random.default_rng(0)
y = rng.normal(size=ROWS)
VALUES = -0.5 * (y - rng.normal(y.mean(), ROWS**-0.5, size=(2, 250, 1))) ** 2
GROUPINGS = {"rows": None, "runs": np.arange(ROWS) // 7, "interleaved": np.arange(ROWS) % 20}


def fit_of(values, dims=DIMS):
    return container(log_likelihood={"y": (dims, values)})


def numbers(result):
    return [*result.elpd_i.values.ravel(), result.p, result.mcse, *result.interval()]


EXPECTED = {name: numbers(ul.loo(fit_of(VALUES), groups=x)) for name, x in GROUPINGS.items()}


@pytest.fixture
def small_slabs(monkeypatch):
    """Slabs of 11 rows, and no array small enough to be read at once."""
    monkeypatch.setattr(slabs, "SLAB_CELLS", 500 * 11)
    monkeypatch.setattr(slabs, "MAX_SLAB_CELLS", 500 * 11)
    monkeypatch.setattr(observations, "MAX_BYTES_AT_ONCE", 0)


def stored(way, folder):
    if way == "dask":
        return fit_of(dask.array.from_array(VALUES, chunks=(1, 100, 25)))
    tree = xr.DataTree.from_dict({"log_likelihood": xr.Dataset({"y": (DIMS, VALUES)})})
    if way == "zarr":
        tree["log_likelihood"]["y"].encoding["chunks"] = (1, 250, 5)
        tree.to_zarr(folder / "fit", consolidated=False)
    else:
        tree.to_netcdf(folder / "fit", engine="h5netcdf")
    return folder / "fit"


@pytest.mark.usefixtures("small_slabs")
@pytest.mark.parametrize("grouping", GROUPINGS)
@pytest.mark.parametrize("way", ["zarr", "netcdf", "dask"])
def test_slabs_give_the_result_of_the_whole(way, grouping, tmp_path):
    result = ul.loo(stored(way, tmp_path), groups=GROUPINGS[grouping])
    assert_allclose(numbers(result), EXPECTED[grouping], rtol=1e-6)


@pytest.mark.usefixtures("small_slabs")
@pytest.mark.parametrize("shape", [(2, 60), (40, 3), (2, 3, 20)])
def test_slabs_run_through_a_grid_in_order(shape):
    dims = ("chain", "draw", *"abc"[: len(shape)])
    result = ul.loo(fit_of(VALUES.reshape(2, 250, *shape), dims))
    assert_allclose(numbers(result), EXPECTED["rows"], rtol=1e-6)


@pytest.mark.usefixtures("small_slabs")
def test_the_workers_of_a_running_client_do_the_slabs(tmp_path):
    paths = [stored(way, tmp_path) for way in ("zarr", "dask")]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with (
        LocalCluster(n_workers=2, processes=False, protocol="tcp://", **options) as cluster,
        Client(cluster),
    ):
        for path in paths:
            with get_task_stream() as stream:
                result = ul.loo(path, groups=GROUPINGS["runs"])
            assert sum("weigh_slab" in str(task["key"]) for task in stream.data) >= ROWS // 11
            assert_allclose(numbers(result), EXPECTED["runs"], rtol=1e-6)


@pytest.mark.usefixtures("small_slabs")
def test_the_bar_counts_the_observations(tmp_path, capsys):
    ul.loo(stored("zarr", tmp_path), progressbar=True)
    assert capsys.readouterr().err.rstrip().endswith(f"Done: {ROWS} observations.")


def test_the_kept_weights_are_thinned_and_the_terms_are_not(monkeypatch):
    monkeypatch.setattr(influence, "MAX_KEPT_CELLS", 1000)
    result = ul.loo(fit_of(VALUES))
    assert result._scores.influence.roots.shape == (ROWS, 250)
    assert_allclose(result.elpd_i, EXPECTED["rows"][:ROWS])
    assert_allclose(result.interval(), EXPECTED["rows"][-2:], atol=0.1)


def test_the_work_takes_less_memory_than_the_log_likelihood():
    values = -0.5 * (rng.normal(size=5000) - rng.normal(0, 0.02, size=(4, 500, 1))) ** 2
    fit = fit_of(values)
    tracemalloc.start()
    ul.loo(fit)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < values.nbytes
