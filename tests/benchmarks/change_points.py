"""Print the table on change points in docs/accuracy.md.

Each data set has 10 to 50 rows, and a change of 2 to 12 sds at a random place. The reference is a
sum over the places of the change, with the other hyperparameters on a fine grid. It shares no code
with the package.

    python tests/benchmarks/change_points.py [--first SEED] [--count N] [FORM ...]
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import special, stats

import unbiased_loo as ul

PRIOR_SD = 10  # of the coefficients
SIGMA_SCALE = 2  # of the half-normal priors on sds
STEEPNESS = 10  # of the sigmoid, per row
LOG_SIGMA = np.linspace(-4, 3.5, 76)
SIGMA = np.exp(LOG_SIGMA)
LOG_SIGMA_PRIOR = stats.halfnorm.logpdf(SIGMA, scale=SIGMA_SCALE) + LOG_SIGMA


def after_switch(time, tau):
    return 1.0 * (time >= tau)


def after_sigmoid(time, tau):
    return 1 / (1 + np.exp(-STEEPNESS * (time - tau)))


def ramp(time, tau):
    """It rises by 1 in five rows."""
    return np.maximum(time - tau, 0) / 5


def switch_model(y):
    with pm.Model() as model:
        before = pm.Uniform("tau", 0, len(y) - 1) > np.arange(len(y))
        mean = pm.math.switch(before, pm.Normal("a", 0, PRIOR_SD), pm.Normal("b", 0, PRIOR_SD))
        pm.Normal("y", mean, pm.HalfNormal("sigma", SIGMA_SCALE), observed=y)
    return model


def sigmoid_model(y):
    with pm.Model() as model:
        tau = pm.Uniform("tau", 0, len(y) - 1)
        after = pm.math.sigmoid(STEEPNESS * (np.arange(len(y)) - tau))
        mean = (1 - after) * pm.Normal("a", 0, PRIOR_SD) + after * pm.Normal("b", 0, PRIOR_SD)
        pm.Normal("y", mean, pm.HalfNormal("sigma", SIGMA_SCALE), observed=y)
    return model


def hinge_model(y):
    with pm.Model() as model:
        rise = pm.math.maximum(np.arange(len(y)) - pm.Uniform("tau", 0, len(y) - 1), 0) / 5
        mean = (1 - rise) * pm.Normal("a", 0, PRIOR_SD) + rise * pm.Normal("b", 0, PRIOR_SD)
        pm.Normal("y", mean, pm.HalfNormal("sigma", SIGMA_SCALE), observed=y)
    return model


def spread_model(y):
    with pm.Model() as model:
        before = pm.Uniform("tau", 0, len(y) - 1) > np.arange(len(y))
        sds = pm.HalfNormal("sds", SIGMA_SCALE, shape=2)
        pm.Normal("y", 0, pm.math.switch(before, sds[0], sds[1]), observed=y)
    return model


def places(rows, per_row):
    """Gauss-Legendre nodes for tau between each row and the next, and their log weights."""
    points, weights = np.polynomial.legendre.leggauss(per_row)
    tau = np.arange(rows - 1)[:, None] + (points + 1) / 2
    return tau.ravel(), np.tile(np.log(weights), rows - 1)


def mean_evidence(shape, per_row):
    """log p(y[kept]), if the mean is (1 - w) a + w b with w = shape(time, tau)."""

    def log_evidence(y, kept):
        tau, log_weights = places(len(y), per_row)
        w = shape(np.flatnonzero(kept), tau[:, None])
        design = PRIOR_SD * np.stack([1 - w, w], axis=-1)
        basis, singular, _ = np.linalg.svd(design, full_matrices=False)
        inside = np.einsum("tij,i->tj", basis, y[kept]) ** 2
        outside = y[kept] @ y[kept] - inside.sum(axis=1)
        variances = singular**2 + SIGMA[:, None, None] ** 2
        deviance = (
            np.sum(np.log(variances) + inside / variances, axis=-1)
            + 2 * (kept.sum() - 2) * LOG_SIGMA[:, None]
            + outside / SIGMA[:, None] ** 2
            + kept.sum() * np.log(2 * np.pi)
        )
        return special.logsumexp(LOG_SIGMA_PRIOR[:, None] + log_weights - deviance / 2)

    return log_evidence


def spread_evidence(y, kept):
    """log p(y[kept]), if the sd changes. A segment with no rows needs the grid to reach far."""
    log_sd = np.linspace(-20, 4, 241)
    log_prior = stats.halfnorm.logpdf(np.exp(log_sd), scale=SIGMA_SCALE) + log_sd
    log_likelihood = kept[:, None] * stats.norm.logpdf(y[:, None], 0, np.exp(log_sd))
    before = np.cumsum(log_likelihood, axis=0)[:-1]
    after = np.cumsum(log_likelihood[::-1], axis=0)[-2::-1]
    segments = [special.logsumexp(side + log_prior, axis=1) for side in (before, after)]
    return special.logsumexp(sum(segments))


class Form(NamedTuple):
    simulate: Callable  # from the times, tau, the size of the change and standard normal noise
    model: Callable
    log_evidence: Callable


def shifted(shape):
    return lambda time, tau, jump, noise: jump * shape(time, tau) + noise


def scaled(time, tau, jump, noise):
    return 0.3 * noise * np.where(time >= tau, jump, 1)


FORMS = {
    "switch": Form(shifted(after_switch), switch_model, mean_evidence(after_switch, 1)),
    "sigmoid": Form(shifted(after_switch), sigmoid_model, mean_evidence(after_sigmoid, 32)),
    "hinge": Form(shifted(ramp), hinge_model, mean_evidence(ramp, 16)),
    "spread": Form(scaled, spread_model, spread_evidence),
}


def simulate(form, seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(10, 51)
    tau = rng.uniform(1, rows - 2)
    return form.simulate(np.arange(rows), tau, rng.uniform(2, 12), rng.normal(size=rows))


def reference_elpd(form, y):
    rows = np.arange(len(y))
    with_all = form.log_evidence(y, rows >= 0)
    return sum(with_all - form.log_evidence(y, rows != row) for row in rows)


def table_row(name, seeds):
    """The lattice has no mcse, so its results are counted apart."""
    form = FORMS[name]
    z, lattice_errors, warned = [], [], 0
    for seed in seeds:
        y = simulate(form, seed)
        result = ul.loo(form.model(y))
        error = abs(result.elpd - reference_elpd(form, y))
        if result.warning:
            warned += 1
        elif result.integration == "lattice":
            lattice_errors.append(error)
        else:
            z.append(error / result.mcse)
    cells = [
        name,
        f"{np.sum(np.less(z, 3))} of {len(z)}",
        f"{max(z, default=0):.1f}",
        f"{len(lattice_errors)}",
        f"{max(lattice_errors, default=0):.0e}",
        f"{warned}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("forms", nargs="*", default=list(FORMS))
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ul.UnbiasedLooWarning)
    print("| Form | Within 3 mcse | Worst, in mcse | By lattice | Its worst error | Warned |")
    for name in arguments.forms:
        print(
            table_row(name, range(arguments.first, arguments.first + arguments.count)), flush=True
        )
