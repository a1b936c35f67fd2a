"""The paper's model against its printed formulas, and against enumeration."""

import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oracles
import unbiased_loo as ul
from asserts import assert_allclose
from oracles import MESOKURTIC, REFERENCE, SKEWED, SYMMETRIC

pytestmark = pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")


@pytest.mark.parametrize("name", REFERENCE["normal_mean"])
def test_reference_cases(name):
    case = REFERENCE["normal_mean"][name]
    result = ul.loo(case["y"], ul.NormalMean(**case["model"]))
    for field, expected in case["expected"].items():
        assert_allclose(result[field], expected, rtol=1e-10, atol=1e-10)


@given(
    seed=st.integers(0, 10**6),
    n=st.integers(4, 9),
    offset=st.sampled_from([0, 1, -1e3, 1e8]),
    scale=st.sampled_from([1e-100, 1e-7, 1, 1e9, 1e100]),
    prior_sd=st.sampled_from([1e-3, 0.5, 30, 1e9]),
    prior_follows=st.booleans(),
)
def test_the_printed_formulas_in_exact_fractions(seed, n, offset, scale, prior_sd, prior_follows):
    y = scale * (offset + np.random.default_rng(seed).gamma(2, size=n))
    model = {
        "sigma": 1.2 * scale,
        "prior_sd": prior_sd * scale,
        "prior_mean": prior_follows * offset * scale,
    }
    result = ul.loo(y, ul.NormalMean(**model))
    quadratics = oracles.paper_quadratics(y, **model)
    spread = 1.2**2 + 1 / (prior_sd**-2 + (n - 1) / 1.2**2)
    terms = np.array(quadratics, dtype=float) - 0.5 * np.log(2 * np.pi * spread) - np.log(scale)
    assert_allclose(result.elpd_i, terms, rtol=1e-10, atol=1e-12)
    assert result.elpd == pytest.approx(terms.sum(), rel=1e-10)
    assert result.var_naive == pytest.approx(float(n * statistics.variance(quadratics)), rel=1e-10)
    assert result.var_unbiased == pytest.approx(
        float(oracles.paper_unbiased(y, **model)), rel=1e-10
    )


def test_data_so_far_out_that_their_mean_cannot_be_stored():
    steps = np.array([0, 1, 1, 0, 3, 0, 5.0])  # each is one unit in the last place of 2⁵²
    far = ul.loo(2.0**52 + steps, ul.NormalMean(sigma=1, prior_sd=0.5, prior_mean=2.0**52))
    near = ul.loo(steps, ul.NormalMean(sigma=1, prior_sd=0.5))
    assert_allclose(far.summary().astype(float), near.summary().astype(float), rtol=1e-12)


def enumerate_variance(distribution, prior_sd=0.8, **options):
    """E[var_unbiased] and Var(elpd_loo), over every data set of five."""
    data, weights = oracles.outcomes(distribution, 5)
    settings = {"sigma": 1.2, "prior_sd": prior_sd, "prior_mean": -0.4}
    estimates = [ul.loo(y + 1.5, ul.NormalMean(**settings), **options).var_unbiased for y in data]
    elpd = oracles.refits(data + 1.5, np.ones((5, 1)), **settings).sum(axis=1)
    return weights @ estimates, oracles.variance(elpd, weights)


@pytest.mark.parametrize("prior_sd", [0.8, np.inf])
def test_var_unbiased_is_unbiased(prior_sd):
    assert_allclose(*enumerate_variance(SKEWED, prior_sd), rtol=1e-10)


NEITHER = np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6


@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ({"zero_skewness": True}, SYMMETRIC),
        ({"zero_excess_kurtosis": True}, MESOKURTIC),
        ({"zero_skewness": True, "zero_excess_kurtosis": True}, NEITHER),
    ],
)
def test_remark_one_is_unbiased_just_where_its_assumption_holds(options, holds):
    assert_allclose(*enumerate_variance(holds, **options), rtol=1e-10)
    estimate, truth = enumerate_variance(SKEWED, **options)
    assert abs(estimate / truth - 1) > 1e-3
    assert "Assumed zero_" in str(
        ul.loo([1, 2, 4, 8], ul.NormalMean(sigma=1, prior_sd=1), **options)
    )


def test_totals_without_the_terms_span_many_blocks():
    y = 1e6 + np.random.default_rng(0).gamma(2, size=100_001)
    model = {"sigma": 1.5, "prior_sd": 0.1, "prior_mean": 1e6}
    short = ul.loo(y, ul.NormalMean(**model), pointwise=False)
    long = ul.loo(y, ul.LinearModel(np.ones(len(y)), **model))
    assert short.elpd_i is None
    assert_allclose(
        short.summary().astype(float), long.summary().astype(float), rtol=1e-9, atol=1e-9
    )


def test_a_constant_jacobian_undoes_a_change_of_unit():
    y = np.array([1.0, 2, 4, 7, -3])
    plain = ul.loo(y, ul.NormalMean(sigma=2, prior_sd=4))
    halved = ul.loo(y / 2, ul.NormalMean(sigma=1, prior_sd=2), log_jacobian=-np.log(2))
    assert_allclose(halved.summary().astype(float), plain.summary().astype(float))
    assert_allclose(halved.interval(), plain.interval())


@pytest.mark.parametrize("pointwise", [True, False])
def test_a_varying_jacobian_leaves_no_unbiased_variance(pointwise):
    z, model = np.log([1.0, 2, 4, 7, 3]), {"sigma": 1, "prior_sd": 2}
    result = ul.loo(z, ul.NormalMean(**model), log_jacobian=-z, pointwise=pointwise)
    terms = oracles.refits(z, np.ones((5, 1)), **model) - z
    assert_allclose([result.elpd, result.var_naive], [terms.sum(), 5 * terms.var(ddof=1)])
    assert np.isnan([result.var_unbiased, result.se_total]).all()
    assert result.interval(fixed_design=True) == result.interval()
    assert "log_jacobian varies" in str(result)
