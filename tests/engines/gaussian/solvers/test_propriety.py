"""A posterior is called improper only where leaving a fold out lowers the flat columns' rank."""

import numpy as np
import pytest

from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._engines.gaussian.solvers.propriety import check_flat_columns
from unbiased_loo._engines.gaussian.solvers.protocol import ImproperError
from unbiased_loo._engines.gaussian.solvers.qr import fit

N = 12
ROW = 2
y, x = np.random.default_rng(0).normal(size=(2, N))
ones = np.ones(N)
dummy = np.eye(N)[ROW]
other_dummy = np.eye(N)[7]

# The columns, and whether the posterior without ROW is proper.
FLAT_DESIGNS = {
    "dummy": ([ones, dummy], False),
    "baseline_level": ([ones, 1 - dummy], False),
    "collinear_elsewhere": ([x, 0.1 * x + dummy], False),
    "huge_predictor": ([ones, x + 1e20 * dummy], True),
    "only_one_of_two_is_improper": ([ones, dummy, x + 1e20 * other_dummy], False),
}


def fit_with(columns, prior_sd):
    design = np.column_stack(columns)
    root = np.full(design.shape[1], prior_sd)
    return fit(y, Gaussian(mean=np.zeros(N), design=design, root=root, sigma=ones))


@pytest.mark.parametrize(
    "check",
    [
        pytest.param(lambda columns: fit_with(columns, np.inf), id="known_scales"),
        pytest.param(
            lambda columns: check_flat_columns(np.column_stack(columns), Folds(N)),
            id="unknown_scales",
        ),
    ],
)
@pytest.mark.parametrize("name", FLAT_DESIGNS)
def test_a_leverage_of_one_gets_its_true_reason(name, check):
    columns, is_proper = FLAT_DESIGNS[name]
    with pytest.raises(ImproperError) as caught:
        check(columns)
    assert caught.value.too_wide == is_proper
    assert caught.value.folds.tolist() == [ROW]


def test_a_proper_prior_is_never_called_improper():
    with pytest.raises(ImproperError) as caught:
        fit_with([ones, dummy], prior_sd=1e20)
    assert caught.value.too_wide


def test_every_group_with_a_flat_effect_of_its_own_is_named():
    group = np.arange(60) // 2
    with pytest.raises(ImproperError) as caught:
        check_flat_columns(np.eye(30)[group], Folds.of(group))
    assert not caught.value.too_wide
    assert caught.value.folds.tolist() == list(range(30))


def test_a_row_that_is_never_left_out_keeps_the_posterior_proper():
    in_first_and_last = np.eye(N)[0] + np.eye(N)[-1]
    check_flat_columns(np.column_stack([ones, in_first_and_last]), Folds(N - 1))
