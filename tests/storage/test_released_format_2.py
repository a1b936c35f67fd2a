"""What commit 639b33b offered still works, and what it stored still opens."""

import inspect
import json
import pickle

import arviz as az
import numpy as np
import pytest
import xarray as xr

import unbiased_loo as ul
from asserts import assert_allclose
from benchmarks.interval_coverage import study, variants
from fits import LEGACY
from oracles import DATA

FOLDERS = {generation: DATA / "639b33b" / f"arviz-{generation}" for generation in ("0.23", "1")}
RELEASED = {
    generation: json.loads((folder / "expected.json").read_text())
    for generation, folder in FOLDERS.items()
}
INSTALLED = "0.23" if LEGACY else "1"  # a pickle holds ArviZ's and xarray's classes too
EXPECTED = RELEASED[INSTALLED]
SITE = np.array(list("abcdef") * 6)


def unpickle(name):
    return pickle.loads((FOLDERS[INSTALLED] / f"{name}.pickle").read_bytes())


def assert_same_numbers(found, expected, rtol=1e-12):
    """A field that was NaN must stay NaN, and any other must keep its value."""
    for name, value in expected.items():
        if isinstance(value, float):
            assert_allclose(found[name], value, rtol=rtol, equal_nan=True, err_msg=name)
    if expected["fixed_design_interval"] == expected["interval"]:  # There is no such interval.
        assert_allclose(found.interval(fixed_design=True), found.interval(), equal_nan=True)
    else:
        same_rows = found.interval(fixed_design=True)
        assert_allclose(same_rows, expected["fixed_design_interval"], rtol=rtol, equal_nan=True)


def assert_similar_interval(found, released):
    """Unlike the released one, it need not hold the naive one. No difference is bent inward."""
    width = np.nan_to_num(np.ptp(released))
    assert_allclose(found, released, rtol=0, atol=0.15 * width, equal_nan=True)


def assert_released_formula_gives(a, b, released):
    """The results still hold all that the interval of their difference was made of."""
    sides = [study.Scored(result, mean_log_predictive=np.nan) for result in (a, b)]
    trial = study.trials(len(a.elpd_i), *sides)[study.DIFFERENCE]
    assert_allclose(variants.first_release_of_difference(trial), released, rtol=1e-8)


def assert_whole(result, expected):
    assert isinstance(result, az.ELPDData)
    assert_same_numbers(result, expected)
    assert_similar_interval(result.interval(), expected["interval"])
    assert result.model == expected["model"]
    assert result.integration == expected["integration"]
    assert len(result.notes) == len(expected["notes"])
    assert f"{expected['elpd']:.2f}" in str(result)
    if "elpd_i" not in expected:
        assert result.elpd_i is None
        return
    assert result.elpd_i.values.tolist() == expected["elpd_i"]
    assert_allclose(result.pareto_k, expected["pareto_k"], rtol=0, equal_nan=True)
    labels = result.elpd_i.get_index(result.elpd_i.dims[0])
    assert [str(label) for label in labels] == expected["labels"]


@pytest.mark.parametrize("name", EXPECTED["signatures"])
def test_signatures_keep_every_parameter(name):
    now = inspect.signature(getattr(ul, name)).parameters
    released = EXPECTED["signatures"][name]
    for position, (parameter, kind, default) in enumerate(released):
        found = now[parameter]
        assert found.kind.name == kind
        assert default == (None if found.default is found.empty else repr(found.default))
        assert kind == "KEYWORD_ONLY" or list(now)[position] == parameter
    added = now.keys() - {parameter for parameter, *_ in released}
    assert all(now[parameter].default is not inspect.Parameter.empty for parameter in added)


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_pickled_results_open_whole(name):
    assert_whole(unpickle("results")[name], EXPECTED["results"][name])


@pytest.mark.parametrize("generation", FOLDERS)
@pytest.mark.parametrize("name", EXPECTED["results"])
def test_datasets_open_whole_and_are_written_again_with_the_same_keys(generation, name):
    path = FOLDERS[generation] / f"result-{name}.nc"
    result = ul.load(path)
    assert_whole(result, RELEASED[generation]["results"][name])

    released = xr.load_dataset(path, engine="h5netcdf")
    written = result.to_dataset()
    assert set(written.attrs) == set(released.attrs)
    xr.testing.assert_equal(written, released)  # which holds the numbers of its interval too


