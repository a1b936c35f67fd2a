"""Real fits of the epilepsy counts, against terms that were computed with no draws."""

import pickle
from functools import cache

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import unbiased_loo as ul
from asserts import assert_allclose
from fits import container
from multilevel_models import RIGHT_TERMS, epilepsy, epilepsy_in_bambi
from unbiased_loo import _arviz
from unbiased_loo._engines.local_effects import pilot

SAMPLING = {
    "tune": 400,
    "chains": 4,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}
PATIENTS = ("patients", "non-centred")
VISITS = ("visits", "Bambi")


@cache
@np.errstate(all="ignore")  # The sampler overflows while it tunes.
def fitted(name, form):
    if form == "Bambi":
        model = epilepsy_in_bambi(name)
        return model.fit(**SAMPLING), model
    model = epilepsy(name, centred=form == "centred")
    return pm.sample(model=model, **SAMPLING), model


@cache
def result(name, form, groups=None):
    return ul.loo(*fitted(name, form), groups=groups)


def posterior():
    return _arviz.group(fitted(*PATIENTS)[0], "posterior")


def assert_right(ours, right):
    assert ours.integration == "quadrature"
    assert not ours.warning
    assert_allclose(ours.elpd_i, right, atol=0.1)
    assert abs(ours.elpd - sum(right)) < 3 * ours.mcse
    assert ours.quadrature_error < pilot.TERM_TOLERANCE


@pytest.mark.parametrize(
    ("name", "form"),
    [
        PATIENTS,
        VISITS,
        pytest.param("visits", "centred", marks=pytest.mark.slow),
        pytest.param("patients", "Bambi", marks=pytest.mark.slow),
    ],
)
def test_the_terms_are_right(name, form):
    assert_right(result(name, form), RIGHT_TERMS[name]["rows"])
    if name == "patients":
        assert_right(result(name, form, "subject"), RIGHT_TERMS[name]["groups"])


def test_centred_effects_give_what_non_centred_ones_do():
    fit = container(posterior=posterior().drop_vars("z"))
    centred = ul.loo(fit, epilepsy("patients", centred=True))
    assert_right(centred, RIGHT_TERMS["patients"]["rows"])
    assert_allclose(centred.elpd_i, result(*PATIENTS).elpd_i, atol=1e-3)
    assert_allclose(ul.difference(centred, result(*PATIENTS)).interval(), 0, atol=0.2)


def test_the_same_call_gives_the_same_digits_and_changes_nothing():
    fit, model = fitted(*VISITS)
    before = xr.Dataset().merge(_arviz.group(fit, "posterior")).copy(deep=True)
    again = ul.loo(fit, model)
    assert again.interval() == result(*VISITS).interval()
    assert before.equals(_arviz.group(fit, "posterior"))
    assert "'1|visit_offset' were integrated out" in " ".join(str(again).split())
    assert "Computed exactly" not in str(again)


def test_a_result_is_saved_and_pickled_with_what_a_difference_needs(tmp_path):
    ours = result(*PATIENTS)
    other = result(*VISITS)
    ours.to_dataset().to_netcdf(tmp_path / "result.nc")
    for restored in (ul.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(ours))):
        assert str(restored) == str(ours)
        assert restored.quadrature_error == ours.quadrature_error
        assert ul.difference(restored, other).interval() == ul.difference(ours, other).interval()


def test_a_fit_of_another_model_is_refused():
    fit, _ = fitted(*PATIENTS)
    model = epilepsy("patients")
    model.set_data("index", np.arange(236) % 59)
    for call in (ul.loo, ul.check_psis):
        with pytest.raises(ValueError, match="not of this model"):
            call(fit, model)


def test_psis_takes_over_beyond_the_limit_on_work(monkeypatch):
    monkeypatch.setattr(pilot, "MAX_WORK", 1e6)
    with pytest.warns(ul.UnbiasedLooWarning, match="Pareto k is too high"):
        plain = ul.loo(*fitted(*PATIENTS))
    assert plain.integration == "psis"
    assert "No effects were integrated out: it would take 6.6e+06" in " ".join(plain.notes)


def tied_by_a_potential():
    """A prior on the effects' sum so vague that the draws still serve, to the last digit tested."""
    model = epilepsy("patients")
    pm.Potential("sum", -((model["z"].sum() / 1e6) ** 2), model=model)
    return model


def test_a_model_with_no_local_effects_gets_psis_and_a_note_if_k_is_high():
    fit, _ = fitted(*PATIENTS)
    with pytest.warns(ul.UnbiasedLooWarning, match="Pareto k is too high"):
        check = ul.check_psis(fit, tied_by_a_potential(), groups="subject")
    assert check.exact.integration == "psis"
    assert "the graph does not split 'beta', 'z' into levels" in " ".join(check.exact.notes)

    printed = " ".join(str(check).split())
    assert check.verdict == "psis_unreliable"
    assert "no independent check" in printed
    assert "Use our result" not in printed
    assert "PSIS too" in ul.plot_psis_check(check).get_title()


def test_a_potential_counts_when_the_fit_is_held_against_the_model():
    fit, _ = fitted(*PATIENTS)
    model = epilepsy("patients")
    pm.Potential("tilt", -5 * model["sd"], model=model)
    with pytest.raises(ValueError, match="the prior of 'sd' differs"):
        ul.loo(fit, model)


def test_psis_is_shown_to_fail_where_each_row_has_an_effect():
    check = ul.check_psis(*fitted(*VISITS))
    assert check.verdict == "psis_unreliable"
    assert_allclose(check.pointwise["exact"], RIGHT_TERMS["visits"]["rows"], atol=0.1)
    assert check.pointwise["error"].sum() > 30

    printed = " ".join(str(check).split())
    assert "elpd_loo: ul.loo" in printed
    assert "come from the same draws" in printed
    assert ul.plot_psis_check(check).get_ylabel() == "PSIS term minus ul.loo's term"
    assert str(pickle.loads(pickle.dumps(check))) == str(check)


def test_draws_that_are_only_an_approximation_are_not_blamed_on_changed_data():
    thinned = posterior().drop_vars("effect").isel(draw=slice(None, None, 5))
    fit = container(posterior=thinned.assign(beta=thinned["beta"] + 0.1))
    with pytest.warns(ul.UnbiasedLooWarning, match="ADVI"):
        ul.loo(fit, epilepsy("patients"))
    check = ul.check_psis(fit, epilepsy("patients"))
    assert check.verdict == "model_mismatch"
    assert "ADVI" in str(check)
    assert "set_data" not in str(check)
