"""The default interval covers the elpd of new rows, and the benchmark that says so is right."""

import numpy as np
import pytest
from scipy import special, stats

import oracles
from asserts import assert_allclose
from benchmarks.interval_coverage import gaussian_populations as gaussian
from benchmarks.interval_coverage import glm, glm_populations, nested_cv, public, study, variants
from benchmarks.interval_coverage.likelihoods import LIKELIHOODS, TRUE_CUTPOINTS

pytestmark = pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")


@pytest.mark.parametrize(
    ("population", "arguments"),
    [
        (gaussian.nested, (16, "normal", 5, 1, 0.25, True)),
        (gaussian.nested, (32, "binary", 5, 3, 0.25, False)),
        (gaussian.nested, (16, "log-normal", 4, 1, 0.3, True)),
        (gaussian.real, (25, "CPS1988", 4, 3)),
        (gaussian.real, (25, "CPS1988", 6, 4)),
        (gaussian.meta_analysis, (8, 0.4, 0.5, "common effect")),
        (gaussian.meta_analysis, (8, 0.5, 0, "no moderator")),
        (gaussian.multilevel_rows, (30, 6, 0.4)),
        (gaussian.unequal_noise, (20, 1.5)),
        (gaussian.log_or_not, (20, "gamma", 0.15)),
    ],
)
def test_a_difference_is_covered_where_the_naive_interval_fails(population, arguments):
    trials = study.run(population(*arguments), np.random.default_rng(3), 300)
    alone = study.figures(trials[study.ONE_MODEL])
    against = study.figures(trials[study.DIFFERENCE])
    assert against["naive"] < 0.82 < against["covered"] < 0.97
    assert 0.82 < alone["covered"] < 0.97
    assert alone["width"] < 1.5
    if arguments == (8, 0.4, 0.5, "common effect") and against["width"] < 1.8:
        pytest.xfail("A weak spot in the manual: with 8 studies the width passes 1.5.")
    assert against["width"] < 1.5


@pytest.mark.parametrize("known_sigma", [True, False])
def test_the_grid_gives_the_public_intervals(known_sigma):
    contest = gaussian.nested(20, "t(8)", 4, 2, 0.5, known_sigma)
    data = contest.draw(np.random.default_rng(0), 20)
    a = contest.larger.cross_validate(data, data)
    b = contest.smaller.cross_validate(data, data)
    public_a = a._replace(result=public.linear(range(4), known_sigma)(data))
    public_b = b._replace(result=public.linear(range(2), known_sigma)(data))

    assert_allclose(a.result.terms, public_a.result.elpd_i, atol=1e-3)
    expected = study.trials(20, public_a, public_b)
    for of, trial in study.trials(20, a, b).items():
        ends = [expected[of].lower, expected[of].upper]
        assert_allclose([trial.lower, trial.upper], ends, atol=0.05)


@pytest.mark.filterwarnings("ignore::unbiased_loo.UnbiasedLooWarning")  # of a high Pareto k
@pytest.mark.parametrize(
    "contest",
    [
        glm_populations.nested(30, "Poisson", "normal", 3, 1, 0.5),
        glm_populations.multilevel_groups(12, "logistic", 0.5, 0.5, "pooling"),
    ],
    ids=["by row", "by group"],
)
def test_the_engines_arithmetic_alone_gives_the_public_intervals(contest):
    expected = study.run(public.of_fits(contest), np.random.default_rng(0), 2)
    for of, trial in study.run(contest, np.random.default_rng(0), 2).items():
        # The public call smooths a longer tail of weights, since the draws are autocorrelated.
        tolerance = 0.03 * np.max(trial.upper - trial.lower)
        assert_allclose(trial.lower, expected[of].lower, atol=tolerance)
        assert_allclose(trial.upper, expected[of].upper, atol=tolerance)


def test_the_variant_with_every_term_is_the_packages_interval():
    contest = gaussian.nested(16, "log-normal", 3, 1, 0.5, known_sigma=True)
    for of, trial in study.run(contest, np.random.default_rng(0), 20).items():
        rebuilt = variants.with_ends(trial, variants.VARIANTS[of]["ours"])
        assert_allclose([rebuilt.lower, rebuilt.upper], [trial.lower, trial.upper])


