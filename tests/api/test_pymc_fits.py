"""Real NUTS fits, held against the exact terms."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import unbiased_loo as ul
from asserts import assert_allclose
from oracles import refits

rng = np.random.default_rng(9)
g = np.repeat(np.arange(8), 8)
x = rng.normal(size=64)
y = 2 + rng.normal(size=8)[g] + (1 + 0.6 * rng.normal(size=8)[g]) * x + rng.normal(size=64)
FRAME = pd.DataFrame({"y": y, "x": x, "g": g.astype(str)})
OPTIONS = {
    "chains": 2,
    "draws": 3000,
    "tune": 300,
    "cores": 1,
    "progressbar": False,
    "random_seed": 1,
    "compute_convergence_checks": False,
}


def sample(model, **options):
    with model:
        idata = pm.sample(**OPTIONS | options)
        pm.compute_log_likelihood(idata, progressbar=False)
    return idata


def assert_agrees_where_k_is_low(check):
    assert check.verdict != "model_mismatch"
    points = check.pointwise
    low = points["pareto_k"] < 0.5
    assert low.mean() > 0.7
    assert (abs(points["error"]) < 4.5 * points["mcse"])[low].all()


def normal_mean(data, sigma=1.0):
    with pm.Model() as model:
        mu = pm.Normal("mu", pm.Data("prior_mean", 1.0), pm.Data("prior_sd", 2.0))
        pm.Normal("y", mu, pm.Data("sigma", sigma), observed=data)
    return model


def test_settings_in_pm_data_are_all_that_is_needed():
    model = normal_mean(x[:30])
    idata = sample(model)
    expected = refits(x[:30], np.ones((30, 1)), sigma=1, prior_sd=2, prior_mean=1)
    assert_allclose(ul.loo(idata).elpd_i, expected)
    assert_allclose(ul.loo(idata, model).elpd_i, expected)
    assert ul.check_psis(idata).verdict == "agree"
    assert ul.check_psis(idata, ul.NormalMean(sigma=1.1, prior_sd=2)).verdict == "model_mismatch"

    pm.set_data({"sigma": 2.0}, model)
    with pytest.warns(ul.UnbiasedLooWarning, match="'sigma' changed"):
        ul.loo(idata, model)


def test_an_outlier_breaks_psis():
    assert ul.check_psis(sample(normal_mean(np.append(x[:29], 30)))).verdict == "psis_unreliable"


@pytest.mark.slow
def test_imputed_observations_work_as_they_are():
    with pytest.warns(pm.exceptions.ImputationWarning):
        model = normal_mean(np.where(g == 0, np.nan, x))
    idata = sample(model)
    assert ul.loo(idata).n_data_points == 56
    assert ul.check_psis(idata).verdict == "agree"


@pytest.mark.slow
def test_a_design_in_pm_data():
    with pm.Model() as model:
        design = pm.Data("X", np.column_stack([np.ones(64), x]))
        beta = pm.Normal("beta", 0, pm.Data("prior_sd", [5.0, 1.0]))
        pm.Normal("y", design @ beta, pm.Data("sigma", 1.5), observed=y)
    idata = sample(model)
    assert ul.loo(idata).se_unbiased == pytest.approx(ul.loo(model).se_unbiased)
    assert ul.check_psis(idata).verdict == "agree"


def test_a_regression_with_unknown_sigma():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 5) + pm.Normal("b") * x, pm.HalfNormal("s", 3), observed=y)
    check = ul.check_psis(sample(model), model)
    assert check.verdict == "agree"
    assert_agrees_where_k_is_low(check)


@pytest.mark.slow
def test_varying_intercepts():
    with pm.Model() as model:
        a = pm.Normal("mu", 0, 5) + pm.HalfNormal("tau", 2) * pm.Normal("z", shape=8)
        pm.Normal("y", a[g] + pm.Normal("b") * x, pm.Exponential("s", 1), observed=y)
    assert_agrees_where_k_is_low(ul.check_psis(sample(model, target_accept=0.9), model))


@pytest.mark.slow
def test_bambi_with_varying_intercepts_and_slopes():
    model = bmb.Model("y ~ x + (x|g)", FRAME)
    before = ul.loo(model)
    assert model.backend is None
    idata = model.fit(**OPTIONS, target_accept=0.95)
    model.compute_log_likelihood(idata)
    check = ul.check_psis(idata, model)
    assert check.exact.elpd == pytest.approx(before.elpd)
    assert_agrees_where_k_is_low(check)


def test_bambi_models_go_straight_into_compare():
    formulas = {"line": "y ~ x", "groups": "y ~ x + (1|g)", "fixed": "y ~ 0 + g + poly(x, 2)"}
    table = ul.compare({name: bmb.Model(formula, FRAME) for name, formula in formulas.items()})
    assert table["dse_total"].iloc[-1] > 0
    assert table["dse_total"].notna().all()


def test_a_bambi_model_of_another_family_is_refused():
    with pytest.raises(ValueError, match="StudentT"):
        ul.loo(bmb.Model("y ~ x", FRAME, family="t"))
