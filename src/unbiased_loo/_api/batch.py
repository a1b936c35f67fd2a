"""The normal mean for many data sets at once."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from unbiased_loo._core import checks
from unbiased_loo._core.feedback import listing, warn
from unbiased_loo._core.intervals import MIN_FOLDS
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.user_models import NormalMean, known_normal_mean
from unbiased_loo._engines.normal_mean.batch import score_each


def loo_batch(y: xr.DataArray, model: NormalMean, *, dim: Hashable | list[Hashable]) -> xr.Dataset:
    """Compute exact LOO and both variance estimates for many data sets in one call.

    A data set that holds NaN gives NaN, for itself alone. ``se_unbiased`` is NaN, without a
    warning, wherever ``var_unbiased`` is negative.

    Parameters
    ----------
    y : DataArray
        One data set along ``dim`` for each position in the other dims. If it is backed by dask, so
        is the result, and chunks along ``dim`` are merged.
    model : NormalMean
        With a known sigma. It is applied to each data set separately.
    dim : str or list of str
        The dim, or dims, of the observations.

    Returns
    -------
    Dataset
        ``elpd``, ``p``, ``var_naive``, ``se``, ``var_unbiased`` and ``se_unbiased``, over the other
        dims.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> import unbiased_loo as ul
    >>> y = xr.DataArray(np.random.default_rng(1).normal(size=(1000, 16)), dims=["gene", "sample"])
    >>> ul.loo_batch(y, ul.NormalMean(sigma=1, prior_sd=2), dim="sample").se_unbiased.shape
    (1000,)
    """
    model = known_normal_mean(model, "loo_batch")
    _check_values(y)
    dims = _checked_dims(y, dim)
    return score_each(y, model, dims)


def _checked_dims(y: xr.DataArray, dim: Hashable | list[Hashable]) -> list[Hashable]:
    """The dims along which each data set's observations lie."""
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    if not set(dims) <= set(y.dims):
        raise ValueError(f"dim must be among the dims of y, {listing(y.dims)}, got {dim!r}.")
    size = math.prod(y.sizes[name] for name in dims)
    if checks.count(size, f"The size of {dim!r}", least=2) < MIN_FOLDS:
        warn(Obstacle.TOO_FEW_OBSERVATIONS.reason)
    return dims


def _check_values(y: xr.DataArray) -> None:
    if not isinstance(y, xr.DataArray):
        raise TypeError(
            f"y must be an xarray DataArray, got {type(y).__name__}. Name its dims, as in "
            'xr.DataArray(y, dims=["gene", "sample"]).'
        )
    # An empty array of the same type fails now, where a lazy y would fail only when computed.
    if y.dtype != object:
        checks.as_floats(np.empty(0, y.dtype), "y")
