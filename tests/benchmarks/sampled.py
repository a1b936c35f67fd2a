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
from unbiased_loo._engines.gaussian.integrators import sobol


def seeds(count=40):
    """The reference for each seed is the mean of the others, whose error is a sixth of its own."""
    models = {
        "Sleepstudy, correlated slopes": real.sleepstudy(),
        "UScrime, horseshoe on 6 predictors": real.horseshoe(6),
        "UScrime, horseshoe on 10 predictors": real.horseshoe(10),
    }
    for name, model in models.items():
        runs = []
        for seed in range(count):
            with mock.patch.object(sobol, "sobol", partial(sobol.sobol, seed=seed)):
                result = ul.loo(model)
            runs.append([result.elpd, result.mcse, result.warning])
        elpd, mcse, warned = np.transpose(runs)
        error = (elpd - elpd.mean()) * count / (count - 1)
        cells = (
            f"{mcse.max():.4f}",
            f"{elpd.std(ddof=1):.4f}",
            f"{np.sum(abs(error) < 3 * mcse)} of {count}",
        )
        print(f"| {name} | {' | '.join(cells)} | {warned.sum():.0f} |", flush=True)


def horseshoe():
    import nutpie

    model = real.horseshoe()
    X, y = model["X"].get_value(), model["log_rate"].get_value()
    compiled = nutpie.compile_pymc_model(model)
    options = {"chains": 4, "seed": 1, "target_accept": 0.95, "progress_bar": False}

    def refit(i):  # the coefficients are integrated out, to lessen its Monte Carlo error
        rest = np.arange(len(y)) != i
        draws = nutpie.sample(compiled.with_data(X=X[rest], log_rate=y[rest]), **options)[
            "posterior"
        ]
        sds = np.column_stack(
            [np.full(4000, 2), (draws["local"] * draws["overall"]).values.reshape(4000, -1)]
        )
        design, sigma = np.column_stack([np.ones(len(y)), X]), draws["sigma"].values.reshape(-1, 1)
        precision = (
            design[rest].T @ design[rest] / sigma[..., None] ** 2 + np.eye(16) / sds[..., None] ** 2
        )
        gain = np.linalg.solve(precision, design[None, i, :, None])[..., 0]
        mean = 7 + gain @ (design[rest].T @ (y[rest] - 7)) / sigma[:, 0] ** 2
        return special.logsumexp(
            stats.norm.logpdf(y[i], mean, np.sqrt(sigma[:, 0] ** 2 + gain @ design[i])), b=1 / 4000
        )

    idata = nutpie.sample(compiled, **options)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    check, truth = ul.check_psis(idata, model), np.array([refit(i) for i in range(len(y))])
    print(f"Refits: {truth.sum():.2f}; our mcse: {check.exact.mcse:.2f}; {check.verdict}")
    for name, terms, k in (
        ("`az.loo`", check.pointwise["psis"].values, check.pointwise["pareto_k"].values),
        ("`ul.loo`", check.exact.elpd_i.values, check.exact.pareto_k.values),
    ):
        error = terms - truth
        cells = (
            f"{k.max():.2f}",
            f"{np.sum(k > 0.7)}",
            f"{error.sum():+.2f}",
            f"{abs(error).max():.2f}",
        )
        print(f"| {name} | {' | '.join(cells)} | {np.sqrt(np.mean(error**2)):.3f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    print(f"ArviZ {az.__version__}, PyMC {pm.__version__}")
    for part in (seeds, horseshoe):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
