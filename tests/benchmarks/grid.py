"""LOO terms and the true elpd of a Gaussian model, by a fixed grid over its hyperparameters.

The figures share no code with the package, and include what it cannot give: the log density of new
data. A test holds the terms, and the intervals that follow, against the public functions.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.methods import CLOSED_FORM, LATTICE
from unbiased_loo._core.scores import FoldScores, Response
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.gaussian.influence import GaussianInfluence


class Model(NamedTuple):
    """Each function takes a dict of columns. ``scales`` has a row for each node."""

    design: Callable
    prior_sd: Callable  # scales -> (node, column)
    noise_sd: Callable  # scales, data -> (node, row)
    scales: np.ndarray = np.ones((1, 1))
    log_prior: np.ndarray = np.zeros(1)
    logged: bool = False  # whether the model is of log y
    fold: int = 1  # rows in each
    as_written: Callable | None = None  # scales, data -> y, model and folds, if rows were rotated


def half_normals(*axes):
    """The nodes and log prior for scales given as (prior scale, lowest log, highest log, step)."""
    logs = np.array(list(itertools.product(*(np.arange(*axis[1:]) for axis in axes))))
    scales = np.exp(logs)
    return scales, np.sum(logs - 0.5 * (scales / [axis[0] for axis in axes]) ** 2, axis=1)


def _response(model, data):
    y = np.log(data["y"]) if model.logged else data["y"]
    return y, -y * model.logged


def _log_normal(residual, covariance):
    """Along the last axis, with a covariance on the last two."""
    if residual.shape[-1] == 1:
        variance = covariance[..., 0, 0]
        return -0.5 * (residual[..., 0] ** 2 / variance + np.log(2 * np.pi * variance))
    distance = np.sum(np.linalg.solve(covariance, residual[..., None])[..., 0] * residual, axis=-1)
    return -0.5 * (distance + np.linalg.slogdet(2 * np.pi * covariance)[1])


def _by_fold(X, sd, covariance, size):
    """The blocks of X covariance X', and of the noise's covariance."""
    shape = len(covariance), -1, size, X.shape[1]
    signal = np.einsum("kfip,fjp->kfij", (X @ covariance).reshape(shape), X.reshape(shape[1:]))
    return signal, sd.reshape(*shape[:3], 1) ** 2 * np.eye(size)


def cross_validate(model, data, new):
    """The package's scores for these data, and the mean log density of the folds of ``new``."""
    X, (y, jacobian), size = model.design(data), _response(model, data), model.fold
    prior = model.prior_sd(model.scales) * np.ones((len(model.scales), X.shape[1]))
    sd = model.noise_sd(model.scales, data) * np.ones((len(prior), len(y)))
    weighted = X.T / sd[:, None] ** 2
    precision = weighted @ X + np.eye(X.shape[1]) / prior[:, None] ** 2
    covariance = np.linalg.inv(precision)
    beta = (covariance @ (weighted @ y)[..., None])[..., 0]
    residual = y - beta @ X.T
    logs = model.log_prior - np.log(sd).sum(axis=1) - np.log(prior).sum(axis=1)
    logs = logs - 0.5 * ((residual / sd**2) @ y + np.linalg.slogdet(precision)[1])
    logs = special.log_softmax(logs)
    weights = np.exp(logs)

    signal, noise = _by_fold(X, sd, covariance, size)
    inflate = noise / (noise - signal) if size == 1 else noise @ np.linalg.inv(noise - signal)
    left_out = np.einsum("kfij,kfj->kfi", inflate, residual.reshape(len(sd), -1, size))
    given = _log_normal(left_out, np.einsum("kfij,kfjl->kfil", inflate, noise))
    terms = jacobian.reshape(-1, size).sum(axis=1) - special.logsumexp(logs[:, None] - given, 0)

    known, scores = len(weights) == 1, None
    if not known:
        spread = np.sqrt(weights)[:, None] * (given - weights @ given)
        spread = spread[weights > 1e-8]
        vectors = np.linalg.eigh(spread.T @ spread)[1][:, -2 * model.scales.shape[1] :]
        scores = vectors * np.linalg.norm(spread @ vectors, axis=0)
    plug_in = Gaussian(0 * y, X, np.sqrt(weights @ prior**2), np.sqrt(weights @ sd**2))
    folds = Folds(len(terms))
    if model.as_written:
        y, plug_in, of_row = model.as_written(np.sqrt(weights @ model.scales**2), data)
        folds = Folds.of(of_row, grouped=True)
        jacobian = None
    fold_scores = FoldScores(
        folds=folds,
        terms=terms,
        estimate=Estimate.of_terms(terms, Variances(), Assumptions()),
        p=np.nan,
        method=CLOSED_FORM if known else LATTICE,
        model="a model on a grid",
        influence=GaussianInfluence(y=y, model=plug_in, folds=folds, hyperparameter_scores=scores),
        response=Response(y, jacobian, mean_design=np.empty((len(y), 0)), default_labels=False),
    )

    # The far nodes matter to an outlier, so they are thinned and not dropped.
    chance = np.minimum(1, np.sqrt(weights) * 25 / np.sqrt(weights).sum())
    kept = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
    logs = special.log_softmax(logs[kept] - np.log(chance[kept]))
    X, (y, jacobian) = model.design(new), _response(model, new)
    sd = model.noise_sd(model.scales[kept], new) * np.ones((kept.sum(), len(y)))
    residual = (y - beta[kept] @ X.T).reshape(len(sd), -1, size)
    logs = logs[:, None] + _log_normal(residual, sum(_by_fold(X, sd, covariance[kept], size)))
    peak = logs.max(axis=0)
    return fold_scores, np.mean(peak + np.log(np.exp(logs - peak).sum(0))) + size * jacobian.mean()
