"""One setting of each family, with its models as a user would write them.

These go through ``ul.loo`` and ``ul.difference``. That takes up to seconds for each data set, where
the study takes milliseconds. So they get fewer data sets, and are held against the study on each.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import stats

import unbiased_loo as ul
from benchmarks.interval_coverage import gaussian_populations as gaussian
from benchmarks.interval_coverage import glm, settings, study
from benchmarks.interval_coverage.gaussian_populations import PRIOR_SD, SIGMA_SCALE
from benchmarks.interval_coverage.likelihoods import LIKELIHOODS
from benchmarks.interval_coverage.study import Data, Model, Scored
from unbiased_loo._output.results import LooResult


class PublicModel(NamedTuple):
    """A `Model` whose result is from the public call, and whose true elpd is from an oracle."""

    loo: Callable[[Data], LooResult]
    oracle: Model  # the same model, on a grid or by the fast sampler

    def cross_validate(self, data, new, rng) -> Scored:
        return self.oracle.cross_validate(data, new, rng)._replace(result=self.loo(data))


def linear(columns, known_sigma=False, logged=False):
    sigma = 1 if known_sigma else stats.halfnorm(scale=SIGMA_SCALE)

    def loo(data):
        model = ul.LinearModel(data["X"][:, list(columns)], sigma=sigma, prior_sd=PRIOR_SD)
        if logged:
            return ul.loo(np.log(data["y"]), model, log_jacobian=-np.log(data["y"]))
        return ul.loo(data["y"], model)

    return loo


def common_effect(data):
    return ul.loo(data["y"], ul.LinearModel(data["X"], sigma=data["se"], prior_sd=PRIOR_SD))


def random_effects(data):
    with pm.Model() as model:
        mean = _line(data["X"]) + _effects(len(data["y"]))
        pm.Normal("y", mean, data["se"], observed=data["y"])
    return ul.loo(model)


def varying_intercepts(data):
    indicators = data["X"][:, 2:]
    with pm.Model() as model:
        mean = _line(data["X"][:, :2]) + _effects(indicators.shape[1])[data["group"]]
        pm.Normal("y", mean, _sigma(), observed=data["y"])
    return ul.loo(model)


def correlated_slopes(data):
    X = data["X"][:, :2]
    with pm.Model() as model:
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.HalfNormal.dist(1, shape=2))
        effects = pm.Normal("z", shape=(data["group"].max() + 1, 2)) @ root.T
        mean = _line(X) + (effects[data["group"]] * X).sum(axis=1)
        pm.Normal("y", mean, _sigma(), observed=data["y"])
    return ul.loo(model)


def by_group(columns):
    def loo(data):
        y = data["unrotated"][:, 0]
        X = data["unrotated"][:, 1 : 1 + columns]
        with pm.Model() as model:
            mean = _line(X) + _effects(int(data["fold"].max()) + 1)[data["fold"]]
            pm.Normal("y", mean, _sigma(), observed=y)
        return ul.loo(model, groups=data["fold"])

    return loo


def gaussian_process(data):
    with pm.Model() as model:
        height = pm.HalfNormal("height", gaussian.GP_HEIGHT.scale)
        length = pm.HalfNormal("length", gaussian.GP_LENGTH.scale)
        sds = gaussian.gp_basis_sds(height, length)
        weights = sds * pm.Normal("z", shape=len(gaussian.GP_FREQUENCIES))
        mean = _line(data["X"][:, :2]) + pm.math.dot(data["X"][:, 2:], weights)
        pm.Normal("y", mean, _sigma(), observed=data["y"])
    return ul.loo(model)


def two_sds(data):
    with pm.Model() as model:
        pm.Normal("y", _line(data["X"]), _sigma(shape=2)[data["half"]], observed=data["y"])
    return ul.loo(model)


def _line(X):
    return pm.math.dot(X, pm.Normal("beta", 0, PRIOR_SD, shape=X.shape[1]))


def _effects(count):
    return pm.HalfNormal("tau", gaussian.GROUP_SD.scale) * pm.Normal("z", shape=count)


def _sigma(shape=()):
    return pm.HalfNormal("sigma", SIGMA_SCALE, shape=shape)


class Case(NamedTuple):
    arguments: tuple  # of one of the family's settings
    larger: Callable[[Data], LooResult]
    smaller: Callable[[Data], LooResult]


CASES = {
    settings.NESTED: Case((40, "t(8)", 4, 1, 0.3, False), linear(range(4)), linear(range(3))),
    settings.LOG_NORMAL: Case(
        (16, "log-normal", 4, 1, 0.3, True),
        linear(range(4), known_sigma=True),
        linear(range(3), known_sigma=True),
    ),
    settings.NOT_NESTED: Case((16, "normal", 0.5, 0.5, False), linear([0, 1]), linear([0, 2])),
    settings.REAL: Case((25, "Chem97", 4, 2), linear(range(4)), linear(range(2))),
    settings.META: Case((16, 0.4, 0.5, "common effect"), random_effects, common_effect),
    settings.BY_ROW: Case((32, 8, 0.5), varying_intercepts, linear([0, 1])),
    settings.BY_GROUP: Case((8, 0.4, 0.7, "no predictor"), by_group(3), by_group(2)),
    settings.GP: Case((25, 1), gaussian_process, linear([0, 1])),
    settings.NOISE: Case((22, 1.7), two_sds, linear([0, 1])),
    settings.LOG_Y: Case((22, "gamma", 0.35), linear([0, 1], logged=True), linear([0, 1])),
    settings.UNEQUAL_GROUPS: Case((8, 0.6, 0, "no predictor", True), by_group(3), by_group(2)),
    settings.SLOPES: Case((36, 6, 0.6), correlated_slopes, varying_intercepts),
}


class PublicGlm(NamedTuple):
    """A GLM whose draws go to ``ul.loo``, with a PyMC model if effects are integrated out."""

    model: glm.Glm

    def cross_validate(self, data, new, rng) -> Scored:
        draws = self.model.sample(data, rng)
        if self.model.integrated:
            arguments = self._fit_and_model(draws, data)
        else:
            log_likelihood = self.model.log_likelihood(draws, data)
            arguments = [glm.as_fit(draws.parameters, log_likelihood, data["y"])]
        result = ul.loo(*arguments, groups=data.get("fold"))
        assert result.integration == ("quadrature" if self.model.integrated else "psis")
        return Scored(result, self.model.mean_log_predictive(draws, new, rng))

    def _fit_and_model(self, draws, data):
        assert self.model.likelihood is LIKELIHOODS["Poisson"]
        X = data["X"][:, self.model.columns]
        with pm.Model() as model:
            beta = pm.Normal("beta", *glm.COEFFICIENT, shape=X.shape[1])
            log_tau = pm.Normal("log_tau", *glm.LOG_GROUP_SD, shape=1)
            effects = pm.math.exp(log_tau) * pm.Normal("z", shape=self.model.groups)
            eta = pm.math.dot(X, beta) + effects[data["group"]]
            pm.Poisson("y", pm.math.exp(eta), observed=data["y"])
        beta, log_tau = np.split(draws.parameters.astype(float), [X.shape[1]], axis=1)
        posterior = glm.by_chain(beta=beta, log_tau=log_tau, z=draws.z.astype(float))
        return glm.container(posterior=posterior), model


def of_fits(contest: study.Contest) -> study.Contest:
    """A contest of two GLMs, through the public calls."""
    return contest._replace(larger=PublicGlm(contest.larger), smaller=PublicGlm(contest.smaller))


def contests() -> Iterator[tuple[str, study.Contest, study.Contest]]:
    """Each family, with one of its contests as the study has it, and through the public calls."""
    populations = {each.family: each.population for each in settings.gaussian_held_out()}
    for family, case in CASES.items():
        on_grid = populations[family](*case.arguments)
        larger = PublicModel(case.larger, on_grid.larger)
        smaller = PublicModel(case.smaller, on_grid.smaller)
        yield family, on_grid, on_grid._replace(larger=larger, smaller=smaller)

    chosen = {each.family: each for each in settings.glm_held_out()}
    for each in settings.local_effects_held_out():
        if each.contest().larger.likelihood is LIKELIHOODS["Poisson"]:
            chosen[each.family] = each
    for family, setting in chosen.items():
        yield family, setting.contest(), of_fits(setting.contest())


def against_study(contest, public, seed, count):
    """How many differences each way covers, and the largest gap between their ends, in widths."""
    expected, ours = (
        study.run(each, np.random.default_rng(seed), count)[study.DIFFERENCE]
        for each in (contest, public)
    )
    gaps = np.maximum(abs(ours.lower - expected.lower), abs(ours.upper - expected.upper))
    gaps /= expected.upper - expected.lower
    return {
        "data sets": count,
        "public calls": study.coverage(ours).covered,
        "study": study.coverage(expected).covered,
        "median gap": np.median(gaps),
        "largest gap": np.max(gaps),
    }