@pytest.mark.parametrize("name", EXPECTED["differences"])
def test_pickled_differences_open_whole_and_follow_again_from_their_results(name):
    expected = EXPECTED["differences"][name]
    stored = unpickle("differences")[name]
    assert_same_numbers(stored, expected)
    assert_similar_interval(stored.interval(), expected["interval"])

    results = unpickle("results")
    sides = [results[side] for side in name.split(" - ")]
    assert_same_numbers(ul.difference(*sides), expected, rtol=1e-8)
    assert_released_formula_gives(*sides, expected["interval"])


@pytest.mark.parametrize("generation", FOLDERS)
@pytest.mark.parametrize("name", EXPECTED["differences"])
def test_differences_follow_again_from_the_paths_of_datasets(generation, name):
    paths = [FOLDERS[generation] / f"result-{side}.nc" for side in name.split(" - ")]
    expected = RELEASED[generation]["differences"][name]
    assert_same_numbers(ul.difference(*paths), expected, rtol=1e-8)
    assert_released_formula_gives(*map(ul.load, paths), expected["interval"])


@pytest.mark.parametrize("folds", ["rows", "groups"])
def test_pickled_tables_open_whole_and_follow_again_from_their_results(folds):
    table = unpickle("tables")[folds]
    expected = EXPECTED["tables"][folds]
    assert table.attrs == expected["attrs"]
    assert "90% interval" in repr(table)

    results = unpickle("results")
    again = ul.compare({name: results[f"{name}_{folds}"] for name in table.index})
    assert again.attrs.keys() >= expected["attrs"].keys()
    for column, by_model in expected["numbers"].items():
        values = [by_model[name] for name in table.index]
        assert_allclose(table[column], values, rtol=0, equal_nan=True)
        if column.startswith(("dse", "elpd", "se")):  # ArviZ's others may change
            assert_allclose(again.loc[table.index, column], values, atol=1e-8, equal_nan=True)
    ends = ["diff_lower", "diff_upper"]
    best, *others = table.index
    for name in others:
        sides = [results[f"{side}_{folds}"] for side in (name, best)]
        if LEGACY:  # where a difference is the best model minus the other
            sides.reverse()
        assert_released_formula_gives(*sides, table.loc[name, ends].to_numpy(float))
        assert_allclose(again.loc[name, ends].to_numpy(float), ul.difference(*sides).interval())


@pytest.mark.parametrize("folds", ["rows", "groups"])
def test_pickled_checks_open_whole(folds):
    check = unpickle("checks")[folds]
    expected = EXPECTED["checks"][folds]
    assert check.verdict == expected["verdict"]
    assert check.verdict in repr(check)
    assert check.pointwise["error"].values.tolist() == expected["error"]
    assert_whole(check.exact, EXPECTED["results"][f"none_{folds}"] | {"model": check.exact.model})


def test_pickled_models_give_their_results_again():
    path = FOLDERS[INSTALLED] / "attached-mean.nc"
    y = xr.load_datatree(path, engine="h5netcdf")["observed_data/y"]
    for name, model in unpickle("models").items():
        expected = EXPECTED["models"][name]
        assert repr(model) == expected["repr"]
        result = ul.loo(y, model)
        # Two quadratures need only agree to their error, which is stated for one term.
        stated_error = len(y) * result.quadrature_error
        assert result.elpd == pytest.approx(expected["elpd"], abs=1e-9 + stated_error)


def test_the_pickles_of_the_papers_experiment_open_whole():
    assert vars(unpickle("theory")) == EXPECTED["theory"]
    simulation = unpickle("simulation")
    assert vars(simulation.theory) == EXPECTED["theory"]
    for column, expected in EXPECTED["simulation"].items():
        assert simulation.summary()[column].to_dict() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("generation", FOLDERS)
@pytest.mark.parametrize("name", EXPECTED["attached"])
def test_settings_in_a_group_of_their_own_give_their_results(generation, name):
    path = FOLDERS[generation] / f"attached-{name}.nc"
    expected = RELEASED[generation]["attached"][name]
    assert ul.loo(path).elpd == pytest.approx(expected["rows"], abs=1e-9)
    assert ul.loo(path, groups=SITE).elpd == pytest.approx(expected["groups"], abs=1e-9)
