"""How the files beside this one were written, by commit 69bf592. Never write them again."""

import inspect
import json
import pickle
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import unbiased_loo as ul

FIELDS = "var_naive se var_unbiased se_unbiased var_error bias se_total approximate".split()


def regression(x, y, sigma=None):
    with pm.Model(coords={"row": [f"r{i}" for i in range(len(y))]}) as model:
        mean = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * pm.Data("x", x, dims="row")
        pm.Normal("y", mean, sigma or pm.HalfNormal("s", 2), observed=y, dims="row")
    return model


def numbers(result, *names):
    found = {name: float(result[name]) for name in (*names, *FIELDS)}
    return found | {"interval": result.interval(), "notes": result.notes}


def write(folder):
    r = np.random.default_rng(1)
    x = r.normal(size=25)
    y = 1 + 0.5 * x + r.normal(size=25)
    X, series = np.column_stack([np.ones(25), x]), pd.Series(y, [f"r{i}" for i in range(25)])
    frame = pd.DataFrame(X, series.index, ["one", "x"])
    models = {
        "mean": ul.NormalMean(sigma=1.2, prior_sd=2, prior_mean=0.5),
        "mean_unknown": ul.NormalMean(sigma=stats.halfnorm(scale=2), prior_sd=3),
        "line": ul.LinearModel(frame, sigma=1, prior_cov=[[9, 1], [1, 4]]),
        "line_flat": ul.LinearModel(X, sigma=1 + abs(x), prior_sd=[np.inf, 2], offset=x / 4),
    }
    with pm.Model() as grouped:
        effects = pm.Normal("u", pm.Normal("a", 0, 3), pm.HalfNormal("tau"), shape=5)
        pm.Normal("y", effects[np.arange(25) % 5], pm.HalfNormal("s", 2), observed=y)
    results = {name: ul.loo(series, model) for name, model in models.items()} | {
        "graph": ul.loo(regression(x, y)),
        "grouped": ul.loo(grouped),
        "totals": ul.loo(y, models["mean"], pointwise=False),
        "options": ul.loo(series, models["mean"], zero_skewness=True, mean_design=x),
        "log": ul.loo(np.log(series + 5), models["mean"], log_jacobian=-np.log(y + 5)),
        "three": ul.loo(y[:3], models["mean"]),
    }
    pairs = [("line", "mean"), ("graph", "grouped"), ("line", "line_flat")]
    gaps = {f"{a} - {b}": ul.difference(results[a], results[b]) for a, b in pairs}
    table = ul.compare({name: results[name] for name in ("mean", "line", "graph")})

    known = regression(x, y, 1.0)
    with known:
        fit = pm.sample(100, chains=2, cores=1, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(fit, progressbar=False)
    attached = {name: ul.attach(series, models[name]) for name in ("mean", "line", "line_flat")}
    attached["graph"] = ul.attach(fit, known)
    for name, data in attached.items():
        data.to_netcdf(str(folder / f"attached-{name}.nc"), engine="h5netcdf")
    for name in ("line", "graph", "totals"):
        results[name].to_dataset().to_netcdf(folder / f"result-{name}.nc", engine="h5netcdf")

    others = {
        "check": ul.check_psis(fit, known),
        "theory": ul.theory(models["mean"], stats.norm(), 16),
        "simulation": ul.simulate(
            models["mean"], stats.norm(), 16, n_datasets=50, n_bootstrap=20, seed=1
        ),
    }
    pickles = {"models": models, "results": results, "differences": gaps} | others
    for name, value in pickles.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    expected = {
        "results": {
            name: numbers(result, "elpd", "p", "n_data_points", "quadrature_error")
            | {"model": result.model}
            for name, result in results.items()
        },
        "differences": {name: numbers(gap, "elpd_diff") for name, gap in gaps.items()},
        "attached": {name: ul.loo(data).elpd for name, data in attached.items()},
        "columns": list(table),
        "summary": list(results["line"].summary()),
        "verdict": others["check"].verdict,
        "signatures": {
            name: [
                [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                for p in inspect.signature(getattr(ul, name)).parameters.values()
            ]
            for name in ul.__all__
            if name != "UnbiasedLooWarning"
        },
    }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    generation = "0.23" if az.__version__.startswith("0") else "1"
    target = Path(__file__).parent / f"arviz-{generation}"
    target.mkdir()
    write(target)
