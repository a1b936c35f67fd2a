"""Find the observations in whatever holds them: a file, a fit, a table or an array."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core import checks
from unbiased_loo._core.feedback import listing, require
from unbiased_loo._core.labels import labelled
from unbiased_loo._core.parallel import dask_threads

# The first argument of `loo`, before it is known which of its many forms it has.
UserData = Any

ZARR_MARKERS = ("zarr.json", ".zgroup")  # the file at the root of a store, in zarr 3 and zarr 2
MAX_NAMES_SHOWN = 20
MAX_BYTES_AT_ONCE = 2**26  # 67 MB

SAMPLER_METHODS = ("get_samples", "stan_variables")  # of NumPyro's fits and CmdStanPy's


def open_if_path(data: UserData, whole: bool = False) -> UserData:
    """The data, read into a DataTree if they are a path.

    Large arrays of draws stay on disk until they are needed, unless the tree must be ``whole``.
    """
    if not isinstance(data, str | os.PathLike):
        return data
    path = os.path.expanduser(data)
    if any(os.path.isfile(os.path.join(path, marker)) for marker in ZARR_MARKERS):
        tree = _open_zarr(path)
    elif os.path.isfile(path):
        tree = _open_netcdf(path)
    else:
        flaw = "is a folder with no zarr group" if os.path.isdir(path) else "does not exist"
        raise ValueError(
            f"Expected the path of a netCDF file or a zarr store, but {path!r} {flaw}."
        )

    with tree:  # An array that is still on disk opens the file again when it is read.
        for node in tree.subtree:
            for variable in node.variables.values():
                if whole or "draw" not in variable.dims or variable.nbytes <= MAX_BYTES_AT_ONCE:
                    variable.load()
    return tree


def _open_zarr(path: str) -> xr.DataTree:
    require("zarr", "zarr")
    chunks: dict[str, int] | None = {} if dask_threads() else None  # {} keeps the stored chunks
    # Consolidated metadata may be absent, or older than a group that was added.
    return xr.open_datatree(path, engine="zarr", consolidated=False, chunks=chunks)


def _open_netcdf(path: str) -> xr.DataTree:
    try:
        return xr.open_datatree(path, engine="h5netcdf")
    except OSError as error:
        raise ValueError(
            f"Expected a netCDF file as idata.to_netcdf() writes it, but {path!r} is not one."
        ) from error


def is_container(data: object) -> bool:
    """Whether the data are an InferenceData or a DataTree with groups."""
    is_one_group = isinstance(data, xr.DataTree) and data.has_data and not data.children
    return isinstance(data, _arviz.CONTAINERS) and not is_one_group


def is_saved_result(data: object) -> bool:
    """Whether the data are what a result's ``to_dataset`` gives, in any format."""
    return isinstance(data, xr.Dataset) and {"elpd", "var_naive"} <= set(data)


def choose_variable(names: Sequence[Hashable], var_name: str | None, holder: str) -> Hashable:
    """The one of these variables that ``var_name`` means. Messages say that ``holder`` has them."""
    if var_name is None and len(names) == 1:
        return names[0]
    if var_name in names:
        return var_name
    if f"{var_name}_observed" in names:  # PyMC renames a variable that has missing values.
        return f"{var_name}_observed"
    flaw = "has several variables" if var_name is None else f"has no {var_name!r}"
    raise ValueError(f"{holder} {flaw}. Pass one of {listing(names, MAX_NAMES_SHOWN)} as var_name.")


def read_observations(data: UserData, var_name: str | None) -> xr.DataArray:
    """The observations in float64, named and labelled. They may share the user's memory."""
    variable = _observed_variable(data, var_name)
    name = getattr(variable, "name", None)
    if not isinstance(name, str):
        name = var_name or "y"
    values = checks.finite(variable, f"The observed {name!r}")
    if values.size < 2:
        raise ValueError("Leave-one-out needs at least 2 observations, got 1.")
    observations = labelled(variable, values, name)
    # A Dataset cannot hold a variable that has the name of its own dim.
    observations.name = f"{name}_" if name in observations.dims else name
    return observations


def _observed_variable(data: UserData, var_name: str | None) -> UserData:
    """The array that holds the observations, out of anything that holds several arrays."""
    holder = "The data"
    if is_container(data):
        holder = "observed_data"
        data = _arviz.group(data, "observed_data")
        if data is None:
            raise ValueError(
                "Expected an observed_data group, but the data have none. Pass the observations "
                "themselves instead."
            )
    if isinstance(data, xr.DataTree):
        data = data.dataset
    if is_saved_result(data):
        raise ValueError(
            "Expected observations or a fit, but got a saved result. Open it with ul.load, or "
            "pass it to ul.compare or ul.difference."
        )
    if any(hasattr(type(data), method) for method in SAMPLER_METHODS):
        raise TypeError(
            "Expected a fit as an InferenceData or a DataTree, got the sampler's own "
            f"{type(data).__name__}. Convert it first: az.from_numpyro(mcmc, log_likelihood=True), "
            'or az.from_cmdstanpy(fit, log_likelihood="log_lik").'
        )
    if isinstance(data, Mapping | pd.DataFrame):
        return data[choose_variable(list(data), var_name, holder)]
    return data


def named_columns(data: object) -> dict[Hashable, pd.Series]:
    """The named levels of a Series' or a DataFrame's index, and a DataFrame's columns."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        return {}
    named = {
        name: pd.Series(data.index.get_level_values(level), index=data.index)
        for level, name in enumerate(data.index.names)
        if name is not None
    }
    if isinstance(data, pd.DataFrame):
        is_repeated = data.columns.duplicated(keep=False)
        named.update(data.loc[:, ~is_repeated].items())
    return named
