"""Print the verdict table of docs/psis_check.md: python tests/benchmarks/psis_verdicts.py."""

import logging
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pymc as pm

sys.path.insert(0, str(Path(__file__).parents[1]))

import unbiased_loo as ul
from fits import exact_fit

MODEL = ul.NormalMean(sigma=1, prior_sd=2)
VERDICTS = ("agree", "psis_unreliable", "model_mismatch")


def sample(seed, n=30, outlier=0):
    return 1 + np.random.default_rng(seed).normal(size=n) + outlier * (np.arange(n) == 0)


def exact(sigma=1, prior_sd=2, n=30, outlier=0, **options):
    def check(seed):
        fit = exact_fit(sample(seed, n, outlier), sigma, prior_sd, seed=seed + 10**6, **options)
        return ul.check_psis(fit, MODEL)

    return check


def nuts(regression):
    with pm.Model() as model:
        mean, sigma = pm.Normal("mu", 0, 2), 1
        if regression:
            mean, sigma = mean + pm.Normal("b") * np.linspace(-2, 2, 30), pm.HalfNormal("sigma", 2)
        pm.Normal("y", mean, sigma, observed=pm.Data("data", sample(0)))

    def check(seed):
        with model:
            pm.set_data({"data": sample(seed)})
            fit = pm.sample(chains=4, cores=1, random_seed=seed, progressbar=False)
            pm.compute_log_likelihood(fit, progressbar=False)
        return ul.check_psis(fit, model)

    return check


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    cases = {
        "Right": (exact(), 200),
        "Right, autocorrelation 0.9": (exact(correlation=0.9), 200),
        "Right, 4 × 100 draws": (exact(draws=100), 200),
        "Right, n = 8": (exact(n=8), 200),
        "Right, n = 300": (exact(n=300), 100),
        "Right, NUTS": (nuts(regression=False), 60),
        "Right, NUTS, regression with unknown sigma": (nuts(regression=True), 60),
        "sigma 10% too large": (exact(sigma=1.1), 100),
        "sigma 10% too small": (exact(sigma=0.9), 100),
        "prior_sd 0.5, not 2": (exact(prior_sd=0.5), 100),
        "Right, with an outlier of 15 sds": (exact(outlier=15), 100),
        "Right, with an outlier of 25 sds": (exact(outlier=25), 100),
    }
    for label, (check, count) in cases.items():
        tally = Counter(check(seed).verdict for seed in range(count))
        print(f"| {label} | {count} | {' | '.join(str(tally[v]) for v in VERDICTS)} |", flush=True)
