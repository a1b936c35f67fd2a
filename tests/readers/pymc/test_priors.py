"""Priors that need a change of variables: hierarchies, angles, and maps of neighbours."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import unbiased_loo as ul
from asserts import assert_allclose
from oracles import conditional, mixed_predictive

Y = np.array([0.2, 1.1, 0.7, 1.9, 0.4, 1.3, 2.5, 0.9])
ROWS = np.arange(len(Y))
ANGLES = ROWS * np.pi / 4


def terms_from_nodes(log_weights, log_likelihoods):
    """log p(y) - log p(y without i), from a rule's weights and each node's (nodes, rows)."""
    joint = log_weights + log_likelihoods.sum(axis=1)
    without = joint[:, None] - log_likelihoods
    return special.logsumexp(joint) - special.logsumexp(without, axis=0)


def quantile_rule(count):
    """Probabilities, and their log weights, for a trapezoid rule on the normal scores."""
    scores = np.linspace(-6, 6, count)
    return special.ndtr(scores), -(scores**2) / 2


def truncated(mean, sd, lower, upper):
    return stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)


# A prior with the unknown width s, in PyMC and in SciPy.
HIERARCHIES = {
    "gamma": (
        lambda s: pm.Gamma("x", mu=1.5, sigma=s),
        lambda s: stats.gamma(2.25 / s**2, scale=s**2 / 1.5),
    ),
    "inverse_gamma": (
        lambda s: pm.InverseGamma("x", mu=1.5, sigma=s),
        lambda s: stats.invgamma(2 + 2.25 / s**2, scale=1.5 * (1 + 2.25 / s**2)),
    ),
    "beta": (
        lambda s: pm.Beta("x", 0.7 / s, 0.3 / s),
        lambda s: stats.beta(0.7 / s, 0.3 / s),
    ),
    "weibull": (
        lambda s: pm.Weibull("x", 2 / s, 1.5),
        lambda s: stats.weibull_min(2 / s, scale=1.5),
    ),
    "log_normal": (lambda s: pm.LogNormal("x", 0, s), lambda s: stats.lognorm(s)),
    "logit_normal": (
        lambda s: pm.LogitNormal("x", 0.5, s),
        lambda s: stats.johnsonsb(-0.5 / s, 1 / s),
    ),
    "truncated_below": (
        lambda s: pm.TruncatedNormal("x", -0.2, s, lower=0),
        lambda s: truncated(-0.2, s, 0, np.inf),
    ),
    "truncated_twice": (
        lambda s: pm.TruncatedNormal("x", 0.5, s, lower=0.2, upper=1.3),
        lambda s: truncated(0.5, s, 0.2, 1.3),
    ),
    "student_scale": (
        lambda s: pm.StudentT("x", nu=5, mu=1, sigma=s),
        lambda s: stats.t(5, 1, s),
    ),
    "student_nu": (
        lambda s: pm.StudentT("x", nu=3 + s**-2, mu=0.5, sigma=0.3),
        lambda s: stats.t(3 + s**-2, 0.5, 0.3),
    ),
    "half_student_nu": (
        lambda s: pm.HalfStudentT("x", nu=3 + s**-2, sigma=0.5),
        lambda s: stats.t(3 + s**-2, 0, 0.5),  # the mean below is even in x
    ),
    "cauchy": (lambda s: pm.Cauchy("x", 1, s), lambda s: stats.cauchy(1, s)),
    "laplace": (lambda s: pm.Laplace("x", 1, s), lambda s: stats.laplace(1, s)),
    "logistic": (lambda s: pm.Logistic("x", 0.5, s), lambda s: stats.logistic(0.5, s)),
    "gumbel": (lambda s: pm.Gumbel("x", 0.5, s), lambda s: stats.gumbel_r(0.5, s)),
    "moyal": (lambda s: pm.Moyal("x", 0.5, s), lambda s: stats.moyal(0.5, s)),
    "skew_normal": (
        lambda s: pm.SkewNormal("x", mu=0.5, sigma=s, alpha=3),
        lambda s: stats.skewnorm(3, 0.5, s),
    ),
}


@pytest.mark.parametrize("name", HIERARCHIES)
def test_a_prior_whose_width_can_go_to_zero(name):
    in_pymc, in_scipy = HIERARCHIES[name]
    with pm.Model() as model:
        x = in_pymc(pm.HalfNormal("s", 0.5))
        pm.Normal("y", pt.log1p(x**2), 1, observed=Y)
    result = ul.loo(model)

    p_width, log_weight_width = quantile_rule(41)
    p, log_weight = quantile_rule(121)
    widths = np.maximum(stats.halfnorm(scale=0.5).ppf(p_width), 1e-3)[:, None]
    means = np.log1p(in_scipy(widths).ppf(p) ** 2)
    log_weights = log_weight_width[:, None] + log_weight
    expected = terms_from_nodes(log_weights.ravel(), stats.norm(means.reshape(-1, 1)).logpdf(Y))
    # The Laplace density has a kink, on which the lattice gives way to sampling.
    assert result.integration == ("sobol" if name == "laplace" else "lattice")
    assert_allclose(result.elpd_i, expected, atol=1e-4 + 3 * result.mcse)


def test_hierarchical_gamma_noise_has_no_false_mode_in_its_tails():
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", 1)
        noise = pm.Gamma("sigma", mu=pm.HalfNormal("centre", 2), sigma=spread, shape=2)
        pm.Normal("y", pm.Normal("mu", 0, 5), noise[ROWS // 4], observed=Y)
    result = ul.loo(model)
    # The value is from dense matrices on a grid, and is known to two decimals.
    assert result.elpd == pytest.approx(-11.68, abs=0.005 + 3 * result.mcse)
    assert not result.warning


def test_a_student_t_coefficient_whose_nu_can_be_huge():
    with pm.Model() as model:
        level = pm.StudentT("level", nu=1 + pm.HalfCauchy("excess", 5), sigma=0.3)
        pm.Normal("y", level, 1, observed=Y)

    p_nu, log_weight_nu = quantile_rule(41)
    p, log_weight = quantile_rule(241)
    levels = stats.t(1 + stats.halfcauchy(scale=5).ppf(p_nu)[:, None], 0, 0.3).ppf(p)
    log_weights = log_weight_nu[:, None] + log_weight
    log_likelihoods = stats.norm(np.clip(levels, -50, 50).reshape(-1, 1)).logpdf(Y)
    expected = terms_from_nodes(log_weights.ravel(), log_likelihoods)
    assert_allclose(ul.loo(model).elpd_i, expected, atol=1e-5)


def test_a_density_that_rounding_has_ruined_makes_no_mode():
    """An ordered transform on one element changes nothing, but keeps PyMC's own density."""

    def result(**options):
        with pm.Model() as model:
            shape = 1 + pm.HalfCauchy("excess", 5)
            noise = pm.Gamma("sigma", shape, shape, shape=1, **options)
            pm.Normal("y", 1, noise[0], observed=Y)
        return ul.loo(model)

    centred = result(transform=pm.distributions.transforms.ordered)
    assert centred.mcse < 0.01
    assert_allclose(centred.elpd_i, result().elpd_i, atol=1e-3 + 3 * centred.mcse)


