"""Each kind of model that is taken, against refits with dense matrices."""

import json
import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from families import FAMILIES, NILE, OUTLIER, OUTLIER_SIZES, SPEED, family
from oracles import DATA, conditional, mixed_predictive, refit_terms

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
# The oracle's own error, by the number of hyperparameters. Its grid is coarse for three.
TOLERANCE = {1: 1e-6, 2: 2e-3, 3: 1e-2}
SAMPLED_TOLERANCE = 0.02  # for more hyperparameters, where both sides sample
REFITS = json.loads((DATA / "oracles" / "families.json").read_text())


@pytest.mark.parametrize("outlier", OUTLIER_SIZES)
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_matches_refits(name, outlier):
    case = family(name, outlier)
    result = ul.loo(case.model, var_name="y")
    if case.size > 3:
        assert result.integration == "sobol"
        assert 0 < result.mcse <= 0.01
    else:
        assert result.integration == "lattice"
        assert result.mcse == 0

    tolerance = TOLERANCE.get(case.size, SAMPLED_TOLERANCE)
    expected = REFITS[f"{name}, outlier {outlier}"]
    assert_allclose(result.elpd_i, expected, rtol=0, atol=tolerance)
    if not outlier:  # this row is then an ordinary one, which both sides get more accurately
        assert_allclose(result.elpd_i[OUTLIER], expected[OUTLIER], rtol=0, atol=tolerance / 10)
    assert np.isfinite(result.interval()).all()


def ar_covariance(rho, n):
    """Of a series with standard normal first values and innovations."""
    band = np.eye(n) - sum(r * np.eye(n, k=-1 - i) for i, r in enumerate(rho))
    band[: len(rho)] = np.eye(n)[: len(rho)]
    root = np.linalg.inv(band)
    return root @ root.T, root[:, len(rho) :].sum(axis=1)


def exponential_kernel(x):
    return np.exp(-np.abs(np.subtract.outer(x, x)))


A = exponential_kernel(np.arange(4.0))
B = exponential_kernel(np.arange(6.0) / 3)
WALK = np.tri(24) @ np.tri(24).T
AR2, DRIFT = ar_covariance([0.5, -0.3], 24)
START = {"init_dist": pm.Normal.dist(0, 1)}
KNOWN = {
    "zero_sum_2d": (
        lambda: pm.ZeroSumNormal("f", shape=(4, 6), n_zerosum_axes=2).ravel(),
        np.kron(np.eye(4) - 1 / 4, np.eye(6) - 1 / 6),
    ),
    "walk_with_drift": (
        lambda: pm.GaussianRandomWalk("f", pm.Normal("drift"), 1, **START, shape=24),
        WALK + np.outer(np.arange(24), np.arange(24)),
    ),
    "walks": (
        lambda: pm.GaussianRandomWalk("f", **START, shape=(4, 6)).ravel(),
        np.kron(np.eye(4), WALK[:6, :6]),
    ),
    "vector_walk": (
        lambda: pm.MvGaussianRandomWalk(
            "f", mu=np.zeros(4), cov=A, init_dist=pm.MvNormal.dist(np.zeros(4), A), steps=5
        ).ravel(),
        np.kron(WALK[:6, :6], A),
    ),
    "ar_with_constant": (
        lambda: pm.AR(
            "f",
            pt.stack([pm.Normal("c"), 0.5, -0.3]),
            1,
            constant=True,
            ar_order=2,
            **START,
            shape=24,
        ),
        AR2 + np.outer(DRIFT, DRIFT),
    ),
    "matrix_normal": (
        lambda: pm.MatrixNormal("f", np.zeros((4, 6)), rowcov=A, colcov=B).ravel(),
        np.kron(A, B),
    ),
    "kronecker": (lambda: pm.KroneckerNormal("f", np.zeros(24), covs=[A, B]), np.kron(A, B)),
    "solve": (
        lambda: pt.linalg.solve_triangular(
            np.eye(24) - np.eye(24, k=-1), pm.Normal("z", shape=24), lower=True
        ),
        WALK,
    ),
    "custom": (
        lambda: pm.CustomDist("f", dist=lambda size: 2 * pm.Normal.dist(size=size), shape=24),
        4 * np.eye(24),
    ),
}


@pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")
@pytest.mark.parametrize("name", KNOWN)
def test_a_composed_prior_with_nothing_unknown_is_exact(name):
    effect, cov = KNOWN[name]
    with pm.Model() as model:
        pm.Normal("y", effect(), 0.5, observed=NILE)
    result = ul.loo(model)
    expected = [conditional(NILE, 0 * NILE, cov + np.eye(24) / 4, [i])[0] for i in range(24)]
    assert result.integration == "none"
    assert_allclose(result.elpd_i, expected, atol=1e-8)


def test_each_vector_of_a_batch_is_one_observation():
    y = NILE.reshape(6, 4)
    with pm.Model(coords={"year": range(1900, 1906), "season": list("abcd")}) as model:
        pm.MvNormal("y", pm.Normal("mu", shape=4), A, observed=y, dims=("year", "season"))
    cov = np.kron(np.eye(6), A) + np.kron(np.ones((6, 6)), np.eye(4))
    density, mean, variance = zip(
        *(conditional(NILE, 0 * NILE, cov, f) for f in np.arange(24).reshape(6, 4)), strict=True
    )
    result = ul.loo(model)
    predictions = ul.loo_predict(model)
    assert (result.n_data_points, list(result.elpd_i["year"])) == (6, list(range(1900, 1906)))
    assert_allclose(result.elpd_i, density)
    assert_allclose(predictions["mean"], mean, atol=1e-10)
    assert_allclose(predictions["sd"] ** 2, variance)


def test_a_log_normal_is_a_normal_of_the_log_with_its_jacobian():
    case = family("log_normal")
    line = ul.LinearModel(np.vander(SPEED, 2), sigma=stats.halfnorm(), prior_sd=1)
    result = ul.loo(case.model)
    expected = ul.loo(case.y, line, log_jacobian=-case.y)
    assert_allclose(result.elpd_i, expected.elpd_i, atol=1e-6)
    assert_allclose(result.interval(), expected.interval(), atol=1e-3)


@pytest.mark.parametrize(
    ("mean", "unknown"),
    [
        (lambda: pm.Normal("many", shape=24) * pm.Normal("one"), "24 coefficient.*'one'$"),
        (lambda: pm.Normal("one") * pm.Normal("many", shape=24), "24 coefficient.*'one'$"),
        (
            lambda: (lambda b: b[0] + b[1] * pt.tanh(b[2] + NILE))(pm.Normal("b", shape=3)),
            "2 coeff",
        ),
    ],
)
def test_no_more_is_fixed_than_must_be(mean, unknown):
    with pm.Model() as model:
        pm.Normal("y", mean(), 1, observed=NILE)
    assert re.search(unknown, ul.loo(model).model)


def test_a_kink_is_not_called_exact():
    year = np.arange(24)
    with pm.Model() as model:
        bend = pt.maximum(year - pm.Uniform("change", 0, 23), 0)
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * bend, 1, observed=NILE)
    result = ul.loo(model)

    x = np.maximum(year - np.linspace(0, 23, 2001)[:, None], 0)
    cov = 1 + np.eye(24) + x[:, :, None] * x[:, None]
    assert result.integration == "sobol"
    for row in (3, 20):
        assert_allclose(result.elpd_i[row], mixed_predictive(NILE, [row], 0, cov)[0], atol=5e-3)


def test_a_constrained_child_acts_on_its_parent():
    with pm.Model() as model:
        a = pm.Normal("a")
        pm.Normal("c", [a, 0], transform=pm.distributions.transforms.ordered, shape=2)
        pm.Normal("y", a, 3, observed=NILE[:6])

    def moments(a):  # the probability that the pair is in order weights a's prior
        return stats.norm.logcdf(-a / 2**0.5) - a**2 / 2, a, 9 * np.eye(6)

    assert_allclose(
        ul.loo(model).elpd_i[:2], refit_terms(NILE[:6], [[0], [1]], moments, 1), atol=1e-4
    )
