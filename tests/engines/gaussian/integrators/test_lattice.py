"""An unknown sigma, given as a SciPy distribution."""

import arviz as az
import numpy as np
import pytest
from scipy import special, stats

import oracles
import unbiased_loo as ul
from asserts import assert_allclose

y = np.random.default_rng(4).normal(size=10)
HALF_NORMAL = ul.NormalMean(sigma=stats.halfnorm(scale=3), prior_sd=2)


def on_a_grid(data, prior, prior_sd, low=-6, high=9):
    def covariance(sigma):
        return sigma**2 * np.eye(len(data)) + prior_sd**2

    return oracles.grid_loo(data, covariance, [prior], np.linspace(low, high, 3000))


def test_reference_case():
    case = oracles.REFERENCE["unknown_scales"]["stackloss"]
    model = ul.LinearModel(case["X"], sigma=stats.halfnorm(scale=10), prior_sd=case["prior_sd"])
    result = ul.loo(case["y"], model)
    assert_allclose(result.elpd_i, case["expected"]["elpd_i"], rtol=0, atol=1e-6)
    assert 0 < result.quadrature_error < 1e-6


def test_the_result_says_what_is_missing_and_what_is_approximate():
    result = ul.loo(y, HALF_NORMAL)
    assert np.isnan([result.var_unbiased, result.se_unbiased]).all()
    assert result.approximate
    assert "none is known when hyperparameters are estimated" in str(result)
    assert "90% interval" in str(result)


def test_p_and_the_approximate_fields_follow_the_posterior_of_sigma():
    sigma = np.exp(np.linspace(-3, 4, 400))
    log_weights = [stats.multivariate_normal(cov=s**2 * np.eye(10) + 4).logpdf(y) for s in sigma]
    weights = special.softmax(log_weights + HALF_NORMAL.sigma.logpdf(sigma) + np.log(sigma))
    rows = np.arange(10)
    ones = np.ones((10, 1))
    within = [stats.norm(*oracles.predictive(y, ones, rows, rows, s, 2)).pdf(y) for s in sigma]
    plug_in = ul.loo(y, ul.NormalMean(sigma=np.sqrt(weights @ sigma**2), prior_sd=2))
    result = ul.loo(y, HALF_NORMAL)
    assert_allclose(result.p, np.log(weights @ within).sum() - result.elpd, rtol=1e-6)
    assert_allclose([result.se_total, result.bias], [plug_in.se_total, plug_in.bias], rtol=1e-5)


@pytest.mark.parametrize("outlier", [20, 500])
def test_the_nodes_reach_the_posterior_without_an_outlier(outlier):
    data = np.append(y, outlier)
    prior = stats.halfcauchy()
    result = ul.loo(data, ul.NormalMean(sigma=prior, prior_sd=2))
    assert_allclose(result.elpd_i, on_a_grid(data, prior, 2, high=12), rtol=0, atol=1e-6)


def test_a_prior_at_odds_with_the_data_gives_two_modes():
    # Either sigma is small and the mean is far from its prior, or sigma explains the gap.
    data = 9.6 + 0.1 * y
    prior = stats.halfcauchy()
    result = ul.loo(data, ul.NormalMean(sigma=prior, prior_sd=1))
    assert_allclose(result.elpd_i, on_a_grid(data, prior, 1), rtol=0, atol=1e-6)


@pytest.mark.parametrize("outlier", [30, 8])
def test_a_mode_that_only_a_leave_one_out_posterior_has(outlier):
    prior = stats.halfcauchy(scale=5)
    data = 20 + 0.1 * np.random.default_rng(0).normal(size=40)
    data[0] += outlier
    result = ul.loo(data, ul.NormalMean(sigma=prior, prior_sd=1.2))
    assert_allclose(result.elpd_i, on_a_grid(data, prior, 1.2, -4, 5), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "prior", [stats.invgamma(0.001, scale=0.001), stats.gamma(0.001, scale=1e3)]
)
def test_a_vague_prior(prior):
    result = ul.loo(y, ul.NormalMean(sigma=prior, prior_sd=2))
    assert_allclose(result.elpd_i, on_a_grid(y, prior, 2), rtol=0, atol=1e-6)


def test_a_flat_prior_with_a_bounded_one_on_sigma():
    prior = stats.beta(9, 9, loc=0.5, scale=2)
    result = ul.loo(y, ul.NormalMean(sigma=prior, prior_sd=np.inf))
    assert_allclose(result.elpd_i, on_a_grid(y, prior, 1e4, -0.69, 0.91), rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("prior", "has_p"),
    [(stats.halfnorm(), False), (stats.gamma(0.2), False), (stats.gamma(3), True)],
)
def test_more_columns_than_rows(prior, has_p):
    X = np.random.default_rng(1).normal(size=(10, 14)) / 3
    result = ul.loo(y, ul.LinearModel(X, sigma=prior, prior_sd=1))
    axis = np.linspace(-120, 4, 2000)
    expected = oracles.grid_loo(y, lambda s: s**2 * np.eye(10) + X @ X.T, [prior], axis)
    assert_allclose(result.elpd_i, expected, rtol=0, atol=1e-6)
    assert np.isfinite(result.p) == has_p == ("No p_loo" not in str(result))
    results = {"wide": result, "mean": ul.loo(y, HALF_NORMAL)}
    assert list(az.compare(results).index) == list(ul.compare(results).index)


@pytest.mark.filterwarnings("ignore:.*at least 4")
@pytest.mark.parametrize("n", [2, 3, 10])
def test_one_row_more_than_the_rank(n):
    # Without any one row the rest can be fitted perfectly, so sigma reaches far toward zero.
    X = np.random.default_rng(1).normal(size=(n, n - 1))
    prior = stats.halfnorm()
    result = ul.loo(y[:n], ul.LinearModel(np.tile(X, 4), sigma=prior, prior_sd=0.5))
    axis = np.linspace(-17, 3, 900)
    expected = oracles.grid_loo(y[:n], lambda s: s**2 * np.eye(n) + X @ X.T, [prior], axis)
    assert_allclose(result.elpd_i, expected, rtol=0, atol=1e-6)


def test_a_very_narrow_prior_is_a_known_sigma():
    result = ul.loo(y, ul.NormalMean(sigma=stats.lognorm(1e-5, scale=1.3), prior_sd=2))
    assert_allclose(
        result.elpd_i, oracles.refits(y, np.ones((10, 1)), sigma=1.3, prior_sd=2), atol=1e-6
    )


def test_a_prior_with_jumps_warns_that_it_did_not_converge():
    steps = stats.rv_histogram(([1, 30, 1], [0.2, 0.77, 1.13, 4]), density=True)()
    with pytest.warns(ul.UnbiasedLooWarning, match="did not converge"):
        result = ul.loo(y, ul.NormalMean(sigma=steps, prior_sd=2))
    assert result.warning
    assert "did NOT converge" in str(result)


@pytest.mark.parametrize(
    "data", [[3.0] * 6, [3.0] * 5 + [4.0], [3.0] * 2], ids=["all", "all_but_one", "two"]
)
@pytest.mark.filterwarnings("ignore:.*at least 4")
def test_a_perfect_fit_needs_a_prior_that_keeps_sigma_from_zero(data):
    with pytest.raises(ValueError, match="improper"):
        ul.loo(data, HALF_NORMAL)
    prior = stats.lognorm(0.5)
    result = ul.loo(data, ul.NormalMean(sigma=prior, prior_sd=2))
    assert_allclose(result.elpd_i, on_a_grid(np.array(data), prior, 2), rtol=0, atol=1e-6)
