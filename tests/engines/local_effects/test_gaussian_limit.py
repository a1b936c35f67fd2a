"""A Student-t likelihood with a huge nu must give the Gaussian engines' terms and intervals."""

import warnings
from functools import cache, partial

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import CHAINS, container
from unbiased_loo._core.influence import Order

DRAWS = 1000
HUGE_NU = 1e7
LOG_SDS = np.linspace(-2, 2, 200)


class Regression:
    """y = X beta + sd Σ z[level] · column + noise, with 1 as sigma and as beta's prior sd.

    ``factors`` maps a variable's name to its levels and the column that it multiplies.
    """

    def __init__(self, y, design, **factors):
        self.y = y
        self.design = design
        self.factors = factors

    def model(self, likelihood):
        with pm.Model() as model:
            mean = self.design @ pm.Normal("beta", shape=self.design.shape[1])
            sd = pm.LogNormal("sd", 0, 0.5)
            for name, (level, column) in self.factors.items():
                mean += sd * pm.Normal(name, shape=len(set(level)))[level] * column
            likelihood("y", mu=mean, sigma=1, observed=self.y)
        return model

    def fit(self, draws):
        """Exact draws: of the sd from a fine grid, and then of the rest given it."""
        rng = np.random.default_rng(0)
        blocks = [np.eye(level.max() + 1)[level] * x[:, None] for level, x in self.factors.values()]
        columns = np.hstack([self.design, *blocks])
        is_effect = np.arange(columns.shape[1]) >= self.design.shape[1]

        log_posterior = stats.norm.logpdf(LOG_SDS, 0, 0.5)
        conditionals = []
        for i, sd in enumerate(np.exp(LOG_SDS)):
            scaled = columns * np.where(is_effect, sd, 1)
            root = np.linalg.inv(np.linalg.cholesky(scaled.T @ scaled + np.eye(len(is_effect))))
            whitened_mean = root @ scaled.T @ self.y
            log_posterior[i] += np.log(np.diag(root)).sum() + whitened_mean @ whitened_mean / 2
            conditionals.append((whitened_mean, root))

        chosen = rng.choice(len(LOG_SDS), CHAINS * draws, p=special.softmax(log_posterior))
        noise = rng.normal(size=(len(chosen), len(is_effect)))
        values = []
        for i, standard in zip(chosen, noise, strict=True):
            whitened_mean, root = conditionals[i]
            values.append((whitened_mean + standard) @ root)
        ends = np.cumsum([part.shape[1] for part in [self.design, *blocks]])
        parts = np.split(np.reshape(values, (CHAINS, draws, -1)), ends[:-1], axis=-1)
        posterior = {"sd": (("chain", "draw"), np.exp(LOG_SDS[chosen]).reshape(CHAINS, draws))}
        for name, part in zip(["beta", *self.factors], parts, strict=True):
            posterior[name] = (("chain", "draw", f"{name}_dim"), part)
        return container(posterior=posterior)

    def both(self, groups=None, draws=DRAWS):
        """The results of the quadrature and of the Gaussian engine."""
        robust = self.model(partial(pm.StudentT, nu=HUGE_NU))
        ours = ul.loo(self.fit(draws), robust, groups=groups)
        return ours, ul.loo(self.model(pm.Normal), groups=groups)


def simulated(levels, rows_per_level):
    rng = np.random.default_rng(levels)
    level = rng.permutation(np.repeat(np.arange(levels), rows_per_level))
    x = rng.normal(size=len(level))
    y = 0.3 * x + 1.5 * rng.normal(size=levels)[level] + rng.normal(size=len(level))
    return y, np.column_stack([np.ones(len(y)), x]), level


@cache
def pairs(columns):
    """Two rows for each level, which depend on each other as strongly as rows can."""
    y, design, level = simulated(40, 2)
    return Regression(y, design[:, :columns], z=(level, design[:, 0])).both()


