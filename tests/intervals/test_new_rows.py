"""The default interval covers the elpd of new rows, and follows the manual's formulas."""

import numpy as np
import pytest
from scipy import stats

import oracles
import unbiased_loo as ul
from asserts import assert_allclose
from benchmarks import grid, populations
from benchmarks import interval_coverage as study
from unbiased_loo._intervals import dependence

pytestmark = pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")


def regression(n, seed=0):
    rng = np.random.default_rng(seed)
    X = populations.with_ones(rng.normal(size=(n, 4)))
    return X, X @ [1, 0.5, 0.1, 0, 0] + rng.standard_t(4, size=n)


def result(y, X, sigma=1.0):
    return ul.loo(y, ul.LinearModel(X, sigma=sigma, prior_sd=2))


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (populations.regression, (16, "normal", 5, 1, 0.25, True)),
        (populations.regression, (32, "binary", 5, 3, 0.25, False)),
        (populations.regression, (16, "log-normal", 4, 1, 0.3, True)),
        (populations.real, (25, "CPS1988", 4, 3)),
        (populations.real, (25, "CPS1988", 6, 4)),
        (populations.meta_analysis, (8, 0.4, 0.5, "common effect")),
        (populations.meta_analysis, (8, 0.5, 0, "no moderator")),
        (populations.multilevel_rows, (30, 6, 0.4)),
        (populations.unequal_noise, (20, 1.5)),
        (populations.log_or_not, (20, "gamma", 0.15)),
    ],
)
def test_a_difference_is_covered_where_the_naive_interval_fails(function, arguments):
    alone, against = study.sampled(np.random.default_rng(3), 300, function, arguments)
    assert against["naive"] < 0.82 < against["ours"] < 0.97
    assert 0.82 < alone["ours"] < 0.97
    assert max(alone["ours width"], against["ours width"]) < 1.5


@pytest.mark.parametrize("known", [True, False])
def test_the_study_measures_the_public_intervals(known):
    draw, models = populations.regression(20, "t(8)", 4, 2, 0.5, known)
    data, sigma = draw(np.random.default_rng(0), 20), 1 if known else stats.halfnorm(scale=2)
    a, b = (grid.cross_validate(model, data, data)[0] for model in models)
    results = [result(data["y"], model.design(data), sigma) for model in models]
    assert_allclose(a.terms, results[0].elpd_i, atol=1e-3)
    assert_allclose(study.interval(a)[2:], results[0].interval(), atol=0.05)
    assert_allclose(study.interval(a, b)[2:], ul.difference(*results).interval(), atol=0.05)


def test_the_studys_true_elpd_is_the_density_of_a_refit():
    draw, (model, _) = populations.regression(12, "normal", 3, 1, 0.5, True)
    data = draw(np.random.default_rng(0), 17)
    old, new = ({name: x[rows] for name, x in data.items()} for rows in np.split(np.r_[:17], [12]))
    predictive = oracles.predictive(data["y"], data["X"], np.r_[:12], np.r_[12:17], 1, 2)
    expected = stats.norm(*predictive).logpdf(new["y"]).mean()
    assert grid.cross_validate(model, old, new)[1] == pytest.approx(expected)


def test_the_interval_follows_the_dense_formulas_of_the_manual():
    (X, y), n = regression(14), 14
    models = (X, 1.0), (X[:, :1], 1.5 + abs(X[:, 2]))
    gap = ul.difference(*(result(y, *model) for model in models))
    P = np.array([np.linalg.inv(4 * x @ x.T + s**2 * np.eye(n)) for x, s in models])
    v = 1 / np.einsum("mii->mi", P)
    e, centre = P @ y * v, np.eye(n) - 1 / n
    d = np.subtract(*stats.norm(0, v**0.5).logpdf(e))
    D = centre @ np.subtract(*(-e[:, :, None] * P * e[:, None] * (1 - np.eye(n)))) @ centre
    u, naive = centre @ d / np.linalg.norm(centre @ d), n * d.var(ddof=1)
    V = naive + np.sum(D**2) - np.sum((D @ u) ** 2)
    own = [(n * np.cov(q, d)[0, 1]) ** 2 / q.sum() / V for q in e**2 / v / 2]
    h = np.tanh(centre @ np.log(v[0] / v[1]))
    tilt = np.clip(np.sum(h**3) / np.sum(h**2), *(np.sum(u**4) ** 0.5 * np.array([-1, 1])))
    c = abs(own[1] - own[0]) + np.array([-1, 1]) * (1.5 * (own[1] - own[0]) + 1.25 * tilt * V**0.5)
    t, z = stats.t(n / 3).ppf(0.995), stats.norm.ppf(0.995)
    reach = np.where(c > 0, t * V**0.5 + z**2 * c, t * V**0.5 / (1 - z * c / V**0.5))
    ends = d.sum() + u @ D @ u + [-1, 1] * reach, d.sum() + np.array([-z, z]) * naive**0.5
    assert_allclose(gap.interval(0.99), [np.min(ends), np.max(ends)])


@pytest.mark.parametrize("rival", ["almost the same", "unequal noise", "one far row"])
def test_a_large_sample_gets_nearly_the_naive_interval(rival):
    X, y = regression(20_000)
    X[0, 4] *= 1000 if rival == "one far row" else 1
    sigma = {"almost the same": 1.001, "unequal noise": 1 + X[:, 1] ** 2}.get(rival, 1)
    y = X[:, 1] + np.random.default_rng(1).normal(size=len(y))
    gap = ul.difference(result(y, X), result(y, X[:, :1] if rival == "one far row" else X, sigma))
    assert 1 <= np.ptp(gap.interval()) / (2 * stats.norm.ppf(0.95) * gap.se) < 1.1


def test_the_influence_of_a_group_is_that_of_refitting_without_it():
    rng, (draw, models) = np.random.default_rng(0), populations.multilevel_groups(60, 0.5, 0.5, "")
    data = draw(rng, 60)
    whole = grid.cross_validate(models[0], data, data)[0]
    others = {name: x[5:] for name, x in data.items()}
    change = whole.terms[1:] - grid.cross_validate(models[0], others, data)[0].terms
    estimate = whole.influence.multiply(np.eye(60)[:, :1])[1:, 0]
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
    y, model = np.random.default_rng(n).gamma(2, size=n), ul.NormalMean(sigma=1, prior_sd=2)
    expected = result(y, np.ones(n)).interval()
    for pointwise in (True, False):
        found = ul.loo(y, model, pointwise=pointwise).interval()
        assert_allclose(found, expected, atol=(1e-9 if n <= 256 else 5e-3) * np.ptp(expected))


def test_eight_schools_has_one_interval_in_either_way_of_writing_it():
    y, se = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    effects = ul.LinearModel(np.column_stack([np.ones(8), np.eye(8)]), sigma=se, prior_sd=5)
    noise = ul.LinearModel(np.ones(8), sigma=np.hypot(se, 5), prior_sd=5)
    assert_allclose(ul.loo(y, effects).interval(), ul.loo(y, noise).interval(), equal_nan=False)


def test_four_folds_are_the_fewest():
    X, y = regression(4)
    assert np.isfinite(result(y, X).interval()).all()
    with pytest.warns(ul.UnbiasedLooWarning, match="at least 4"):
        few = result(y[:3], X[:3])
    assert np.isnan(few.interval()).all()
    assert "No interval" in str(few)
