"""Which PyMC graphs get a number, and that it is the right one."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from oracles import REFERENCE, grid_loo, refits, student_t_loo

rng = np.random.default_rng(5)
N = 12
x, w = rng.normal(size=(2, N))
X = np.column_stack([np.ones(N), x])
group = np.arange(N) % 3
G = np.eye(3)[group]
y = 1 + 0.5 * x + np.array([-1, 0.3, 1])[group] + rng.normal(size=N)


def coefficients():
    return pm.Normal("a", 1, 3), pm.Normal("b", -0.5, 2)


def vector():
    return pm.Normal("beta", [1, -0.5], [3, 2])


def build(mean, **likelihood):
    with pm.Model(coords={"term": ["one", "x"]}) as model:
        mu = mean()
        options = {key: value() if callable(value) else value for key, value in likelihood.items()}
        pm.Normal("y", mu, **{"observed": y} | (options or {"sigma": 1.3}))
    return model


def line(a, b):
    return a + b * x


def with_extra(extra):
    """The line, in a model that also holds something else."""

    def mean():
        a, b = coefficients()
        extra(a)
        return line(a, b)

    return mean


SAME_LINE = {
    "sum": lambda: line(*coefficients()),
    "dot": lambda: pm.math.dot(X, vector()),
    "matmul": lambda: X @ vector(),
    "indexing": lambda: line(*(lambda beta: (beta[0], beta[1]))(vector())),
    "broadcast": lambda: (X * vector()).sum(axis=1),
    "einsum": lambda: pt.einsum("ij,j->i", pt.as_tensor(X), vector()),
    "stack": lambda: pt.dot(X, pt.stack(coefficients())),
    "concatenate": lambda: X @ pt.concatenate([c[None] for c in coefficients()]),
    "data": lambda: (
        pm.Data("X", X) @ pm.Normal("beta", pm.Data("m", [1, -0.5]), pm.Data("s", [3, 2]))
    ),
    "dims": lambda: X @ pm.Normal("beta", [1, -0.5], [3, 2], dims="term"),
    "deterministic": lambda: pm.Deterministic("mu", line(*coefficients())),
    "precision": lambda: line(pm.Normal("a", 1, tau=1 / 9), pm.Normal("b", -0.5, tau=0.25)),
    "mvnormal": lambda: X @ pm.MvNormal("beta", [1, -0.5], np.diag([9.0, 4.0])),
    "mvnormal_tau": lambda: X @ pm.MvNormal("beta", [1, -0.5], tau=np.diag([1 / 9, 0.25])),
    "mvnormal_chol": lambda: X @ pm.MvNormal("beta", [1, -0.5], chol=np.diag([3.0, 2.0])),
    "non_centred": lambda: line(1 + 3 * pm.Normal("a"), (pm.Normal("b") * 8 - 2) / 4),
    "nested": lambda: line(pm.Normal("a", pm.Normal("top", 1, 8**0.5), 1), pm.Normal("b", -0.5, 2)),
    "switch": lambda: (lambda a, b: pt.switch(x > 0, a + b * x, a - b * abs(x)))(*coefficients()),
    "inc_subtensor": lambda: (lambda a, b: pt.inc_subtensor((b * x)[np.arange(N)], a))(
        *coefficients()
    ),
    "ones_like": lambda: (lambda a, b: a * pt.ones_like(b * x) + b * x)(*coefficients()),
    "unused": with_extra(lambda a: pm.StudentT("new", nu=3, mu=a)),
    "unrelated": with_extra(lambda a: pm.Poisson("k", pm.Gamma("rate", 2, 1), observed=[1, 4])),
}


@pytest.mark.parametrize("name", SAME_LINE)
def test_ways_of_writing_a_regression_give_the_model_classes_results(name):
    settings = {"sigma": 1.3, "prior_mean": [1, -0.5], "prior_sd": [3, 2]}
    result = ul.loo(build(SAME_LINE[name]), var_name="y")
    expected = ul.loo(y, ul.LinearModel(X, **settings))
    assert_allclose(result.elpd_i, refits(y, X, **settings), atol=1e-10)
    assert_allclose(result.summary().astype(float), expected.summary().astype(float), atol=1e-9)
    assert_allclose(result.interval(), expected.interval(), atol=1e-9)


def test_flat_and_correlated_priors_with_known_noise_per_row():
    cov = np.array([[4, 1.5], [1.5, 1]])
    sigma = 1 + abs(w)
    model = build(lambda: X @ pm.MvNormal("beta", [0, 0], cov) + w, sigma=sigma)
    assert_allclose(ul.loo(model).elpd_i, refits(y, X, sigma=sigma, prior_cov=cov, offset=w))
    model = build(lambda: X @ pm.Flat("beta", shape=2), tau=0.25)
    assert_allclose(ul.loo(model).elpd_i, refits(y, X, sigma=2, prior_sd=np.inf))


def test_observations_with_two_dims_keep_their_labels():
    with pm.Model(coords={"row": list("abcd"), "group": list("uvw")}) as model:
        mu = pm.Normal("mu", 0, 2, dims="group")
        pm.Normal("y", mu, 1, observed=y.reshape(4, 3), dims=("row", "group"))
    terms = ul.loo(model).elpd_i
    assert terms.sel(row="b", group="w") == pytest.approx(refits(y, G, sigma=1, prior_sd=2)[5])


def test_imputed_observations_are_left_out():
    with pytest.warns(pm.exceptions.ImputationWarning):
        model = build(SAME_LINE["sum"], sigma=1.3, observed=np.where(group == 0, np.nan, y))
    seen = group != 0
    expected = refits(y[seen], X[seen], sigma=1.3, prior_mean=[1, -0.5], prior_sd=[3, 2])
    assert_allclose(ul.loo(model).elpd_i, expected)


NOISE_PRIORS = {
    "half_normal": (lambda: pm.HalfNormal("s", 2), stats.halfnorm(scale=2)),
    "half_cauchy": (lambda: pm.HalfCauchy("s", 2), stats.halfcauchy(scale=2)),
    "half_student": (lambda: pm.HalfStudentT("s", nu=1, sigma=2), stats.halfcauchy(scale=2)),
    "exponential": (lambda: pm.Exponential("s", 0.5), stats.expon(scale=2)),
    "gamma": (lambda: pm.Gamma("s", 2, 4), stats.gamma(2, scale=0.25)),
    "uniform": (lambda: pm.Uniform("s", 0.5, 1.5), stats.uniform(0.5, 1)),
    "beta": (lambda: pm.Beta("s", 2, 3), stats.beta(2, 3)),
    "log_normal": (lambda: pm.LogNormal("s", 0, 0.5), stats.lognorm(0.5)),
    "exp_of_normal": (lambda: pt.exp(pm.Normal("s", 0, 0.5)), stats.lognorm(0.5)),
    "exp_of_uniform": (
        lambda: pt.exp(pm.Uniform("s", -3, 3)),
        stats.loguniform(np.exp(-3), np.exp(3)),
    ),
    "custom": (
        lambda: pm.CustomDist("s", dist=lambda size: pt.exp(pm.Normal.dist(0, 0.5, size=size))),
        stats.lognorm(0.5),
    ),
    "shifted": (lambda: pm.HalfNormal("s", 2) + 0.5, stats.halfnorm(0.5, 2)),
    "shape_one": (lambda: pm.HalfNormal("s", 2, shape=1), stats.halfnorm(scale=2)),
    "untransformed": (
        lambda: pm.HalfNormal("s", 2, default_transform=None),
        stats.halfnorm(scale=2),
    ),
    "truncated_normal": (lambda: pm.TruncatedNormal("s", 0, 2, lower=0), stats.halfnorm(scale=2)),
    "truncated": (
        lambda: pm.Truncated("s", pm.Cauchy.dist(0, 2), lower=0),
        stats.halfcauchy(scale=2),
    ),
    "mixture": (
        lambda: pm.Mixture("s", [0.4, 0.6], [pm.HalfNormal.dist(2)] * 2),
        stats.halfnorm(scale=2),
    ),
}


@pytest.mark.parametrize("name", NOISE_PRIORS)
def test_any_continuous_prior_on_sigma(name):
    sigma, prior = NOISE_PRIORS[name]
    result = ul.loo(build(SAME_LINE["dot"], sigma=sigma))
    expected = ul.loo(y, ul.LinearModel(X, sigma=prior, prior_mean=[1, -0.5], prior_sd=[3, 2]))
    assert_allclose(result.elpd_i, expected.elpd_i, atol=1e-6)
    assert_allclose(result.interval(), expected.interval(), atol=1e-4)


@pytest.mark.parametrize("outlier", [0, 20, 1000])
@pytest.mark.parametrize("form", ["variance", "precision", "mvnormal"])
def test_normal_inverse_gamma_matches_its_student_t_form(form, outlier):
    data = y + outlier * (np.arange(N) == 3)
    with pm.Model() as model:
        variance = 1 / pm.Gamma("tau", 2, 3) if form == "precision" else pm.InverseGamma("v", 2, 3)
        if form == "mvnormal":
            beta = pm.MvNormal("beta", np.zeros(2), variance * 4 * np.eye(2))
        else:
            beta = pm.Normal("beta", 0, tau=0.25 / variance, shape=2)
        pm.Normal("y", X @ beta, pt.sqrt(variance), observed=data)
    assert_allclose(ul.loo(model).elpd_i, student_t_loo(data, X, 4 * np.eye(2), 2, 3), atol=1e-6)


@pytest.mark.parametrize("form", ["centred", "non_centred", "marginal"])
def test_eight_schools(form):
    case = REFERENCE["unknown_scales"]["eight_schools"]
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        sigma = np.array(case["sigma"])
        if form == "centred":
            mu = pm.Normal("theta", mu, tau, shape=8)
        elif form == "non_centred":
            mu = mu + tau * pm.Normal("z", shape=8)
        else:
            sigma = pt.sqrt(sigma**2 + tau**2)
        pm.Normal("y", mu, sigma, observed=case["y"])
    result = ul.loo(model)
    assert_allclose(result.elpd_i, case["expected"]["elpd_i"], atol=1e-6)
    assert np.isnan(result.se_unbiased)
    assert ("no residual degrees" in " ".join(result.notes)) == (form != "marginal")


def test_stack_loss_with_unknown_sigma():
    case = REFERENCE["unknown_scales"]["stackloss"]
    design = np.array(REFERENCE["linear"]["stackloss"]["X"])
    with pm.Model() as model:
        mu = design @ pm.Normal("beta", 0, case["prior_sd"])
        pm.Normal("y", mu, pm.HalfNormal("sigma", 10), observed=case["y"])
    assert_allclose(ul.loo(model).elpd_i, case["expected"]["elpd_i"], atol=1e-6)


def effects(name, sd, centred):
    return pm.Normal(name, 0, sd, shape=3) if centred else sd * pm.Normal(name, shape=3)


@pytest.fixture(scope="module")
def three_scales_on_a_grid():
    def covariance(sigma, first, second):
        return (
            sigma**2 * np.eye(N) + 4 * X @ X.T + G @ G.T * (first**2 + second**2 * np.outer(x, x))
        )

    return grid_loo(y, covariance, [stats.lognorm(0.4)] * 3, np.linspace(-2.4, 2.4, 31))


@pytest.mark.parametrize("centred", [True, False])
def test_varying_intercepts_and_slopes_match_a_dense_grid(centred, three_scales_on_a_grid):
    with pm.Model() as model:
        sds = pm.LogNormal("sds", 0, 0.4, shape=2)
        mu = effects("u", sds[0], centred)[group] + effects("v", sds[1], centred)[group] * x
        mu += X @ pm.Normal("beta", 0, 2, shape=2)
        pm.Normal("y", mu, pm.LogNormal("sigma", 0, 0.4), observed=y)
    assert_allclose(ul.loo(model).elpd_i, three_scales_on_a_grid, atol=1e-6)


@pytest.mark.parametrize("flat", [False, True])
def test_a_noise_sd_for_each_of_two_groups_matches_a_dense_grid(flat):
    side = (x > 0).astype(int)
    prior_sd = 3e3 if flat else 2
    model = build(
        lambda: X @ (pm.Flat("beta", shape=2) if flat else pm.Normal("beta", 0, 2, shape=2)),
        sigma=lambda: pm.LogNormal("s", 0, 0.5, shape=2)[side],
    )
    expected = grid_loo(
        y,
        lambda *sds: np.diag(np.array(sds)[side] ** 2) + prior_sd**2 * X @ X.T,
        [stats.lognorm(0.5)] * 2,
        np.linspace(-3, 3.5, 61),
    )
    assert_allclose(ul.loo(model).elpd_i, expected, atol=1e-6)


def test_an_effect_for_each_row_beside_an_unknown_sigma():
    model = build(
        lambda: pm.Normal("u", 0, pm.HalfNormal("t"), shape=N), sigma=lambda: pm.HalfNormal("s")
    )
    # The two variances add, and the root of their sum has a Rayleigh distribution.
    expected = grid_loo(y, lambda s: s**2 * np.eye(N), [stats.rayleigh()], np.linspace(-3, 3, 200))
    assert_allclose(ul.loo(model).elpd_i, expected, atol=1e-6)


def test_a_group_sd_with_a_very_long_tail_toward_zero():
    model = build(lambda: pm.Normal("u", 0, pm.Gamma("t", 0.1, 0.1), shape=3)[group], sigma=3)
    axis = np.linspace(-250, 7, 3000)
    expected = grid_loo(
        y, lambda t: 9 * np.eye(N) + t**2 * G @ G.T, [stats.gamma(0.1, scale=10)], axis
    )
    assert_allclose(ul.loo(model).elpd_i, expected, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_of_a_graph_does_not_matter(unit):
    def terms(u):
        def mean():
            sd = pt.sqrt(u**2 + pm.HalfNormal("tau", 5 * u) ** 2)
            return pm.Normal("a", pm.Normal("m", u, 3 * u), sd, shape=3)[group]

        return ul.loo(build(mean, sigma=lambda: pm.Exponential("s", 1 / u), observed=u * y)).elpd_i

    assert_allclose(terms(unit) + np.log(unit), terms(1.0), atol=1e-6)


def test_a_model_without_coefficients():
    expected = grid_loo(y, lambda s: s**2 * np.eye(N), [stats.expon()], np.linspace(-3, 4, 200))
    result = ul.loo(build(lambda: 0.0, sigma=lambda: pm.Exponential("s", 1)))
    assert_allclose(result.elpd_i, expected, atol=1e-6)


def b():
    return pm.Normal("b", 5, 0.1)  # so far from 0 that abs and clip would pass a numerical test


def tau():
    return pm.HalfNormal("tau")


ORDERED = {"transform": pm.distributions.transforms.ordered, "shape": 2}
UNSUPPORTED_MEANS = {
    "discrete": (lambda: pm.Bernoulli("k", 0.5) * b() * x, "'k'.*discrete"),
    "stray_draw": (lambda: b() * x + pm.Normal.dist(), r"'y'.*\.dist"),
    "stray_in_prior": (lambda: pm.Normal("b", pm.Normal.dist()), r"'b'.*\.dist"),
    "stray_in_scale": (
        lambda: pm.Normal("b", 0, pm.HalfNormal("t", pm.HalfNormal.dist())),
        r"'t'.*\.dist",
    ),
    "stray_in_walk": (
        lambda: pm.GaussianRandomWalk("f", pm.Normal.dist(), init_dist=pm.Normal.dist(), shape=N),
        r"'f'.*\.dist",
    ),
    "minibatch": (lambda: b() * pm.Minibatch(x, batch_size=N), "'y'.*Minibatch"),
    "potential": (with_extra(lambda a: pm.Potential("push", -(a**2))), "'push'.*Potential"),
    "shared": (
        with_extra(lambda a: pm.Poisson("z", pt.exp(a), observed=[1, 2])),
        "'z'.*shares parameters with 'y', and its likelihood is Poisson",
    ),
    "zero_sd": (lambda: pm.Normal("b", 0, 0) * x, "invalid sd"),
    "scaled_flat": (lambda: pm.Flat("a") * tau(), "improper"),
    "mixture": (lambda: pm.NormalMixture("b", [0.5, 0.5], 0, [0.01, 3]) * x, "'b'.*mixture"),
    "censored_scale": (
        lambda: pm.Normal("a", 0, pm.Censored("t", pm.Gamma.dist(2, 1), 1, None)),
        "'t'.*point mass",
    ),
    "many": (
        lambda: pm.Normal("u", 0, pm.HalfNormal("sds", shape=20))[group],
        "20 hyperparameters, in 'sds'.*Pass the fit too",
    ),
}


@pytest.mark.parametrize("name", UNSUPPORTED_MEANS)
def test_an_unsupported_mean_is_refused_with_the_variable_and_the_reason(name):
    mean, message = UNSUPPORTED_MEANS[name]
    model = build(mean)
    with pytest.raises(ValueError, match=message):
        ul.loo(model, var_name="y")


UNSUPPORTED_LIKELIHOODS = {
    "StudentT": lambda mu: pm.StudentT("y", nu=4, mu=mu, observed=y),
    "Bernoulli": lambda mu: pm.Bernoulli("y", logit_p=mu, observed=y > 0),
    "Truncated": lambda mu: pm.TruncatedNormal("y", mu, lower=-9, observed=y),
    "Censored": lambda mu: pm.Censored("y", pm.Normal.dist(mu), -9, 9, observed=y),
    "Mixture": lambda mu: pm.NormalMixture("y", [0.5, 0.5], mu[:, None], [1, 3], observed=y),
    "steps of its RandomWalk": lambda mu: pm.RandomWalk(
        "y", init_dist=pm.Normal.dist(), innovation_dist=pm.Logistic.dist(mu[0]), observed=y
    ),
    "normal first value": lambda mu: pm.GaussianRandomWalk(
        "y", mu[0], init_dist=pm.Flat.dist(), observed=y
    ),
    "Minibatch, or depend": lambda mu: pm.Normal(
        "y", mu[0], observed=pm.Minibatch(y, batch_size=4)
    ),
    "total_size": lambda mu: pm.Normal("y", mu, observed=y, total_size=100),
}


@pytest.mark.filterwarnings("ignore:total_size not provided")
@pytest.mark.parametrize("reason", UNSUPPORTED_LIKELIHOODS)
def test_an_unsupported_likelihood_is_refused(reason):
    with pm.Model() as model:
        UNSUPPORTED_LIKELIHOODS[reason](b() * x)
    with pytest.raises(ValueError, match=f"'y'.*{reason}"):
        ul.loo(model)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_vectors_with_missing_elements_are_refused():
    with pm.Model() as model:
        data = np.where(np.arange(N) == 3, np.nan, y).reshape(6, 2)
        pm.MvNormal("y", pm.Normal("mu", shape=2), np.eye(2) + 1, observed=data)
    with pytest.raises(ValueError, match="elements of its vectors are missing"):
        ul.loo(model)


def test_a_log_normal_of_negative_observations_is_an_error():
    with pm.Model() as model:
        pm.LogNormal("y", b(), observed=[1, -2, 3, 4])
    with pytest.raises(ValueError, match=r"positive, but is not at position\(s\) 1"):
        ul.loo(model)


def test_a_prior_from_pymc_dims_is_refused():
    pmd = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"term": ["one", "x"]}) as model:
        pm.Normal("y", X @ pmd.Normal("beta", dims="term").values, observed=y)
    with pytest.raises(ValueError, match=r"'beta'.*pymc\.dims"):
        ul.loo(model)


def test_the_models_own_density_has_the_last_word(monkeypatch):
    from unbiased_loo._readers.pymc.graphs import ops

    right = ops._elementwise

    def wrong(tape, variable, values):  # it takes abs for linear
        return values[0] if "Abs" in str(variable.owner.op) else right(tape, variable, values)

    monkeypatch.setattr(ops, "_elementwise", wrong)
    with pytest.raises(ValueError, match=r"'y'.*log density"):
        ul.loo(build(lambda: X @ abs(pm.Normal("beta", shape=2))))


def test_the_model_is_left_unchanged():
    model = build(SAME_LINE["data"], sigma=lambda: pm.HalfStudentT("noise", nu=3))

    def state():
        return (
            model["y"].dprint(file="str"),
            list(model.named_vars),
            model["X"].get_value().tolist(),
        )

    before = state()
    ul.loo(model)
    assert state() == before


def test_data_that_are_not_the_models_are_refused():
    model = build(SAME_LINE["sum"])
    assert ul.loo(y, model).elpd == ul.loo(model).elpd
    with pytest.raises(ValueError, match=r"differ at position\(s\) 0, 3"):
        ul.loo(y + (group == 0), model)
    with pytest.raises(ValueError, match="have shape"):
        ul.loo(y[1:], model)
    with pytest.raises(TypeError, match="data first"):
        ul.loo(model, y)


def test_several_observed_variables_need_a_name():
    with pytest.raises(ValueError, match="'k', 'y'"):
        ul.loo(build(SAME_LINE["unrelated"]))


def test_nan_in_a_predictor_is_an_error():
    with pytest.raises(ValueError, match="Check the predictors"):
        ul.loo(build(lambda: b() * np.where(group == 0, np.nan, x)))


def test_only_a_model_with_one_observed_variable_can_be_attached():
    with pytest.raises(ValueError, match="several variables"):
        ul.attach(y, build(SAME_LINE["unrelated"]))
    model = build(SAME_LINE["nested"])
    assert ul.loo(ul.attach(y, model)).var_unbiased == pytest.approx(ul.loo(model).var_unbiased)


def test_a_models_default_labels_never_reorder_an_argument():
    shuffled = pd.Series(w, np.arange(N)[::-1])
    for argument in ("log_jacobian", "mean_design"):
        with pytest.raises(ValueError, match="mere defaults"):
            ul.loo(build(SAME_LINE["sum"]), **{argument: shuffled})


def test_a_mean_of_another_shape_is_an_error():
    with pytest.raises(ValueError, match=r"'y'.*mean or sd has shape.*column vector"):
        ul.loo(build(SAME_LINE["sum"], observed=y[:, None]))
