"""Pointwise terms of linear models, against refits."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.datasets import longley

import oracles
import unbiased_loo as ul
from asserts import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")

rng = np.random.default_rng(1)
X = np.column_stack([np.ones(14), rng.normal(size=(14, 2))])
y = X @ [1, 2, 0] + rng.normal(size=14)
ROOT = rng.normal(size=(3, 3))
CASES = {
    "plain": (X, {"sigma": 1.3, "prior_sd": 2}),
    "flat": (X, {"sigma": 1.3, "prior_sd": np.inf}),
    "partly_flat": (X, {"sigma": 1.3, "prior_sd": [np.inf, 0.3, 5], "prior_mean": [9, 1, -1]}),
    "covariance": (X, {"sigma": 0.7, "prior_cov": ROOT @ ROOT.T, "prior_mean": 1}),
    "by_row": (X, {"sigma": rng.uniform(0.1, 4, 14), "prior_sd": 2, "offset": rng.normal(size=14)}),
    "collinear": (np.column_stack([X, X[:, 1] - X[:, 2], 0 * y]), {"sigma": 1, "prior_sd": 3}),
    "wide": (rng.normal(size=(14, 40)), {"sigma": 0.5, "prior_sd": 1}),
    "lone_row": (np.column_stack([X, np.arange(14) == 2]), {"sigma": 1, "prior_sd": 100}),
}


@pytest.mark.parametrize("name", CASES)
def test_terms_and_p_match_refits(name):
    design, settings = CASES[name]
    result = ul.loo(y, ul.LinearModel(design, **settings))
    terms, rows = oracles.refits(y, design, **settings), np.arange(14)
    within = stats.norm(*oracles.predictive(y, design, rows, rows, **settings)).logpdf(y)
    assert_allclose(result.elpd_i, terms, rtol=0, atol=1e-9)
    assert_allclose([result.p, result.var_naive], [(within - terms).sum(), 14 * terms.var(ddof=1)])


def test_reference_case():
    case = oracles.REFERENCE["linear"]["stackloss"]
    result = ul.loo(case["y"], ul.LinearModel(case["X"], **case["model"]))
    assert_allclose(result.elpd_i, case["expected"]["elpd_i"], rtol=0, atol=1e-9)


@pytest.mark.parametrize("prior_sd", [1e3, 1e8, np.inf])
def test_longley_whose_condition_number_is_near_1e10(prior_sd):
    data = longley.load_pandas()
    design = np.column_stack([np.ones(16), data.exog])
    assert np.linalg.cond(design) > 4e9
    result = ul.loo(data.endog, ul.LinearModel(design, sigma=300, prior_sd=prior_sd))
    assert_allclose(
        result.elpd_i, oracles.exact_refits(data.endog, design, 300, prior_sd), rtol=0, atol=1e-7
    )


@pytest.mark.parametrize("prior_sd", [1e9, np.inf])
def test_a_polynomial_whose_condition_number_is_above_1e10(prior_sd):
    design = np.vander(np.linspace(1, 4, 30), 10)
    data = np.sin(3 * design[:, -2]) + np.random.default_rng(2).normal(size=30)
    assert np.linalg.cond(design) > 1e10
    result = ul.loo(data, ul.LinearModel(design, sigma=1, prior_sd=prior_sd))
    assert_allclose(
        result.elpd_i, oracles.exact_refits(data, design, 1, prior_sd), rtol=0, atol=1e-7
    )


@pytest.mark.parametrize("name", ["wide", "lone_row", "collinear"])
def test_a_very_wide_prior_keeps_its_digits(name):
    design = np.round(8 * CASES[name][0][:, :16])
    design[:, -2] = design[:, 1] + design[:, 2]
    result = ul.loo(y, ul.LinearModel(design, sigma=1, prior_sd=1e6))
    assert_allclose(result.elpd_i, oracles.exact_refits(y, design, 1, 1e6), rtol=0, atol=1e-7)


def test_collinear_flat_columns_add_nothing():
    doubled = ul.loo(y, ul.LinearModel(np.hstack([X, X]), sigma=1, prior_sd=np.inf))
    assert_allclose(doubled.elpd_i, oracles.refits(y, X, sigma=1, prior_sd=np.inf))


def test_a_singular_covariance_ties_coefficients_together():
    tied = ul.loo(y, ul.LinearModel(X, sigma=1, prior_cov=np.ones((3, 3))))
    assert_allclose(
        tied.elpd_i, oracles.refits(y, X.sum(axis=1, keepdims=True), sigma=1, prior_sd=1)
    )


@pytest.mark.parametrize("prior_sd", [0.01, 0.7, np.inf])
@pytest.mark.parametrize("options", [{}, {"zero_skewness": True}, {"zero_excess_kurtosis": True}])
def test_a_column_of_ones_is_the_normal_mean(prior_sd, options):
    settings = {"sigma": 1.4, "prior_sd": prior_sd, "prior_mean": -2}
    mean = ul.loo(y, ul.NormalMean(**settings), **options)
    line = ul.loo(y, ul.LinearModel(X[:, :1], **settings), **options)
    assert_allclose(line.summary().astype(float), mean.summary().astype(float), rtol=1e-9)
    assert_allclose(line.interval(0.8), mean.interval(0.8), rtol=1e-9)
