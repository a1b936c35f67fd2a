"""The normal mean for many data sets at once."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from unbiased_loo._core import checks
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import listing, warn
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.user_models import NormalMean, known_normal_mean
from unbiased_loo._engines.normal_mean import estimator as normal_mean
from unbiased_loo._output.report import REASONS

FIELDS = ("elpd", "p", "var_naive", "se", "var_unbiased", "se_unbiased")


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
    if not isinstance(y, xr.DataArray):
        raise TypeError(
            f"y must be an xarray DataArray, got {type(y).__name__}. Name its dims, as in "
            'xr.DataArray(y, dims=["gene", "sample"]).'
        )
    dims = list(dim) if isinstance(dim, list | tuple) else [dim]
    if not set(dims) <= set(y.dims):
        raise ValueError(f"dim must be among the dims of y, {listing(y.dims)}, got {dim!r}.")
    n = checks.count(int(np.prod([y.sizes[name] for name in dims])), f"The size of {dim!r}", 2)
    if y.dtype != object:
        checks.as_floats(np.empty(0, y.dtype), "y")  # fails now, even if y is lazy
    if n < 4:
        warn(REASONS[Obstacle.TOO_FEW_OBSERVATIONS])
    if y.chunks is not None:
        y = _whole_along(y, dims)

    fields = xr.apply_ufunc(
        _fields,
        y,
        input_core_dims=[dims],
        output_core_dims=[[]] * len(FIELDS),
        kwargs={"model": model, "n": n, "axes": len(dims)},
        dask="parallelized",
        output_dtypes=[float] * len(FIELDS),
        keep_attrs=False,
    )
    return xr.Dataset(dict(zip(FIELDS, fields, strict=True)), attrs={"model": repr(model)})


def _whole_along(y: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """One chunk along the dims. The coordinates keep their own chunks, which may be any."""
    axes, data = y.get_axis_num(dims), y.data
    if all(len(data.chunks[axis]) == 1 for axis in axes):
        return y
    if data.dtype == object:  # dask cannot size chunks of objects
        data = data.map_blocks(checks.as_floats, "y", meta=np.empty((0,) * y.ndim))
    chunks = tuple(-1 if axis in axes else "auto" for axis in range(y.ndim))
    return y.copy(deep=False, data=data.rechunk(chunks))


def _fields(block: Any, model: NormalMean, n: int, axes: int) -> tuple[Array, ...]:
    y = checks.as_floats(block, "y").reshape(-1, n)
    with np.errstate(invalid="ignore", over="ignore"):
        out = normal_mean.batch(y, model.sigma, model.prior_sd, model.prior_mean)
        elpd, p, var_naive, var_unbiased = out
        fields = elpd, p, var_naive, np.sqrt(var_naive), var_unbiased, np.sqrt(var_unbiased)
    suspects = y[~np.isfinite(var_naive)]
    if np.isinf(suspects).any() or not np.isnan(suspects).any(axis=1).all():
        raise ValueError(
            "y must be finite or NaN, but holds inf, or values too many sigmas from the prior mean "
            "for float64. Replace them by NaN to skip those data sets."
        )
    return tuple(field.reshape(block.shape[:-axes]) for field in fields)
