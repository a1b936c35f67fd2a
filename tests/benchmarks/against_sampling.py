"""Print the table against nutpie in docs/accuracy.md: python tests/benchmarks/against_sampling.py.

Ours is the whole ``ul.loo(model)``. The peer is nutpie with 4 chains and its defaults, its
compiling not counted, plus the log-likelihood and ``az.loo``. Each side runs in a process of its
own, after a warm-up, so that its peak memory is its own.
Words on the command line choose the models.
"""

import logging
import multiprocessing
import os
import resource
import sys
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or BLAS and the chains would fight over the cores
sys.path.insert(0, str(Path(__file__).parents[1]))

import arviz as az
import numpy as np
import pymc as pm

import real_models as real
import unbiased_loo as ul

MODELS = {
    "Radon, intercepts": real.radon,
    "Radon, uncorrelated slopes": partial(real.radon, "independent"),
    "Radon, correlated slopes": partial(real.radon, "correlated"),
    "Sleepstudy, correlated slopes": real.sleepstudy,
    "Exam, uncorrelated slopes": real.exam,
    "ScotsSec, crossed": real.scots,
    "PlantGrowth in Bambi, sigma by group": real.unequal_noise,
    "Boston, Gaussian process": real.gaussian_process,
    "Chem97, intercepts": real.chem,
    "Chem97, correlated slopes": partial(real.chem, "correlated"),
    "InstEval, crossed": real.lecturers,
}


def best_time(function):
    """The least of up to five runs, but of no more once eight seconds have gone."""
    times = []
    while len(times) < 5 and sum(times) < 8:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def ours(name):
    ul.loo(real.sleepstudy(None))
    seconds, result = best_time(partial(ul.loo, MODELS[name]()))
    return seconds, result.elpd, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def sampling(name):
    import nutpie

    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    model = MODELS[name]()
    model = model if isinstance(model, pm.Model) else model.backend.model
    compiled = nutpie.compile_pymc_model(model)

    def run(**options):
        idata = nutpie.sample(compiled, chains=4, seed=1, progress_bar=False, **options)
        if "Gaussian process" in name:  # its log-likelihood is joint, so sampling alone counts
            return np.nan
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
        if options:
            return None
        result = az.loo(idata)
        return getattr(result, "elpd", None) or result["elpd_loo"]

    run(tune=5, draws=5)
    return best_time(run)


def apart(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def against_rows():
    model = real.radon("independent")
    county = real.data("HLMdiag", "radon")["county"].to_numpy()
    rows = best_time(lambda: ul.loo(model))[0]
    groups = best_time(lambda: ul.loo(model, groups=county))[0]
    predict = best_time(lambda: ul.loo_predict(model))[0]
    print(f"Radon, uncorrelated slopes: by county {groups / rows:.1f}× the time by row")
    print(f"Radon, uncorrelated slopes: loo_predict {predict / rows:.1f}× the time of loo")


def growth():
    found, rng = [], np.random.default_rng(0)
    for levels in (300, 3_000, 30_000):
        group, x = rng.integers(levels, size=10 * levels), rng.normal(size=10 * levels)
        model = real.multilevel(
            rng.normal(size=levels)[group] + x + rng.normal(size=len(x)), {"g": group}, x
        )
        found.append([best_time(partial(ul.loo, model))[0]])
        for call in (ul.loo, ul.loo_predict):
            tracemalloc.start()
            call(model)
            found[-1].append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
        print(
            "{:,} rows, {:,} groups: {:.2f} s, {:.0f} MB; loo_predict {:.0f} MB".format(
                len(x), levels, *found[-1]
            )
        )


if __name__ == "__main__":
    print(f"ArviZ {az.__version__}, PyMC {pm.__version__}")
    words = [word.lower() for word in sys.argv[1:]] or [""]
    for name in MODELS:
        if any(word in name.lower() for word in words):
            (seconds, elpd, memory), (peer, psis) = apart(ours, name), apart(sampling, name)
            cells = (
                f"{seconds:.3g} s",
                f"{peer:.3g} s",
                f"{peer / seconds:.1f}×",
                f"{memory:.2f} GB",
            )
            print(f"| {name} | {' | '.join(cells)} | {elpd:.2f} | {psis:.2f} |", flush=True)
    for part in (against_rows, growth):
        if any(word in part.__name__ for word in words):
            part()
