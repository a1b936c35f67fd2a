"""Beside its PyMC or Bambi model, a fit needs only its posterior."""

import copy

import arviz as az
import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import LEGACY, container, exact_fit
from unbiased_loo._core import limits

rng = np.random.default_rng(1)
x = rng.normal(size=40)
counts = rng.poisson(np.exp(1 + 0.4 * x))
SAMPLING = {
    "draws": 400,
    "tune": 300,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}


def poisson_model():
    with pm.Model() as model:
        mean = pm.math.exp(pm.Normal("a", 0, 2) + pm.Normal("b", 0, 2) * pm.Data("x", x))
        pm.Poisson("y", mean, observed=counts)
    return model


@pytest.fixture(scope="module")
def poisson_fit():
    with poisson_model():
        return pm.sample(compute_convergence_checks=False, **SAMPLING)


def test_the_log_likelihood_is_computed_and_the_fit_is_left_as_it_was(poisson_fit):
    result = ul.loo(poisson_fit, poisson_model())
    assert not hasattr(poisson_fit, "log_likelihood")
    assert result.integration == "psis"
    assert "No exact LOO" not in str(result)  # nobody expects it of a Poisson model

    fit = copy.deepcopy(poisson_fit)
    pm.compute_log_likelihood(fit, model=poisson_model(), progressbar=False)
    theirs = az.loo(fit, pointwise=True)
    assert_allclose(result.elpd_i, theirs.loo_i if LEGACY else theirs.elpd_i, atol=2e-3)
    assert_allclose(ul.loo(fit).interval(), result.interval(), atol=1e-4)


def test_a_fit_of_another_model_is_refused(poisson_fit):
    model = poisson_model()
    model.set_data("x", x[::-1])
    with pytest.raises(ValueError, match=r"not of this model.*ul\.loo\(fit\)"):
        ul.loo(poisson_fit, model)


def test_a_model_that_is_not_gaussian_needs_its_fit(poisson_fit):
    with pytest.raises(ValueError, match="pass the fit too"):
        ul.loo(poisson_model())
    with pytest.raises(ValueError, match="loo_expectations and loo_pit"):
        ul.loo_predict(poisson_fit, poisson_model())


def test_a_pair_is_compared_with_an_exact_result_of_the_same_rows(poisson_fit):
    normal = ul.loo(counts, ul.NormalMean(sigma=stats.halfnorm(scale=5), prior_sd=5))
    table = ul.compare({"poisson": (poisson_fit, poisson_model()), "normal": normal})
    assert list(table.index) == ["poisson", "normal"]
    assert table.attrs["naive"] == []


def test_a_bambi_fit_is_grouped_by_a_column():
    frame = pd.DataFrame({"y": (counts > 2).astype(int), "x": x + 3, "pair": np.arange(40) // 2})
    model = bambi.Model("y ~ x", frame, family="bernoulli")
    fit = model.fit(compute_convergence_checks=False, **SAMPLING)
    result = ul.loo(fit, model, groups="pair")
    model.compute_log_likelihood(fit)
    assert_allclose(result.elpd_i, ul.loo(fit, groups=frame["pair"].to_numpy()).elpd_i, atol=1e-6)


def test_psis_takes_over_beyond_the_limits_of_the_exact_engine(monkeypatch):
    design = np.column_stack([np.ones(40), x])
    y = x + rng.normal(size=40)
    fit = exact_fit(y, 1, 2, X=design)
    exact = ul.loo(fit)
    monkeypatch.setattr(limits, "MAX_WORK", 1)
    result = ul.loo(fit)
    assert result.integration == "psis"
    assert "too large" in result.notes[-1]
    assert abs(result.elpd - exact.elpd) < 3 * result.mcse
    with pytest.raises(ValueError, match="pass the fit too"):
        ul.loo(y, ul.LinearModel(design, sigma=1, prior_sd=2))


def test_psis_does_not_take_over_where_a_term_does_not_exist():
    design = np.column_stack([np.ones(40), np.arange(40) == 7])
    fit = exact_fit(x, 1, np.inf, X=design)
    with pytest.raises(ValueError, match="improper"):
        ul.loo(fit)


@pytest.mark.parametrize("trials", [None, 3])
def test_a_logit_far_beyond_the_reach_of_a_probability_keeps_its_digits(trials):
    x = np.array([-1.0, 0.5, 1.0, 2.0, 12.0])
    successes = np.array([0, 1, 1, 1, 0])
    with pm.Model() as model:
        p = pm.Deterministic("p", pm.math.sigmoid(pm.Normal("slope", 5, 0.01) * x))
        if trials is None:
            pm.Bernoulli("y", p, observed=successes)
        else:
            pm.Binomial("y", trials, p, observed=successes)
    # The prior is so narrow that the last row only shifts it, and the others hardly do that.
    misses = trials or 1
    mean = 5 - misses * 12 * 0.01**2
    slope = np.random.default_rng(0).normal(mean, 0.01, size=(4, 500))
    fit = container(posterior=xr.Dataset({"slope": (("chain", "draw"), slope)}))
    if trials and int(pm.__version__.split(".")[0]) < 6:  # Its own binomial density is 0 there.
        with pytest.raises(ValueError, match=r"must be finite.* row\(s\) 4"):
            ul.loo(fit, model)
        return
    rate = misses * 12  # the last term is log E exp(-rate × slope), over the prior
    expected = -rate * 5 + (rate * 0.01) ** 2 / 2
    assert ul.loo(fit, model).elpd_i[4].item() == pytest.approx(expected, abs=0.03)
