"""LOO terms and the true elpd of a Gaussian model, by a fixed grid over its hyperparameters.

The figures share no code with the package, and include what it cannot give: the log density of new
data. They take milliseconds. `public` holds the intervals that follow against the public calls.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.interval_coverage.study import Data, Scored, folds_of
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.methods import CLOSED_FORM, LATTICE
from unbiased_loo._core.scores import FoldScores, Response
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.gaussian.influence import GaussianInfluence

NODES_FOR_NEW_DATA = 25
NEGLIGIBLE_WEIGHT = 1e-8
SCORES_PER_HYPERPARAMETER = 2  # for its linear and its quadratic effect on the terms


class HalfNormal(NamedTuple):
    """A scale's prior, and the range of its logarithm that the grid covers."""

    scale: float
    lowest: float
    highest: float
    step: float

    def nodes(self):
        """Pairs of a value and its log prior mass."""
        logs = np.arange(self.lowest, self.highest, self.step)
        values = np.exp(logs)
        return np.column_stack([values, logs - (values / self.scale) ** 2 / 2])


class Correlation(NamedTuple):
    """A correlation with the prior LKJ(2), on so many nodes."""

    count: int

    def nodes(self):
        values, masses = special.roots_jacobi(self.count, 1, 1)
        return np.column_stack([values, np.log(masses)])


class Grid(NamedTuple):
    values: np.ndarray  # (nodes, hyperparameters)
    log_prior: np.ndarray  # (nodes,)

    @classmethod
    def of(cls, *axes: HalfNormal | Correlation):
        crossed = np.array(list(itertools.product(*(axis.nodes() for axis in axes))))
        return cls(values=crossed[..., 0], log_prior=crossed[..., 1].sum(axis=1))


KNOWN = Grid(values=np.ones((1, 1)), log_prior=np.zeros(1))


class Rows(NamedTuple):
    """A data set as one model sees it."""

    X: np.ndarray
    y: np.ndarray
    sd: np.ndarray  # of the noise: (nodes, rows)
    log_jacobian: np.ndarray
    folds: Folds


class Coefficients(NamedTuple):
    """Their posterior at each node."""

    mean: np.ndarray  # (nodes, columns)
    precision: np.ndarray  # (nodes, columns, columns)
    covariance: np.ndarray

    def at(self, nodes):
        return Coefficients(*(part[nodes] for part in self))


def first_hyperparameter(values, data):
    return values[:, :1]


@dataclass(frozen=True)
class GridModel:
    """y ~ N(X β, noise sd), with β ~ N(0, prior covariance). Data with ``fold`` go by group."""

    design: Callable[[Data], np.ndarray]
    prior_covariance: np.ndarray  # (nodes, columns, columns), or one for all the nodes
    grid: Grid = KNOWN
    noise_sd: Callable[[np.ndarray, Data], np.ndarray] = first_hyperparameter  # (nodes, rows)
    logged: bool = False  # whether the model is of log y

    def cross_validate(self, data, new, rng=None) -> Scored:
        rows = self._rows(data, self.grid.values)
        log_weights, coefficients = self._posterior(rows)
        scores = self._scores(rows, log_weights, _log_left_out(rows, coefficients))

        kept, log_weights = _thinned(log_weights)
        new_rows = self._rows(new, self.grid.values[kept])
        by_node = log_weights[:, None] + _log_predictive(new_rows, coefficients.at(kept))
        by_fold = log_sum_exp(by_node) + new_rows.folds.sum(new_rows.log_jacobian)
        return Scored(scores, by_fold.mean())

    @cached_property
    def _prior_precision(self):
        return np.linalg.inv(self.prior_covariance)

    @cached_property
    def _prior_log_determinant(self):
        return np.linalg.slogdet(self.prior_covariance)[1]

    def _rows(self, data, values) -> Rows:
        y = data["y"]
        log_jacobian = np.zeros(len(y))
        if self.logged:
            y = np.log(y)
            log_jacobian = -y
        return Rows(self.design(data), y, self.noise_sd(values, data), log_jacobian, folds_of(data))

    def _posterior(self, rows: Rows):
        """The nodes' log weights, and the coefficients at each."""
        sd = np.broadcast_to(rows.sd, (len(self.grid.values), len(rows.y)))
        weighted = rows.X.T / sd[:, None] ** 2
        precision = weighted @ rows.X + self._prior_precision
        covariance = np.linalg.inv(precision)
        mean = np.einsum("kpq,kq->kp", covariance, weighted @ rows.y)

        distance = ((rows.y - mean @ rows.X.T) / sd**2) @ rows.y
        log_determinant = np.linalg.slogdet(precision)[1] + self._prior_log_determinant
        log_evidence = -np.log(sd).sum(axis=1) - (distance + log_determinant) / 2
        log_posterior = self.grid.log_prior + log_evidence
        log_weights = log_posterior - log_sum_exp(log_posterior)
        return log_weights, Coefficients(mean, precision, covariance)

    def _scores(self, rows: Rows, log_weights, log_left_out) -> FoldScores:
        terms = rows.folds.sum(rows.log_jacobian)
        terms = terms - log_sum_exp(log_weights[:, None] - log_left_out)
        weights = np.exp(log_weights)
        known = len(weights) == 1
        influence = GaussianInfluence(
            y=rows.y,
            model=self._plug_in(rows, weights),
            folds=rows.folds,
            hyperparameter_scores=None if known else self._leading_scores(weights, log_left_out),
        )
        no_columns = np.empty((len(rows.y), 0))
        return FoldScores(
            folds=rows.folds,
            terms=terms,
            estimate=Estimate.of_terms(terms, Variances(), Assumptions()),
            p=np.nan,
            method=CLOSED_FORM if known else LATTICE,
            model="a model on a grid",
            influence=influence,
            response=Response(rows.y, rows.log_jacobian, no_columns, default_labels=False),
        )

    def _plug_in(self, rows: Rows, weights) -> Gaussian:
        """The model with each variance at its posterior mean."""
        covariance = self.prior_covariance
        if len(covariance) > 1:
            covariance = np.tensordot(weights, covariance, axes=1)[None]
        sd = np.broadcast_to(rows.sd, (len(weights), len(rows.y)))
        return Gaussian(
            mean=np.zeros(len(rows.y)),
            design=rows.X @ np.linalg.cholesky(covariance[0]),
            root=np.ones(rows.X.shape[1]),
            sigma=np.sqrt(weights @ sd**2),
        )

    def _leading_scores(self, weights, log_left_out):
        """The leading factors of the covariance that the hyperparameters give to the terms."""
        spread = np.sqrt(weights)[:, None] * (log_left_out - weights @ log_left_out)
        spread = spread[weights > NEGLIGIBLE_WEIGHT]
        rank = SCORES_PER_HYPERPARAMETER * self.grid.values.shape[1]
        if len(spread) >= spread.shape[1]:
            directions = np.linalg.eigh(spread.T @ spread)[1][:, -rank:]
            return directions * np.linalg.norm(spread @ directions, axis=0)
        return spread.T @ np.linalg.eigh(spread @ spread.T)[1][:, -rank:]


