"""Print the tables of docs/refits.md: python tests/benchmarks/refits.py [study ...].

    reloo      time and error beside az.reloo, on the epilepsy data (ArviZ 1.x)
    plain      the same fit's terms by patient, against their right values
    outliers   error over mcse for Gaussian models with a gross outlier, at 40 seeds
    nested     effects for patient and visit, in Bambi, against a nested quadrature

They use nutpie if it is installed, and take five to ten times as long without. Times are of the
processor, with all the chains on one core.
"""

import importlib.util
import json
import logging
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import arviz as az
import bambi
import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1]))

import unbiased_loo as ul
from fits import container
from multilevel_models import epilepsy_frame
from oracles import DATA
from unbiased_loo._core.sampling import SamplerSettings, Tempering
from unbiased_loo._readers.pymc.fitted import FittedGraph
from unbiased_loo._readers.pymc.sampling.choose import GraphSampler

SAMPLER = "nutpie" if importlib.util.find_spec("nutpie") else "pymc"
SAMPLING = {
    "draws": 1000,
    "tune": 1000,
    "chains": 4,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "nuts_sampler": SAMPLER,
    "compute_convergence_checks": False,
}
SEEDS = 40
NEARLY_NORMAL = 1e9  # degrees of freedom, which keep a model from the exact engines

EPILEPSY = epilepsy_frame()
DESIGN = np.column_stack([np.ones(len(EPILEPSY)), EPILEPSY["lbase"], EPILEPSY["treated"]])
COUNTS = EPILEPSY["y"].to_numpy()
PATIENT = EPILEPSY["subject"].to_numpy() - 1


def right_terms(file):
    return json.loads((DATA / "oracles" / file).read_text())


def report(name, terms, truth, seconds, runs):
    errors = np.asarray(terms) - truth
    print(
        f"{name}: the sum is off by {errors.sum():+.2f}, and a term by at most "
        f"{np.abs(errors).max():.2f}; {runs} runs in {seconds:.0f} s, {seconds / runs:.2f} s each"
    )


def report_ours(name, fit, model, groups, truth):
    with mock.patch.object(GraphSampler, "run", autospec=True, side_effect=GraphSampler.run) as run:
        start = time.process_time()
        result = ul.loo(fit, model, groups=groups, refit={"cores": 1})
    report(name, result.elpd_i, truth, time.process_time() - start, run.call_count)
    print(
        f"    {int(result.refitted.sum())} folds refitted, mcse {result.mcse:.2f}, "
        f"warning {result.warning}"
    )


def plain_model(rows=slice(None)):
    with pm.Model() as model:
        mean = pm.math.exp(DESIGN[rows] @ pm.Normal("b", 0, 2.5, shape=3))
        pm.Poisson("y", mean, observed=COUNTS[rows])
    return model


def plain():
    fit = pm.sample(model=plain_model(), **SAMPLING)
    truth = right_terms("epilepsy.json")["plain"]["groups"]
    report_ours("ul.loo", fit, plain_model(), PATIENT, truth)
    return fit, truth


def patient_log_likelihood(fit, patient):
    rows = patient == PATIENT
    mean = np.exp(fit["posterior"]["b"].values @ DESIGN[rows].T)
    return xr.DataArray(stats.poisson.logpmf(COUNTS[rows], mean).sum(-1), dims=("chain", "draw"))


class PatientWrapper(az.SamplingWrapper):
    """What a user of az.reloo writes."""

    runs = 0

    def sel_observations(self, idx):
        return idx != PATIENT, idx

    def sample(self, modified_observed_data):
        self.runs += 1
        return pm.sample(model=plain_model(modified_observed_data), **SAMPLING)

    def get_inference_data(self, fitted_model):
        return fitted_model

    def log_likelihood__i(self, excluded_obs, idata__i):
        return patient_log_likelihood(idata__i, excluded_obs)


def reloo():
    fit, truth = plain()
    patients = np.unique(PATIENT)
    by_patient = xr.concat([patient_log_likelihood(fit, i) for i in patients], "patient")
    grouped = container(
        posterior=fit["posterior"].to_dataset(),
        log_likelihood={"y": by_patient.assign_coords(patient=patients).transpose(..., "patient")},
    )
    wrapper = PatientWrapper(model=None, idata_orig=grouped)
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        result = az.reloo(wrapper, pointwise=True)
    report("az.reloo", result.elpd_i, truth, time.process_time() - start, wrapper.runs)


def outlier_model(size, sigma, nearly=False):
    """A line through 30 rows, of which the one with the largest x is off by so many sds."""
    rng = np.random.default_rng(size)
    x = np.sort(rng.normal(size=30))
    y = 1 + x + rng.normal(size=30)
    y[-1] += size
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * x
        sd = sigma or pm.HalfNormal("sigma", 5)
        if nearly:
            pm.StudentT("y", nu=NEARLY_NORMAL, mu=mean, sigma=sd, observed=y)
        else:
            pm.Normal("y", mean, sd, observed=y)
    return model


def outliers():
    for size, sigma in ((20, 1), (12, None), (50, None)):
        exact = ul.loo(outlier_model(size, sigma))
        model = outlier_model(size, sigma, nearly=True)
        # One compiled sampler makes all the fits and all the refits.
        sampler = GraphSampler(model, model["y"], 30, SamplerSettings())
        whole = Tempering(in_fold=np.zeros(30, bool), power=1.0)
        errors = []
        mcses = []
        doubted = 0
        for seed in range(SEEDS):
            settings = SamplerSettings(draws=500, tune=300, cores=1)
            draws = sampler.run(whole, settings, np.random.default_rng(seed)).posterior
            refit = {"random_seed": seed, "tune": settings.tune, "cores": 1}
            with mock.patch.object(FittedGraph, "sampler", return_value=sampler):
                result = ul.loo(container(posterior=draws), model, refit=refit)
            errors.append(result.elpd - exact.elpd)
            mcses.append(result.mcse)
            doubted += result.warning
        z = np.divide(errors, mcses)
        print(
            f"{size} sds, sigma {sigma or 'unknown'}: within 3 mcse at {np.sum(abs(z) < 3)} of "
            f"{SEEDS} seeds; error {np.mean(errors):+.2f} ± {np.std(errors):.2f}; mean mcse "
            f"{np.mean(mcses):.2f}; {doubted} with a warning",
            flush=True,
        )


def nested():
    coefficient = bambi.Prior("Normal", mu=0, sigma=2.5)
    effect = bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=2))
    model = bambi.Model(
        "y ~ lbase + treated + (1|subject) + (1|visit)",
        EPILEPSY,
        family="poisson",
        priors={"Intercept": coefficient, "common": coefficient, "group_specific": effect},
        center_predictors=False,
    )
    sampling = {name: value for name, value in SAMPLING.items() if name != "nuts_sampler"}
    fit = model.fit(inference_method=SAMPLER, **sampling)
    truth = right_terms("nested.json")
    report_ours("By row", fit, model, None, truth["rows"])
    report_ours("By patient", fit, model, "subject", truth["groups"])


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    studies = {study.__name__: study for study in (reloo, plain, outliers, nested)}
    print(f"PyMC {pm.__version__}, sampling with {SAMPLER}")
    for name in sys.argv[1:] or ("reloo", "outliers", "nested"):
        studies[name]()
