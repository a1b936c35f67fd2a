"""A fit with nothing but its log-likelihood gets az.loo's terms, and our interval."""

import dataclasses
import pickle

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import LEGACY, container, exact_fit

rng = np.random.default_rng(5)
X = np.column_stack([np.ones(30), rng.normal(size=30)])
y = X @ [1, 0.7] + rng.normal(size=30)
SITES = np.array(list("abcdefghij")).repeat(3)
LINE = ul.LinearModel(X, sigma=1, prior_sd=2)

with_weights = pytest.mark.skipif(LEGACY, reason="az.loo keeps no weights on ArviZ 0.23")


def bare_fit(data=y, design=X, **options):
    """Exact draws, without the settings that would give an exact result."""
    groups = {"constant_data": {"site": ("obs", SITES)}} | options.pop("groups", {})
    return exact_fit(data, 1, 2, X=design, groups=groups, **options)


def of_log_likelihood(values, dims=("obs",), **groups):
    return container(log_likelihood={"log_lik": (("chain", "draw", *dims), values)}, **groups)


def arviz_terms(result):
    return result.loo_i if LEGACY else result.elpd_i


LOG_LIKELIHOOD = bare_fit().log_likelihood["y"].values


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_terms_and_their_k_are_those_of_az_loo(correlation):
    fit = bare_fit(correlation=correlation)
    ours = ul.loo(fit)
    theirs = az.loo(fit, pointwise=True)
    xr.testing.assert_allclose(ours.elpd_i, arviz_terms(theirs), rtol=1e-10)
    assert_allclose(ours.pareto_k, theirs.pareto_k, atol=1e-6)
    assert ours.p == pytest.approx(theirs.p_loo if LEGACY else theirs.p)
    assert (ours.n_samples, ours.good_k) == (theirs.n_samples, theirs.good_k)


def test_a_posterior_too_wide_to_read_whole_gives_nearly_the_same_terms():
    beta = bare_fit(correlation=0.7).posterior["beta"].values[..., 0]
    wide = beta[..., None, None] + 0.05 * rng.normal(size=(4, 1000, 30, 20))
    posterior = {"mu": (("chain", "draw", "a", "b"), wide)}
    fit = bare_fit(correlation=0.7, groups={"posterior": posterior})
    assert_allclose(ul.loo(fit).elpd_i, arviz_terms(az.loo(fit, pointwise=True)), atol=1e-3)


def test_the_result_says_that_it_is_by_psis_and_prints_no_gaussian_field():
    result = ul.loo(bare_fit())
    assert (result.integration, result.warning) == ("psis", False)
    assert np.isnan([result.se_unbiased, result.se_total]).all()
    assert np.isfinite(result.interval()).all()
    text = str(result)
    assert "by PSIS" in text
    assert f"the largest is {result.pareto_k.max():.2f}" in text
    assert not any(word in text for word in ("se_unbiased", "nan", "exact"))
    assert str(ul.loo(bare_fit(), pointwise=False).interval()) == str(result.interval())


@pytest.mark.parametrize("correlation", [0, 0.9])
def test_mcse_is_the_spread_between_runs(correlation):
    exact = ul.loo(y, LINE).elpd
    runs = [ul.loo(bare_fit(seed=seed, correlation=correlation, draws=500)) for seed in range(40)]
    errors = [(run.elpd - exact) / run.mcse for run in runs]
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.4


def test_a_high_k_is_named_with_what_to_do():
    data = y.copy()
    data[17] = 40
    with pytest.warns(ul.UnbiasedLooWarning, match=r"Pareto k is too high.*17.*[Rr]efit"):
        result = ul.loo(bare_fit(data))
    assert result.warning
    assert "CANNOT be trusted" in str(result)
    assert "17" in result.notes[-1]
    printed = str(result)
    assert printed.index("row(s) 17") < printed.index("Pareto k, from") < printed.index("Model:")

    with pytest.warns(ul.UnbiasedLooWarning, match="^For the model 'wild': Pareto k"):
        ul.compare({"wild": bare_fit(data), "same": result})
    with pytest.warns(ul.UnbiasedLooWarning, match="^Pareto k"):
        ul.loo(bare_fit(data))


@pytest.mark.parametrize("groups", ["site", SITES, np.arange(30) % 10])
def test_groups_sum_the_log_likelihood(groups):
    result = ul.loo(bare_fit(), groups=groups)
    exact = ul.loo(y, LINE, groups=SITES if isinstance(groups, str) else groups)
    assert_allclose(result.elpd_i, exact.elpd_i, atol=0.05)
    assert abs(result.elpd - exact.elpd) < 3 * result.mcse


def test_a_jacobian_is_added_to_the_terms():
    plain = ul.loo(bare_fit())
    assert_allclose(ul.loo(bare_fit(), log_jacobian=-y).elpd_i, plain.elpd_i - y)


