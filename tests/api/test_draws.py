"""More hyperparameters than Sobol points serve: a real fit's draws stand in."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import unbiased_loo as ul
from asserts import assert_allclose
from fits import container

rng = np.random.default_rng(0)
GROUP = np.arange(18 * 25) % 18
y = rng.normal(size=18)[GROUP] + rng.uniform(0.5, 2, 18)[GROUP] * rng.uniform(-2, 2, len(GROUP))


def unequal_noise(rate=3):
    """Each group is a normal-inverse-gamma model, whose predictive is a t."""
    with pm.Model() as model:
        sd = pm.InverseGamma("variance", 3, rate, shape=18) ** 0.5
        pm.Normal("y", pm.Normal("mu", 0, sd)[GROUP], sd[GROUP], observed=y)
    return model


def predictive(row, left_out):
    others = y[(GROUP[row] == GROUP) & ~left_out]
    count = len(others)
    mean = others.sum() / (count + 1)
    shape = 3 + count / 2
    rate = 3 + (others @ others - (count + 1) * mean**2) / 2
    return stats.t(2 * shape, mean, np.sqrt(rate / shape * (1 + 1 / (count + 1))))


@pytest.fixture(scope="module")
def fit():
    with unequal_noise():
        idata = pm.sample(chains=2, cores=1, tune=500, progressbar=False, random_seed=1)
        pm.compute_log_likelihood(idata, progressbar=False)
    return idata


@pytest.mark.parametrize("groups", [None, np.arange(len(y)) // 2])
def test_terms_and_predictions_match_the_closed_form(fit, groups):
    labels = np.arange(len(y)) if groups is None else groups
    exact = [predictive(i, labels == labels[i]) for i in range(len(y))]
    terms = np.bincount(labels, [t.logpdf(value) for t, value in zip(exact, y, strict=True)])
    result = ul.loo(fit, unequal_noise(), groups=groups)
    assert (result.integration, result.warning) == ("draws", False)
    assert 0 < result.pareto_k.max() < 0.7
    assert abs(result.elpd - terms.sum()) < 3 * result.mcse < 1
    assert_allclose(result.elpd_i, terms, atol=result.quadrature_error)
    assert "exact" not in str(result).split("Model")[0]

    predictions = ul.loo_predict(fit, unequal_noise(), groups=groups)
    assert_allclose(predictions["mean"], [t.mean() for t in exact], atol=1e-8)
    assert_allclose(predictions["sd"], [t.std() for t in exact], rtol=0.05)
    assert_allclose(
        special.ndtri(predictions["pit"]),
        [special.ndtri(t.cdf(v)) for t, v in zip(exact, y, strict=True)],
        atol=0.1,
    )


def test_check_psis_allows_for_our_own_error(fit):
    assert ul.check_psis(fit, unequal_noise()).verdict != "model_mismatch"


def test_folds_that_the_draws_do_not_cover_are_named(fit):
    with pytest.warns(ul.UnbiasedLooWarning, match=r"Pareto k is too high at group\(s\) 0, 1"):
        result = ul.loo(fit, unequal_noise(), groups=GROUP // 9)
    assert result.warning
    assert "group(s) 0, 1" in " ".join(result.notes)


def test_the_draws_must_be_there_and_be_the_models(fit):
    with pytest.raises(ValueError, match="prior of 'variance' differs"):
        ul.loo(fit, unequal_noise(rate=2))
    with pytest.raises(ValueError, match="lacks the draws of 'variance'"):
        ul.loo(container(posterior={"mu": fit["posterior"]["mu"]}), unequal_noise())
