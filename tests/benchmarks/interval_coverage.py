"""Print the coverage tables of docs/accuracy.md: python tests/benchmarks/interval_coverage.py.

Each setting draws many data sets, computes the true elpd of each from dense formulas, and counts
how often a 90% interval lies wholly above or below it. With known scales, all the data sets of a
setting go through the package's maths in one call; a test ties that to the public functions.
"""

import argparse
import itertools
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

sys.path.insert(0, str(Path(__file__).parents[1]))

import oracles
from unbiased_loo._maths.gaussian import Gaussian
from unbiased_loo._maths.scales import Factors, Mixture, marginalise
from unbiased_loo._maths.solvers.dense import fit
from unbiased_loo._maths.uncertainty.noise import Assumptions
from unbiased_loo._maths.uncertainty.variances import variances

SIZES = (16, 32, 64, 128)
EFFECTS = (0, 0.1, 0.25, 0.5, 1, 2)  # of the column that one model lacks, in noise sds
PRIOR_SD = 2.0
HOLD = ("normal", "skewed", "heavy-tailed")
NOISE = {
    "skewed": stats.gamma(2, loc=-(2**0.5), scale=2**-0.5),
    "heavy-tailed": stats.t(6, scale=(4 / 6) ** 0.5),
}


def draw(rng, kind, n, columns, effect, count):
    """A design, the true mean and noise sd, and data sets from them."""
    X = np.column_stack([np.ones(n), rng.normal(size=(n, columns - 1))])
    x = X[:, -1] if columns > 1 else rng.normal(size=n)
    mean = X @ np.append(np.full(columns - 1, 0.5), effect)
    mean += 0.5 * (x**2 - 1) * (kind == "curved mean")
    sd = np.exp(0.5 * x * (kind == "heteroscedastic"))
    sd /= np.sqrt(np.mean(sd**2))
    return (
        X,
        mean,
        sd,
        mean + sd * NOISE.get(kind, stats.norm).rvs(size=(count, n), random_state=rng),
    )


def gaussian(X, sigma=1.0, prior_sd=PRIOR_SD):
    n, p = X.shape
    return Gaussian(np.zeros(n), X, np.full(p, prior_sd), np.full(n, sigma))


def intervals(terms, a, b=None):
    """The 90% intervals, for pointwise terms and the fit or fits behind them."""
    n = terms.shape[-1]
    estimate, se = terms.sum(axis=-1), np.sqrt(n * terms.var(axis=-1, ddof=1))
    found = variances(a, b, np.empty((n, 0)), Assumptions())
    total = np.sqrt(np.maximum(found.var_error, 0) + found.bias**2)
    naive, symmetric = (
        stats.norm.ppf(0.95) * se,
        stats.t.ppf(0.95, found.pivot.dof) * np.maximum(total, se),
    )
    return {
        "naive": (estimate - naive, estimate + naive),
        "symmetric": (estimate - symmetric, estimate + symmetric),
        "ours": found.pivot.bounds(estimate, se, 0.9),
        "unwidened": found.pivot.bounds(found.pivot.centre, 0, 0.9),
    }


def misses(bounds, truth):
    """How often the truth lies below, and above, each interval."""
    return {
        (name, side): np.mean(missed)
        for name, (lower, upper) in bounds.items()
        for side, missed in (("below", truth < lower), ("above", truth > upper))
    }


def known(rng, count, kind, n, columns, effect, rival):
    """A model against nothing, against itself less a column, or against that with a wider sigma."""
    X, mean, sd, y = draw(rng, kind, n, columns, effect, count)
    smaller = (X[:, :-1], PRIOR_SD) if columns > 1 else (X, 0.1)  # a narrow prior drops the mean
    models = [(X, PRIOR_SD, 1.0)] + ([(*smaller, rival)] if rival else [])
    fits = [fit(y, gaussian(design, sigma, prior)) for design, prior, sigma in models]
    terms = truth = 0
    for sign, fitted, (design, prior, sigma) in zip((1, -1), fits, models, strict=False):
        terms += sign * fitted.residuals.log_loo()
        truth += sign * oracles.true_elpd(y, design, mean, sd, sigma=sigma, prior_sd=prior)
    return misses(intervals(terms, *fits), truth)


def half_normal_scales(X, groups):
    """sigma ~ HalfNormal(2) and, if there are groups, their sd ~ HalfNormal(1)."""
    base = gaussian(np.hstack([X, groups]), prior_sd=1.0)
    base.root[: X.shape[1]] = PRIOR_SD
    widths = np.array([2.0, 1.0])[: 1 + bool(groups.size)]

    def factors(t):
        scales = np.exp(t)
        spread = np.where(np.arange(len(base.root)) < X.shape[1], 1, scales[:, -1:])
        return Factors(np.sum(t - 0.5 * (scales / widths) ** 2, axis=1), spread, scales[:, :1])

    return Mixture(base, len(widths), factors)


