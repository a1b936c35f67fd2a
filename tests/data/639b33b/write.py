"""How the files beside this one were written, by commit 639b33b. Never write them again."""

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
RESULT_FIELDS = "elpd p n_data_points quadrature_error mcse warning".split()
INTEGRATORS = ("none", "lattice", "sobol", "draws")

ROWS = [f"r{i}" for i in range(36)]
SITE = np.array(list("abcdef") * 6)
rng = np.random.default_rng(2)
x = rng.normal(size=36)
y = 1 + 0.5 * x + np.tile(rng.normal(size=6), 6) + rng.normal(size=36)
series = pd.Series(y, ROWS)


def model_for(integrator):
    """A multilevel model with as many hyperparameters as lead to this integrator."""
    with pm.Model(coords={"row": ROWS}) as model:
        sd = 1.0 if integrator == "none" else pm.HalfNormal("sd")
        effects = sd * pm.Normal("z", shape=6)
        mean = pm.Normal("a", 0, 3) + pm.Normal("b", 0, 3) * pm.Data("X", x, dims="row")
        noise = 1.0
        if integrator != "none":
            count = {"lattice": 1, "sobol": 3, "draws": 18}[integrator]
            noise = pm.LogNormal("noise", 0, 0.2, shape=count)[np.arange(36) % count]
        pm.Normal("y", mean + effects[np.arange(36) % 6], noise, observed=y, dims="row")
    return model


def sample(model):
    with model:
        fit = pm.sample(200, chains=2, cores=1, random_seed=1, progressbar=False)
        pm.compute_log_likelihood(fit, progressbar=False)
    return fit


def special_results():
    """Results that use the keys which the plain ones leave out."""
    mean = ul.NormalMean(sigma=1.2, prior_sd=2, prior_mean=0.5)
    stacked = pd.Series(y, pd.MultiIndex.from_arrays([SITE, range(36)], names=["site", "visit"]))
    with pm.Model() as vectors:
        pm.MvNormal("y", pm.Normal("mu", shape=2), np.eye(2) + 0.3, observed=y.reshape(18, 2))
    with pm.Model() as shared:
        level = pm.Normal("level")
        pm.LogNormal("y", level, pm.HalfNormal("sigma"), observed=np.exp(y[:24]))
        pm.Normal("other", level, 1, observed=y[24:])
    with pm.Model() as sparse:
        effects = pm.Normal("effects", 0, pm.HalfNormal("sd"), shape=120)
        pm.Normal("y", effects[np.arange(240) % 120], 1, observed=np.resize(y, 240))
    return {
        "mean": ul.loo(series, mean),
        "totals": ul.loo(y, mean, pointwise=False),
        "options": ul.loo(series, mean, zero_skewness=True, mean_design=x),
        "stacked": ul.loo(stacked, mean),
        "three": ul.loo(y[:3], mean),
        "vectors": ul.loo(vectors),
        "shared": ul.loo(shared, var_name="y"),
        "sparse": ul.loo(sparse),
    }


def numbers(result, *names):
    return {name: float(result[name]) for name in (*names, *FIELDS)} | {
        "interval": result.interval(),
        "fixed_design_interval": result.interval(fixed_design=True),
        "notes": result.notes,
    }


def pointwise(result):
    if result.elpd_i is None:
        return {}
    return {
        "elpd_i": result.elpd_i.values.tolist(),
        "pareto_k": result.pareto_k.values.tolist(),
        "labels": [str(label) for label in result.elpd_i.get_index(result.elpd_i.dims[0])],
    }


def write(folder):
    graphs = {name: model_for(name) for name in INTEGRATORS}
    fits = {name: sample(graphs[name]) for name in ("none", "draws")}
    results = special_results()
    for name, graph in graphs.items():
        arguments = (fits[name], graph) if name == "draws" else (graph,)
        results[f"{name}_rows"] = ul.loo(*arguments)
        results[f"{name}_groups"] = ul.loo(*arguments, groups=SITE)
        assert results[f"{name}_rows"].integration == name
    for name, result in results.items():
        result.to_dataset().to_netcdf(folder / f"result-{name}.nc", engine="h5netcdf")

    pairs = [("none_rows", "mean")] + [
        (f"{name}_{folds}", f"none_{folds}")
        for name in INTEGRATORS[1:]
        for folds in ("rows", "groups")
    ]
    gaps = {f"{a} - {b}": ul.difference(results[a], results[b]) for a, b in pairs}
    tables = {
        folds: ul.compare({name: results[f"{name}_{folds}"] for name in INTEGRATORS})
        for folds in ("rows", "groups")
    }

    frame = pd.DataFrame({"one": 1.0, "x": x}, ROWS)
    models = {
        "mean": ul.NormalMean(sigma=1.2, prior_sd=2, prior_mean=0.5),
        "line": ul.LinearModel(frame, sigma=1 + abs(x), prior_cov=[[9, 1], [1, 4]], offset=x / 4),
        "mean_unknown": ul.NormalMean(sigma=stats.halfnorm(scale=2), prior_sd=3),
    }
    # The fit has a variable X of its own, so the settings get a group of their own: format 2.
    attached = {name: ul.attach(fits["none"], models[name]) for name in ("mean", "line")}
    attached["graph"] = ul.attach(fits["none"], graphs["none"])
    for name, data in attached.items():
        assert "sigma" in data["unbiased_loo"]
        if name != "graph":  # these fits are of another model, and their draws take up room
            del data["posterior"], data["log_likelihood"]
        del data["sample_stats"]
        data.to_netcdf(str(folder / f"attached-{name}.nc"), engine="h5netcdf")

    checks = {
        "rows": ul.check_psis(fits["none"], graphs["none"]),
        "groups": ul.check_psis(fits["none"], graphs["none"], groups=SITE),
    }
    pickles = {
        "models": models,
        "results": results,
        "differences": gaps,
        "tables": tables,
        "checks": checks,
        "theory": ul.theory(models["mean"], stats.norm(), 16),
        "simulation": ul.simulate(
            models["mean"], stats.norm(), 16, n_datasets=50, n_bootstrap=20, seed=1
        ),
    }
    for name, value in pickles.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))

    expected = {
        "results": {
            name: numbers(result, *RESULT_FIELDS)
            | pointwise(result)
            | {"model": result.model, "integration": result.integration}
            for name, result in results.items()
        },
        "differences": {name: numbers(gap, "elpd_diff") for name, gap in gaps.items()},
        "tables": {
            name: {"numbers": table.select_dtypes("number").to_dict(), "attrs": table.attrs}
            for name, table in tables.items()
        },
        "checks": {
            name: {"verdict": check.verdict, "error": check.pointwise["error"].values.tolist()}
            for name, check in checks.items()
        },
        "models": {
            name: {"repr": repr(model), "elpd": ul.loo(series, model).elpd}
            for name, model in models.items()
        },
        "attached": {
            name: {"rows": ul.loo(data).elpd, "groups": ul.loo(data, groups=SITE).elpd}
            for name, data in attached.items()
        },
        "theory": vars(pickles["theory"]),
        "simulation": pickles["simulation"].summary().to_dict(),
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
