"""What commit 69bf592 offered still works, and what it stored still opens."""

import inspect
import json
import pickle

import arviz as az
import numpy as np
import pytest
import xarray as xr

import unbiased_loo as ul
from asserts import assert_allclose
from fits import LEGACY
from oracles import DATA

FOLDERS = {generation: DATA / "69bf592" / f"arviz-{generation}" for generation in ("0.23", "1")}
OWN = FOLDERS["0.23" if LEGACY else "1"]  # a pickle holds ArviZ's and xarray's classes too
EXPECTED = json.loads((OWN / "expected.json").read_text())


def unpickle(name):
    return pickle.loads((OWN / f"{name}.pickle").read_bytes())


def assert_whole(found, expected):
    for name, value in expected.items():
        if isinstance(value, float | bool):
            assert_allclose(found[name], value, rtol=1e-12, equal_nan=True, err_msg=name)
    assert np.isfinite(found.interval()).all() or np.isnan(expected["interval"]).all()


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
    result, expected = unpickle("results")[name], EXPECTED["results"][name]
    assert isinstance(result, az.ELPDData)
    assert_whole(result, expected)
    assert result.model == expected["model"]
    assert f"{expected['elpd']:.2f}" in str(result)
    assert set(EXPECTED["summary"]) <= set(result.summary())
    assert result.to_dataset()["elpd"] == expected["elpd"]
    assert_whole(pickle.loads(pickle.dumps(result)), expected)


@pytest.mark.parametrize("name", EXPECTED["differences"])
def test_pickled_differences_open_whole_and_follow_again_from_their_results(name):
    gap, expected = unpickle("differences")[name], EXPECTED["differences"][name]
    assert_whole(gap, expected)
    assert f"{expected['elpd_diff']:.2f}" in repr(gap)
    again = ul.difference(*(unpickle("results")[side] for side in name.split(" - ")))
    for field in ("elpd_diff", "se", "var_unbiased", "var_error", "bias"):
        assert_allclose(again[field], expected[field], rtol=1e-8, equal_nan=True)


def test_pickled_results_are_compared_in_a_table_with_the_released_columns():
    results = unpickle("results")
    table = ul.compare({name: results[name] for name in ("mean", "line", "graph")})
    ours = EXPECTED["columns"][-5:]
    assert ours == ["se_unbiased", "dse_unbiased", "dse_total", "diff_lower", "diff_upper"]
    assert {*ours, "rank", "elpd_diff", "dse", "weight", "se"} <= set(table)
    assert table[["diff_lower", "diff_upper"]].notna().all(axis=None)


def test_pickled_models_give_their_results_again():
    y = xr.load_datatree(OWN / "attached-mean.nc", engine="h5netcdf")["observed_data/y"]
    for name, model in unpickle("models").items():
        expected = EXPECTED["results"][name]
        assert repr(model) == expected["model"]
        assert ul.loo(y, model).elpd == pytest.approx(expected["elpd"], abs=1e-6)


def test_the_other_pickles_open_and_print():
    check, theory, simulation = map(unpickle, ("check", "theory", "simulation"))
    assert EXPECTED["verdict"] in repr(check)
    assert check.exact.elpd == pytest.approx(EXPECTED["attached"]["graph"])
    assert theory == simulation.theory
    assert "unbiased" in repr(simulation)


@pytest.mark.parametrize("generation", FOLDERS)
def test_attached_files_of_both_generations_give_their_results(generation):
    paths = {name: FOLDERS[generation] / f"attached-{name}.nc" for name in EXPECTED["attached"]}
    for name, path in paths.items():
        assert ul.loo(path).elpd == pytest.approx(EXPECTED["attached"][name], abs=1e-9)
    assert ul.compare(paths)["dse"].notna().all()
    assert ul.check_psis(paths["graph"]).verdict != "model_mismatch"


@pytest.mark.parametrize("generation", FOLDERS)
@pytest.mark.parametrize("name", ["line", "graph", "totals"])
def test_saved_datasets_of_both_generations_open_whole(generation, name):
    result = ul.load(FOLDERS[generation] / f"result-{name}.nc")
    expected = EXPECTED["results"][name]
    for field in EXPECTED["summary"]:
        assert_allclose(result[field], expected[field], atol=1e-7, equal_nan=True, err_msg=field)
    assert result.model == expected["model"]
    if name == "totals":
        assert result.elpd_i is None
    else:
        assert_allclose(result.elpd_i, unpickle("results")[name].elpd_i, atol=1e-7)
