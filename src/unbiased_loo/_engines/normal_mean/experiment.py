"""The experiment of Sivula, Magnusson and Vehtari (2022): both estimators over many data sets."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._engines.normal_mean import estimator
from unbiased_loo._readers.distributions import Shape

RANDOM_NUMBERS_AT_A_TIME = 2**19
ESTIMATORS = 2  # the naive one, then the unbiased one


def term_moments(model: NormalMean, shape: Shape, n: int) -> tuple[float, float]:
    """The variance of one term and the covariance of two, for n observations of this shape."""
    sd = np.sqrt(shape.variance) / model.sigma  # the estimator works in units of sigma
    variance, covariance = estimator.true_moments(
        estimator.Shrinkage.of(n, model.sigma, model.prior_sd),
        (shape.mean - model.prior_mean) / model.sigma,
        sd**2,
        shape.skewness * sd**3,
        shape.excess_kurtosis * sd**4,
    )
    return float(variance), float(covariance)


def simulated_variances(
    model: NormalMean,
    distribution: Any,
    n: int,
    datasets: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Array:
    """Both estimates for each of so many data sets of n observations, as (2, datasets)."""
    estimates = np.empty((ESTIMATORS, datasets))
    for block in _blocks(estimates, n):
        y = distribution.rvs(size=(block.shape[1], n), random_state=rng).astype(float)
        _, _, naive, unbiased = estimator.batch(y, model.sigma, model.prior_sd, model.prior_mean)
        block[:] = naive, unbiased
        progress.advance(y.size)
    return estimates


def bootstrapped_means(
    values: Array, draws: int, rng: np.random.Generator, progress: Progress
) -> Array:
    """Bayesian bootstrap draws of the mean of each row of values, as (rows, draws)."""
    rows, count = values.shape
    means = np.empty((rows, draws))
    for block in _blocks(means, count):
        # Exponential weights, divided by their sum, are flat Dirichlet ones.
        weights = rng.standard_exponential((count, block.shape[1]))
        block[:] = values @ weights / weights.sum(axis=0)
        progress.advance(weights.size)
    return means


def _blocks(output: Array, numbers_per_column: int) -> Iterator[Array]:
    """Views of the output's columns, few enough that their random numbers fit in memory."""
    step = max(1, RANDOM_NUMBERS_AT_A_TIME // numbers_per_column)
    for start in range(0, output.shape[1], step):
        yield output[:, start : start + step]
