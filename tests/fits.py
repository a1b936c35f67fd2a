"""Containers with exact posterior draws, in the installed ArviZ's own type."""

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, stats

LEGACY = issubclass(az.ELPDData, pd.Series)
CHAINS = 4
WARM_UP = 200  # draws, after which an autocorrelated chain has forgotten its start


def container(**groups):
    """An InferenceData or a DataTree. Each group is a Dataset, or a dict that makes one."""
    datasets = {name: xr.Dataset().merge(group) for name, group in groups.items()}
    return az.InferenceData(**datasets) if LEGACY else xr.DataTree.from_dict(datasets)


def exact_fit(
    y, sigma, prior_sd, prior_mean=0.0, *, X=None, seed=0, correlation=0.0, draws=1000, groups=None
):
    """A fit of y ~ N(X beta, sigma) from the exact posterior, with its settings.

    X is a column of ones by default, and ``correlation`` is that of consecutive draws. ``groups``
    replaces groups of the fit, or with None removes them.
    """
    settings = {"sigma": sigma, "prior_sd": prior_sd, "prior_mean": prior_mean}
    if X is None:
        design = np.ones((len(y), 1))
    else:
        design = X
        settings["X"] = (("obs", "term"), X)

    cov = np.linalg.inv(design.T @ design / sigma**2 + np.eye(design.shape[1]) / prior_sd**2)
    mean = cov @ (design.T @ y / sigma**2 + prior_mean / prior_sd**2)
    beta = mean + standard_chains(draws, len(mean), correlation, seed) @ np.linalg.cholesky(cov).T
    terms = stats.norm.logpdf(y, beta @ design.T, sigma)

    labels = {"obs": np.arange(len(y))}
    everything = {
        "posterior": {"beta": (("chain", "draw", "term"), beta)},
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "obs"), terms)}, labels),
        "observed_data": xr.Dataset({"y": ("obs", y)}, labels),
        "constant_data": settings,
    }
    everything.update(groups or {})
    return container(**{name: group for name, group in everything.items() if group is not None})


def standard_chains(draws, size, correlation, seed):
    """Standard normal AR(1) series, of shape (chain, draw, size)."""
    shocks = np.random.default_rng(seed).normal(size=(CHAINS, WARM_UP + draws, size))
    series = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks, axis=1)
    return series[:, WARM_UP:]
