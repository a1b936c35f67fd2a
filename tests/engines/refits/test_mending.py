"""What a call makes of its refits. Exact draws stand in for the samplers, tested elsewhere."""

import pickle
import re
import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import oracles
import unbiased_loo as ul
from asserts import assert_allclose
from fits import container, exact_fit
from unbiased_loo._core.sampling import Run
from unbiased_loo._readers.pymc.sampling.choose import GraphSampler

ROWS = 20
PRIOR_SD = 10
OUTLIERS = [3, 11]
NEARLY_NORMAL = 1e9  # degrees of freedom, which keep a model from the exact engines

rng = np.random.default_rng(2)
X = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
CLEAN = X @ [1, 0.5] + rng.normal(size=ROWS)
Y = CLEAN + 15 * (np.arange(ROWS) == OUTLIERS[0]) - 14 * (np.arange(ROWS) == OUTLIERS[1])


def regression(y=Y):
    with pm.Model(coords={"obs": np.arange(ROWS)}) as model:
        mean = X @ pm.Normal("beta", 0, PRIOR_SD, shape=2)
        pm.StudentT("y", nu=NEARLY_NORMAL, mu=mean, sigma=1, observed=y, dims="obs")
    return model


def fit_of(y=Y, seed=0, **groups):
    groups = {"constant_data": None, "log_likelihood": None} | groups
    return exact_fit(y, 1, PRIOR_SD, X=X, seed=seed, groups=groups)


def exact(y=Y, **options):
    return ul.loo(y, ul.LinearModel(X, sigma=1, prior_sd=PRIOR_SD), **options)


def exact_run(tempering, settings, rng):
    weighted = X.T * np.where(tempering.in_fold, tempering.power, 1)
    cov = np.linalg.inv(weighted @ X + np.eye(2) / PRIOR_SD**2)
    beta = rng.multivariate_normal(cov @ weighted @ Y, cov, (settings.chains, settings.draws))
    rows = tempering.in_fold
    return Run(
        posterior=xr.Dataset({"beta": (("chain", "draw", "term"), beta)}),
        log_likelihood=stats.norm.logpdf(Y[rows], beta @ X[rows].T).sum(axis=-1),
        divergences=0,
    )


class StandIn:
    """It records each run, and hands those that leave out certain rows to `mishaps`."""

    def __init__(self):
        self.settings = []
        self.mishaps = {}

    def __call__(self, tempering, settings, rng):
        self.settings.append(settings)
        run = exact_run(tempering, settings, rng)
        mishap = self.mishaps.get(tempering.in_fold.argmax())
        if isinstance(mishap, BaseException):
            raise mishap
        return run if mishap is None else mishap(run, settings)


@pytest.fixture(autouse=True)
def sampler(monkeypatch):
    stand_in = StandIn()
    monkeypatch.setattr(GraphSampler, "run", stand_in)
    return stand_in


@pytest.fixture
def mended():
    return ul.loo(fit_of(), regression(), refit=True)


def unmended(fit=None, **options):
    with pytest.warns(ul.UnbiasedLooWarning, match="refit=True mends them"):
        return ul.loo(fit_of() if fit is None else fit, regression(), **options)


def test_only_the_poor_terms_are_replaced(mended):
    before = unmended()
    refitted = mended.refitted.values
    assert refitted[OUTLIERS].all()
    assert refitted.sum() < ROWS / 4
    assert not before.refitted.any()
    assert np.array_equal(np.isnan(mended.pareto_k), refitted)
    assert np.array_equal(mended.elpd_i[~refitted], before.elpd_i[~refitted])

    assert not mended.warning
    assert mended.integration == "psis"
    assert "Refitted row(s) 3, " in str(mended)
    assert_allclose(mended.elpd_i, oracles.refits(Y, X, sigma=1, prior_sd=PRIOR_SD), atol=0.15)
    assert mended.elpd + mended.p == pytest.approx(before.elpd + before.p)


def test_nothing_is_sampled_unless_it_is_asked_for_and_needed(sampler):
    unmended()
    assert not ul.loo(fit_of(CLEAN), regression(CLEAN), refit=True).refitted.any()
    assert not exact(refit=True).refitted.any()
    assert not sampler.settings


@pytest.mark.slow
@pytest.mark.arrays_only
def test_mcse_is_the_error_of_the_sum():
    model = regression()
    truth = exact().elpd
    z = []
    for seed in range(40):
        result = ul.loo(fit_of(seed=seed), model, refit={"random_seed": seed, "draws": 250})
        z.append((result.elpd - truth) / result.mcse)
    assert np.mean(np.abs(z) < 3) >= 0.95
    assert 0.7 < np.sqrt(np.mean(np.square(z))) < 1.3


