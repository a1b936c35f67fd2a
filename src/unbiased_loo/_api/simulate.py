"""The paper's experiment: both variance estimators over many simulated data sets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from unbiased_loo._api.theory import Theory, theory
from unbiased_loo._core import checks
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.user_models import NormalMean, known_normal_mean
from unbiased_loo._engines.normal_mean import estimator as normal_mean

BLOCK = 2**19  # random numbers held at a time


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """How the two variance estimators behaved.

    Attributes
    ----------
    theory : Theory
        The analytic values for the same setting.
    """

    theory: Theory
    _ratios: Array  # of the naive and the unbiased estimates to the true variance
    _bootstrap: Array  # draws of their means

    def summary(self) -> pd.DataFrame:
        """A table with the rows ``naive`` and ``unbiased``.

        Returns
        -------
        DataFrame
            ``analytic`` is the estimator's expectation, ``mean`` its simulated one, and ``lower``
            and ``upper`` the 95% Bayesian bootstrap interval, all as the root of the ratio to the
            true variance (negative if that ratio is). ``rmse`` is that of the ratio itself, and
            ``negative`` the share of estimates below zero.
        """
        lower, upper = np.quantile(self._bootstrap, [0.025, 0.975], axis=1)
        ratios = {"mean": self._ratios.mean(axis=1), "lower": lower, "upper": upper}
        columns = {
            "analytic": [self.theory.naive_ratio, 1.0],
            **{name: np.sign(ratio) * np.sqrt(np.abs(ratio)) for name, ratio in ratios.items()},
            "rmse": np.sqrt(np.mean((self._ratios - 1) ** 2, axis=1)),
            "negative": np.mean(self._ratios < 0, axis=1),
        }
        return pd.DataFrame(columns, index=["naive", "unbiased"])

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3f}".format)


def simulate(
    model: NormalMean,
    distribution: Any,
    n: int,
    *,
    n_datasets: int = 20_000,
    n_bootstrap: int = 4_000,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Run the experiment of Sivula, Magnusson and Vehtari (2022) in any setting.

    Parameters
    ----------
    model : NormalMean
        With a known sigma.
    distribution : frozen scipy.stats distribution
        Of each observation. It must have four finite moments.
    n : int
        The number of observations in a data set, at least 4.
    n_datasets : int, default 20000
        The number of data sets.
    n_bootstrap : int, default 4000
        Draws of the Bayesian bootstrap (alpha = 1), which gives the Monte Carlo uncertainty.
    seed : int or Generator, optional
        For repeatable results.

    Returns
    -------
    Simulation
        Its ``summary()`` holds the results, and `plot_simulations` draws them.

    Examples
    --------
    >>> from scipy import stats
    >>> import unbiased_loo as ul
    >>> model = ul.NormalMean(sigma=1.2, prior_sd=2)
    >>> run = ul.simulate(model, stats.norm(2, 0.1), 16, n_bootstrap=200, seed=1)
    >>> run.summary()["mean"].round(1).to_dict()
    {'naive': 1.2, 'unbiased': 1.0}
    """
    model, n = known_normal_mean(model, "simulate"), checks.count(n, "n", 4)
    n_datasets = checks.count(n_datasets, "n_datasets", 2)
    n_bootstrap = checks.count(n_bootstrap, "n_bootstrap", 2)
    truth, rng = theory(model, distribution, n), np.random.default_rng(seed)

    ratios, bootstrap = np.empty((2, n_datasets)), np.empty((2, n_bootstrap))
    with Progress(label="Simulating", unit="draws") as progress:
        progress.begin(n_datasets * (n + n_bootstrap))
        for block in _blocks(ratios, n):
            y = distribution.rvs(size=(block.shape[1], n), random_state=rng).astype(float)
            estimates = normal_mean.batch(y, model.sigma, model.prior_sd, model.prior_mean)
            block[:] = estimates[2:] / truth.variance
            progress.advance(y.size)
        for block in _blocks(bootstrap, n_datasets):
            weights = rng.standard_exponential((n_datasets, block.shape[1]))  # Dirichlet, unscaled
            block[:] = ratios @ weights / weights.sum(axis=0)
            progress.advance(weights.size)
    return Simulation(truth, ratios, bootstrap)


def _blocks(output: Array, cost: int) -> list[Array]:
    """Views of the output's columns, each of which takes ``cost`` random numbers."""
    step = max(1, BLOCK // cost)
    return [output[:, start : start + step] for start in range(0, output.shape[1], step)]