def assert_same_but_for_skew(ours, exact):
    assert ours.integration == "quadrature"
    assert exact.integration == "lattice"
    assert not ours.warning
    assert_allclose(ours.elpd_i, exact.elpd_i, atol=0.05)
    assert abs(ours.elpd - exact.elpd) < 3 * ours.mcse
    interval = ours._scores.estimate.new_rows
    exact_interval = exact._scores.estimate.new_rows
    assert interval.centre == pytest.approx(exact_interval.centre, abs=0.05 * interval.scale)
    assert interval.scale == pytest.approx(exact_interval.scale, rel=0.02)


def assert_same(ours, exact):
    assert_same_but_for_skew(ours, exact)
    lower, upper = exact.interval()
    assert_allclose(ours.interval(), (lower, upper), atol=0.03 * (upper - lower))


def test_rows_that_share_a_level():
    ours, exact = pairs(2)
    assert_same(ours, exact)
    assert ours.p == pytest.approx(exact.p, rel=0.02)


def test_a_difference_is_the_same_whichever_engines_give_its_sides():
    (ours, exact), (our_smaller, exact_smaller) = pairs(2), pairs(1)
    lower, upper = ul.difference(exact, exact_smaller).interval()
    for smaller in (our_smaller, exact_smaller):
        interval = ul.difference(ours, smaller).interval()
        assert_allclose(interval, (lower, upper), atol=0.15 * (upper - lower))
    # Without the dependence through the levels, this would reach to ±14.
    assert_allclose(ul.difference(ours, exact).interval(), 0, atol=0.5)


def test_the_order_of_the_rows_changes_nothing():
    ours, _ = pairs(2)
    _, smaller = pairs(1)
    rows = np.random.default_rng(0).permutation(80)
    influence = ours._scores.influence
    x = smaller.elpd_i.values[:, None]
    reordered = influence.reordered(Order(folds=rows, rows=rows)).multiply(x[rows])
    assert_allclose(reordered, influence.multiply(x)[:, rows], atol=1e-4)


@pytest.mark.parametrize("grouping", ["levels", "across levels"])
def test_groups(grouping):
    y, design, level = simulated(40, 3)
    groups = {"levels": level, "across levels": np.arange(120) // 3}
    assert_same(*Regression(y, design, z=(level, design[:, 0])).both(groups[grouping]))


def test_groups_of_several_levels():
    """Draws do not show a large group's squared error, so they put the skew too high."""
    y, design, level = simulated(40, 3)
    assert_same_but_for_skew(*Regression(y, design, z=(level, design[:, 0])).both(level // 2))


def test_three_effects_of_which_some_levels_use_fewer():
    y, design, level = simulated(12, 6)
    ones, x = design.T
    in_some_levels = (x > 0) * (level % 2.0)
    regression = Regression(y, design, a=(level, ones), b=(level, x), c=(level, in_some_levels))
    ours, exact = regression.both(draws=400)
    assert_same(ours, exact)
    assert "'a', 'b', 'c' were integrated out" in ours.notes[-1]


def test_of_crossed_factors_the_one_that_helps_most_is_integrated():
    y, design, level = simulated(24, 4)
    ones = design[:, 0]
    # This factor has more levels, but so small a column that its effects hardly matter.
    faint = (np.arange(96) // 2, ones / 100)
    regression = Regression(y, design, faint=faint, strong=(level, ones))
    ours, exact = regression.both()
    assert_same(ours, exact)
    assert "'strong' were integrated out" in ours.notes[-1]
    assert "'faint' stayed as drawn" in ours.notes[-1]


def test_the_groups_decide_which_factor_that_is():
    y, design, level = simulated(30, 4)
    ones = design[:, 0]
    batch = np.arange(120) // 6
    regression = Regression(y, design, by_level=(level, ones), by_batch=(batch, ones))
    fit = regression.fit(100)
    model = regression.model(partial(pm.StudentT, nu=HUGE_NU))
    for name, groups in {"by_level": level, "by_batch": batch}.items():
        with warnings.catch_warnings():  # So few draws may leave a high k.
            warnings.simplefilter("ignore", ul.UnbiasedLooWarning)
            notes = " ".join(ul.loo(fit, model, groups=groups).notes)
        assert f"'{name}' were integrated out" in notes