def test_a_grid_keeps_its_dims_and_is_grouped_by_one():
    fit = of_log_likelihood(LOG_LIKELIHOOD.reshape(4, 1000, 10, 3), dims=("site", "visit"))
    assert ul.loo(fit).elpd_i.dims == ("site", "visit")
    assert_allclose(
        ul.loo(fit).elpd_i.values.ravel(), ul.loo(of_log_likelihood(LOG_LIKELIHOOD)).elpd_i
    )
    expected = ul.loo(of_log_likelihood(LOG_LIKELIHOOD), groups=SITES).elpd_i
    assert_allclose(ul.loo(fit, groups="site").elpd_i, expected)


def test_one_chain_and_float32_will_do():
    result = ul.loo(of_log_likelihood(LOG_LIKELIHOOD.reshape(1, 4000, 30).astype(np.float32)))
    expected = ul.loo(of_log_likelihood(LOG_LIKELIHOOD))
    assert_allclose(result.elpd_i, expected.elpd_i, atol=1e-5)
    assert_allclose(result.interval(), expected.interval(), atol=1e-3)


def test_a_constant_row_is_its_own_term():
    values = LOG_LIKELIHOOD.copy()
    values[..., 3] = -0.25
    result = ul.loo(of_log_likelihood(values))
    assert (result.elpd_i[3], result.warning) == (pytest.approx(-0.25), False)
    assert (values[..., 4:] == LOG_LIKELIHOOD[..., 4:]).all()


@pytest.mark.parametrize("bad", [np.nan, -np.inf, np.inf])
def test_values_that_are_not_finite_are_named(bad):
    values = LOG_LIKELIHOOD.copy()
    values[2, 7, [4, 21]] = bad
    with pytest.raises(ValueError, match=r"NaN or infinity, first at row\(s\) 4, 21"):
        ul.loo(of_log_likelihood(values))


def test_few_draws_warn_and_very_few_are_refused():
    with pytest.warns(ul.UnbiasedLooWarning, match="With only 80 draws"):
        assert ul.loo(of_log_likelihood(LOG_LIKELIHOOD[:, :20])).warning
    with pytest.raises(ValueError, match="at least 25 draws"):
        ul.loo(of_log_likelihood(LOG_LIKELIHOOD[:, :6]))


def test_a_sum_is_not_pointwise():
    with pytest.raises(ValueError, match="not pointwise"):
        ul.loo(of_log_likelihood(LOG_LIKELIHOOD.sum(axis=-1), dims=()))


def test_a_fit_with_nothing_to_go_on_is_told_how_to_get_a_log_likelihood():
    with pytest.raises(ValueError, match=r"PyMC.*Bambi.*NumPyro.*Stan"):
        ul.loo(bare_fit(groups={"log_likelihood": None}))


def test_some_of_the_settings_give_psis_and_a_note():
    result = ul.loo(bare_fit(groups={"constant_data": {"sigma": 1.0}}))
    assert result.integration == "psis"
    assert "holds 'sigma', but lacks 'prior_sd'" in result.notes[-1]


def test_one_of_several_variables_is_chosen_by_name():
    dims = ("chain", "draw", "obs")
    fit = container(log_likelihood={"a": (dims, LOG_LIKELIHOOD), "b": (dims, LOG_LIKELIHOOD - 1)})
    with pytest.raises(ValueError, match="Pass one of 'a', 'b' as var_name"):
        ul.loo(fit)
    assert ul.loo(fit, var_name="b").elpd == pytest.approx(ul.loo(fit, var_name="a").elpd - 30)


def test_the_influence_is_that_of_leaving_two_out():
    # log E[w_i w_j], for the exact weights, by refitting without each pair.
    def log_density(rows):
        covariance = 4 * X[rows] @ X[rows].T + np.eye(len(rows))
        return stats.multivariate_normal(cov=covariance).logpdf(y[rows])

    def without(*left_out):
        return log_density(np.delete(np.arange(30), left_out))

    expected = [without() - without(i) - without(0) + without(0, i) for i in range(1, 30)]
    influence = ul.loo(bare_fit(draws=10_000))._scores.influence
    first_column = influence.multiply(np.eye(30)[:, :1]).mean(axis=0)[:, 0]
    assert abs(first_column[0]) < 1e-5
    assert np.linalg.norm(first_column[1:] - expected) < 0.1 * np.linalg.norm(expected)


# Comparisons


def test_exact_psis_and_saved_results_mix(tmp_path):
    level = bare_fit(design=X[:, :1])
    ul.loo(level).to_dataset().to_netcdf(tmp_path / "level.nc", engine="h5netcdf")
    exact = ul.difference(ul.loo(y, LINE), (y, ul.NormalMean(sigma=1, prior_sd=2)))
    for line in (bare_fit(), (bare_fit(), LINE), ul.loo(bare_fit())):
        for other in (level, tmp_path / "level.nc", pickle.loads(pickle.dumps(ul.loo(level)))):
            table = ul.compare({"line": line, "level": other})
            assert table.attrs["naive"] == []
            assert_allclose(ul.difference(line, other).interval(), exact.interval(), atol=1)