def independent(sds):
    """The prior covariances for sds of shape (nodes, columns), or (columns,)."""
    sds = np.atleast_2d(sds)
    return sds[:, :, None] ** 2 * np.eye(sds.shape[1])


def _thinned(log_weights):
    """Some of the nodes, and their log weights. Far ones matter to an outlier, so some stay."""
    roots = np.exp(log_weights / 2)
    chance = np.minimum(1, NODES_FOR_NEW_DATA * roots / roots.sum())
    kept = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
    log_weights = log_weights[kept] - np.log(chance[kept])
    return kept, log_weights - log_sum_exp(log_weights)


def _log_left_out(rows: Rows, coefficients: Coefficients):
    """The (nodes, folds) log density of each observed fold, given the others."""
    residual = rows.y - coefficients.mean @ rows.X.T
    if not rows.folds.are_rows:
        return _log_density_of_groups(rows, residual, coefficients, sign=-1)
    inflation = 1 / (1 - _variance_of_mean(rows, coefficients) / rows.sd**2)
    return log_normal(inflation * residual, inflation * rows.sd**2)


def _log_predictive(rows: Rows, coefficients: Coefficients):
    """The (nodes, folds) log density of each new fold."""
    residual = rows.y - coefficients.mean @ rows.X.T
    if not rows.folds.are_rows:
        return _log_density_of_groups(rows, residual, coefficients, sign=1)
    return log_normal(residual, rows.sd**2 + _variance_of_mean(rows, coefficients))


def _variance_of_mean(rows: Rows, coefficients: Coefficients):
    return np.einsum("kpi,pi->ki", coefficients.covariance @ rows.X.T, rows.X.T.copy())


def _log_density_of_groups(rows: Rows, residual, coefficients: Coefficients, sign):
    """By Bayes' rule, with each group added to the data (sign 1) or taken from it (sign -1).

    With A the coefficients' precision, and g and G the group's gradient and information, it is

        log N(residual) ± (g' (A ± G)⁻¹ g - log |A ± G| + log |A|) / 2
    """
    weighted = rows.X.T[:, None] / rows.sd**2  # (columns, nodes, rows)
    gradient = rows.folds.sum(weighted * residual)
    information = rows.folds.sum(weighted * rows.X.T[:, None, None])
    precision = np.moveaxis(coefficients.precision, 0, -1)[..., None] + sign * information

    # Gaussian elimination, for all the nodes and groups at once.
    change = np.linalg.slogdet(coefficients.precision)[1][:, None]
    while len(gradient):
        pivot = precision[0, 0]
        change = change + gradient[0] ** 2 / pivot - np.log(pivot)
        multipliers = precision[1:, 0] / pivot
        gradient = gradient[1:] - multipliers * gradient[0]
        precision = precision[1:, 1:] - multipliers[:, None] * precision[0, 1:]
    return rows.folds.sum(log_normal(residual, rows.sd**2)) + sign * change / 2


def log_normal(residual, variance):
    return -(residual**2 / variance + np.log(2 * np.pi * variance)) / 2


def log_sum_exp(values):
    """Along the first axis. SciPy's takes several times as long on arrays this small."""
    largest = values.max(axis=0)
    return largest + np.log(np.exp(values - largest).sum(axis=0))
