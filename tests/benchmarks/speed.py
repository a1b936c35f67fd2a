"""Print the speed table of docs/accuracy.md: python tests/benchmarks/speed.py.

Each figure is a ratio to a peer in the same run, from the best of several repeats after a warm-up.
"""

import logging
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

sys.path.insert(0, str(Path(__file__).parents[1]))

import unbiased_loo as ul
from fits import exact_fit

rng = np.random.default_rng(0)
MODEL = ul.NormalMean(sigma=1.2, prior_sd=2)


def seconds(function, repeats=7):
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def megabytes(function):
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.1f} MB"


def report(task, ours, peer, other, memory=""):
    ratio = f"{other / ours:,.1f}× faster" if other > ours else f"{ours / other:.1f}× as long"
    print(f"| {task} | {ours * 1e3:.3g} ms | {peer} | {ratio} | {memory} |", flush=True)


def normal_mean():
    fit = exact_fit(rng.normal(size=10_000), 1.2, 2)
    psis = seconds(lambda: az.loo(fit, pointwise=True), 1)
    report("loo(idata, model), n = 10⁴", seconds(lambda: ul.loo(fit, MODEL), 200), "az.loo", psis)
    report("loo(idata), n = 10⁴", seconds(lambda: ul.loo(fit), 200), "az.loo", psis)

    y = rng.normal(size=10**7)

    def totals(n):
        return lambda: ul.loo(y[:n], MODEL, pointwise=False)

    large = seconds(totals(10**7))
    report("pointwise=False, n = 10⁷", large, "np.var", seconds(y.var), megabytes(totals(10**7)))
    report("pointwise=False, n = 10⁷", large, "n = 10⁶", seconds(totals(10**6)))

    many = xr.DataArray(rng.normal(size=(200_000, 16)), dims=["set", "obs"])
    batch = seconds(lambda: ul.loo_batch(many, MODEL, dim="obs"))
    report("loo_batch, 200,000 × 16", batch, "np.var", seconds(lambda: many.values.var(axis=1)))


def linear():
    X, y = rng.normal(size=(10**6, 10)), rng.normal(size=10**6)

    def regression(n):
        return lambda: ul.loo(y[:n], ul.LinearModel(X[:n], sigma=1, prior_sd=2))

    ours, qr = seconds(regression(10**5)), seconds(lambda: np.linalg.qr(X[: 10**5]))
    report("LinearModel, 10⁵ × 10", ours, "np.linalg.qr", qr, megabytes(regression(10**5)))
    large = seconds(regression(10**6), 3)
    report("LinearModel, 10⁶ × 10", large, "10⁵ × 10", ours)
    report("LinearModel, 10⁶ × 10", large, "np.linalg.qr", seconds(lambda: np.linalg.qr(X), 3))


def against_sampling(task, model):
    def sample():
        with model:
            idata = pm.sample(progressbar=False, random_seed=0)
            pm.compute_log_likelihood(idata, progressbar=False)
        az.loo(idata)

    report(task, seconds(lambda: ul.loo(model), 3), "pm.sample and az.loo", seconds(sample, 2))


def unknown_scales():
    X = rng.normal(size=(1000, 5))
    with pm.Model() as regression:
        mean = pm.Normal("a", 0, 5) + X @ pm.Normal("beta", 0, 2, shape=5)
        y = X.sum(axis=1) + rng.normal(size=1000)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=y)
    against_sampling("PyMC regression, 1,000 rows", regression)

    group, day = np.divmod(np.arange(180), 10)
    y = rng.normal(250, 25, 18)[group] + rng.normal(10, 6, 18)[group] * day + rng.normal(0, 25, 180)
    with pm.Model() as grouped:
        a = pm.Normal("a", 250, 100) + pm.HalfNormal("sd_a", 50) * pm.Normal("z_a", shape=18)
        b = pm.Normal("b", 0, 20) + pm.HalfNormal("sd_b", 20) * pm.Normal("z_b", shape=18)
        pm.Normal("y", a[group] + b[group] * day, pm.HalfNormal("sigma", 50), observed=y)
    against_sampling("PyMC, 180 rows, 3 scales", grouped)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print(f"ArviZ {az.__version__}, PyMC {pm.__version__}, NumPy {np.__version__}")
    for part in (normal_mean, linear, unknown_scales):
        part()
