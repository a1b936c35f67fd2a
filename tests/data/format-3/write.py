"""How the files beside this one were written: results from draws. Never write them again."""

import json
import pickle
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import unbiased_loo as ul

RESULT_FIELDS = "elpd p se n_data_points n_samples quadrature_error mcse warning".split()
PAIRS = [
    ("quadrature_rows", "psis_rows"),
    ("quadrature_groups", "psis_groups"),
    ("quadrature_rows", "refitted_rows"),
    ("quadrature_groups", "refitted_groups"),
]

SITE = np.arange(24) % 8
counts = np.random.default_rng(3).poisson(4, size=24)
counts[5] = 40  # which makes its fold doubtful, and a difference's tail heavy


def fitted(effects):
    with pm.Model(coords={"row": [f"r{i}" for i in range(24)]}) as model:
        log_rate = pm.Normal("mean", 1, 2)
        if effects:
            log_rate += pm.Normal("effects", 0, pm.LogNormal("sd", -0.5, 0.3), shape=8)[SITE]
        pm.Poisson("y", pm.math.exp(log_rate), observed=counts, dims="row")
        fit = pm.sample(250, chains=2, cores=1, random_seed=1, progressbar=False)
    return fit, model


def describe(result):
    numbers = {name: float(result[name]) for name in RESULT_FIELDS}
    words = {name: result[name] for name in ("integration", "model", "notes")}
    described = numbers | words | {"interval": result.interval()}
    if result.elpd_i is None:
        return described
    by_fold = {name: result[name].values.tolist() for name in ("elpd_i", "pareto_k", "refitted")}
    return described | by_fold


def write(folder):
    plain = fitted(effects=False)
    multilevel = fitted(effects=True)
    results = {"totals": ul.loo(*plain, pointwise=False)}
    for folds, groups in {"rows": None, "groups": SITE}.items():
        results[f"psis_{folds}"] = ul.loo(*plain, groups=groups)
        results[f"quadrature_{folds}"] = ul.loo(*multilevel, groups=groups)
        results[f"refitted_{folds}"] = ul.loo(*plain, groups=groups, refit=True)
        assert results[f"refitted_{folds}"].refitted.any()
    for name, result in results.items():
        result.to_dataset().to_netcdf(folder / f"result-{name}.nc", engine="h5netcdf")

    gaps = {f"{a} - {b}": ul.difference(results[a], results[b]) for a, b in PAIRS}
    (folder / "results.pickle").write_bytes(pickle.dumps(results))
    (folder / "differences.pickle").write_bytes(pickle.dumps(gaps))
    expected = {
        "results": {name: describe(result) for name, result in results.items()},
        "differences": {
            name: {"elpd_diff": gap.elpd_diff, "interval": gap.interval(), "notes": gap.notes}
            for name, gap in gaps.items()
        },
    }
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    generation = "0.23" if az.__version__.startswith("0") else "1"
    target = Path(__file__).parent / f"arviz-{generation}"
    target.mkdir()
    write(target)