def true_elpd_on_a_grid(model, mean):
    """The function from y to its true elpd under standard normal noise, by dense matrices."""
    axes = [np.linspace(-1.6, 1.8, 41), np.linspace(-6, 1.6, 20)][: model.size]
    log_prior, spread, noise = model.factors(np.array(list(itertools.product(*axes))))
    loadings = model.base.design * (model.base.root * spread)[:, None]
    values, vectors = np.linalg.eigh(loadings @ loadings.transpose(0, 2, 1))
    total = np.maximum(values, 0) + noise**2
    shrink = 1 - noise**2 / total
    sd = noise * np.sqrt(1 + np.einsum("kij,kj->ki", vectors**2, shrink))
    points, weights = np.polynomial.hermite_e.hermegauss(12)

    def true_elpd(y):
        rotated = y @ vectors
        log_weights = special.log_softmax(
            log_prior - 0.5 * np.sum(rotated**2 / total + np.log(total), axis=1)
        )
        keep = log_weights > -12
        centre = np.einsum("kij,kj->ki", vectors[keep], (shrink * rotated)[keep])
        z = (mean + points[:, None, None] - centre) / sd[keep]
        logs = log_weights[keep, None] - 0.5 * z**2 - np.log(sd[keep] * np.sqrt(2 * np.pi))
        return weights @ special.logsumexp(logs, axis=1).sum(axis=1) / weights.sum()

    return true_elpd


def unknown(rng, count, kind, n, columns, effect, rival):
    """As `known`, for unknown scales. With groups, the effect is their sd; the rival has none."""
    grouped, none = kind == "unknown group sd", np.empty((n, 0))
    X, mean, _, y = draw(rng, "normal", n, columns, 0.5 if grouped else effect, count)
    if grouped:
        groups = np.eye(n // 4 if n < 64 else n // 8)
        groups = groups[np.arange(n) % len(groups)]
        shift = groups @ rng.normal(scale=effect, size=groups.shape[1])
        mean, y = mean + shift, y + shift
        models = [half_normal_scales(X, groups), half_normal_scales(X, none)]
    else:
        models = [half_normal_scales(X, none), half_normal_scales(X[:, :-1], none)]
    targets, rows = [true_elpd_on_a_grid(model, mean) for model in models], {0: [], 1: []}
    for data in y:
        a, b = (marginalise(data, model, lambda _: None) for model in models)
        fits, truths = [fit(data, m.plug_in) for m in (a, b)], [target(data) for target in targets]
        rows[0].append(misses(intervals(a.log_loo, fits[0]), truths[0]))
        rows[1].append(misses(intervals(a.log_loo - b.log_loo, *fits), truths[0] - truths[1]))
    return [pd.DataFrame(rows[i]).mean().to_dict() for i in (0, 1)]


def settings():
    for kind, n, columns in itertools.product(
        [*HOLD, "heteroscedastic", "curved mean"], SIZES, (1, 2, 5, 10)
    ):
        yield kind, n, columns, 0.5, 0
        for effect, rival in itertools.product(EFFECTS, (1.0, 1.3)):
            yield kind, n, columns, effect, rival
    for n, columns, effect in itertools.product(SIZES, (2, 5, 10), (0, 0.25, 1)):
        yield "unknown sigma", n, columns, effect, 1.0
    for n, effect in itertools.product(SIZES, (0, 0.3, 1)):
        yield "unknown group sd", n, 2, effect, 1.0


def run(job):
    seed, count, setting = job
    rng, kind = np.random.default_rng(seed), setting[0]
    if not kind.startswith("unknown"):
        return [(setting, known(rng, count, *setting))]
    alone, against = unknown(rng, count // (20 if kind == "unknown sigma" else 40), *setting)
    return [((*setting[:-1], 0), alone), (setting, against)]


def summarise(frame, names):
    """For each interval: lowest and highest coverage, mean miss of 0.9, and the two tails."""
    cells = [str(len(frame))]
    for name in names:
        below, above = frame[name, "below"], frame[name, "above"]
        covered = 1 - below - above
        cells += [
            f"{covered.min():.2f}–{covered.max():.2f}",
            f"{(covered - 0.9).abs().mean():.3f}",
            f"{below.mean():.2f}/{above.mean():.2f}",
        ]
    return " | ".join(cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--datasets", type=int, default=20_000, help="for each setting with known scales"
    )
    parser.add_argument("--csv", help="where to write every setting's row")
    args = parser.parse_args()
    jobs = [(seed, args.datasets, setting) for seed, setting in enumerate(settings())]
    with ProcessPoolExecutor() as pool:
        keys, rows = zip(*itertools.chain.from_iterable(pool.map(run, jobs)), strict=True)
    names = ["kind", "n", "columns", "effect", "rival"]
    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=names))
    if args.csv:
        table.to_csv(args.csv)

    alone = table.index.get_level_values("rival") == 0
    for title, part in (("A difference", table[~alone]), ("One model", table[alone])):
        holding = part[part.index.get_level_values("kind").isin(HOLD)]
        groups = [*part.groupby("kind", sort=False), ("first three", holding)]
        for level in ("n", "rival"):
            groups += [(f"first three, {level} = {key}", x) for key, x in holding.groupby(level)]
        for names in (["naive", "ours"], ["symmetric", "unwidened"]):
            print(f"\n{title}: settings; range, mean miss and tails of {' and '.join(names)}")
            for label, frame in groups:
                print(f"| {label} | {summarise(frame, names)} |")


if __name__ == "__main__":
    main()
