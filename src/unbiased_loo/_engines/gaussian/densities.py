"""The functions of θ that a solver gives, in the form that an integrator takes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.folds import Folds
from unbiased_loo._engines.gaussian.integrators.protocol import Integrand
from unbiased_loo._engines.gaussian.solvers.protocol import Predictives, Solver

NANOSECOND = 1e-9


@dataclass(frozen=True)
class FoldDensities:
    """A model and a solver for it.

    The functions of the integrand are, in this order:

    - p(y, θ);
    - p(y_-F, θ) for each fold F;
    - if ``in_sample``, p(y, θ) p(y_F | y, θ) for each fold, whose integrals give p_loo.
    """

    model: ConditionalGaussian
    folds: Folds
    solver: Solver
    progress: Progress
    in_sample: bool

    @cached_property
    def integrand(self) -> Integrand:
        """These functions, for an integrator."""
        return Integrand(
            log_joint=self._log_joint,
            log_functions=self._log_functions,
            size=self.model.size,
            folds=self.folds.count,
            batch=self.solver.cost.batch,
            node_seconds=self.solver.cost.nanoseconds * NANOSECOND,
            progress=self.progress,
        )

    def _log_joint(self, nodes: Array) -> Array:
        at = self.model.at(nodes)
        logs = at.log_prior + self.solver.solve(at).log_evidence
        return np.where(at.log_prior == -np.inf, -np.inf, logs)

    def _log_functions(self, nodes: Array) -> Array:
        logs, _ = self.evaluate(nodes, self.in_sample)
        return logs

    def evaluate(self, nodes: Array, in_sample: bool) -> tuple[Array, Predictives]:
        """The logs of the functions, as (nodes, functions), and the predictives behind them."""
        at = self.model.at(nodes)
        solved = self.solver.solve(at)
        predictives = solved.predictives()

        # The columns are written in place, since they are the largest arrays of a batch.
        count = self.folds.count
        logs = np.empty((len(nodes), 1 + (2 * count if in_sample else count)))
        joint, without_fold, predictive = np.split(logs, [1, 1 + count], axis=1)
        joint[:, 0] = at.log_prior + solved.log_evidence
        if solved.log_without is None:
            np.subtract(joint, predictives.log_loo(), out=without_fold)
        else:
            np.add(at.log_prior[:, None], solved.log_without(), out=without_fold)
        if in_sample:
            np.add(joint, predictives.log_predictive(), out=predictive)

        # Outside the prior's support the densities are 0, even if the solver gives NaN.
        logs[at.log_prior == -np.inf] = -np.inf
        return logs, predictives

    def predictives(self, nodes: Array) -> Iterator[tuple[slice, Predictives]]:
        """The folds' predictives, for one batch of the nodes at a time."""
        self.progress.begin(len(nodes))
        for batch in self.integrand.batches(len(nodes)):
            yield batch, self.solver.solve(self.model.at(nodes[batch])).predictives()
