"""Our PSIS, against ArviZ's."""

import arviz as az
import numpy as np
import pytest
from scipy import signal, special

from asserts import assert_allclose
from fits import container
from unbiased_loo._core import pareto

DIMS = ("chain", "draw", "row")


def chains(correlation, folds=12):
    """Autocorrelated standard normal draws, of shape (4, 1000, folds)."""
    shocks = np.random.default_rng(0).normal(size=(4, 1200, folds))
    series = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks, axis=1)
    return series[:, 200:]


@pytest.mark.filterwarnings("ignore:Estimated shape")
@pytest.mark.parametrize("efficiency", [4000 / 64**2, 4000 / 128**2])
def test_terms_and_k_are_arvizs(efficiency):
    # These make the tail a whole number of draws, which ArviZ 0.23 and 1 would round differently.
    log_likelihood = -np.linspace(0.05, 0.6, 12) * chains(0.0) ** 2
    fit = container(log_likelihood={"y": (DIMS, log_likelihood)})
    expected = az.loo(fit, pointwise=True, reff=efficiency)
    expected_terms = expected["loo_i" if "loo_i" in dir(expected) else "elpd_i"]

    flat = log_likelihood.reshape(4000, -1)
    smoothed = pareto.smooth(-flat, efficiency)
    assert_allclose(smoothed.k, expected.pareto_k, rtol=0, atol=1e-8)
    terms = special.logsumexp(smoothed.log_weights + flat, axis=0)
    assert_allclose(terms, expected_terms, rtol=0, atol=1e-8)


def test_each_fold_may_have_its_own_efficiency():
    log_ratios = chains(0.0, folds=3).reshape(4000, 3)
    efficiency = np.array([1.0, 0.1, 0.5])
    together = pareto.smooth(log_ratios, efficiency)
    for fold in range(3):
        alone = pareto.smooth(log_ratios[:, [fold]], efficiency[fold])
        assert_allclose(together.log_weights[:, [fold]], alone.log_weights)
        assert_allclose(together.k[fold], alone.k[0])


@pytest.mark.parametrize("correlation", [0.3, 0.9])
@pytest.mark.parametrize("gap", [0.0, 0.5])
def test_the_relative_efficiency_is_arvizs(correlation, gap):
    values = chains(correlation) + gap * np.arange(4)[:, None, None]
    expected = [float(az.ess(values[..., fold], method="mean")) / 4000 for fold in range(12)]
    assert_allclose(pareto.relative_efficiency(values), expected, rtol=0.03)


def test_ratios_with_no_tail_to_fit():
    constant = np.zeros(1000)
    one_rules = np.append(0.0, np.full(999, -np.inf))
    smoothed = pareto.smooth(np.column_stack([constant, one_rules]))
    assert smoothed.k.tolist() == [0, np.inf]
    assert_allclose(np.exp(smoothed.log_weights).max(axis=0), [1e-3, 1])
    assert pareto.smooth(np.arange(10.0)[:, None]).k.tolist() == [np.inf]
    assert pareto.relative_efficiency(constant.reshape(2, 500, 1)).tolist() == [1]


def test_fewer_draws_need_a_lighter_tail():
    assert [pareto.good_k(100), pareto.good_k(4000)] == [0.5, 0.7]
