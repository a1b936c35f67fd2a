"""Stored results from draws still open: by PSIS, with local effects, and with refitted folds."""

import json
import pickle

import pytest
import xarray as xr

import unbiased_loo as ul
from asserts import assert_allclose
from fits import LEGACY
from oracles import DATA

FOLDERS = {generation: DATA / "format-3" / f"arviz-{generation}" for generation in ("0.23", "1")}
STORED = {
    generation: json.loads((folder / "expected.json").read_text())
    for generation, folder in FOLDERS.items()
}
INSTALLED = "0.23" if LEGACY else "1"  # a pickle holds ArviZ's and xarray's classes too
EXPECTED = STORED[INSTALLED]


def unpickle(name):
    return pickle.loads((FOLDERS[INSTALLED] / f"{name}.pickle").read_bytes())


def assert_whole(found, expected, rtol=1e-12):
    for name, value in expected.items():
        if name == "interval":
            assert_allclose(found.interval(), value, rtol=rtol)
        elif name == "notes":
            assert len(found.notes) == len(value)
        elif isinstance(value, str):
            assert found[name] == value
        else:
            assert_allclose(found[name], value, rtol=rtol, equal_nan=True, err_msg=name)


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_pickled_results_open_whole(name):
    assert_whole(unpickle("results")[name], EXPECTED["results"][name])


@pytest.mark.parametrize("name", EXPECTED["differences"])
def test_pickled_differences_open_whole(name):
    assert_whole(unpickle("differences")[name], EXPECTED["differences"][name])


@pytest.mark.parametrize("generation", FOLDERS)
@pytest.mark.parametrize("name", EXPECTED["results"])
def test_datasets_open_whole_and_are_written_again_with_the_same_keys(generation, name):
    path = FOLDERS[generation] / f"result-{name}.nc"
    result = ul.load(path)
    assert_whole(result, STORED[generation]["results"][name])

    stored = xr.load_dataset(path, engine="h5netcdf")
    assert stored.attrs["unbiased_loo_format"] == 3
    xr.testing.assert_equal(result.to_dataset(), stored)


@pytest.mark.filterwarnings("ignore::unbiased_loo.UnbiasedLooWarning")  # Some folds are doubtful.
@pytest.mark.parametrize("generation", FOLDERS)
@pytest.mark.parametrize("name", EXPECTED["differences"])
def test_differences_follow_again_from_the_paths_of_datasets(generation, name):
    paths = [FOLDERS[generation] / f"result-{side}.nc" for side in name.split(" - ")]
    # The products with the weights are in float32.
    assert_whole(ul.difference(*paths), STORED[generation]["differences"][name], rtol=1e-4)
