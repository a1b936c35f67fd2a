"""Containers with exact posterior draws, in the installed ArviZ's own type."""

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, stats

LEGACY = issubclass(az.ELPDData, pd.Series)


def container(**groups):
    groups = {name: xr.Dataset().merge(group) for name, group in groups.items()}
    return az.InferenceData(**groups) if LEGACY else xr.DataTree.from_dict(groups)


def exact_fit(
    y, sigma, prior_sd, prior_mean=0.0, *, X=None, seed=0, correlation=0.0, draws=1000, groups=None
):
    """Four chains from the exact posterior, with this autocorrelation, and their settings."""
    settings = {"sigma": sigma, "prior_sd": prior_sd, "prior_mean": prior_mean}
    design = np.ones((len(y), 1)) if X is None else X
    if X is not None:
        settings["X"] = (("obs", "term"), X)
    cov = np.linalg.inv(design.T @ design / sigma**2 + np.eye(design.shape[1]) / prior_sd**2)
    mean = cov @ (design.T @ y / sigma**2 + prior_mean / prior_sd**2)
    noise = np.random.default_rng(seed).normal(size=(4, draws + 200, len(mean)))
    noise = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)
    beta = mean + noise[:, 200:] @ np.linalg.cholesky(cov).T
    terms = stats.norm.logpdf(y, beta @ design.T, sigma)
    labels = {"obs": np.arange(len(y))}
    everything = {
        "posterior": {"beta": (("chain", "draw", "term"), beta)},
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "obs"), terms)}, labels),
        "observed_data": xr.Dataset({"y": ("obs", y)}, labels),
        "constant_data": settings,
    } | (groups or {})
    return container(**{name: group for name, group in everything.items() if group is not None})