# Of five groups, nearly all are refitted. D is right only to first order between two such folds.
@pytest.mark.parametrize(("groups", "allowed"), [(None, 0.25), (np.arange(ROWS) % 5, 0.4)])
def test_the_dependence_is_that_of_leaving_out_pairs(groups, allowed):
    fold_of = np.arange(ROWS) if groups is None else groups
    count = fold_of.max() + 1

    def log_evidence(*left_out):
        kept = ~np.isin(fold_of, left_out)
        cov = np.eye(kept.sum()) + PRIOR_SD**2 * X[kept] @ X[kept].T
        return stats.multivariate_normal.logpdf(Y[kept], cov=cov)

    def pair(i, j):
        return log_evidence() - log_evidence(i) - log_evidence(j) + log_evidence(i, j)

    expected = np.array([[pair(i, j) * (i != j) for j in range(count)] for i in range(count)])

    def relative_error(result):
        found = result._scores.influence.multiply(np.eye(count)).mean(axis=0)
        return np.linalg.norm(found - expected) / np.linalg.norm(expected)

    assert relative_error(ul.loo(fit_of(), regression(), groups=groups, refit=True)) < allowed
    assert relative_error(unmended(groups=groups)) > 0.6


def test_a_result_keeps_its_refits_when_it_is_saved(mended, tmp_path):
    mended.to_dataset().to_netcdf(tmp_path / "result.nc")
    other = exact()
    for copy in (ul.load(tmp_path / "result.nc"), pickle.loads(pickle.dumps(mended))):
        assert copy.refitted.equals(mended.refitted)
        assert str(copy) == str(mended)
        assert ul.difference(copy, other).interval() == ul.difference(mended, other).interval()
    assert not ul.load(other.to_dataset()).refitted.any()


def test_a_refitted_result_is_paired_by_its_labels(mended):
    order = rng.permutation(ROWS)
    y = xr.DataArray(Y, {"obs": np.arange(ROWS)})
    level = ul.NormalMean(sigma=1, prior_sd=PRIOR_SD)
    in_order = ul.difference(ul.loo(y, level), mended)
    shuffled = ul.difference(ul.loo(y[order], level), mended)
    assert_allclose(shuffled.interval(), in_order.interval(), rtol=1e-5)


def test_a_log_jacobian_is_kept_whether_it_is_passed_or_stored(mended):
    jacobian = np.linspace(1, 2, ROWS)
    passed = ul.loo(fit_of(), regression(), log_jacobian=jacobian, refit=True)
    assert_allclose(passed.elpd_i, mended.elpd_i + jacobian)

    # Only the sampler's own density can show that this is still a fit of the model.
    beta = fit_of().posterior["beta"].values
    pointwise = stats.norm.logpdf(Y, beta @ X.T)
    density = pointwise.sum(axis=-1) + stats.norm.logpdf(beta, 0, PRIOR_SD).sum(axis=-1)
    fit = fit_of(
        log_likelihood={"y": (("chain", "draw", "obs"), pointwise + jacobian)},
        sample_stats={"lp": (("chain", "draw"), density)},
    )
    assert_allclose(ul.loo(fit, regression(), refit=True).elpd_i, passed.elpd_i, atol=1e-3)


def test_the_runs_follow_the_fit_unless_the_user_says_otherwise(sampler):
    fit = fit_of(sample_stats={"acceptance_rate": (("chain", "draw"), np.full((4, 1000), 0.95))})
    fit.posterior.attrs.update(tuning_steps=123)
    ul.loo(fit, regression(), refit={"draws": 700, "progressbar": False})
    (settings,) = set(sampler.settings)
    assert (settings.chains, settings.draws, settings.tune) == (4, 700, 123)
    assert settings.target_accept == 0.95


def test_the_seed_decides_the_digits(mended):
    assert ul.loo(fit_of(), regression(), refit=True).elpd == mended.elpd
    assert ul.loo(fit_of(), regression(), refit={"random_seed": 1}).elpd != mended.elpd


def diverging(run, settings):
    return run._replace(divergences=2)


@pytest.mark.parametrize(
    ("mishap", "words"),
    [
        (diverging, r"refit of row\(s\) 3 failed: the sampler diverged"),
        (
            FloatingPointError("no gradient"),
            r"row\(s\) 3 failed: .*FloatingPointError: no gradient",
        ),
    ],
)
def test_a_fold_that_fails_stays_doubtful_and_loses_no_other(mishap, words, mended, sampler):
    sampler.mishaps[3] = mishap
    with pytest.warns(ul.UnbiasedLooWarning) as caught:
        result = ul.loo(fit_of(), regression(), refit=True)
    assert caught[0].message.args[0] in result.notes
    assert re.search(words, caught[0].message.args[0])
    assert result.warning
    assert not result.refitted[3]
    assert result.elpd_i[3] == unmended().elpd_i[3]
    assert result.elpd_i[11] == mended.elpd_i[11]


def test_a_run_that_diverges_is_tried_again_with_smaller_steps(sampler):
    def diverging_unless_careful(run, settings):
        return run._replace(divergences=int(settings.target_accept < 0.9))

    sampler.mishaps[3] = diverging_unless_careful
    result = ul.loo(fit_of(), regression(), refit=True)
    assert not result.warning
    assert abs(result.elpd_i[3] - exact().elpd_i[3]) < 0.15


