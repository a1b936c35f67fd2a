"""A generalised linear model, with or without varying intercepts, scored from its draws.

    eta = X β + τ z[group],      z ~ N(0, 1)

The sampler moves β, the likelihood's own parameters and log τ. Each z is summed out over evenly
spaced nodes, which are shifted at random for each proposal, and is then drawn from among them. The
shift makes the sum unbiased, and so the chain has the right target, however coarse the nodes.
"""

from dataclasses import replace
from typing import NamedTuple

import arviz as az
import numpy as np
import xarray as xr
from scipy import special

from benchmarks.interval_coverage import sampler
from benchmarks.interval_coverage.grid import log_normal
from benchmarks.interval_coverage.likelihoods import Likelihood, Normal
from benchmarks.interval_coverage.study import Scored, folds_of
from unbiased_loo import _arviz
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.local_effects import GivenDraws, LocalEffects, LogDensities
from unbiased_loo._core.methods import PSIS
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._engines.local_effects.engine import score_effects
from unbiased_loo._engines.psis import engine
from unbiased_loo._engines.psis.influence import DrawInfluence
from unbiased_loo._engines.psis.weights import Smoothing, WeightedFolds, weigh

CHAINS = 4  # cut from one long one
DRAWS = 1000
COEFFICIENT = Normal(0, 2)
LOG_GROUP_SD = Normal(-0.7, 0.8)
NODE_SPACING = 0.7
NODES = NODE_SPACING * np.arange(-6, 7)

# To save time, the new folds are dealt into this many lots, each with its own share of the draws.
LOTS = 8


class Draws(NamedTuple):
    parameters: np.ndarray  # (draws, parameters): β, the likelihood's own, and any log τ
    z: np.ndarray | None = None  # (draws, groups)


class Glm(NamedTuple):
    """It takes data with X and y. Varying intercepts need ``group``, and groups need ``fold``."""

    likelihood: Likelihood
    columns: list[int]  # of X
    groups: int = 0  # how many varying intercepts
    integrated: bool = False  # whether the engine for local effects integrates them out

    @property
    def priors(self):
        priors = [COEFFICIENT] * len(self.columns) + list(self.likelihood.priors)
        if self.groups:
            priors.append(LOG_GROUP_SD)
        return priors

    def cross_validate(self, data, new, rng) -> Scored:
        draws = self.sample(data, rng)
        if self.integrated:
            result = quadrature_scores(self.local_effects(draws, data), data)
        else:
            result = psis_scores(self.log_likelihood(draws, data), folds_of(data))
        return Scored(result, self.mean_log_predictive(draws, new, rng))

    @np.errstate(all="ignore")  # A far proposal may overflow, and is then rejected.
    def sample(self, data, rng, count=DRAWS) -> Draws:
        def log_posterior(parameters):
            no_shift = np.zeros((len(parameters), self.groups), parameters.dtype)
            return self._log_posterior(parameters, no_shift, data)[0]

        start = np.array([prior.mean for prior in self.priors], float)
        proposal = sampler.fit_proposal(rng, log_posterior, start)
        parameters, log_proposal = proposal.draw(rng, sampler.proposals_needed(count))
        shifts = NODE_SPACING * (rng.random((len(parameters), self.groups), np.float32) - 0.5)
        log_target, by_node = self._log_posterior(parameters, shifts, data)
        chain = sampler.metropolis(rng, log_target - log_proposal)
        if not self.groups:
            return Draws(parameters[chain])

        cumulative = np.cumsum(special.softmax(by_node[:, chain], axis=0), axis=0)
        chosen = np.sum(cumulative[:-1] < rng.random(cumulative.shape[1:]), axis=0)
        return Draws(parameters[chain], NODES[chosen].astype(np.float32) + shifts[chain])

    def log_likelihood(self, draws: Draws, data):
        """Of shape (draws, rows). If z has further axes in front, so has this."""
        parameters = draws.parameters
        width = len(self.columns)
        eta = parameters[:, :width] @ data["X"][:, self.columns].T.astype(parameters.dtype)
        if self.groups:
            eta = eta + (np.exp(parameters[:, -1:]) * draws.z)[..., data["group"]]
        extra = parameters[:, width : width + len(self.likelihood.priors)]
        return self.likelihood.log_density(data["y"].astype(parameters.dtype), eta, extra)

    def local_effects(self, draws: Draws, data) -> LocalEffects:
        """What the package's reader makes of a PyMC model's varying intercepts."""
        occupied, level_of_row = np.unique(data["group"], return_inverse=True)
        renumbered = data | {"group": level_of_row}
        own_z = draws.z[:, occupied].T.astype(float)

        def given(numbers):
            parameters = draws.parameters[numbers].astype(float)

            def log_densities(z):
                by_row = self.log_likelihood(Draws(parameters, z[0].T), renumbered)
                return LogDensities(prior=log_normal(z[0], 1), likelihood=by_row.T)

            return GivenDraws(own_z[None, :, numbers], log_densities)

        return LocalEffects(
            names=("z",),
            level_of_row=level_of_row,
            normalised=np.ones(len(occupied), bool),
            chains=CHAINS,
            draws=DRAWS,
            given=given,
        )

    def mean_log_predictive(self, draws: Draws, new, rng):
        """The mean log density of the new folds. A new group has an effect of its own."""
        fold = new.get("fold", np.arange(len(new["y"])))
        densities = []
        for lot in range(LOTS):
            rows = {name: column[fold % LOTS == lot] for name, column in new.items()}
            parameters = draws.parameters[lot::LOTS]
            if "fold" in new:
                by_fold = self._of_new_groups(parameters, rows, rng)
            else:
                z = None if draws.z is None else draws.z[lot::LOTS]
                by_fold = self.log_likelihood(Draws(parameters, z), rows)
            densities.append(log_mean_exp(by_fold))
        return np.concatenate(densities).mean(dtype=float)

    def _of_new_groups(self, parameters, rows, rng):
        """The (draws, groups) log-likelihood, with z at evenly spread quantiles of its prior."""
        levels = (rng.permutation(len(parameters)) + 0.5) / len(parameters)
        z = special.ndtri(levels).astype(np.float32)[:, None]
        in_one_group = rows | {"group": np.zeros_like(rows["fold"])}
        by_row = self.log_likelihood(Draws(parameters, z), in_one_group)
        _, starts = np.unique(rows["fold"], return_index=True)
        return np.add.reduceat(by_row, starts, axis=1)

    def _log_posterior(self, parameters, shifts, data):
        """That of each point, and the (nodes, points, groups) log densities that it sums over."""
        means, sds = np.transpose(self.priors)
        log_prior = -np.sum(((parameters - means) / sds) ** 2, axis=1) / 2
        if not self.groups:
            return log_prior + self.log_likelihood(Draws(parameters), data).sum(axis=1), None

        membership = np.eye(self.groups, dtype=shifts.dtype)[data["group"]]
        by_node = np.empty((len(NODES), *shifts.shape), shifts.dtype)
        for index, node in enumerate(NODES.tolist()):
            z = node + shifts
            by_node[index] = self.log_likelihood(Draws(parameters, z), data) @ membership - z**2 / 2
        return log_prior + log_mean_exp(by_node).sum(axis=1), by_node


