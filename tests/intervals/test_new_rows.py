"""The default interval follows the manual's formulas, whichever engine gave the terms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from benchmarks.interval_coverage import gaussian_populations
from benchmarks.interval_coverage.glm import as_fit
from benchmarks.interval_coverage.predictors import with_ones
from unbiased_loo._core.methods import Diagnostics
from unbiased_loo._intervals import dependence, skewness
from unbiased_loo._intervals.bounds import probability_negative
from unbiased_loo._intervals.new_rows import with_interval
from unbiased_loo._storage import schema

pytestmark = pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")

PRIOR_SD = 2


def regression(n, seed=0):
    rng = np.random.default_rng(seed)
    X = with_ones(rng.normal(size=(n, 4)))
    return X, X @ [1, 0.5, 0.1, 0, 0] + rng.standard_t(4, size=n)


def result(y, X, sigma=1.0, prior_sd=PRIOR_SD):
    return ul.loo(y, ul.LinearModel(X, sigma=sigma, prior_sd=prior_sd))


def result_from_draws(y, X, rng, prior_sd=PRIOR_SD, draws=4000):
    """The same model's result by PSIS, from independent draws of its posterior."""
    covariance = np.linalg.inv(X.T @ X + np.eye(X.shape[1]) / prior_sd**2)
    beta = rng.multivariate_normal(covariance @ X.T @ y, covariance, draws, method="cholesky")
    log_likelihood = -((y - beta @ X.T) ** 2 + np.log(2 * np.pi)) / 2
    return ul.loo(as_fit(beta[:, :1], log_likelihood, y))


class Dense:
    """One model's part in the manual's formulas, from the n × n precision of its data."""

    def __init__(self, y, X, sigma):
        P = np.linalg.inv(PRIOR_SD**2 * X @ X.T + sigma**2 * np.eye(len(y)))
        self.v = 1 / np.diag(P)
        e = self.v * (P @ y)
        self.terms = stats.norm(0, np.sqrt(self.v)).logpdf(e)
        self.q = e**2 / self.v / 2
        centring = np.eye(len(y)) - 1 / len(y)
        self.D = centring @ (-np.outer(e, e) * (P - np.diag(np.diag(P)))) @ centring

    def g(self, d, V):
        return (len(d) * np.cov(self.q, d)[0, 1]) ** 2 / (V * self.q.sum())


def direction_centre_and_variance(d, D):
    u = (d - d.mean()) / np.linalg.norm(d - d.mean())
    V = len(d) * d.var(ddof=1) + np.sum(D**2) - np.sum((D @ u) ** 2)
    return u, d.sum() + u @ D @ u, V


def test_one_model_follows_the_dense_formulas_of_the_manual():
    X, y = regression(14)
    a = Dense(y, X, 1.0)
    _, centre, V = direction_centre_and_variance(a.terms, a.D)
    g = a.g(a.terms, V)
    t = stats.t(14 / 3).ppf(0.995)
    z = stats.norm.ppf(0.995)
    lower = centre - t * np.sqrt(V) - z**2 * g
    upper = centre + t * np.sqrt(V) / (1 + z * g / np.sqrt(V))
    assert_allclose(result(y, X).interval(0.99), [lower, upper])


def test_a_difference_follows_the_dense_formulas_of_the_manual():
    X, y = regression(14)
    models = [(X, 1.0), (X[:, :1], 1.5 + abs(X[:, 2]))]
    a, b = (Dense(y, *model) for model in models)
    d = a.terms - b.terms
    u, centre, V = direction_centre_and_variance(d, a.D - b.D)
    log_inflation = np.log(a.v / b.v)
    h = np.tanh(log_inflation - log_inflation.mean())
    limit = np.sqrt(np.sum(u**4))
    leverage = np.clip(np.sum(h**3) / np.sum(h**2), -limit, limit)
    skew = np.sum(u**3) + u @ (a.D - b.D) @ u / np.sqrt(V)
    c = (skew / 2 + 3 * leverage * abs(leverage)) * np.sqrt(V)
    t = stats.t(14 / 2 - 2).ppf(0.995)
    z = stats.norm.ppf(0.995)
    lower = centre - t * np.sqrt(V) + z**2 * min(c, 0)
    upper = centre + t * np.sqrt(V) + z**2 * max(c, 0)

    first, second = (result(y, *model) for model in models)
    assert_allclose(ul.difference(first, second).interval(0.99), [lower, upper])
    assert_allclose(ul.difference(second, first).interval(0.99), [-upper, -lower])