@pytest.mark.parametrize("groups", [None, "site"])
@pytest.mark.parametrize("observed", [{}, {"observed_data": None}])
def test_a_saved_result_is_whole_and_of_format_3(groups, observed):
    result = ul.loo(bare_fit(groups=observed), groups=groups)
    other = ul.loo(bare_fit(design=X[:, :1]), groups=groups)
    saved = result.to_dataset()
    assert saved.attrs["unbiased_loo_format"] == 3
    assert str(ul.load(saved)) == str(result)
    assert ul.difference(saved, other).interval() == ul.difference(result, other).interval()


def test_fits_of_other_observations_are_refused():
    with pytest.raises(ValueError, match="values differ"):
        ul.difference(bare_fit(), bare_fit(y[::-1]))


def test_other_groups_under_the_same_labels_are_refused_even_without_observations():
    fit = of_log_likelihood(LOG_LIKELIHOOD)
    with pytest.raises(ValueError, match="group the observations differently"):
        ul.difference(
            ul.loo(fit, groups=np.arange(30) // 3), ul.loo(fit, groups=np.arange(30) % 10)
        )


def test_rows_in_another_order_are_paired_by_label():
    labels = np.array([f"id{i}" for i in range(30)])
    order = rng.permutation(30)

    def labelled(fit, rows=slice(None)):
        return container(
            log_likelihood=fit.log_likelihood["y"].assign_coords(obs=labels)[..., rows]
        )

    level = bare_fit(design=X[:, :1])
    straight = ul.difference(labelled(bare_fit()), labelled(level))
    shuffled = ul.difference(labelled(bare_fit()), labelled(level, order))
    assert_allclose(shuffled.interval(), straight.interval(), rtol=1e-5)


def test_groups_by_several_names_are_confirmed_by_name():
    constants = {"site": ("obs", SITES), "half": ("obs", np.arange(30) % 2)}
    fits = {
        name: bare_fit(design=X[:, :p], groups={"constant_data": constants})
        for name, p in [("a", 1), ("b", 2)]
    }
    table = ul.compare(fits, groups=["site", "half"])
    assert table.attrs["groups"] == 20
    results = {name: ul.loo(fit, groups=["site", "half"]) for name, fit in fits.items()}
    pd.testing.assert_frame_equal(ul.compare(results, groups=["site", "half"]), table)
    with pytest.raises(ValueError, match="other folds"):
        ul.compare(results, groups=["site", "year"])


@with_weights
def test_a_result_of_az_loo_gets_our_interval_from_its_weights():
    fits = [bare_fit(), bare_fit(design=X[:, :1])]
    results = [az.loo(fit, pointwise=True) for fit in fits]
    assert_allclose(ul.difference(*results).interval(), ul.difference(*fits).interval(), rtol=1e-5)
    assert_allclose(ul.loo(results[0]).interval(), ul.loo(fits[0]).interval(), rtol=1e-5)
    assert ul.loo(results[0]).mcse == pytest.approx(ul.loo(fits[0]).mcse)

    without = dataclasses.replace(results[0], log_weights=None)
    assert "just the naive one" in str(ul.difference(without, results[1]))
    with pytest.raises(ValueError, match="cannot be computed again with groups"):
        ul.loo(results[0], groups=SITES)
    with pytest.raises(ValueError, match="again with var_name and assumptions"):
        ul.loo(results[0], var_name="y", zero_skewness=True)
    assert ul.loo(results[0], pointwise=False).elpd_i is None


def test_a_samplers_own_fit_is_told_how_to_be_converted():
    class MCMC:
        def get_samples(self):
            return {}

    with pytest.raises(TypeError, match=r"sampler's own MCMC.*az\.from_numpyro"):
        ul.loo(MCMC())


def test_a_check_of_psis_asks_for_the_model_before_the_observations():
    with pytest.raises(ValueError, match="No model was given"):
        ul.check_psis(of_log_likelihood(LOG_LIKELIHOOD))


def test_predictions_need_a_gaussian_model():
    with pytest.raises(ValueError, match="loo_expectations and loo_pit"):
        ul.loo_predict(bare_fit())


@pytest.mark.parametrize("doubtful_is_best", [True, False])
def test_no_verdict_is_given_where_a_result_is_doubtful(doubtful_is_best):
    line = ul.loo(y, LINE)
    level = ul.loo(y, ul.NormalMean(sigma=5, prior_sd=2))
    assert "clearly worse" in repr(ul.compare({"line": line, "level": level}))

    (line if doubtful_is_best else level)["warning"] = True
    text = " ".join(repr(ul.compare({"line": line, "level": level})).split())
    assert "No verdict on 'level'" in text
    assert "clearly" not in text
    assert "WARNING" in repr(pickle.loads(pickle.dumps(ul.difference(line, level))))