def psis_scores(log_likelihood, folds: Folds) -> FoldScores:
    """What ``ul.loo(fit)`` holds, by the engine's own code, with no labels to read and check."""
    smoothing = Smoothing(tail_length=_arviz.tail_length(DRAWS, efficiency=1), thinning=1)
    weighted = WeightedFolds.empty(folds.count, DRAWS, smoothing)
    weighted.fill(weigh(folds.sum(log_likelihood), np.arange(folds.count), smoothing))
    diagnostics = engine._diagnostics(weighted, CHAINS, efficiency=1)
    return FoldScores(
        folds=folds,
        terms=weighted.terms,
        estimate=engine.estimate_from_draws(weighted.terms),
        p=np.nan,
        method=PSIS,
        model="a generalised linear model",
        diagnostics=diagnostics,
        influence=DrawInfluence(roots=weighted.roots, terms=weighted.terms),
        warning=bool(len(diagnostics.doubtful)),
    )


def quadrature_scores(effects: LocalEffects, data) -> FoldScores:
    """What ``ul.loo(fit, model)`` holds, by the engine's own code, with no graph to compile."""
    problem = Problem(
        observations=xr.DataArray(data["y"]),
        model=None,
        description="a multilevel model",
        default_labels=True,
    )
    scores = score_effects([effects], problem, folds_of(data), Options(Progress(False)))
    return replace(scores, warning=bool(len(scores.diagnostics.doubtful)))


def log_mean_exp(values):
    """Along the first axis."""
    largest = values.max(axis=0)
    return largest + np.log(np.exp(values - largest).mean(axis=0))


def as_fit(parameters, log_likelihood, y):
    """What a sampler hands to ArviZ, from arrays with a row for each draw."""
    return container(
        posterior=by_chain(theta=parameters),
        log_likelihood=by_chain(y=log_likelihood).rename(y_dim="row"),
        observed_data=xr.Dataset({"y": ("row", y)}),
    )


def by_chain(**variables):
    """A Dataset, from arrays of shape (draws, elements)."""
    return xr.Dataset(
        {
            name: (("chain", "draw", f"{name}_dim"), values.reshape(CHAINS, -1, values.shape[1]))
            for name, values in variables.items()
        }
    )


def container(**groups):
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
