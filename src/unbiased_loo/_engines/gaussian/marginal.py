"""Join a solver and an integrator: each fold's term, with the hyperparameters integrated out."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian, Parameters
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._engines.gaussian.integrators import lattice, sobol
from unbiased_loo._engines.gaussian.integrators.draws import from_draws
from unbiased_loo._engines.gaussian.integrators.protocol import (
    Integrand,
    IntegrationError,
    Integrator,
    no_integral,
)
from unbiased_loo._engines.gaussian.solvers.protocol import Predictives, SolvedNodes, Solver

QUICK = 1e7  # nanoseconds: a pass over all the nodes that takes no longer is not worth thinning
SMALL = 20_000  # cells: a plug-in design up to this size is dense


def integrator_for(model: ConditionalGaussian) -> tuple[str, Integrator, int]:
    """The integrator's name, the integrator, and about the fewest nodes that it takes."""
    if model.draws is not None:
        return "draws", partial(from_draws, draws=model.draws), model.draws[..., 0].size
    if not model.size:
        return "none", no_integral, 1
    if model.size <= lattice.MAX_SIZE and model.smooth:
        plain = model.scales_only and model.factor.max(initial=0) <= model.size
        return "lattice", partial(lattice.lattice, scales_only=plain), 12**model.size + 50
    return "sobol", sobol.sobol, 6000


class Marginal:
    """The integrals of one model, and further averages over their nodes."""

    def __init__(
        self,
        model: ConditionalGaussian,
        folds: Folds,
        solver: Solver,
        progress: Progress,
        in_sample: bool,
    ) -> None:
        self.model, self.folds, self.solver = model, folds, solver
        self.integration, integrator, _ = integrator_for(model)
        cost, count = solver.cost, folds.count
        self.integrand = Integrand(
            self._log_density, self._logs, model.size, count, cost.batch, cost.nanoseconds, progress
        )
        self.in_sample = in_sample
        try:
            self.integrals = integrator(self.integrand)
        except IntegrationError:
            if not in_sample:
                raise
            # If the model can fit every row, p(y_i | y) may be infinite while LOO exists.
            self.in_sample = False
            self.integrals = integrator(self.integrand)
        ratios = self.integrals.log_ratios
        self.log_loo = -ratios[:count]
        self.log_predictive = ratios[count:] if self.in_sample else np.full(count, np.nan)

    def _solve(self, nodes: Array) -> tuple[Array, SolvedNodes]:
        at = self.model.at(nodes)
        return at.log_prior, self.solver.solve(at)

    def _log_density(self, nodes: Array) -> Array:
        log_prior, solution = self._solve(nodes)
        logs = log_prior + solution.log_evidence
        return np.where(log_prior == -np.inf, -np.inf, np.where(logs < np.inf, logs, np.nan))

    def _logs(self, nodes: Array) -> Array:
        (log_prior, solution), count = self._solve(nodes), self.folds.count
        logs = np.empty((len(nodes), 1 + count * (1 + self.in_sample)))
        logs[:, 0] = log_prior + solution.log_evidence
        predictives = solution.predictives()
        if solution.log_without is None:
            np.subtract(logs[:, :1], predictives.log_loo(), out=logs[:, 1 : 1 + count])
        else:
            np.add(log_prior[:, None], solution.log_without(), out=logs[:, 1 : 1 + count])
        if self.in_sample:
            np.add(logs[:, :1], predictives.log_predictive(), out=logs[:, 1 + count :])
        logs[log_prior == -np.inf] = -np.inf
        return logs

    def _predictives(self, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, Predictives]]:
        self.integrand.progress.begin(len(chosen))
        for i in self.integrand.batches(len(chosen)):
            yield chosen[i], self._solve(self.integrals.nodes[chosen[i]])[1].predictives()

    def mean_log_likelihood(self) -> Array:
        """The posterior mean of each fold's log-likelihood."""
        posterior = self.integrals.posterior
        batches = self._predictives(np.flatnonzero(posterior > 1e-12))
        return np.sum([posterior[i] @ x.mean_log_likelihood() for i, x in batches], axis=0)

    def predictions(self) -> Iterator[tuple[Array, Array, Array]]:
        """By batch of nodes: each row's weight in its fold's posterior, residual and variance."""
        nodes, log_weights = self.integrals.nodes, self.integrals.log_weights
        self.integrand.progress.begin(len(nodes))
        for i in self.integrand.batches(len(nodes)):
            log_prior, solution = self._solve(nodes[i])
            predictives = solution.predictives()
            if solution.log_without is None:
                logs = solution.log_evidence[:, None] - predictives.log_loo()
            else:
                logs = solution.log_without()
            logs += (log_prior + log_weights[i])[:, None]
            logs += self.log_loo
            weights = np.exp(np.maximum(logs, -200, out=logs), out=logs)
            rows = weights if self.folds.are_rows else weights[:, self.folds.of_row]
            yield rows, *predictives.prediction()

    @cached_property
    def _typical(self) -> tuple[np.ndarray, Array]:
        """A few nodes that stand for the posterior, by systematic resampling, and their shares."""
        cumulative, count = np.cumsum(self.integrals.posterior), 32 + 16 * min(self.model.size, 12)
        picks = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
        chosen, times = np.unique(picks, return_counts=True)
        return chosen, times / count

    def scores(self) -> Array | None:
        """A root of the posterior covariance of the terms log p(y_F | y_-F, θ), of low rank."""
        if not self.model.size:
            return None
        posterior, rank = self.integrals.posterior, min(2 * self.model.size, 32)
        chosen = np.flatnonzero(posterior > 1e-12)
        shares = posterior[chosen] / posterior[chosen].sum()
        if len(chosen) * max(self.integrand.nanoseconds, self.folds.count**2) > QUICK:
            chosen, shares = self._typical
        terms = np.vstack([x.log_loo() for _, x in self._predictives(chosen)])
        terms = np.sqrt(shares)[:, None] * (terms - shares @ terms)
        if len(terms) > self.folds.count:
            terms = np.linalg.qr(terms, mode="r")
        return terms.T @ np.linalg.eigh(terms @ terms.T)[1][:, -rank:]

    def plug_in(self) -> Gaussian:
        """The model with each variance at its posterior mean, or else at a central node."""
        model, nodes, posterior = self.model, self.integrals.nodes, self.integrals.posterior
        if model.scales_only:
            chosen = np.flatnonzero(posterior > 1e-12)
            factors = sds = np.array(0.0)
            step = max(1, 2**18 // (model.factor.max(initial=0) + model.noise.max() + 2))
            for part in np.array_split(chosen, 1 + len(chosen) // step):
                at = model.at(nodes[part])
                factors = factors + posterior[part] @ at.factors**2 / posterior[chosen].sum()
                sds = sds + posterior[part] @ at.sds**2 / posterior[chosen].sum()
            central = Parameters(np.zeros(1), np.sqrt(factors)[None], np.sqrt(sds)[None])
        else:
            offsets = nodes - posterior @ nodes
            distances = offsets**2 @ (1 / np.maximum(posterior @ offsets**2, 1e-300))
            distances[posterior < 0.01 * np.median(posterior[self._typical[0]])] = np.inf
            central = model.at(nodes[[distances.argmin()]])
        dense = len(model.mean) * len(model.flat) <= SMALL or not sparse.issparse(model.design)
        return model.given(central, dense)
