"""Print the tables on Sobol points and on draws in docs/accuracy.md.

A word on the command line, ``seeds`` or ``horseshoe``, chooses one.
"""

import logging
import sys
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

sys.path.insert(0, str(Path(__file__).parents[1]))

import arviz as az
import numpy as np
import pymc as pm
from scipy import special, stats

import real_models as real
import unbiased_loo as ul
from unbiased_loo._core.pareto import MAX_GOOD_K
from unbiased_loo._engines.gaussian.integrators import sobol

SAMPLER = {"chains": 4, "seed": 1, "target_accept": 0.95, "progress_bar": False}

# The intercept's prior in `real_models.horseshoe`.
INTERCEPT_MEAN = 7
INTERCEPT_SD = 2


def print_row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def with_seed(model, seed):
    with mock.patch.object(sobol, "sobol", partial(sobol.sobol, seed=seed)):
        return ul.loo(model)


def seeds(count=40):
    """The reference for each seed is the mean of the others, whose error is a sixth of its own."""
    models = {
        "Sleepstudy, correlated slopes": real.sleepstudy(),
        "UScrime, horseshoe on 6 predictors": real.horseshoe(6),
        "UScrime, horseshoe on 10 predictors": real.horseshoe(10),
    }
    for name, model in models.items():
        results = [with_seed(model, seed) for seed in range(count)]
        elpd = np.array([result.elpd for result in results])
        mcse = np.array([result.mcse for result in results])
        error = (elpd - elpd.mean()) * count / (count - 1)
        print_row(
            name,
            f"{mcse.max():.4f}",
            f"{elpd.std(ddof=1):.4f}",
            f"{np.sum(abs(error) < 3 * mcse)} of {count}",
            f"{sum(result.warning for result in results)}",
        )


def refit_term(posterior, X, y, row):
    """log p(y[row] | the rest), from a fit to the rest.

    The coefficients are integrated out at each draw, which lessens the Monte Carlo error.
    """
    rest = np.arange(len(y)) != row
    design = np.column_stack([np.ones(len(y)), X])
    noise = posterior["sigma"].values.ravel() ** 2
    slope_sds = (posterior["local"] * posterior["overall"]).values.reshape(len(noise), -1)
    prior_sds = np.column_stack([np.full(len(noise), INTERCEPT_SD), slope_sds])

    prior_precision = np.eye(design.shape[1]) / prior_sds[..., None] ** 2
    precision = prior_precision + design[rest].T @ design[rest] / noise[:, None, None]
    gain = np.linalg.solve(precision, design[None, row, :, None])[..., 0]
    mean = INTERCEPT_MEAN + gain @ (design[rest].T @ (y[rest] - INTERCEPT_MEAN)) / noise
    sd = np.sqrt(noise + gain @ design[row])
    return special.logsumexp(stats.norm.logpdf(y[row], mean, sd)) - np.log(len(noise))


def horseshoe():
    import nutpie

    model = real.horseshoe()
    X = model["X"].get_value()
    y = model["log_rate"].get_value()
    compiled = nutpie.compile_pymc_model(model)
    truth = np.empty(len(y))
    for row in range(len(y)):
        without = compiled.with_data(X=np.delete(X, row, axis=0), log_rate=np.delete(y, row))
        truth[row] = refit_term(nutpie.sample(without, **SAMPLER)["posterior"], X, y, row)

    fit = nutpie.sample(compiled, **SAMPLER)
    pm.compute_log_likelihood(fit, model=model, progressbar=False)
    check = ul.check_psis(fit, model)
    print(f"Refits: {truth.sum():.2f}; our mcse: {check.exact.mcse:.2f}; {check.verdict}")
    for name, terms, k in (
        ("`az.loo`", check.pointwise["psis"].values, check.pointwise["pareto_k"].values),
        ("`ul.loo`", check.exact.elpd_i.values, check.exact.pareto_k.values),
    ):
        error = terms - truth
        print_row(
            name,
            f"{k.max():.2f}",
            f"{np.sum(k > MAX_GOOD_K)}",
            f"{error.sum():+.2f}",
            f"{abs(error).max():.2f}",
            f"{np.sqrt(np.mean(error**2)):.3f}",
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print(f"ArviZ {az.__version__}, PyMC {pm.__version__}")
    tables = {"seeds": seeds, "horseshoe": horseshoe}
    for name in sys.argv[1:] or tables:
        tables[name]()
