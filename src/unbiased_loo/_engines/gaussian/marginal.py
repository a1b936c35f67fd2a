"""A model with its hyperparameters integrated out, and averages over the nodes that did it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.conditional import Parameters
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.methods import Diagnostics, Method
from unbiased_loo._engines.gaussian import predictive
from unbiased_loo._engines.gaussian.densities import FoldDensities
from unbiased_loo._engines.gaussian.integrators.protocol import Integrals
from unbiased_loo._engines.gaussian.predictive import NormalComponents, Summary

NEGLIGIBLE_SHARE = 1e-12  # A node with less of the posterior is left out of averages over it.
LOWEST_LOG_WEIGHT = -200  # Lower ones are raised to it, since denormal numbers are slow.

# The scores' covariance needs no accuracy, so it is taken from a few typical nodes unless all the
# nodes take less time, and fewer operations for their QR decomposition, than this.
QUICK_SECONDS = 0.01
QUICK_OPERATIONS = 1e7
TYPICAL_NODES = 32
TYPICAL_NODES_PER_AXIS = 16
MAX_TYPICAL_NODES = 224

# The rank of that covariance: a linear and a quadratic effect for each hyperparameter.
RANK_PER_AXIS = 2
MAX_RANK = 32

# A node may serve as the plug-in if it has this share of a typical node's weight.
CENTRAL_SHARE = 0.01
MAX_DENSE_CELLS = 20_000  # A plug-in design up to this size is made dense.
CELLS_AT_A_TIME = 2**18  # nodes × scales


@dataclass(frozen=True)
class Marginal:
    """A `solve.Solution` by integration.

    ``known`` is the model as it was given, if it has no hyperparameters.
    """

    densities: FoldDensities
    integrals: Integrals
    known: Gaussian | None = None

    @property
    def fit(self) -> None:
        """There is no QR decomposition to reuse."""

    @property
    def method(self) -> Method:
        """How the hyperparameters were integrated out."""
        return self.integrals.method

    @property
    def diagnostics(self) -> Diagnostics:
        """The error of that integration."""
        return self.integrals.diagnostics

    @property
    def log_loo(self) -> Array:
        """log p(y_F | y_-F)."""
        return -self.integrals.log_ratios[: self.densities.folds.count]

    @property
    def log_predictive(self) -> Array:
        """log p(y_F | y), or NaN if it was not integrated."""
        count = self.densities.folds.count
        if not self.densities.in_sample:
            return np.full(count, np.nan)
        return self.integrals.log_ratios[count:]

    @cached_property
    def _weighty(self) -> tuple[Array, Array]:
        """The nodes that matter to the posterior, and their shares of it."""
        chosen = self.integrals.posterior > NEGLIGIBLE_SHARE
        shares = self.integrals.posterior[chosen]
        return self.integrals.nodes[chosen], shares / shares.sum()

    @cached_property
    def _typical(self) -> tuple[Indices, Array]:
        """A few nodes that stand for the posterior, by systematic resampling, and their shares."""
        count = TYPICAL_NODES + TYPICAL_NODES_PER_AXIS * self.densities.model.size
        count = min(count, MAX_TYPICAL_NODES)
        cumulative = np.cumsum(self.integrals.posterior)
        picks = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
        chosen, times = np.unique(picks, return_counts=True)
        return chosen, times / count

    def mean_log_likelihood(self) -> Array:
        """The posterior mean of each fold's log-likelihood."""
        nodes, shares = self._weighty
        total = np.zeros(self.densities.folds.count)
        for batch, predictives in self.densities.predictives(nodes):
            total += shares[batch] @ predictives.mean_log_likelihood()
        return total

    def summarise(self, y: Array, prob: float, log: bool) -> Summary:
        """Each scored row's predictive, given the other folds."""
        return predictive.summarise(y, self._components, len(self.integrals.nodes), prob, log)

    def _components(self) -> Iterator[NormalComponents]:
        """A normal for each node and row, weighted by the posterior without the row's fold."""
        nodes = self.integrals.nodes
        folds = self.densities.folds
        self.densities.progress.begin(len(nodes))
        for batch in self.densities.integrand.batches(len(nodes)):
            logs, predictives = self.densities.evaluate(nodes[batch], in_sample=False)
            log_weights = logs[:, 1:] + self.integrals.log_weights[batch, None]
            log_weights += self.log_loo
            np.maximum(log_weights, LOWEST_LOG_WEIGHT, out=log_weights)
            weights = np.exp(log_weights, out=log_weights)
            if not folds.are_rows:
                weights = weights[:, folds.of_row]
            residuals, variances = predictives.prediction()
            yield NormalComponents(weights=weights, residuals=residuals, variances=variances)

    def scores(self) -> Array | None:
        """A root of the posterior covariance of log p(y_F | y_-F, θ), of shape (folds, rank)."""
        integrand = self.densities.integrand
        if not integrand.size:
            return None
        nodes, shares = self._weighty
        is_quick = (
            len(nodes) * integrand.node_seconds <= QUICK_SECONDS
            and len(nodes) * integrand.folds**2 <= QUICK_OPERATIONS
        )
        if not is_quick:
            chosen, shares = self._typical
            nodes = self.integrals.nodes[chosen]

        terms = np.vstack([batch.log_loo() for _, batch in self.densities.predictives(nodes)])
        deviations = np.sqrt(shares)[:, None] * (terms - shares @ terms)
        if len(deviations) > integrand.folds:  # R has the same cross-product, and fewer rows.
            deviations = np.linalg.qr(deviations, mode="r")
        _, directions = np.linalg.eigh(deviations @ deviations.T)
        rank = min(RANK_PER_AXIS * integrand.size, MAX_RANK)
        return deviations.T @ directions[:, -rank:]

    def plug_in(self) -> Gaussian:
        """The model with each variance at its posterior mean, or else at a central node."""
        if self.known is not None:
            return self.known
        model = self.densities.model
        central = self._mean_variances() if model.scales_only else model.at(self._central_node())
        is_small = len(model.mean) * len(model.flat) <= MAX_DENSE_CELLS
        return model.given(central, is_small or not sparse.issparse(model.design))

    def _mean_variances(self) -> Parameters:
        """Each scale at the root of its posterior mean square."""
        model = self.densities.model
        nodes, shares = self._weighty
        scales = (model.factor.max(initial=0) + 1) + (model.noise.max() + 1)
        step = max(1, CELLS_AT_A_TIME // scales)
        squared_factors = []
        squared_sds = []
        for start in range(0, len(nodes), step):
            batch = slice(start, start + step)
            at = model.at(nodes[batch])
            squared_factors.append(shares[batch] @ at.factors**2)
            squared_sds.append(shares[batch] @ at.sds**2)
        return Parameters(
            log_prior=np.zeros(1),
            factors=np.sqrt(np.sum(squared_factors, axis=0, keepdims=True)),
            sds=np.sqrt(np.sum(squared_sds, axis=0, keepdims=True)),
        )

    def _central_node(self) -> Array:
        """The node nearest the posterior mean, as (1, size). It may not lie between two modes."""
        nodes = self.integrals.nodes
        posterior = self.integrals.posterior
        squares = (nodes - posterior @ nodes) ** 2
        variances = np.maximum(posterior @ squares, np.finfo(float).tiny)
        distances = np.sum(squares / variances, axis=1)
        typical, _ = self._typical
        distances[posterior < CENTRAL_SHARE * np.median(posterior[typical])] = np.inf
        return nodes[[distances.argmin()]]