@pytest.mark.parametrize("fixed_design", [False, True])
def test_the_probability_of_being_worse_moves_smoothly_through_a_tie(fixed_design):
    X, y = regression(30)
    X = X[:, :4]
    noise = y - X @ np.linalg.lstsq(X, y, rcond=None)[0]
    probabilities = []
    for effect in np.linspace(0.2, 0.5, 31):
        data = noise + effect * X[:, 1]
        gap = ul.difference(result(data, X), result(data, X[:, :1]))
        probabilities.append(probability_negative(gap._estimate, fixed_design))
    steps = np.diff(probabilities)
    assert probabilities[-1] < 0.5 < probabilities[0]
    assert np.all((steps > -0.06) & (steps < -0.002))


def test_a_saved_difference_with_an_end_bent_inward_loses_that_bend():
    X, y = regression(30)
    estimate = ul.difference(result(y, X), result(y, X[:, :1]))._estimate
    state = schema.write_difference(estimate)
    assert schema.read_difference(state).new_rows == estimate.new_rows

    earlier = schema.read_difference(state | {"new_rows_below": -0.4, "new_rows_above": 0.9})
    assert earlier.new_rows == estimate.new_rows._replace(curvature_below=0, curvature_above=0.9)


@pytest.mark.parametrize("rival", ["almost the same", "unequal noise", "one far row"])
def test_a_large_sample_gets_nearly_the_naive_interval(rival):
    X, _ = regression(20_000)
    y = X[:, 1] + np.random.default_rng(1).normal(size=len(X))
    if rival == "one far row":
        X[0, 4] *= 1000
        other = result(y, X[:, :1])
    else:
        other = result(y, X, sigma=1.001 if rival == "almost the same" else 1 + X[:, 1] ** 2)
    gap = ul.difference(result(y, X), other)
    assert 1 <= np.ptp(gap.interval()) / (2 * stats.norm.ppf(0.95) * gap.se) < 1.1


@pytest.mark.parametrize("kept_columns", [1, 2])  # a clear lead, and a near tie
def test_the_interval_from_draws_agrees_with_the_exact_one(kept_columns):
    rng = np.random.default_rng(1)
    X, _ = regression(100)
    y = 0.5 * X[:, 1] + rng.normal(size=100)
    exact = [result(y, design) for design in (X, X[:, :kept_columns])]
    sampled = [result_from_draws(y, design, rng) for design in (X, X[:, :kept_columns])]

    alone = exact[0].interval()
    assert_allclose(sampled[0].interval(), alone, atol=0.02 * np.ptp(alone))
    gap = ul.difference(*exact).interval()
    for pair in (sampled, [exact[0], sampled[1]]):
        assert_allclose(ul.difference(*pair).interval(), gap, atol=0.08 * np.ptp(gap))


@pytest.mark.filterwarnings("ignore::unbiased_loo.UnbiasedLooWarning")  # of a high Pareto k
def test_draws_show_the_leverage_of_a_skewed_predictor():
    rng = np.random.default_rng(2)
    X = with_ones(rng.lognormal(size=60))
    y = 0.2 * X[:, 1] + rng.normal(size=60)
    exact = [result(y, design) for design in (X, X[:, :1])]
    sampled = [result_from_draws(y, design, rng, draws=20_000) for design in (X, X[:, :1])]

    hat = np.diag(X @ np.linalg.solve(X.T @ X + np.eye(2) / PRIOR_SD**2, X.T))
    assert_allclose(exact[0]._scores.influence.leverages(), hat)
    assert_allclose(sampled[0]._scores.influence.leverages(), hat, rtol=0.2, atol=0.003)

    gap = ul.difference(*exact).interval()
    for pair in (sampled, [exact[0], sampled[1]]):
        assert_allclose(ul.difference(*pair).interval(), gap, atol=0.15 * np.ptp(gap))


def test_one_far_term_is_noted_as_a_heavy_tail():
    X, _ = regression(60)
    y = np.random.default_rng(1).normal(size=60)
    with_outlier = np.append(y[:-1], 8.0)
    for data, is_heavy in [(y, False), (with_outlier, True)]:
        results = {"narrow": result(data, X), "wide": result(data, X, sigma=1.5)}
        gap = ul.difference(*results.values())
        table = ul.compare(results, reference="wide")
        assert table.attrs["heavy_tail"] == (["narrow"] if is_heavy else [])
        for printed in (gap, table, pickle.loads(pickle.dumps(gap))):
            assert ("heavy tail" in " ".join(str(printed).split())) == is_heavy


def test_a_term_that_stands_out_only_among_tiny_ones_is_no_heavy_tail():
    terms = np.append(np.zeros(29), 1.0)
    assert not skewness.has_heavy_tail(terms)
    assert skewness.has_heavy_tail(3 * terms)
    assert skewness.has_heavy_tail(-3 * terms)


