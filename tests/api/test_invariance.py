"""Results do not depend on the order of the rows, or on the origin or unit of y."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose

pytestmark = pytest.mark.filterwarnings("ignore:.*var_unbiased is negative")
FIELDS = ["var_naive", "var_unbiased", "var_error", "bias"]
seeds, sizes = st.integers(0, 10**6), st.integers(8, 25)


def existing_fields(result):
    """With an unknown sigma there is no unbiased variance."""
    return [field for field in FIELDS if not (result.approximate and field == "var_unbiased")]


def numbers(seed, n, order=slice(None), shift=0.0, scale=1.0):
    """Every number from three models and their differences, moved back to the unit scale."""
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    # Multiples of 2^-10 can be shifted without rounding.
    y = np.round(1024 * (X @ [1, 0.5, 0] + rng.gamma(2, size=n))) / 1024
    prior = {"prior_sd": scale * np.array([3, 1, 1]), "prior_mean": [scale * shift, 0, 0]}
    models = [
        ul.NormalMean(sigma=2 * scale, prior_sd=scale, prior_mean=scale * shift),
        ul.LinearModel(X[order], sigma=1.5 * scale, **prior),
        ul.LinearModel(X[order], sigma=stats.halfnorm(scale=2 * scale), **prior),
    ]
    results = [ul.loo(scale * (y[order] + shift), model) for model in models]
    gaps = [ul.difference(results[0], other) for other in results[1:]]
    unit = np.log(scale)
    return np.hstack(
        [
            *(r.elpd_i.values[np.argsort(np.arange(n)[order])] + unit for r in results),
            *([r.p, *(np.array(r.interval()) + n * unit)] for r in results),
            *([gap.elpd_diff, *gap.interval()] for gap in gaps),
            *([r[field] for field in existing_fields(r)] for r in results + gaps),
        ]
    )


@given(seeds, sizes)
def test_row_order(seed, n):
    order = np.random.default_rng(seed).permutation(n)
    assert_allclose(numbers(seed, n, order=order), numbers(seed, n), rtol=1e-7, atol=1e-7)


@given(seeds, sizes, st.integers(-(10**8), 10**8))
def test_a_common_shift(seed, n, shift):
    assert_allclose(numbers(seed, n, shift=shift), numbers(seed, n), rtol=1e-7, atol=1e-7)


@given(seeds, sizes, st.floats(-100, 100))
def test_a_common_scale(seed, n, power):
    assert_allclose(numbers(seed, n, scale=10**power), numbers(seed, n), rtol=1e-7, atol=1e-7)
