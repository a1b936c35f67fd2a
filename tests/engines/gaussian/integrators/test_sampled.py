"""The integrators that sample, and the Gauss-Hermite grid, on integrals that are known."""

import arviz as az
import numpy as np
import pytest
from scipy import special

from asserts import assert_allclose
from fits import container
from unbiased_loo._core.feedback import Progress
from unbiased_loo._engines.gaussian.integrators import lattice, sobol
from unbiased_loo._engines.gaussian.integrators.draws import from_draws
from unbiased_loo._engines.gaussian.integrators.protocol import Integrand

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:unbiased_loo")


def variances(size, rows=6, outlier=0.0, nanoseconds=1e3):
    """Groups with a log precision each, whose prior is Gamma(2, 2), and the exact log ratios.

    The axes are mixed, so that the posterior is skewed along none of them.
    """
    rng = np.random.default_rng(size)
    y, group = rng.normal(size=size * rows), np.arange(size * rows) % size
    y[0] += outlier
    shape, rate = 2 + rows / 2, 2 + np.bincount(group, y**2) / 2
    mixing = np.eye(size) + 0.3 * np.eye(size, k=1)

    def logs(nodes):
        t = nodes @ mixing
        density = np.sum(shape * t - rate * np.exp(t), axis=1, keepdims=True)
        return np.hstack([density, density - (t[:, group] - np.exp(t[:, group]) * y**2) / 2])

    def log_integral(shape, rate):
        return special.gammaln(shape) - shape * np.log(rate)

    exact = log_integral(shape - 0.5, rate[group] - y**2 / 2) - log_integral(shape, rate[group])
    draws = np.log(rng.gamma(shape, 1 / rate, (4, 1000, size))) @ np.linalg.inv(mixing)
    integrand = Integrand(
        lambda x: logs(x)[:, 0], logs, size, len(y), 2048, nanoseconds, Progress(False)
    )
    return integrand, exact, draws


@pytest.mark.parametrize(("size", "most", "seeds"), [(4, 0.01, 20), (8, 0.01, 3), (12, 0.05, 5)])
def test_sobol_points_reach_their_target_and_know_their_error(size, most, seeds):
    integrand, exact, _ = variances(size)
    runs = [sobol.sobol(integrand, seed) for seed in range(seeds)]
    assert all(0 < run.mcse <= most and not len(run.doubtful) for run in runs)
    z = np.array([(run.log_ratios.sum() - exact.sum()) / run.mcse for run in runs])
    assert np.mean(np.abs(z) < 3) >= 0.95
    assert np.abs(z).max() > 0.3  # or the mcse would be far too large


def test_a_fold_that_lies_far_gets_a_proposal_of_its_own():
    integrand, exact, _ = variances(4, outlier=300)
    found = sobol.sobol(integrand)
    assert not len(found.doubtful)
    assert_allclose(found.log_ratios, exact, atol=0.02)


def test_a_bad_proposal_is_caught(monkeypatch):
    integrand, exact, _ = variances(4, outlier=300)
    monkeypatch.setattr(sobol, "MAX_OTHERS", 0)
    monkeypatch.setattr(sobol, "BUDGET", 2**14)
    found = sobol.sobol(integrand)
    assert abs(found.log_ratios[0] - exact[0]) > 1
    assert found.doubtful.tolist() == [0]


def test_a_proposal_that_misses_the_whole_posterior_is_caught(monkeypatch):
    integrand, _, _ = variances(4)
    monkeypatch.setattr(
        sobol, "adapt", lambda first, *_: first._replace(mean=first.mean + 4, root=first.root / 4)
    )
    monkeypatch.setattr(sobol, "split", lambda main, *_: [main])
    monkeypatch.setattr(sobol, "MAX_OTHERS", 0)
    monkeypatch.setattr(sobol, "BUDGET", 2**14)
    assert len(sobol.sobol(integrand).doubtful) == integrand.folds


@pytest.mark.filterwarnings("ignore:Estimated shape")
def test_draws_give_arvizs_psis_and_an_honest_error():
    integrand, exact, draws = variances(20)
    found = from_draws(integrand, draws)
    logs = integrand.logs(draws.reshape(-1, 20)).reshape(4, 1000, -1)
    fit = container(log_likelihood={"y": (("chain", "draw", "row"), logs[..., :1] - logs[..., 1:])})
    psis = az.loo(fit, pointwise=True, reff=1.0)
    assert_allclose(found.pareto_k, psis.pareto_k, atol=0.05)
    assert_allclose(
        -found.log_ratios, psis["loo_i" if "loo_i" in dir(psis) else "elpd_i"], atol=5e-3
    )
    assert 0.02 < found.mcse < 0.4
    assert abs(found.log_ratios.sum() - exact.sum()) < 3 * found.mcse


def test_draws_flag_a_fold_that_lies_far():
    integrand, _, draws = variances(20, outlier=30)
    assert 0 in from_draws(integrand, draws).doubtful


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize(
    ("rows", "outlier", "normal"), [(2000, 0, True), (6, 0, False), (300, 100, False)]
)
def test_the_hermite_grid_serves_only_where_every_posterior_is_nearly_normal(
    size, rows, outlier, normal
):
    integrand, exact, _ = variances(size, rows, outlier, nanoseconds=1e5)
    found = lattice.lattice(integrand)
    assert_allclose(found.log_ratios, exact, rtol=0, atol=lattice.TOLERANCE[size])
    assert (
        len(found.nodes) <= 9**size and np.isclose(found.posterior.sum(), 1, atol=1e-12)
    ) == normal