@pytest.mark.filterwarnings("ignore::unbiased_loo.UnbiasedLooWarning")  # of a high Pareto k
def test_draws_agree_with_the_exact_interval_when_both_models_share_400_group_effects():
    rng = np.random.default_rng(0)
    indicators = np.repeat(np.eye(400), 5, axis=0)
    x = rng.normal(size=2000)
    y = 0.15 * x + indicators @ rng.normal(0, 0.5, 400) + rng.normal(size=2000)
    designs = [np.column_stack([x, indicators]), indicators]
    exact = ul.difference(*(result(y, X, prior_sd=0.5) for X in designs))
    a, b = (result_from_draws(y, X, rng, prior_sd=0.5) for X in designs)
    sampled = ul.difference(a, b)

    # The noise of each model's large D must cancel. Only the error of the estimate may remain.
    mcse = np.hypot(a.mcse, b.mcse)
    width = np.ptp(exact.interval())
    assert_allclose(np.ptp(sampled.interval()), width, rtol=0.05)
    assert_allclose(sampled.interval(), exact.interval(), atol=0.025 * width + 3 * mcse)


@pytest.mark.filterwarnings("ignore::unbiased_loo.UnbiasedLooWarning")  # of so few draws
def test_the_variance_holds_the_monte_carlo_error_of_each_result():
    X, y = regression(40)
    rng = np.random.default_rng(0)
    a, b = (result_from_draws(y, X, rng, draws=200)._scores for _ in range(2))
    estimate = a.estimate

    def variance(*scores):
        return with_interval(estimate, *scores).new_rows.scale ** 2

    exact_a, exact_b = (replace(scores, diagnostics=Diagnostics()) for scores in (a, b))
    assert_allclose(variance(a) - variance(exact_a), a.diagnostics.mcse**2)
    both = a.diagnostics.mcse**2 + b.diagnostics.mcse**2
    assert_allclose(variance(a, b) - variance(exact_a, exact_b), both)


def test_the_influence_of_a_group_is_that_of_refitting_without_it():
    contest = gaussian_populations.multilevel_groups(60, 0.5, 0.5, "pooling")
    data = contest.draw(np.random.default_rng(0), 60)
    others = {name: column[data["fold"] > 0] for name, column in data.items()}
    others["fold"] = others["fold"] - 1
    whole = contest.larger.cross_validate(data, data).result
    without_first = contest.larger.cross_validate(others, data).result

    change = whole.terms[1:] - without_first.terms
    estimate = whole.influence.multiply(np.eye(60)[:, :1])[0, 1:, 0]
    assert np.linalg.norm(estimate - change) < 0.25 * np.linalg.norm(change)


def test_probes_agree_with_the_whole_sum_whatever_the_order_of_the_rows(monkeypatch):
    X, y = regression(400)

    def interval(rows):
        return ul.difference(result(y[rows], X[rows]), result(y[rows], X[rows, :2])).interval()

    probed = interval(np.arange(400))
    assert_allclose(interval(np.arange(400)[::-1]), probed)
    monkeypatch.setattr(dependence, "MAX_VECTORS", 400)
    assert_allclose(interval(np.arange(400)), probed, atol=0.02 * np.ptp(probed))


@pytest.mark.parametrize("n", [4, 256, 257, 5000])
def test_the_normal_mean_gets_the_interval_of_a_column_of_ones(n):
    y = np.random.default_rng(n).gamma(2, size=n)
    model = ul.NormalMean(sigma=1, prior_sd=PRIOR_SD)
    expected = result(y, np.ones(n)).interval()
    share_of_width = 1e-9 if n <= dependence.MAX_VECTORS else 5e-3
    for pointwise in (True, False):
        interval = ul.loo(y, model, pointwise=pointwise).interval()
        assert_allclose(interval, expected, atol=share_of_width * np.ptp(expected))


def test_eight_schools_has_one_interval_in_either_way_of_writing_it():
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    se = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    effects = result(y, with_ones(np.eye(8)), sigma=se, prior_sd=5)
    noise = result(y, np.ones(8), sigma=np.hypot(se, 5), prior_sd=5)
    assert_allclose(effects.interval(), noise.interval())


def test_four_folds_are_the_fewest():
    X, y = regression(4)
    assert np.isfinite(result(y, X).interval()).all()
    with pytest.warns(ul.UnbiasedLooWarning, match="at least 4"):
        few = result(y[:3], X[:3])
    assert np.isnan(few.interval()).all()
    assert "No interval" in str(few)
