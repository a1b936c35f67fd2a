"""The three verdicts, on draws from exact posteriors."""

import numpy as np
import pytest
import xarray as xr

import unbiased_loo as ul
from asserts import assert_allclose
from fits import exact_fit

MODEL = ul.NormalMean(sigma=1, prior_sd=2)


def sample(seed, n=30):
    return 1 + np.random.default_rng(seed).normal(size=n)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.8])
def test_right_fits_agree_and_mcse_has_the_right_size(correlation):
    checks = [
        ul.check_psis(exact_fit(sample(i), 1, 2, seed=i, correlation=correlation))
        for i in range(40)
    ]
    assert np.mean([check.verdict == "agree" for check in checks]) >= 0.95
    scores = [check.pointwise["error"] / check.pointwise["mcse"] for check in checks]
    assert 0.75 < np.std(scores) < 1.3
    assert "within Monte Carlo error" in str(checks[0])


@pytest.mark.parametrize("fitted", [(1.1, 2), (0.9, 2), (1, 0.3), (1, 2, 15)])
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_of_another_model_is_a_mismatch(fitted, seed):
    check = ul.check_psis(exact_fit(sample(seed), *fitted, seed=seed), MODEL)
    assert check.verdict == "model_mismatch"
    assert "NormalMean(sigma=1, prior_sd=2" in " ".join(str(check).split())


@pytest.mark.parametrize("outlier", [25, 1000])
@pytest.mark.parametrize("seed", range(3))
def test_an_outlier_in_a_right_fit_is_named(outlier, seed):
    y = sample(seed)
    y[17] = outlier
    check = ul.check_psis(exact_fit(y, 1, 2, seed=seed))
    assert check.verdict == "psis_unreliable"
    assert "worst first: 17" in " ".join(str(check).split())


def test_pointwise_holds_both_results_in_the_order_of_the_observations():
    y, X = sample(0), np.column_stack([np.ones(30), sample(1)])
    terms = exact_fit(y, 1, 2, X=X).log_likelihood["y"]
    groups = {"log_likelihood": {"y": terms.isel(obs=slice(None, None, -1))}, "posterior": None}
    check = ul.check_psis(exact_fit(y, 1, 2, X=X, groups=groups))
    assert check.verdict == "agree"
    assert_allclose(check.pointwise["exact"], check.exact.elpd_i)
    assert_allclose(check.pointwise["psis"], check.pointwise["exact"] + check.pointwise["error"])
    assert_allclose(check.pointwise["pareto_k"], check.psis.pareto_k[::-1])


def test_a_row_that_no_coefficient_reaches_is_no_failure():
    X = np.append(0, sample(1, 29))[:, None]
    assert ul.check_psis(exact_fit(sample(0), 1, 2, X=X)).verdict == "agree"


JOINT = {"y": xr.DataArray(np.zeros((4, 1000)), dims=["chain", "draw"])}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (sample(0), r"pm\.compute_log_likelihood"),
        (
            exact_fit(sample(0), 1, 2, groups={"log_likelihood": None}),
            r"pm\.compute_log_likelihood",
        ),
        (
            exact_fit(sample(0), 1, 2, groups={"log_likelihood": JOINT}),
            r"joint.*compute_log_likelihood",
        ),
        (exact_fit(sample(0), 1, 2, draws=10), "at least 100 draws"),
    ],
)
def test_a_fit_that_cannot_be_checked(data, message):
    with pytest.raises(ValueError, match=message):
        ul.check_psis(data, MODEL)
