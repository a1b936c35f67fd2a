"""The paper's theory and its simulated experiment."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import oracles
import unbiased_loo as ul
from asserts import assert_allclose
from unbiased_loo._core import feedback

MODEL = ul.NormalMean(sigma=1.2, prior_sd=2)
SETTINGS = {
    "norm(0, 1.2)": stats.norm(0, 1.2),
    "norm(2, 0.1)": stats.norm(2, 0.1),
    "skewnorm(10, loc=-2, scale=0.16)": stats.skewnorm(10, loc=-2, scale=0.16),
}


@pytest.mark.parametrize("name", SETTINGS)
def test_the_published_ratios(name):
    expected, result = (
        oracles.REFERENCE["paper_experiment"][name],
        ul.theory(MODEL, SETTINGS[name], 16),
    )
    assert result.naive_ratio == pytest.approx(expected["ratio"], abs=1e-8)
    assert result.variance == pytest.approx(expected["true_variance"], rel=1e-8)


@pytest.mark.parametrize(("n", "prior_sd"), [(2, 0.7), (6, 0.7), (5, np.inf)])
def test_theory_agrees_with_enumeration(n, prior_sd):
    settings = {"sigma": 1.2, "prior_sd": prior_sd, "prior_mean": -1.5}
    data, weights = oracles.outcomes(oracles.SKEWED, n)
    terms = oracles.refits(data, np.ones((n, 1)), **settings)
    result = ul.theory(ul.NormalMean(**settings), stats.rv_discrete(values=oracles.SKEWED), n)
    cov = np.cov(terms.T, aweights=weights, ddof=0)
    assert_allclose(
        [
            result.variance,
            result.pointwise_variance,
            result.pointwise_covariance,
            result.expected_naive,
        ],
        [cov.sum(), cov[0, 0], cov[0, 1], weights @ (n * terms.var(axis=1, ddof=1))],
        rtol=1e-10,
    )


@pytest.mark.parametrize(
    "distribution",
    [
        stats.t(4),
        stats.cauchy(),
        stats.pareto(3.5),
        stats.invweibull(3.5),
        stats.fisk(3),
        stats.norm(0, -1),
    ],
    ids=lambda d: d.dist.name,
)
def test_a_distribution_without_four_moments_is_refused(distribution):
    with pytest.raises(ValueError, match="four finite moments"):
        ul.theory(MODEL, distribution, 16)


@pytest.mark.parametrize(
    "distribution", [stats.t(4.1), stats.lognorm(2), stats.uniform(), stats.poisson(3)]
)
def test_other_distributions_are_taken(distribution):
    assert ul.theory(MODEL, distribution, 16).variance > 0


def test_bad_arguments():
    with pytest.raises(TypeError, match="frozen"):
        ul.theory(MODEL, [1, 2, 3], 16)
    with pytest.raises(TypeError, match="NormalMean"):
        ul.theory(ul.LinearModel(np.ones(4), sigma=1, prior_sd=1), stats.norm(), 16)
    with pytest.raises(ValueError, match="known sigma"):
        ul.theory(ul.NormalMean(sigma=stats.expon(), prior_sd=1), stats.norm(), 16)
    with pytest.raises(TypeError, match="n must be an integer"):
        ul.theory(MODEL, stats.norm(), 16.5)
    with pytest.raises(ValueError, match="n must be at least 4"):
        ul.simulate(MODEL, stats.norm(), 3)


@pytest.mark.parametrize("name", SETTINGS)
def test_the_papers_experiment_agrees_with_theory_in_bounded_memory(name):
    tracemalloc.start()
    table = ul.simulate(MODEL, SETTINGS[name], 16, seed=0).summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # the whole weight matrix would take 640 MB
    assert list(table) == ["analytic", "mean", "lower", "upper", "rmse", "negative"]
    error = (table["upper"] - table["lower"]) / (2 * 1.96)
    assert (abs(table["mean"] - table["analytic"]) < 3 * error).all()
    assert abs(table["mean"]["naive"] - 1) > 5 * error["naive"]


@pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")
def test_the_summary_is_that_of_loo_on_the_same_data_sets():
    data = stats.expon().rvs(size=(400, 5), random_state=np.random.default_rng(7))
    results = [ul.loo(y, MODEL) for y in data]
    ratios = np.array([[r.var_naive, r.var_unbiased] for r in results])
    ratios /= ul.theory(MODEL, stats.expon(), 5).variance
    table = ul.simulate(MODEL, stats.expon(), 5, n_datasets=400, seed=7).summary()
    assert_allclose(table["mean"] ** 2, ratios.mean(axis=0))
    assert_allclose(table["rmse"] ** 2, ((ratios - 1) ** 2).mean(axis=0))
    assert_allclose(table["negative"], (ratios < 0).mean(axis=0))
    assert_allclose(
        table["upper"] ** 2 - table["lower"] ** 2, 2 * 1.96 * stats.sem(ratios), rtol=0.1
    )


def test_a_long_run_shows_a_progress_bar(monkeypatch, capsys):
    monkeypatch.setattr(feedback, "SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    ul.simulate(MODEL, stats.norm(), 8, n_datasets=50, n_bootstrap=50, seed=0)
    assert "Simulating, pass 1 [####" in capsys.readouterr().err
