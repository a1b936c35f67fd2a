"""Results that estimate different things are not compared, and each refusal gives its reason."""

import dataclasses

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import unbiased_loo as ul
from fits import LEGACY, exact_fit

y = np.random.default_rng(0).normal(size=12)
NARROW = ul.NormalMean(sigma=1, prior_sd=2)
WIDE = ul.NormalMean(sigma=2, prior_sd=2)

old_arviz = pytest.mark.skipif(not LEGACY, reason="ArviZ 1.x has neither WAIC nor other scales")
with_kinds = pytest.mark.skipif(not hasattr(az, "ELPDDataLFO"), reason="this ArviZ has no LFO")
both_calls = pytest.mark.parametrize(
    "call", [ul.difference, lambda a, b, **options: ul.compare({"a": a, "b": b}, **options)]
)


def of_another_kind(cls, **own_fields):
    """The terms of az.loo, in one of ArviZ's other kinds of result."""
    loo = az.loo(exact_fit(y, 2, 2), pointwise=True)
    shared = {field.name: getattr(loo, field.name) for field in dataclasses.fields(az.ELPDData)}
    return cls(**shared, **own_fields)


def forecast(horizon):
    settings = {"forecast_horizon": horizon, "min_observations": 5}
    return of_another_kind(az.ELPDDataLFO, refits=np.array([5]), n_refits=1, **settings)


@with_kinds
@both_calls
def test_a_forecast_is_compared_only_with_its_like(call):
    with pytest.raises(ValueError, match="'a' is LOO, 'b' is leave-future-out"):
        call(ul.loo(y, NARROW), forecast(1))
    with pytest.raises(ValueError, match="same forecast_horizon"):
        call(forecast(1), forecast(2))
    assert np.all(call(forecast(1), forecast(1))["elpd_diff"] == 0)


@with_kinds
@both_calls
def test_k_fold_beside_loo_warns_once(call):
    with pytest.warns(UserWarning, match="Comparing LOO-CV to K-fold") as caught:
        call(ul.loo(y, NARROW), of_another_kind(az.ELPDDataLOOKFold, n_folds=4))
    assert len(caught) == 1


@old_arviz
@both_calls
@pytest.mark.filterwarnings("ignore:For one or more samples")
def test_waic_and_the_deviance_scale_are_refused_for_what_they_are(call):
    fit = exact_fit(y, 2, 2)
    with pytest.raises(ValueError, match="'b' must be a result of cross-validation, but is one of"):
        call(ul.loo(y, NARROW), az.waic(fit, pointwise=True))
    with pytest.raises(ValueError, match=r'is on the deviance scale.*scale="log"'):
        call(ul.loo(y, NARROW), az.loo(fit, pointwise=True, scale="deviance"))


@both_calls
@pytest.mark.parametrize("groups", [np.arange(12) % 4, pd.Series(np.arange(12) % 4, name="site")])
def test_a_name_that_the_results_were_not_grouped_by_is_refused(call, groups):
    results = [ul.loo(y, model, groups=groups) for model in (NARROW, WIDE)]
    with pytest.raises(ValueError, match="have other folds"):
        call(*results, groups="no_such_column")


def test_difference_takes_the_var_name_that_its_error_advises():
    observed = xr.Dataset({"y": ("row", y), "z": ("row", 2 * y)})
    fits = [
        ul.attach(exact_fit(y, 1, 2, groups={"observed_data": observed, "posterior": None}), model)
        for model in (NARROW, WIDE)
    ]
    with pytest.raises(ValueError, match="as var_name"):
        ul.difference(*fits)
    expected = ul.loo(2 * y, NARROW).elpd - ul.loo(2 * y, WIDE).elpd
    assert ul.difference(*fits, var_name="z").elpd_diff == pytest.approx(expected)
