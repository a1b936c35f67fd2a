"""What users pass as observations and settings, good and bad."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import container
from oracles import refits

y = np.array([1, 2, 4, 7, -3, 0])
X = np.column_stack([np.ones(6), [0.5, 1, 2, 3, -2, 0.1]])
MODEL = ul.NormalMean(sigma=1.2, prior_sd=2)
LABELS = list("abcdef")
FORMS = {
    "list": y.tolist(),
    "int8": y.astype("int8"),
    "float32": y.astype("float32"),
    "object": y.astype(object),
    "nothing_masked": np.ma.masked_array(y),
    "series": pd.Series(y),
    "nullable": pd.Series(y, dtype="Int64"),
    "frame": pd.DataFrame({"y": y}),
    "data_array": xr.DataArray(y),
    "dataset": xr.Dataset({"y": ("obs", y)}),
    "container": container(observed_data={"y": ("obs", y)}),
    "data_tree": xr.DataTree.from_dict({"observed_data": xr.Dataset({"y": ("obs", y)})}),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_numbers_give_the_same_answer(form):
    result = ul.loo(FORMS[form], MODEL)
    assert result.summary().equals(ul.loo(y.astype(float), MODEL).summary())
    assert result.elpd_i.dtype == np.float64


def test_several_dims_are_kept_with_their_coords():
    data = xr.DataArray(y.reshape(2, 3), {"row": ["u", "v"], "col": [10, 20, 30]})
    terms = ul.loo(data, MODEL).elpd_i
    assert terms.coords.equals(data.coords)
    assert_allclose(terms.values.ravel(), ul.loo(y, MODEL).elpd_i)

    design = xr.DataArray(X.reshape(2, 3, 2), data.coords, ["row", "col", "term"])
    sigma = xr.DataArray([2, 1], {"row": ["v", "u"]})
    model = ul.LinearModel(design.transpose("col", ...)[::-1], sigma=sigma, prior_sd=2)
    assert_allclose(
        ul.loo(data, model).elpd_i.values.ravel(),
        refits(y, X, sigma=np.repeat([1, 2], 3), prior_sd=2),
    )


@pytest.mark.parametrize("var_name", [None, "w"])
def test_several_variables_need_a_right_name(var_name):
    data = container(observed_data={"y": ("obs", y), "z": ("obs", -y)})
    with pytest.raises(ValueError, match="'y', 'z'"):
        ul.loo(data, MODEL, var_name=var_name)
    assert ul.loo(data, MODEL, var_name="z").elpd_i.name == "z"


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        ([1, np.nan, 2, np.nan], ValueError, r"2 NaN.* 1, 3"),
        (np.ma.masked_equal(y, 7), ValueError, r"1 NaN or masked.* 3"),
        (pd.Series([1, None, 3], dtype="Int64"), ValueError, r"1 NaN.* 1"),
        ([1, 2, np.inf], ValueError, "infinite"),
        (["1", "2"], TypeError, "text"),
        (pd.Series(["1", "2"]), TypeError, "real numbers"),
        ([1j, 2], TypeError, "complex"),
        (pd.date_range("2020", periods=5), TypeError, "datetime"),
        ([], ValueError, "empty"),
        ([[1, 2], [3]], ValueError, "rectangular"),
        ([1.0], ValueError, "at least 2"),
        ([1e200, 0, 1, 2], ValueError, "too many sigmas"),
        ("missing.nc", ValueError, "does not exist"),
        (__file__, ValueError, "netCDF"),
        (container(posterior={"mu": 1}), ValueError, "observed_data"),
        (MODEL, TypeError, "data first"),
    ],
)
def test_bad_observations(data, error, message):
    with pytest.raises(error, match=message):
        ul.loo(data, MODEL)


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("linear", [False, True])
def test_fewer_than_four_observations(n, linear):
    with pytest.warns(ul.UnbiasedLooWarning, match="at least 4"):
        result = ul.loo(
            y[:n], ul.LinearModel(X[:n, :1], sigma=1.2, prior_sd=2) if linear else MODEL
        )
    assert_allclose(result.elpd_i, refits(y[:n], X[:n, :1], sigma=1.2, prior_sd=2))
    assert np.isnan(result.se_unbiased)


@pytest.mark.parametrize("value", [0, 0.1, 1e8 + 0.1])
@pytest.mark.parametrize(
    "model", [MODEL, *(ul.LinearModel(X, sigma=1, prior_sd=sd) for sd in (2, np.inf))]
)
def test_constant_observations(value, model):
    result = ul.loo(np.full(6, value), model)
    assert np.isfinite([*result.summary().astype(float).iloc[0], *result.interval()]).all()


@pytest.mark.parametrize("name", ["sigma", "prior_sd"])
@pytest.mark.parametrize("value", [0, -1, np.nan, -np.inf])
def test_a_bad_scale_is_named(name, value):
    settings = {"sigma": 1, "prior_sd": 1, name: value}
    with pytest.raises(ValueError, match=name):
        ul.NormalMean(**settings)
    with pytest.raises(ValueError, match=name):
        ul.LinearModel(X, **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": np.inf}, "sigma"),
        ({"sigma": [1, 2]}, "sigma.*one per row"),
        ({"sigma": stats.norm(1, 1)}, "positive values"),
        ({"sigma": stats.poisson(3)}, "continuous"),
        ({"offset": [1, 2]}, "offset.*one per row"),
        ({"prior_mean": np.nan}, "prior_mean"),
        ({"prior_sd": [1, 2, 3]}, "prior_sd.*one per column"),
        ({"prior_sd": None}, "exactly one"),
        ({"prior_cov": np.eye(2)}, "exactly one"),
        ({"prior_sd": None, "prior_cov": np.eye(3)}, "prior_cov must be 2 × 2"),
        ({"prior_sd": None, "prior_cov": [[1, 2], [2, 1]]}, "prior_cov.*negative eigenvalue"),
        ({"prior_sd": None, "prior_cov": [[1, 0.5], [0, 1]]}, "prior_cov.*symmetric"),
        ({"prior_sd": None, "prior_cov": [[1, 0], [0, 0]]}, "prior_cov.*not positive"),
        ({"X": X[:5]}, "X must have a row for each of the 6"),
        ({"X": np.where(X == 2, np.nan, X)}, r"X must be finite.*\[2, 1\]"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ul.loo(y, ul.LinearModel(**{"X": X, "sigma": 1, "prior_sd": 1} | settings))


def test_wrong_types_of_model():
    with pytest.raises(TypeError, match="model must be"):
        ul.loo(y, {"sigma": 1})
    with pytest.raises(TypeError, match="frozen"):
        ul.NormalMean(sigma=stats.halfnorm, prior_sd=1)
    with pytest.raises(ValueError, match="use LinearModel"):
        ul.NormalMean(sigma=y**2 + 1, prior_sd=1)


@pytest.mark.parametrize("sigma", [1, stats.expon()])
def test_a_flat_prior_that_rests_on_one_row_names_it(sigma):
    model = ul.LinearModel(np.column_stack([X, y == 7]), sigma=sigma, prior_sd=np.inf)
    with pytest.raises(ValueError, match=r"row\(s\) 'd'.*improper"):
        ul.loo(pd.Series(y, LABELS), model)


def test_rows_and_columns_are_matched_by_label():
    design = pd.DataFrame(X, LABELS, ["one", "x"])
    sigma, prior_sd = pd.Series(np.arange(1, 7), LABELS), pd.Series({"x": 0.5, "one": 3})
    model = ul.LinearModel(design[::-1], sigma=sigma.iloc[[1, 0, 2, 3, 5, 4]], prior_sd=prior_sd)
    expected = refits(y, X, sigma=sigma.to_numpy(), prior_sd=[3, 0.5])
    assert_allclose(ul.loo(pd.Series(y, LABELS), model).elpd_i, expected)
    assert_allclose(ul.loo(y[::-1], model).elpd_i, expected[::-1])
    assert_allclose(ul.loo(pd.Series(y, LABELS), dataclasses.replace(model)).elpd_i, expected)
    with pytest.raises(ValueError, match="X lacks 'z'"):
        ul.loo(pd.Series(y, list("abcdez")), model)


def test_a_stacked_design_must_follow_the_dims_in_order():
    data = xr.DataArray(y.reshape(2, 3), {"a": [0, 1], "b": [0, 1, 2]})
    design = xr.DataArray(X.reshape(2, 3, 2), data.coords, ["a", "b", "term"])
    right, wrong = (
        ul.LinearModel(design.stack(row=dims).T, sigma=1, prior_sd=1)
        for dims in (["a", "b"], ["b", "a"])
    )
    assert_allclose(ul.loo(data, right).elpd_i.values.ravel(), refits(y, X, sigma=1, prior_sd=1))
    with pytest.raises(ValueError, match="stacked"):
        ul.loo(data, wrong)


def test_default_labels_in_a_fit_never_reorder_rows():
    fit = container(observed_data=xr.Dataset({"y": ("obs", y)}, {"obs": range(6)}))
    filtered = ul.LinearModel(pd.DataFrame(X, [3, 9, 4, 20, 1, 0]), sigma=1, prior_sd=1)
    assert_allclose(ul.loo(fit, filtered).elpd_i, refits(y, X, sigma=1, prior_sd=1))
    shuffled = ul.LinearModel(pd.DataFrame(X, [3, 5, 4, 2, 1, 0]), sigma=1, prior_sd=1)
    with pytest.raises(ValueError, match="mere defaults"):
        ul.loo(fit, shuffled)


def test_models_are_immutable_and_own_their_arrays():
    design = X.copy()
    model = pickle.loads(pickle.dumps(ul.LinearModel(design, sigma=1, prior_sd=[1, 2])))
    original = ul.LinearModel(design, sigma=1, prior_sd=[1, 2])
    design[:] = 0
    assert ul.loo(y, original).elpd == ul.loo(y, model).elpd
    with pytest.raises(dataclasses.FrozenInstanceError):
        original.sigma = 2
    with pytest.raises(ValueError, match="read-only"):
        original.X[0] = 0


@pytest.mark.parametrize("model", [MODEL, ul.LinearModel(X, sigma=stats.expon(), prior_sd=1)])
def test_data_are_neither_changed_nor_shared(model):
    data = xr.DataArray(y.astype(float), attrs={"unit": "m"})
    result = ul.loo(data, model)
    xr.testing.assert_identical(data, xr.DataArray(y.astype(float), attrs={"unit": "m"}))
    data[:] = 0
    assert ul.difference(result, ul.loo(y, model)).elpd_diff == 0
