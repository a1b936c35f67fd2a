"""The integrators that sample, and the Gauss-Hermite grid, on integrals that are known."""

from typing import NamedTuple

import arviz as az
import numpy as np
import pytest
from scipy import special

from asserts import assert_allclose
from fits import container
from unbiased_loo._core import pareto
from unbiased_loo._core.feedback import Progress
from unbiased_loo._engines.gaussian.integrators import lattice, sobol
from unbiased_loo._engines.gaussian.integrators.draws import from_draws
from unbiased_loo._engines.gaussian.integrators.proposal import Proposal
from unbiased_loo._engines.gaussian.integrators.protocol import Integrand

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:unbiased_loo")


class Known(NamedTuple):
    integrand: Integrand
    log_ratios: np.ndarray
    draws: np.ndarray  # independent, from the posterior


def variances(size, rows=6, outlier=0.0, node_seconds=1e-6):
    """Groups with a log precision each, whose prior is Gamma(2, 2).

    The axes are mixed, so that the posterior is skewed along none of them.
    """
    rng = np.random.default_rng(size)
    y = rng.normal(size=size * rows)
    y[0] += outlier
    group = np.arange(size * rows) % size
    shape = 2 + rows / 2
    rate = 2 + np.bincount(group, y**2) / 2
    mixing = np.eye(size) + 0.3 * np.eye(size, k=1)

    def log_functions(nodes):
        t = nodes @ mixing
        joint = np.sum(shape * t - rate * np.exp(t), axis=1, keepdims=True)
        log_likelihood = (t[:, group] - np.exp(t[:, group]) * y**2) / 2
        return np.hstack([joint, joint - log_likelihood])

    def log_integral(shape, rate):
        return special.gammaln(shape) - shape * np.log(rate)

    integrand = Integrand(
        log_joint=lambda nodes: log_functions(nodes)[:, 0],
        log_functions=log_functions,
        size=size,
        folds=len(y),
        batch=2048,
        node_seconds=node_seconds,
        progress=Progress(False),
    )
    without_row = log_integral(shape - 0.5, rate[group] - y**2 / 2)
    draws = np.log(rng.gamma(shape, 1 / rate, (4, 1000, size))) @ np.linalg.inv(mixing)
    return Known(integrand, without_row - log_integral(shape, rate[group]), draws)


def error_in_mcse(integrals, known):
    return (integrals.log_ratios.sum() - known.log_ratios.sum()) / integrals.diagnostics.mcse


@pytest.mark.parametrize(("size", "most", "seeds"), [(4, 0.01, 20), (8, 0.01, 3), (12, 0.05, 5)])
def test_sobol_points_reach_their_target_and_know_their_error(size, most, seeds):
    known = variances(size)
    runs = [sobol.sobol(known.integrand, seed) for seed in range(seeds)]
    assert all(0 < run.diagnostics.mcse <= most and run.is_trusted for run in runs)
    z = np.array([error_in_mcse(run, known) for run in runs])
    assert np.mean(np.abs(z) < 3) >= 0.95
    assert np.abs(z).max() > 0.3  # or the mcse would be far too large


def test_a_fold_that_lies_far_gets_a_proposal_of_its_own():
    known = variances(4, outlier=300)
    integrals = sobol.sobol(known.integrand)
    assert integrals.is_trusted
    assert_allclose(integrals.log_ratios, known.log_ratios, atol=0.02)


@pytest.fixture
def no_second_chance(monkeypatch):
    monkeypatch.setattr(sobol, "MAX_EXTRA", 0)
    monkeypatch.setattr(sobol, "MAX_NODES", 2**14)


@pytest.mark.usefixtures("no_second_chance")
def test_a_bad_proposal_is_caught():
    known = variances(4, outlier=300)
    integrals = sobol.sobol(known.integrand)
    assert abs(integrals.log_ratios[0] - known.log_ratios[0]) > 1
    assert integrals.diagnostics.doubtful.tolist() == [0]


@pytest.mark.usefixtures("no_second_chance")
def test_a_proposal_that_misses_the_whole_posterior_is_caught(monkeypatch):
    def misplace(first, *_):
        return Proposal(axes=first.axes, mean=first.mean + 4, root=first.root / 4)

    monkeypatch.setattr(sobol, "adapt", misplace)
    monkeypatch.setattr(sobol, "split", lambda whole, *_: [whole])
    integrand = variances(4).integrand
    assert len(sobol.sobol(integrand).diagnostics.doubtful) == integrand.folds


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_draws_give_arvizs_psis_and_an_honest_error(monkeypatch):
    # The draws are independent. This efficiency gives a tail whose length needs no rounding.
    efficiency = 4000 / 64**2
    monkeypatch.setattr(pareto, "relative_efficiency", lambda _: [efficiency])
    known = variances(20)
    integrals = from_draws(known.integrand, known.draws)
    logs = known.integrand.log_functions(known.draws.reshape(-1, 20)).reshape(4, 1000, -1)
    fit = container(log_likelihood={"y": (("chain", "draw", "row"), logs[..., :1] - logs[..., 1:])})
    psis = az.loo(fit, pointwise=True, reff=efficiency)
    psis_terms = psis["loo_i" if "loo_i" in dir(psis) else "elpd_i"]
    assert_allclose(integrals.diagnostics.pareto_k, psis.pareto_k, atol=0.05)
    assert_allclose(-integrals.log_ratios, psis_terms, atol=5e-3)
    assert 0.02 < integrals.diagnostics.mcse < 0.4
    assert abs(error_in_mcse(integrals, known)) < 3


def test_draws_that_repeat_count_once():
    known = variances(6, rows=30)
    distinct = known.draws[:, :250]
    once = from_draws(known.integrand, distinct)
    repeated = from_draws(known.integrand, np.repeat(distinct, 8, axis=1))
    assert_allclose(repeated.diagnostics.mcse, once.diagnostics.mcse, rtol=0.2)


def test_chains_that_disagree_widen_the_error():
    known = variances(6, rows=30)
    centre = known.draws.mean(axis=(0, 1))
    spreads = np.array([0.7, 1, 1, 1.1])[:, None, None]
    unmixed = from_draws(known.integrand, centre + spreads * (known.draws - centre))
    assert abs(error_in_mcse(unmixed, known)) < 3
    assert unmixed.diagnostics.mcse > 3 * from_draws(known.integrand, known.draws).diagnostics.mcse


def test_draws_flag_a_fold_that_lies_far():
    known = variances(20, outlier=30)
    assert 0 in from_draws(known.integrand, known.draws).diagnostics.doubtful


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize(
    ("rows", "outlier", "is_normal"), [(2000, 0, True), (6, 0, False), (300, 100, False)]
)
def test_the_hermite_grid_serves_only_where_every_posterior_is_nearly_normal(
    size, rows, outlier, is_normal
):
    known = variances(size, rows, outlier, node_seconds=1e-4)
    integrals = lattice.lattice(known.integrand)
    assert_allclose(integrals.log_ratios, known.log_ratios, rtol=0, atol=lattice.TOLERANCE[size])
    keeps_every_node = np.isclose(integrals.posterior.sum(), 1, atol=1e-12)
    assert (len(integrals.nodes) <= 9**size and keeps_every_node) == is_normal