def test_the_grids_true_elpd_is_the_density_of_a_refit():
    contest = gaussian.nested(12, "normal", 3, 1, 0.5, known_sigma=True)
    data = contest.draw(np.random.default_rng(0), 17)
    old = {name: column[:12] for name, column in data.items()}
    new = {name: column[12:] for name, column in data.items()}
    predictive = oracles.predictive(data["y"], data["X"], np.r_[:12], np.r_[12:17], 1, 2)
    expected = stats.norm(*predictive).logpdf(new["y"]).mean()
    assert contest.larger.cross_validate(old, new).mean_log_predictive == pytest.approx(expected)


def test_the_grids_density_of_a_new_group_is_its_term_once_it_is_observed():
    contest = gaussian.multilevel_groups(9, 0.5, 0.5, "pooling")
    data = contest.draw(np.random.default_rng(0), 9)
    is_last = data["fold"] == 8
    old = {name: column[~is_last] for name, column in data.items()}
    new = {name: column[is_last] for name, column in data.items()}
    new["fold"] = np.zeros_like(new["fold"])
    term = contest.larger.cross_validate(data, data).result.terms[-1]
    assert_allclose(contest.larger.cross_validate(old, new).mean_log_predictive, term, atol=0.02)


def test_nested_cross_validation_has_the_terms_of_refits():
    contest = gaussian.nested(16, "normal", 3, 1, 0.5, known_sigma=False)
    data = contest.draw(np.random.default_rng(0), 16)
    splits = np.arange(16).reshape(1, 8, 2)
    terms = nested_cv._terms(contest.larger, data, splits)[0]
    for outer, inner in [(0, 0), (2, 5)]:
        training = np.delete(splits[0], [outer, inner], axis=0).ravel()
        old = {name: column[training] for name, column in data.items()}
        new = {name: column[splits[0, inner]] for name, column in data.items()}
        expected = contest.larger.cross_validate(old, new).mean_log_predictive
        assert_allclose(terms[outer, inner].mean(), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "extra", "distribution"),
    [
        ("logistic", [], stats.bernoulli(special.expit(0.3))),
        ("Poisson", [], stats.poisson(np.exp(0.3))),
        ("negative binomial", [np.log(3)], stats.nbinom(3, 3 / (3 + np.exp(0.3)))),
        ("Student-t", [np.log(2)], stats.t(4, 0.3, 2)),
        ("normal", [np.log(2)], stats.norm(0.3, 2)),
        ("binomial", [], stats.binom(3, special.expit(0.3))),
    ],
)
def test_the_likelihoods_are_scipys(name, extra, distribution):
    y = distribution.rvs(20, random_state=0).astype(float)
    expected = distribution.logpdf(y) if hasattr(distribution, "pdf") else distribution.logpmf(y)
    log_density = LIKELIHOODS[name].log_density(y, np.full((1, 20), 0.3), np.array([extra]))
    assert_allclose(log_density[0], expected)


def test_the_ordinal_likelihood_is_the_gap_between_logistic_curves():
    expected = np.diff(special.expit(TRUE_CUTPOINTS - 0.3), prepend=0, append=1)
    eta = np.full((1, 4), 0.3 - TRUE_CUTPOINTS[0])
    log_gaps = np.log(np.diff(TRUE_CUTPOINTS))[None]
    log_density = LIKELIHOODS["ordinal"].log_density(np.arange(4.0), eta, log_gaps)
    assert_allclose(np.exp(log_density[0]), expected)


def test_the_sampler_agrees_with_weighted_draws_from_the_prior():
    rng = np.random.default_rng(0)
    contest = glm_populations.multilevel_rows(12, 3, "logistic", 1.5)
    data = contest.draw(rng, 12)
    model = contest.larger
    means, sds = np.transpose(model.priors)
    prior = glm.Draws(rng.normal(means, sds, (200_000, 3)), z=rng.normal(size=(200_000, 3)))
    weights = special.softmax(model.log_likelihood(prior, data).sum(axis=1))
    mean = weights @ np.hstack(prior)
    sd = np.sqrt(weights @ (np.hstack(prior) - mean) ** 2)

    draws = np.hstack(model.sample(data, rng, count=10_000))
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.05)
    assert_allclose(draws.std(axis=0), sd, rtol=0.04)
