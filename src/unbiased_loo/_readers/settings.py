"""A model's settings, stored with its data. docs/formats.md states both formats."""

from typing import Any

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.user_models import LinearModel, NormalMean

NAMES = ("X", "sigma", "prior_sd", "prior_cov", "prior_mean", "offset")
GROUP = "unbiased_loo"  # format 2 keeps the settings here, and format 1 in constant_data
VERSION_ATTR = "unbiased_loo_format"
STANDARDISED_ATTR = "unbiased_loo_standardised"  # on an X whose coefficients are not the fit's

WAYS = (
    "Pass the PyMC or Bambi model too: ul.loo(idata, model). A regression with known scales can "
    "also be given as a ul.NormalMean or ul.LinearModel, stored with ul.attach, or held in pm.Data "
    "of those names."
)


class MissingSettingsError(ValueError):
    """Neither a model nor its settings were given."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(f"No model was given, and constant_data lacks {listing(names)}. {WAYS}")
        self.names = names


def stored_settings(container: Any) -> dict[str, xr.DataArray]:
    """The settings in our own group, or else the variables of ``constant_data`` so named."""
    group, version = _arviz.group(container, GROUP), 2
    if group is None:
        group, version = _arviz.group(container, "constant_data") or xr.Dataset(), 1
    settings = {name: group[name] for name in NAMES if name in group}
    newest = max((array.attrs.get(VERSION_ATTR, 1) for array in settings.values()), default=1)
    if newest > version:
        raise ValueError(
            f"The settings are marked as format {newest}, but this release reads format 1 in "
            f"constant_data and format 2 in the group {GROUP}. Upgrade unbiased-loo."
        )
    return settings


def is_standardised(settings: dict[str, Any]) -> bool:
    """Whether the settings came from a PyMC model, whose own coefficients they do not keep."""
    return "X" in settings and STANDARDISED_ATTR in settings["X"].attrs


def model_from(settings: dict[str, Any], observations: xr.DataArray) -> NormalMean | LinearModel:
    """The model that these settings describe."""
    missing = [] if "sigma" in settings else ["sigma"]
    if not settings.keys() & {"prior_sd", "prior_cov"}:
        missing.append("prior_sd")
    if missing:
        raise MissingSettingsError(missing)

    # PyMC pairs by position, and gives a dim without a name labels of its own.
    for name, value in settings.items():
        if isinstance(value, xr.DataArray):
            foreign = [
                key for key, x in value.coords.items() if set(x.dims) - set(observations.dims)
            ]
            settings = settings | {name: value.drop_vars(foreign)}

    if "X" in settings:
        X = settings["X"]
        rows = [dim for dim in observations.dims if dim in X.dims]
        if X.ndim == len(rows) + 1:  # else some of its rows' dims have other names, and stay put
            X = X.transpose(*rows, ...)
        return LinearModel(**settings | {"X": X})
    if any(np.size(settings.get(name, 0)) > 1 for name in ("prior_sd", "prior_cov", "prior_mean")):
        raise MissingSettingsError(["X"])
    if np.size(settings["sigma"]) == 1 and not settings.keys() & {"offset", "prior_cov"}:
        return NormalMean(**settings)
    return LinearModel(xr.ones_like(observations).expand_dims("X_column", axis=-1), **settings)


def with_settings(container: Any, settings: dict[str, xr.DataArray]) -> Any:
    """A copy of the container in which these are the only settings.

    They go into a group of their own if a variable of the user's would be overwritten, or be read
    as a setting. Such a variable must stay: PyMC holds it against the ``pm.Data`` of its name, and
    predicts from the prior if they differ.
    """
    constants = (_arviz.group(container, "constant_data") or xr.Dataset()).copy(deep=True)
    ours = [name for name in NAMES if name in constants and VERSION_ATTR in constants[name].attrs]
    constants = constants.drop_vars(ours)
    taken = {*constants.variables} & {*NAMES} or {*constants.dims} & {*settings}
    if taken or _arviz.group(container, GROUP) is not None:
        if ours:
            container = _arviz.with_group(container, "constant_data", constants)
        apart = {name: x.assign_attrs({VERSION_ATTR: 2}).copy() for name, x in settings.items()}
        return _arviz.with_group(container, GROUP, xr.Dataset(apart))

    theirs = constants.copy()
    for name, array in settings.items():
        constants[name] = _beside(array, theirs).assign_attrs({VERSION_ATTR: 1}).copy()
    return _arviz.with_group(container, "constant_data", constants)


def _beside(array: xr.DataArray, constants: xr.Dataset) -> xr.DataArray:
    """The array, on dims that neither realign the user's variables nor give them labels."""
    for dim in array.dims:
        if dim in constants.dims and array.get_index(dim).equals(constants.get_index(dim)):
            array = array.drop_vars([dim], errors="ignore")
        elif dim in constants.dims or dim in constants.variables:
            array = array.rename({dim: _unused(str(dim), constants)})
    return array


def _unused(name: str, constants: xr.Dataset) -> str:
    while name in constants.variables or name in constants.dims:
        name += "_"
    return name
