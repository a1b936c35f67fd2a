"""The bridge and its ladder, on exact draws of posteriors whose constants are known."""

import numpy as np
import pytest
from scipy import signal, stats

from unbiased_loo._engines.refits.bridge import Rung, bridge
from unbiased_loo._engines.refits.ladder import MAX_RUNS, RefitError, climb

SHAPE = (4, 500)


class NormalShift:
    """μ ~ N(0, 1) without the fold, which is y ~ N(μ, 3). The draws may be autocorrelated."""

    def __init__(self, y, correlation=0.0):
        self.y = y
        self.correlation = correlation
        self.term = stats.norm.logpdf(y, 0, np.sqrt(10))

    def log_likelihood(self, power, rng):
        shocks = rng.normal(size=(SHAPE[0], 50 + SHAPE[1]))
        z = signal.lfilter([np.sqrt(1 - self.correlation**2)], [1, -self.correlation], shocks)
        precision = 1 + power / 9
        mu = power * self.y / 9 / precision + z[:, 50:] / np.sqrt(precision)
        return -0.5 * ((self.y - mu) / 3) ** 2 - np.log(3 * np.sqrt(2 * np.pi))


class GammaScale:
    """The precision τ ~ Gamma(10, 10) without the fold, which is y ~ N(0, 1 / √τ)."""

    def __init__(self, y):
        self.y = y
        self.term = stats.t.logpdf(y, df=20)

    def log_likelihood(self, power, rng):
        tau = rng.gamma(10 + power / 2, 1 / (10 + power * self.y**2 / 2), SHAPE)
        return 0.5 * np.log(tau / (2 * np.pi)) - tau * self.y**2 / 2


def climbed(case, seed, target=np.inf):
    rng = np.random.default_rng(seed)

    def sample_at(power):
        return Rung(power, case.log_likelihood(power, rng))

    return climb(sample_at(0.0), sample_at(1.0), sample_at, target)


@pytest.mark.parametrize(
    "case", [NormalShift(5), NormalShift(80), NormalShift(80, correlation=0.7), GammaScale(50)]
)
def test_the_error_is_as_large_as_mcse_says(case):
    bridges = [climbed(case, seed) for seed in range(60)]
    z = np.array([(result.term - case.term) / result.mcse for result in bridges])
    assert abs(z.mean()) < 0.4
    assert 0.72 < z.std() < 1.28


@pytest.mark.parametrize(("y", "most_runs"), [(2, 1), (1e3, 20), (1e6, 45)])
def test_the_runs_grow_only_as_the_log_of_an_outlier_when_the_scale_is_unknown(y, most_runs):
    case = GammaScale(y)
    result = climbed(case, seed=0)
    assert len(result.overlaps) <= most_runs
    assert abs(result.term - case.term) < 3.5 * result.mcse


def test_rungs_are_added_to_meet_the_target():
    rough = climbed(NormalShift(40), seed=0)
    fine = climbed(NormalShift(40), seed=0, target=0.045)
    assert fine.mcse <= 0.045 < rough.mcse


def test_a_bridge_that_is_far_too_long_is_given_up_early():
    rng = np.random.default_rng(0)
    powers = []

    def sample_at(power):
        powers.append(power)
        return Rung(power, NormalShift(1e5).log_likelihood(power, rng))

    with pytest.raises(RefitError, match="too far apart"):
        climb(sample_at(0.0), sample_at(1.0), sample_at, 0.05)
    assert len(powers) < MAX_RUNS / 2


def test_a_fold_may_have_no_density_at_some_draws_of_its_refit():
    # y ~ U(0, θ), where θ is Pareto(3) without the fold and y = 1.2, so p(y) = 3 / (4 y⁴).
    rng = np.random.default_rng(0)
    without = 1 + rng.pareto(3, SHAPE)
    with_fold = 1.2 * (1 + rng.pareto(4, SHAPE))
    at_zero = np.where(without > 1.2, -np.log(without), -np.inf)
    result = bridge([Rung(0.0, at_zero), Rung(1.0, -np.log(with_fold))])
    assert result.holds
    assert abs(result.term - np.log(3 / 4 / 1.2**4)) < 3 * result.mcse < 0.1
