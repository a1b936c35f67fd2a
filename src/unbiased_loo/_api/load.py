"""Open a saved result."""

from typing import Any

import xarray as xr

from unbiased_loo._output.results import LooResult
from unbiased_loo._readers.observations import is_saved_result, open_if_path
from unbiased_loo._storage.datasets import from_dataset


def load(path: Any) -> LooResult:
    """Open a result that was saved with ``to_dataset()``, by this release or any earlier one.

    Parameters
    ----------
    path : path or Dataset
        A netCDF file, a zarr store, or the Dataset itself.

    Returns
    -------
    ELPDData
        The result as `loo` gave it. It prints, and `compare` and `difference` take it.

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> result = ul.loo([1, 2, 4, 7, -3], ul.NormalMean(sigma=1.2, prior_sd=2))
    >>> saved = result.to_dataset()  # or the path that saved.to_netcdf wrote
    >>> ul.load(saved).interval() == result.interval()
    True
    """
    opened = open_if_path(path)
    dataset = saved_dataset(opened)
    if dataset is None:
        raise ValueError(
            "Expected a result as to_dataset() writes it, but got a "
            f"{type(opened).__name__} without its fields. For a fit, call ul.loo."
        )
    return LooResult._from_scores(from_dataset(dataset))


def saved_dataset(opened: Any) -> xr.Dataset | None:
    """The Dataset of a saved result, if that is what this is. A file opens as a DataTree."""
    dataset = opened.to_dataset() if isinstance(opened, xr.DataTree) else opened
    return dataset if is_saved_result(dataset) else None
