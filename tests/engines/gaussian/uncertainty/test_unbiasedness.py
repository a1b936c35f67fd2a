"""Enumerating every outcome proves the linear models' estimators unbiased, to rounding."""

import numpy as np
import pytest

import oracles
import unbiased_loo as ul
from asserts import assert_allclose
from unbiased_loo._core import subspace
from unbiased_loo._engines.gaussian.uncertainty.powers import power_sums

pytestmark = pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")

N = 7
TWO_POINT = np.array([-0.4, 1.6]), np.array([0.8, 0.2])  # skewed, with excess kurtosis
rng = np.random.default_rng(3)
x, z, shift = rng.normal(size=(3, N))
ones, scale = np.ones((N, 1)), rng.uniform(0.5, 2, N)
X = np.column_stack([ones, x])
lever = np.column_stack([ones, np.where(np.arange(N) == 0, 60, x)])

LINE = {"X": X, "sigma": 1.3, "prior_sd": [2, 0.5], "prior_mean": [0.3, -1]}
LEVEL = {"X": ones, "sigma": 0.8, "prior_sd": 0.6, "prior_mean": 1}
# The first model, the second, the true mean, the noise's scale by row, and mean_design.
CASES = {
    "one": (LINE, None, 1 + 2 * x, 1, None),
    "one_flat": ({"X": X, "sigma": 1, "prior_sd": np.inf}, None, 1 + x, 1, None),
    "one_by_row": (LINE | {"sigma": scale, "offset": shift}, None, shift - x, scale, None),
    "one_high_leverage": (LINE | {"X": lever}, None, lever @ [1, 0.1], 1, None),
    "one_with_mean_design": (LEVEL, None, 1 + z, 1, z),
    "nested": (LINE, LEVEL, 0.5 + x, 1, None),
    "not_nested": (LINE, {"X": z[:, None], "sigma": 2, "prior_cov": [[3]]}, x - z, 1, None),
    "by_row": (LINE | {"sigma": scale}, LEVEL | {"sigma": 1.7 * scale}, 1 + x, scale, None),
    "offsets": (
        LINE | {"offset": shift},
        LEVEL | {"offset": z},
        x + 0.3 * shift + 0.7 * z,
        1,
        None,
    ),
    "high_leverage": (LEVEL, LINE | {"X": lever}, lever @ [1, 0.1], 1, None),
    "with_mean_design": (LINE, LEVEL, x + z, 1, z),
}


def estimates_and_truths(a, b, mean, sd, mean_design, distribution=TWO_POINT, **options):
    noise, weights = oracles.outcomes(distribution, N)
    data, true_sd = mean + sd * noise, sd * np.sqrt(weights @ noise[:, 0] ** 2)
    loo = truth = 0
    for sign, model in [(1, a)] if b is None else [(1, a), (-1, b)]:
        loo += sign * oracles.refits(data, **model).sum(axis=1)
        truth += sign * oracles.true_elpd(data, true_mean=mean, true_sd=true_sd, **model)

    def estimate(y):
        if b is None:
            return ul.loo(y, ul.LinearModel(**a), mean_design=mean_design, **options)
        results = (ul.loo(y, ul.LinearModel(**model), **options) for model in (a, b))
        return ul.difference(*results, mean_design=mean_design)

    rows = [[r.var_unbiased, r.var_error, r.bias] for r in map(estimate, data)]
    truths = [
        oracles.variance(loo, weights),
        oracles.variance(loo - truth, weights),
        weights @ (loo - truth),
    ]
    return weights @ rows, np.array(truths)


@pytest.mark.parametrize("name", CASES)
def test_var_unbiased_var_error_and_bias_are_unbiased(name):
    assert_allclose(*estimates_and_truths(*CASES[name]), rtol=1e-9)


def test_a_mean_outside_the_design_biases_them():
    estimates, truths = estimates_and_truths(*CASES["with_mean_design"][:4], None)
    assert (abs(estimates / truths - 1) > 0.01).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "distribution"),
    [
        ("zero_skewness", (np.array([-1.0, 1]), np.array([0.5, 0.5]))),
        ("zero_excess_kurtosis", oracles.MESOKURTIC),
    ],
)
def test_remark_one_carries_over_to_differences(option, distribution):
    assert_allclose(
        *estimates_and_truths(*CASES["nested"], distribution, **{option: True}), rtol=1e-9
    )
    estimates, truths = estimates_and_truths(*CASES["nested"], **{option: True})
    assert abs(estimates[0] / truths[0] - 1) > 1e-4


@pytest.mark.parametrize("shape", [(300, 2), (700, 30)], ids=["by_pairs", "by_blocks"])
def test_power_sums_match_the_dense_projection(shape):
    basis = np.linalg.qr(rng.gamma(1, size=shape))[0]
    cubes, fourths = power_sums(basis)
    assert_allclose(cubes, ((basis @ basis.T) ** 3).sum(axis=0))
    assert_allclose(fourths, ((basis @ basis.T) ** 4).sum())


def test_the_qr_by_blocks_is_a_qr():
    matrix = rng.normal(size=(30_001, 4)) * [1, 1e9, 1e-9, 0]
    basis, triangle = subspace.thin_qr(matrix)
    assert_allclose(basis.T @ basis, np.eye(4), atol=1e-13)
    assert_allclose(
        basis @ np.triu(triangle) / [1, 1e9, 1e-9, 1], matrix / [1, 1e9, 1e-9, 1], atol=1e-12
    )


@pytest.mark.parametrize(
    ("design", "reason", "option"),
    [
        (np.eye(N), "no residual degrees", None),
        (rng.normal(size=(N, N - 1)), "kurtosis", "zero_excess_kurtosis"),
        (np.repeat(np.eye(4), [2, 2, 2, 1], axis=0), "skewness", "zero_skewness"),
    ],
)
def test_an_estimate_that_does_not_exist_is_nan_with_the_reason(design, reason, option):
    model = ul.LinearModel(design, sigma=1, prior_sd=1)
    result = ul.loo(z, model)
    assert np.isfinite([result.elpd, result.se, *result.interval()]).all()
    assert np.isnan([result.var_unbiased, result.var_error, result.se_total]).all()
    assert reason in " ".join(str(result).split())
    if option:
        assert np.isfinite(ul.loo(z, model, **{option: True}).var_unbiased)
