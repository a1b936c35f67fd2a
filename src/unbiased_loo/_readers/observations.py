"""Find the observations in whatever holds them."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core import checks
from unbiased_loo._core.feedback import listing, require
from unbiased_loo._core.labels import labelled


def open_if_path(data: Any) -> Any:
    """The data, read into a DataTree if they are a path."""
    if not isinstance(data, str | os.PathLike):
        return data
    path = os.path.expanduser(data)
    if any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zgroup")):
        require("zarr", "zarr")
        # Consolidated metadata may be absent, or older than a group that was added.
        with xr.open_datatree(path, engine="zarr", consolidated=False) as tree:
            return tree.load()
    if not os.path.isfile(path):
        found = "is a folder with no zarr group" if os.path.isdir(path) else "does not exist"
        raise ValueError(
            f"Expected the path of a netCDF file or a zarr store, but {path!r} {found}."
        )
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            return tree.load()
    except OSError as error:
        raise ValueError(
            f"Expected a netCDF file as idata.to_netcdf() writes it, but {path!r} is not one."
        ) from error


def is_container(data: Any) -> bool:
    """Whether the data are an InferenceData or a DataTree with groups."""
    is_leaf = isinstance(data, xr.DataTree) and data.has_data and not data.children
    return isinstance(data, _arviz.CONTAINERS) and not is_leaf


def is_saved_result(data: Any) -> bool:
    """Whether the data are what a result's ``to_dataset`` gives, in any format."""
    return isinstance(data, xr.Dataset) and {"elpd", "var_naive"} <= set(data)


def choose(names: list[Any], var_name: Any, where: str) -> Any:
    """The name of the variable to use."""
    if var_name is None and len(names) == 1:
        return names[0]
    if var_name not in names and f"{var_name}_observed" in names:  # PyMC imputes the rest
        return f"{var_name}_observed"
    if var_name not in names:
        problem = "has several variables" if var_name is None else f"has no {var_name!r}"
        raise ValueError(f"{where} {problem}. Pass one of {listing(names, 20)} as var_name.")
    return var_name


def read_observations(data: Any, var_name: str | None) -> xr.DataArray:
    """The observations in float64, named and labelled. They may share the user's memory."""
    where = "The data"
    if is_container(data):
        data, where = _arviz.group(data, "observed_data"), "observed_data"
        if data is None:
            raise ValueError(
                "Expected an observed_data group, but the data have none. Pass the observations "
                "themselves instead."
            )
    if isinstance(data, xr.DataTree):
        data = data.dataset
    if is_saved_result(data):
        raise ValueError(
            "Expected observations or a fit, but got a saved result. Pass it to ul.compare or "
            "ul.difference, or read its fields with xarray."
        )
    if isinstance(data, Mapping | pd.DataFrame):
        data = data[choose(list(data), var_name, where)]

    name = getattr(data, "name", None)
    name = name if isinstance(name, str) else var_name or "y"
    values = checks.finite(data, f"The observed {name!r}")
    if values.size < 2:
        raise ValueError("Leave-one-out needs at least 2 observations, got 1.")
    observations = labelled(data, values, name)
    observations.name = f"{name}_" if name in observations.dims else name
    return observations
