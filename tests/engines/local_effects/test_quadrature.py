"""The array core, on normal effects whose integrals are known."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import unbiased_loo as ul
from asserts import assert_allclose
from unbiased_loo._core.feedback import ImproperPosteriorError, Progress
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.local_effects import NO_LEVEL, GivenDraws, LocalEffects, LogDensities
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._engines.local_effects import pilot
from unbiased_loo._engines.local_effects.engine import score_effects
from unbiased_loo._engines.local_effects.quadrature import Quadrature
from unbiased_loo._engines.local_effects.rules import Rule
from unbiased_loo._engines.local_effects.sums import RunningSum

LEVEL = np.array([0, 1, 1, 2, 2, 2, NO_LEVEL])
Y = np.array([0.5, -1.0, 1.0, 2.0, 3.0, 0.0, 1.0])
MEMBERSHIP = LEVEL[:, None] == np.arange(3)


def normal_effects(y=Y, sd=2.0, draws=400):
    """y = z[level] + standard normal noise. There is no θ, and the draws are exact."""
    precision = MEMBERSHIP.sum(axis=0) + sd**-2
    noise = np.random.default_rng(0).normal(size=(draws, 3))
    z = (y @ MEMBERSHIP / precision + noise / np.sqrt(precision)).T[None]

    def log_densities(z):
        likelihood = stats.norm.logpdf(y[:, None], MEMBERSHIP @ z[0])
        return LogDensities(prior=stats.norm.logpdf(z[0], 0, sd), likelihood=likelihood)

    return LocalEffects(
        names=("z",),
        level_of_row=LEVEL,
        normalised=np.ones(3, bool),
        chains=2,
        draws=draws,
        given=lambda numbers: GivenDraws(z[..., numbers], log_densities),
    )


def right_terms(fold_of_row, y=Y, sd=2.0):
    covariance = np.eye(len(y)) + sd**2 * (MEMBERSHIP @ MEMBERSHIP.T)

    def evidence(rows):
        return stats.multivariate_normal.logpdf(y[rows], cov=covariance[np.ix_(rows, rows)])

    return [evidence(fold_of_row >= 0) - evidence(fold_of_row != f) for f in set(fold_of_row)]


def scored(effects, fold_of_row=range(7)):
    observations = xr.DataArray(Y, dims="row")
    problem = Problem(observations=observations, model=None, description="", default_labels=True)
    folds = Folds.of(np.array(fold_of_row))
    with np.errstate(all="ignore"):
        return score_effects([effects], problem, folds, Options(Progress(False)))


@pytest.mark.parametrize("folds", [range(7), [0, 1, 1, 2, 2, 2, 3], [0, 0, 1, 1, 2, 0, 2]])
@pytest.mark.parametrize("sd", [1e-4, 2, 1e3])
def test_the_terms_of_any_folds(folds, sd):
    scores = scored(normal_effects(sd=sd), folds)
    assert_allclose(scores.terms, right_terms(np.array(folds), sd=sd), atol=1e-3)
    assert scores.doubt is None


def test_a_prior_that_is_not_known_to_be_normalised_is_integrated_too():
    effects = normal_effects(sd=30)

    def given(numbers):
        own = effects.given(numbers)

        def with_a_constant(z):
            densities = own.log_densities(z)
            return densities._replace(prior=densities.prior + 7)

        return own._replace(log_densities=with_a_constant)

    scores = scored(replace(effects, given=given, normalised=np.zeros(3, bool)))
    assert_allclose(scores.terms, right_terms(np.arange(7), sd=30), atol=pilot.TERM_TOLERANCE)


CONFLICTING = np.where(np.arange(7) == 1, 60, Y)


def test_the_rule_follows_an_effect_that_moves_forty_sds():
    scores = scored(normal_effects(CONFLICTING, sd=100))
    expected = right_terms(np.arange(7), CONFLICTING, sd=100)
    assert_allclose(scores.terms, expected, atol=pilot.TERM_TOLERANCE)
    assert scores.doubt is None


@pytest.mark.parametrize("nodes", [7, 15, 30, 50])
def test_a_rule_that_cannot_be_refined_enough_puts_its_folds_in_doubt(nodes, monkeypatch):
    monkeypatch.setattr(pilot, "MAX_NODES", nodes)
    scores = scored(normal_effects(CONFLICTING, sd=100))
    errors = np.abs(scores.terms - right_terms(np.arange(7), CONFLICTING, sd=100))
    assert set(np.flatnonzero(errors > 0.05)) <= set(scores.diagnostics.doubtful)
    assert 0 not in scores.diagnostics.doubtful
    assert "did not converge at row(s) 1" in scores.notes[1]


def test_a_second_mode_that_no_draw_has_reached_is_found():
    """Each row sees only the size of its effect. So -z is as likely as z, and 25 sds from it."""
    y = Y + 12
    effects = normal_effects(y, sd=20)

    def given(numbers):
        own = effects.given(numbers)
        return own._replace(log_densities=lambda z: own.log_densities(np.abs(z)))

    by_level = np.array([0, 1, 1, 2, 2, 2, 3])
    scores = scored(replace(effects, given=given), by_level)
    expected = right_terms(by_level, y, sd=20) + np.log([2, 2, 2, 1])
    assert_allclose(scores.terms, expected, atol=0.01)


def test_a_coarse_grid_through_the_draws_adds_noise_but_no_bias():
    quadrature = Quadrature(normal_effects(draws=40_000), np.arange(7))
    coarse = Rule(1, spacing=3, reach=30)
    batches = quadrature.batches(np.arange(40_000), [coarse, coarse.staggered()])
    log_likelihood = np.concatenate([batch.integrated for batch in batches], axis=-1)
    through, beside = np.log(40_000) - special.logsumexp(-log_likelihood, axis=-1)
    assert log_likelihood[0, 0].std() > 0.1
    assert_allclose(through, right_terms(np.arange(7)), atol=0.01)
    assert abs(beside[0] - through[0]) > 0.03


def test_a_level_that_is_left_with_a_flat_prior_has_no_term():
    effects = replace(normal_effects(), normalised=np.zeros(3, bool), improper=np.arange(3))
    with pytest.raises(ImproperPosteriorError, match=r"improper without row\(s\) 0,"):
        scored(effects)


def test_too_few_draws_give_a_warning():
    with pytest.warns(ul.UnbiasedLooWarning, match="only 50 draws"):
        assert scored(normal_effects(draws=50)).warning


def test_a_running_sum_neither_overflows_nor_underflows():
    log_weights = np.array([[-1e9, 0, 900], [0, 800, 0], [1, 801, -1e9]])
    values = np.arange(9.0).reshape(3, 3)
    total = RunningSum()
    for row, value in zip(log_weights, values, strict=True):
        total.add(row.copy(), value)
    assert_allclose(total.log_total(), special.logsumexp(log_weights, axis=0), atol=1e-6)
    assert_allclose(total.mean(), np.sum(special.softmax(log_weights, axis=0) * values, axis=0))
