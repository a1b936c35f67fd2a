"""The stored format: a model's settings as variables of ``constant_data``."""

from typing import Any

import numpy as np
import xarray as xr

from .. import _arviz
from .._feedback import listing
from .models import LinearModel, NormalMean

NAMES = ("X", "sigma", "prior_sd", "prior_cov", "prior_mean", "offset")
VERSION = 1
VERSION_ATTR = "unbiased_loo_format"
STANDARDISED_ATTR = "unbiased_loo_standardised"  # on an X whose coefficients are not the fit's

WAYS = (
    "Pass a model, as in ul.loo(idata, pymc_model) or ul.loo(y, ul.NormalMean(sigma=1, "
    "prior_sd=10)); store one with ul.attach; or hold the settings in pm.Data of those names."
)


class MissingSettingsError(ValueError):
    """Neither a model nor its settings were given."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(f"No model was given, and constant_data lacks {listing(names)}. {WAYS}")
        self.names = names


def stored_settings(container: Any) -> dict[str, xr.DataArray]:
    """The variables of ``constant_data`` that bear the name of a setting."""
    constants = _arviz.group(container, "constant_data") or xr.Dataset()
    settings = {name: constants[name] for name in NAMES if name in constants}
    newest = max((array.attrs.get(VERSION_ATTR, VERSION) for array in settings.values()), default=0)
    if newest > VERSION:
        raise ValueError(
            f"The settings are stored in format {newest}, but this release reads up to format "
            f"{VERSION}. Upgrade unbiased-loo."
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
        return LinearModel(**settings | {"X": X.transpose(*rows, ...)})
    if any(np.size(settings.get(name, 0)) > 1 for name in ("prior_sd", "prior_cov", "prior_mean")):
        raise MissingSettingsError(["X"])
    if np.size(settings["sigma"]) == 1 and not settings.keys() & {"offset", "prior_cov"}:
        return NormalMean(**settings)
    return LinearModel(xr.ones_like(observations).expand_dims("X_column", axis=-1), **settings)


def with_settings(container: Any, settings: dict[str, xr.DataArray]) -> Any:
    """A copy of the container in which these are the only settings.

    A variable of the user's that would be overwritten, or read as a setting, is renamed.
    """
    constants = (_arviz.group(container, "constant_data") or xr.Dataset()).copy(deep=True)
    ours = [name for name in NAMES if name in constants and VERSION_ATTR in constants[name].attrs]
    constants = constants.drop_vars(ours)
    for name in NAMES:
        if name in constants.variables or name in constants.dims:
            if name in settings and constants[name].equals(settings[name]):
                continue
            constants = constants.rename({name: _unused(f"original_{name}", constants)})

    for name, array in settings.items():
        if name not in constants:
            # A dim of the same name but other labels would realign the values.
            clashes = [
                d for d in array.dims if d in constants.dims and not _same(d, array, constants)
            ]
            array = array.rename({dim: _unused(str(dim), constants) for dim in clashes})
            constants[name] = array.assign_attrs({VERSION_ATTR: VERSION}).copy()
    return _arviz.with_group(container, "constant_data", constants)


def _same(dim: Any, array: xr.DataArray, constants: xr.Dataset) -> bool:
    return array.get_index(dim).equals(constants.get_index(dim))


def _unused(name: str, constants: xr.Dataset) -> str:
    while name in constants.variables or name in constants.dims:
        name += "_"
    return name