def test_an_interrupt_keeps_the_finished_folds(mended, sampler):
    sampler.mishaps[11] = KeyboardInterrupt()
    with pytest.warns(ul.UnbiasedLooWarning):
        result = ul.loo(fit_of(), regression(), refit=True)
    assert "The refits were interrupted" in " ".join(result.notes)
    assert result.warning
    assert result.refitted[3]
    assert not result.refitted[11]
    assert result.elpd_i[3] == mended.elpd_i[3]


def test_an_interrupt_stops_the_refits_of_the_later_models_too(sampler):
    sampler.mishaps = dict.fromkeys(range(ROWS), KeyboardInterrupt())
    pairs = {name: (fit_of(seed=seed), regression()) for seed, name in enumerate("ab")}
    with pytest.warns(ul.UnbiasedLooWarning):
        ul.compare(pairs, refit=True)
    assert len(sampler.settings) == 1


def test_a_comparison_refits_the_pairs_and_takes_the_rest_as_they_are(mended):
    wide = exact_fit(Y, 5, PRIOR_SD, groups={"constant_data": None})
    pair = (fit_of(), regression())
    table = ul.compare({"pair": pair, "result": exact(), "bare fit": wide}, refit=True)
    assert table.filter(regex="^elpd(_loo)?$").loc["pair"].item() == pytest.approx(mended.elpd)
    assert ul.difference(pair, exact(), refit=True).elpd_diff == pytest.approx(
        mended.elpd - exact().elpd
    )


def test_check_psis_holds_psis_against_the_refits(mended):
    check = ul.check_psis(fit_of(), regression(), refit=True)
    assert check.verdict == "psis_unreliable"
    assert check.exact.elpd == mended.elpd
    assert_allclose(check.pointwise["error"], unmended().elpd_i - exact().elpd_i.values, atol=0.15)
    assert check.pointwise["flagged"][3]


def test_the_top_of_the_bridge_is_sampled_too_if_the_fit_has_not_converged():
    beta = fit_of().posterior["beta"].values
    drifting = np.take_along_axis(beta, beta[..., :1].argsort(axis=1), axis=1)
    fit = fit_of(posterior={"beta": (("chain", "draw", "term"), drifting)})
    with warnings.catch_warnings(action="ignore", category=ul.UnbiasedLooWarning):
        result = ul.loo(fit, regression(), groups=np.arange(ROWS) % 2, refit=True)
    assert result.refitted.all()
    assert abs(result.elpd - exact(groups=np.arange(ROWS) % 2).elpd) < 3 * result.mcse < 0.5


def test_progress_is_shown_by_fold_with_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr("unbiased_loo._core.feedback.SECONDS_BETWEEN_LOG_LINES", 0)
    ul.loo(fit_of(), regression(), refit=True, progressbar=True)
    shown = capsys.readouterr().err
    assert "Refitting [" in shown
    assert "(1 of " in shown
    assert "seconds left)" in shown


def test_the_warning_says_how_long_refits_would_take(mended):
    fit = fit_of()
    assert "would take" not in " ".join(unmended(fit).notes)
    fit.posterior.attrs["sampling_time"] = 100.0
    folds = int(mended.refitted.sum())
    assert f"refitting {folds} fold(s) would take about {5 * folds} minutes." in " ".join(
        unmended(fit).notes
    )


def test_refits_need_a_model():
    fit = exact_fit(CLEAN, 1, PRIOR_SD, groups={"constant_data": None})
    for call in (
        lambda: ul.loo(fit, refit=True),
        lambda: ul.loo(ul.loo(fit), refit=True),
        lambda: ul.compare({"a": fit, "b": ul.loo(fit)}, refit=True),
    ):
        with pytest.raises(ValueError, match="refit needs a PyMC or Bambi model"):
            call()


def test_refits_need_a_likelihood_that_factors():
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu") * np.ones(ROWS), np.eye(ROWS) + 0.5, observed=CLEAN)
    fit = container(posterior={"mu": (("chain", "draw"), rng.normal(size=(2, 100)))})
    with pytest.raises(ValueError, match="one joint density"):
        ul.loo(fit, model, refit=True)


@pytest.mark.parametrize(
    ("refit", "error", "words"),
    [
        ("yes", TypeError, "True, False or a dict"),
        ({"seed": 1}, ValueError, "'random_seed'.* got 'seed'"),
        ({"draws": 0}, ValueError, "draws must be a whole number of at least 4"),
        ({"nuts": {"target_accept": 2}}, ValueError, "between 0 and 1"),
        ({"nuts_sampler": "numpyro"}, ValueError, "'pymc', 'nutpie'"),
        ({"random_seed": -1}, ValueError, "random_seed must be"),
        ({"initvals": {"b": 0}}, ValueError, "free variables of the model, 'beta', got 'b'"),
    ],
)
def test_bad_arguments(refit, error, words):
    with pytest.raises(error, match=words):
        ul.loo(fit_of(), regression(), refit=refit)
