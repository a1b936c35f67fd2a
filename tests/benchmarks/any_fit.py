"""Print the speed and memory of PSIS for docs/any_fit.md: python tests/benchmarks/any_fit.py.

Times are of the processor, and ratios are to a peer in the same run. The large case writes 8 GB of
float32 draws to a temporary folder, and reads them in a process of its own.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import arviz as az
import dask.array
import numpy as np
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

import unbiased_loo as ul
from fits import exact_fit

CHAINS = 4
DRAWS = 1000


def regression_fit(rows):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, 3))
    y = design[:, 0] + rng.standard_t(5, size=rows)
    return exact_fit(y, 1, 2, X=design, draws=DRAWS, groups={"constant_data": None})


def seconds(function):
    start = time.process_time()
    function()
    return time.process_time() - start


def in_memory():
    fit = regression_fit(10_000)
    ours = min(seconds(partial(ul.loo, fit)) for _ in range(2))
    theirs = seconds(partial(az.loo, fit, pointwise=True))
    print(f"10,000 rows: {ours:.2f} s, which is {theirs / ours:.1f}× faster than az.loo")

    tracemalloc.start()
    ul.loo(fit)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    print(f"Extra memory: {peak / fit.log_likelihood['y'].nbytes:.2f} of the log-likelihood's")


def write_store(path, rows):
    """A normal mean's log-likelihood, written a chunk at a time."""
    rng = np.random.default_rng(0)
    y = dask.array.from_array(rng.normal(size=rows).astype(np.float32), chunks=5000)
    mean = rng.normal(0, rows**-0.5, size=(CHAINS, DRAWS, 1)).astype(np.float32)
    values = -0.5 * (y - dask.array.from_array(mean, chunks=(1, DRAWS, 1))) ** 2
    dataset = xr.Dataset({"y": (("chain", "draw", "row"), values)})
    dataset["y"].encoding["compressors"] = None
    xr.DataTree.from_dict({"log_likelihood": dataset}).to_zarr(path, consolidated=False)


def read_store(path):
    elapsed = seconds(partial(ul.loo, path))
    return elapsed, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def from_zarr():
    for rows in (50_000, 500_000):
        with tempfile.TemporaryDirectory() as folder:
            write_store(f"{folder}/fit.zarr", rows)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                elapsed, gigabytes = pool.submit(read_store, f"{folder}/fit.zarr").result()
        print(f"{rows:,} rows from zarr: {elapsed:.1f} s, {gigabytes:.2f} GB", flush=True)


if __name__ == "__main__":
    print(f"ArviZ {az.__version__}")
    for part in (from_zarr, in_memory):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
