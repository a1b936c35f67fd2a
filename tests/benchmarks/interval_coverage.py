"""Print the tables of docs/intervals.md: python tests/benchmarks/interval_coverage.py.

Each setting draws many data sets. `grid` gives each one's LOO terms and true elpd, and the package
gives the intervals. A test holds those against the public functions.
"""

import argparse
import itertools
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

sys.path.insert(0, str(Path(__file__).parents[1]))

import oracles
from benchmarks import grid, populations
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.gaussian.solvers.qr import fit
from unbiased_loo._engines.gaussian.uncertainty.estimate import (
    variances_of_difference,
    variances_of_one,
)
from unbiased_loo._engines.gaussian.uncertainty.variances import variances
from unbiased_loo._intervals.bounds import bounds
from unbiased_loo._intervals.new_rows import with_interval

NEW_FOLDS = 60  # for each observed one, to find the true elpd from
NOISE = {
    "normal": stats.norm,
    "skewed": stats.gamma(2, loc=-(2**0.5), scale=2**-0.5),
    "heavy-tailed": stats.t(6, scale=(4 / 6) ** 0.5),
}


def interval(a, b=None, fixed_design=False, prob=0.9):
    """The estimate, its naive standard error, and the package's interval."""
    terms = a.terms if b is None else a.terms - b.terms
    same_rows = Variances()  # left out unless they are asked for, since they take time
    if fixed_design and b is None:
        same_rows = variances_of_one(a.influence, a.response, Assumptions())
    elif fixed_design:
        zeros = np.zeros(len(terms))
        columns = a.response.mean_design
        same_rows = variances_of_difference(a.influence, b.influence, zeros, columns, Assumptions())
    estimate = with_interval(Estimate.of_terms(terms, same_rows, Assumptions()), a, b)
    return estimate.value, estimate.se, *bounds(estimate, prob, fixed_design)


def score(truth, estimate, se, lower, upper, prob=0.9):
    """Each interval's coverage and tails, and its width over that of the best constant one."""
    errors, half, found = np.sort(truth - estimate), stats.norm.ppf(0.5 + prob / 2) * se, {}
    for name, low, high in ("naive", estimate - half, estimate + half), ("ours", lower, upper):
        held = np.sum((low <= truth) & (truth <= high))
        narrowest = np.min(errors[held - 1 :] - errors[: len(errors) - held + 1])
        found |= {
            name: held / len(truth),
            f"{name} below": np.mean(truth < low),
            f"{name} above": np.mean(truth > high),
            f"{name} width": np.median(high - low) / narrowest,
        }
    return found


def sampled(rng, count, function, arguments, fixed_design=False, prob=0.9):
    """The scores of the larger model alone, and of the difference."""
    (draw, models), n, rows = function(*arguments), arguments[0], []
    for _ in range(count):
        data, new = draw(rng, n), draw(rng, NEW_FOLDS * n)
        if fixed_design:
            noise = rng.normal(size=(NEW_FOLDS // 2, n))
            new = {"X": np.tile(data["X"], (NEW_FOLDS, 1))}
            new["y"] = (data["mean"] + np.vstack([noise, -noise]) / noise.std(axis=0)).ravel()
        (a, mine), (b, theirs) = (grid.cross_validate(model, data, new) for model in models)
        alone, against = (interval(a, other, fixed_design, prob) for other in (None, b))
        rows.append([(n * mine, *alone), (n * (mine - theirs), *against)])
    return [score(*part, prob) for part in np.transpose(rows, (1, 2, 0))]


def same_rows(rng, count, noise, n, p, dropped, effect, sigma):
    """`sampled` for one design and known scales, with all the data sets in one call."""
    X = populations.with_ones(rng.normal(size=(n, p - 1)))
    mean = X @ np.append(np.full(p - dropped, 0.5), np.full(dropped, effect / dropped**0.5))
    errors = NOISE.get(noise, stats.norm).rvs(size=(count, n), random_state=rng)
    sd = np.exp(0.5 * X[:, -1] * (noise == "heteroscedastic"))
    sd, mean = sd / np.sqrt(np.mean(sd**2)), mean + (noise == "curved") * (X[:, -1] ** 2 - 1) / 2
    y, fits, terms, truth, scores = mean + sd * errors, [], 0, 0, []
    for sign, design, scale in (1, X, 1.0), (-1, X[:, : p - dropped], sigma):
        prior = np.full(design.shape[1], 2.0)
        fits.append(fit(y, Gaussian(np.zeros(n), design, prior, np.full(n, scale))))
        terms = terms + sign * fits[-1].residuals.log_loo()
        truth = truth + sign * oracles.true_elpd(y, design, mean, sd, sigma=scale, prior_sd=2.0)
        found = variances(fits[0], fits[1] if sign < 0 else None, X[:, :0], Assumptions())
        se = np.sqrt(n * terms.var(axis=1, ddof=1))
        scores.append(score(truth, terms.sum(axis=1), se, *found.fixed_design.bounds(0.9)))
    return scores


def jobs(count, chosen_on):
    """Each setting's family, its arguments, and the function of a generator that scores it."""
    settings = populations.chosen_on() if chosen_on else populations.held_out()
    for family, function, arguments in settings:
        yield family, arguments, lambda rng, x=(function, arguments): sampled(rng, count, *x)
    if chosen_on:
        return
    sizes, shapes, effects = (16, 32, 128), [(2, 1), (5, 1), (5, 3), (10, 1)], (0, 0.25, 1, 2)
    noises = [*NOISE, "heteroscedastic", "curved"]
    crossed = itertools.product(noises, sizes, shapes, effects, (1, 1.3))
    for noise, n, shape, effect, sigma in crossed:
        x = noise, n, *shape, effect, sigma
        yield f"fixed, {noise}", x, lambda rng, x=x: same_rows(rng, 10 * count, *x)
    for n, shape, effect in itertools.product(sizes, shapes[:3], effects[:3]):
        x = populations.regression, (n, "normal", *shape, effect, False)
        yield "fixed, unknown sigma", x[1], lambda rng, x=x: sampled(rng, count, *x, True)


def summarise(frame):
    """A row of the manual's table."""
    cells = [str(len(frame))]
    for name in ("naive", "ours"):
        covered = frame[name]
        cells += [f"{covered.min():.3f}–{covered.max():.3f}", f"{(covered - 0.9).abs().mean():.3f}"]
    width = frame["ours width"]
    cells.append(f"{frame['ours below'].mean():.2f}/{frame['ours above'].mean():.2f}")
    return " | ".join([*cells, f"{width.median():.2f}, {width.max():.2f}"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=600, help="for each setting")
    parser.add_argument("--family", default="", help="run only those whose name starts so")
    parser.add_argument("--chosen-on", action="store_true", help="the method's own settings")
    parser.add_argument("--csv", help="where to write every setting's row")
    args, rows = parser.parse_args(), []
    for seed, (family, arguments, run) in enumerate(jobs(args.datasets, args.chosen_on)):
        if family.startswith(args.family):
            scores = zip(("One model", "Difference"), run(np.random.default_rng(seed)), strict=True)
            rows += [{"of": of, "family": family, "setting": arguments} | x for of, x in scores]
            if args.csv:
                pd.DataFrame(rows).to_csv(args.csv, index=False)
    for title, part in pd.DataFrame(rows).groupby("of"):
        print(f"\n{title}: settings; naive range, miss; ours, with tails and width (median, max)")
        for family, frame in part.groupby("family", sort=False):
            print(f"| {family} | {summarise(frame)} |")


if __name__ == "__main__":
    main()
