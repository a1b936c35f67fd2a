"""The paper's estimates for many data sets, which lie along some dims of a labelled array."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from unbiased_loo._core import checks
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._engines.normal_mean import estimator

FIELDS = ("elpd", "p", "var_naive", "se", "var_unbiased", "se_unbiased")


def score_each(y: xr.DataArray, model: NormalMean, dims: list[Hashable]) -> xr.Dataset:
    """The `FIELDS` of each data set, over the other dims. They are lazy if y is."""
    if y.chunks is not None:
        y = _in_one_chunk_along(y, dims)
    fields = xr.apply_ufunc(
        _fields,
        y,
        input_core_dims=[dims],
        output_core_dims=[[] for _ in FIELDS],
        kwargs={"model": model, "axes": len(dims)},
        dask="parallelized",
        output_dtypes=[float for _ in FIELDS],
        keep_attrs=False,
    )
    return xr.Dataset(dict(zip(FIELDS, fields, strict=True)), attrs={"model": repr(model)})


def _in_one_chunk_along(y: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """The values alone are rechunked. The coordinates keep their own chunks, which may be any."""
    axes = y.get_axis_num(dims)
    values = y.data
    if all(len(values.chunks[axis]) == 1 for axis in axes):
        return y
    if values.dtype == object:  # dask cannot size chunks of objects
        values = values.map_blocks(checks.as_floats, "y", meta=np.empty((0,) * y.ndim))
    chunks = tuple(-1 if axis in axes else "auto" for axis in range(y.ndim))
    return y.copy(deep=False, data=values.rechunk(chunks))


def _fields(block: np.ndarray, model: NormalMean, axes: int) -> tuple[Array, ...]:
    """The `FIELDS` of a block whose last so many axes hold the observations."""
    shape = block.shape[:-axes]
    n = math.prod(block.shape[-axes:])
    y = checks.as_floats(block, "y").reshape(-1, n)
    with np.errstate(invalid="ignore", over="ignore"):
        elpd, p, var_naive, var_unbiased = estimator.batch(
            y, model.sigma, model.prior_sd, model.prior_mean
        )
        fields = elpd, p, var_naive, np.sqrt(var_naive), var_unbiased, np.sqrt(var_unbiased)
    _check_only_nan_fails(y[~np.isfinite(var_naive)])
    return tuple(field.reshape(shape) for field in fields)


def _check_only_nan_fails(failed: Array) -> None:
    """A data set may give NaN only because it holds NaN. ``failed`` has a row for each that did."""
    holds_nan = np.isnan(failed).any(axis=1)
    if np.isinf(failed).any() or not holds_nan.all():
        raise ValueError(
            "y must be finite or NaN, but holds inf, or values too many sigmas from the prior mean "
            "for float64. Replace them by NaN to skip those data sets."
        )
