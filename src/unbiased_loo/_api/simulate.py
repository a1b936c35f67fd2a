"""The paper's experiment: both variance estimators over many simulated data sets."""

from typing import Any

import numpy as np

from unbiased_loo._api.theory import theory
from unbiased_loo._core import checks
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.intervals import MIN_FOLDS
from unbiased_loo._core.user_models import NormalMean, known_normal_mean
from unbiased_loo._engines.normal_mean.experiment import bootstrapped_means, simulated_variances
from unbiased_loo._output.experiment import Simulation


def simulate(
    model: NormalMean,
    distribution: Any,
    n: int,
    *,
    n_datasets: int = 20_000,
    n_bootstrap: int = 4_000,
    seed: int | np.random.Generator | None = None,
    progressbar: bool | None = None,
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
    progressbar : bool, optional
        As for `loo`.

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
    model = known_normal_mean(model, "simulate")
    n = checks.count(n, "n", least=MIN_FOLDS)
    n_datasets = checks.count(n_datasets, "n_datasets", least=2)
    n_bootstrap = checks.count(n_bootstrap, "n_bootstrap", least=2)
    truth = theory(model, distribution, n)
    rng = np.random.default_rng(seed)

    with Progress(progressbar, label="Simulating", unit="draws") as progress:
        progress.begin(n_datasets * (n + n_bootstrap))
        estimates = simulated_variances(model, distribution, n, n_datasets, rng, progress)
        ratios = estimates / truth.variance
        bootstrap = bootstrapped_means(ratios, n_bootstrap, rng, progress)
    return Simulation(theory=truth, _ratios=ratios, _bootstrap=bootstrap)