def test_a_random_walk_of_log_sds_has_no_funnel():
    def elpd(log_sds):
        with pm.Model() as model:
            noise = pt.exp(log_sds(pm.HalfNormal("step", 0.5)))
            pm.Normal("y", 1, noise[ROWS // 4], observed=Y)
        return ul.loo(model).elpd_i

    def centred(step):
        start = pm.Normal.dist(0, step)
        return pm.GaussianRandomWalk("walk", 0, step, init_dist=start, shape=2)

    def by_hand(step):
        return pt.cumsum(step * pm.Normal("z", shape=2))

    assert_allclose(elpd(centred), elpd(by_hand), atol=1e-6)


def test_a_von_mises_phase():
    with pm.Model() as model:
        wave = pm.Normal("size", 0, 1) * pm.math.cos(ANGLES - pm.VonMises("phase", 0, 0.5))
        pm.Normal("y", 1 + wave, pm.HalfNormal("sigma", 1), observed=Y)
    # The value is from dense matrices on a grid.
    assert ul.loo(model).elpd == pytest.approx(-10.619, abs=1e-3)


CIRCULAR = {"default_transform": pm.distributions.transforms.circular}
PHASES = {  # the prior, and its log density
    "wide": (lambda: pm.VonMises("phase", 0, 0.5), lambda x: 0.5 * np.cos(x)),
    "narrow": (lambda: pm.VonMises("phase", 3.1, 400), lambda x: 400 * np.cos(x - 3.1)),
    "uniform": (lambda: pm.Uniform("phase", -np.pi, np.pi, **CIRCULAR), np.zeros_like),
}


@pytest.mark.parametrize("truth", [1.0, np.pi])
@pytest.mark.parametrize("name", PHASES)
def test_a_phase_may_lie_where_the_circle_is_cut(name, truth):
    prior, log_prior = PHASES[name]
    y = 3 * np.cos(ANGLES - truth) + (Y - 1) / 3
    with pm.Model() as model:
        pm.Normal("y", 3 * pt.cos(ANGLES - prior()), 0.3, observed=y)

    phases = np.linspace(-np.pi, np.pi, 2000, endpoint=False)
    log_likelihoods = stats.norm(3 * np.cos(ANGLES - phases[:, None]), 0.3).logpdf(y)
    expected = terms_from_nodes(log_prior(phases), log_likelihoods)
    assert_allclose(ul.loo(model).elpd_i, expected, atol=1e-5)


def test_a_von_mises_with_an_unknown_concentration():
    with pm.Model() as model:
        phase = pm.VonMises("phase", 2, pm.LogNormal("kappa", 1, 1))
        pm.Normal("y", 1 + pt.cos(ANGLES - phase), 0.7, observed=Y)

    phases = np.linspace(-np.pi, np.pi, 500, endpoint=False)
    p, log_weight = quantile_rule(61)
    kappas = stats.lognorm(1, scale=np.e).ppf(p)[:, None]
    log_prior = special.logsumexp(log_weight[:, None] + stats.vonmises(kappas, 2).logpdf(phases), 0)
    log_likelihoods = stats.norm(1 + np.cos(ANGLES - phases[:, None]), 0.7).logpdf(Y)
    assert_allclose(ul.loo(model).elpd_i, terms_from_nodes(log_prior, log_likelihoods), atol=1e-5)


def adjacency(*pairs):
    matrix = np.zeros((4, 4), int)
    for i, j in pairs:
        matrix[i, j] = matrix[j, i] = 1
    return matrix


MAPS = {"path": adjacency((0, 1), (1, 2), (2, 3)), "two_islands": adjacency((0, 1), (2, 3))}
AREA = ROWS % 4


def covariance_of_rows(precision):
    """For y = 1 + effect[AREA] + 0.5 ε. The ridge stands in for a flat prior."""
    effects = np.linalg.inv(precision + 1e-7 * np.eye(4))
    return effects[..., AREA[:, None], AREA] + 0.25 * np.eye(len(Y))


def icar_precision(neighbours, sd):
    laplacian = np.diag(neighbours.sum(axis=0)) - neighbours
    return laplacian / sd**2 + np.ones((4, 4)) / (0.001 * 4) ** 2


@pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")
@pytest.mark.parametrize("name", MAPS)
def test_an_icar_with_a_known_sd(name):
    with pm.Model() as model:
        pm.Normal("y", 1 + pm.ICAR("effect", MAPS[name], sigma=2)[AREA], 0.5, observed=Y)
    result = ul.loo(model)

    covariance = covariance_of_rows(icar_precision(MAPS[name], 2))
    expected = [conditional(Y, np.ones(8), covariance, [i])[0] for i in ROWS]
    assert result.integration == "none"
    assert_allclose(result.elpd_i, expected, atol=1e-5)


def test_an_icar_weights_its_sd_as_pymcs_density_does():
    with pm.Model() as model:
        effect = pm.ICAR("effect", MAPS["path"], sigma=pm.LogNormal("sd", 0, 0.5))
        pm.Normal("y", 1 + effect[AREA], 0.5, observed=Y)

    log_sds = np.linspace(-4, 5, 91)
    precisions = icar_precision(MAPS["path"], np.exp(log_sds)[:, None, None])
    # PyMC's density has no normalising constant, so its integral over the effects counts too.
    log_prior = -2 * log_sds**2 - np.linalg.slogdet(precisions)[1] / 2
    covariances = covariance_of_rows(precisions)
    expected = [mixed_predictive(Y - 1, [i], log_prior, covariances)[0] for i in ROWS]
    assert_allclose(ul.loo(model).elpd_i, expected, atol=1e-5)


def test_a_car_with_an_unknown_dependence():
    neighbours = MAPS["path"]
    with pm.Model() as model:
        effect = pm.CAR("effect", np.zeros(4), neighbours, pm.Beta("alpha", 2, 2), tau=3)
        pm.Normal("y", 1 + effect[AREA], 0.5, observed=Y)
    result = ul.loo(model)

    p, log_weight = quantile_rule(61)
    alphas = stats.beta(2, 2).ppf(p)[:, None, None]
    covariances = covariance_of_rows(3 * (np.diag(neighbours.sum(axis=0)) - alphas * neighbours))
    expected = [mixed_predictive(Y - 1, [i], log_weight, covariances)[0] for i in ROWS]
    assert result.integration == "lattice"
    assert_allclose(result.elpd_i, expected, atol=1e-5)
