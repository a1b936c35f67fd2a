"""The command."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import unbiased_loo as ul
from fits import exact_fit
from oracles import REFERENCE
from unbiased_loo._cli import main

rng = np.random.default_rng(2)
X, y = rng.normal(size=(30, 2)), rng.normal(size=30)


def save(fit, folder):
    fit.to_netcdf(folder / "fit.nc", engine="h5netcdf")
    return str(folder / "fit.nc")


@pytest.mark.slow
def test_with_no_argument_it_fits_michelsons_data():
    run = subprocess.run(
        [Path(sys.executable).with_name("unbiased-loo")], capture_output=True, text=True
    )
    expected = REFERENCE["normal_mean"]["michelson"]["expected"]
    row = [expected["elpd"], expected["var_naive"] ** 0.5, expected["var_unbiased"] ** 0.5]
    assert run.returncode == 0
    printed = r"se_unbiased elpd_loo {:.2f} \S+ to \S+ {:.2f} {:.2f}".format(*row)
    assert re.search(printed, " ".join(run.stdout.split()))
    assert "PSIS check: agree" in run.stdout


def test_a_saved_fit_gets_its_result_and_its_check(tmp_path, capsys):
    fit = exact_fit(y, 1, 2, X=X)
    assert main([save(fit, tmp_path)]) == 0
    assert capsys.readouterr() == (f"{ul.loo(fit)}\n\n{ul.check_psis(fit)}\n", "")


def test_flags_give_the_settings_that_the_file_lacks(tmp_path, capsys):
    groups = {"constant_data": {"X": (("obs", "term"), X)}, "log_likelihood": None}
    path = save(exact_fit(y, 1, 2, -1, X=X, groups=groups), tmp_path)
    assert main([path, "--sigma", "1"]) == 1
    assert "The file lacks prior_sd. Pass --prior-sd." in capsys.readouterr().err
    assert main([path, "--sigma", "1", "--prior-sd", "2,2", "--prior-mean", "-1"]) == 0
    expected = ul.loo(y, ul.LinearModel(X, sigma=1, prior_sd=[2, 2], prior_mean=-1))
    assert capsys.readouterr() == (f"{expected}\n", "")
    assert main([path, "--sigma", "3", "--prior-sd", "2"]) == 0
    assert capsys.readouterr().err.startswith("unbiased-loo: warning: The posterior")


@pytest.mark.parametrize(
    "arguments", [["nowhere.nc"], [__file__], ["--sigma", "x"], ["--sigma", "0"], ["--what"]]
)
def test_an_error_is_one_line_and_a_failing_status(arguments, capsys):
    with pytest.raises(SystemExit) as stop:
        sys.exit(main(arguments))
    out, err = capsys.readouterr()
    assert (bool(stop.value.code), out, err.count("\n")) == (True, "", 1)
    assert err.startswith("unbiased-loo: error: ")


def test_flags_cannot_replace_standardised_priors(tmp_path, capsys):
    with pm.Model() as model:
        pm.Normal("y", X @ pm.Normal("beta", 1, 3, shape=2), observed=y)
    assert main([save(ul.attach(y, model), tmp_path), "--prior-sd", "3"]) == 1
    assert "standardised" in capsys.readouterr().err


def test_several_files_are_compared_and_a_bare_fit_gets_psis(tmp_path, capsys):
    fits = {
        name: exact_fit(y, 1, 2, X=X[:, :columns], groups={"constant_data": None})
        for name, columns in (("small", 1), ("large", 2))
    }
    for name, fit in fits.items():
        fit.to_netcdf(tmp_path / f"{name}.nc", engine="h5netcdf")
    paths = [str(tmp_path / f"{name}.nc") for name in fits]
    assert main(paths) == 0
    assert capsys.readouterr() == (f"{ul.compare(fits)}\n", "")
    assert main(paths[:1]) == 0
    assert capsys.readouterr() == (f"{ul.loo(fits['small'])}\n", "")


def test_a_saved_result_is_printed(tmp_path, capsys):
    result = ul.loo(exact_fit(y, 1, 2, X=X))
    assert main([save(result.to_dataset(), tmp_path)]) == 0
    assert capsys.readouterr() == (f"{result}\n", "")
