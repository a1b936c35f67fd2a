"""Read the settings of a model with known scales from the fit that holds them.

They are variables with the names in `SETTINGS`. Format 1 has them in ``constant_data``, where PyMC
also puts each ``pm.Data``. Format 2 has them in a group of their own. docs/formats.md states both,
and `_storage.attachment` writes them.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from unbiased_loo import _arviz
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.problem import Container
from unbiased_loo._core.user_models import LinearModel, NormalMean

# All these names are in users' files, so they must never change.
SETTINGS = ("X", "sigma", "prior_sd", "prior_cov", "prior_mean", "offset")
SETTINGS_GROUP = "unbiased_loo"
VERSION_ATTR = "unbiased_loo_format"
STANDARDISED_ATTR = "unbiased_loo_standardised"  # marks an X whose coefficients are not the fit's
FORMAT_IN_CONSTANT_DATA = 1
FORMAT_IN_OWN_GROUP = 2


class MissingSettingsError(ValueError):
    """Neither a model nor its settings were given. ``names`` are the settings that are missing."""

    def __init__(self, names: list[str], message: str | None = None) -> None:
        super().__init__(
            message
            or f"No model was given, and constant_data lacks {listing(names)}. Pass the PyMC or "
            "Bambi model too: ul.loo(idata, model). A regression with known scales can also be "
            "given as a ul.NormalMean or ul.LinearModel, stored with ul.attach, or held in pm.Data "
            "of those names."
        )
        self.names = names


def stored_settings(container: Container) -> dict[str, xr.DataArray]:
    """The settings in our own group, or else the variables of ``constant_data`` so named."""
    group = _arviz.group(container, SETTINGS_GROUP)
    known_format = FORMAT_IN_OWN_GROUP
    if group is None:
        group = _arviz.group(container, "constant_data")
        known_format = FORMAT_IN_CONSTANT_DATA
    if group is None:
        return {}

    settings = {name: group[name] for name in SETTINGS if name in group}
    for array in settings.values():
        marked_format = array.attrs.get(VERSION_ATTR, FORMAT_IN_CONSTANT_DATA)
        if marked_format > known_format:
            raise ValueError(
                f"The settings are marked as format {marked_format}, but this release reads format "
                f"1 in constant_data and format 2 in the group {SETTINGS_GROUP}. Upgrade "
                "unbiased-loo."
            )
    return settings


def is_standardised(settings: Mapping[str, ArrayLike]) -> bool:
    """Whether the settings came from a PyMC model, whose own coefficients they do not keep."""
    design = settings.get("X")
    return isinstance(design, xr.DataArray) and STANDARDISED_ATTR in design.attrs


def check_complete(settings: Mapping[str, ArrayLike]) -> None:
    """Raise a `MissingSettingsError` unless the settings describe a whole model."""
    missing = missing_settings(settings)
    if missing:
        raise MissingSettingsError(missing)


def model_from(
    settings: Mapping[str, ArrayLike], observations: xr.DataArray
) -> NormalMean | LinearModel:
    """The model that these settings describe."""
    check_complete(settings)
    settings = {name: _without_other_labels(x, observations) for name, x in settings.items()}
    sigma = settings["sigma"]
    prior_mean = settings.get("prior_mean", 0.0)

    design = settings.get("X")
    if design is None:
        if np.size(sigma) == 1 and "offset" not in settings and "prior_cov" not in settings:
            return NormalMean(sigma=sigma, prior_sd=settings["prior_sd"], prior_mean=prior_mean)
        design = xr.ones_like(observations).expand_dims("X_column", axis=-1)
    return LinearModel(
        _rows_first(design, observations),
        sigma=sigma,
        prior_sd=settings.get("prior_sd"),
        prior_cov=settings.get("prior_cov"),
        prior_mean=prior_mean,
        offset=settings.get("offset", 0.0),
    )


def missing_settings(settings: Mapping[str, ArrayLike]) -> list[str]:
    """The names that the settings need before they describe a model."""
    missing = []
    if "sigma" not in settings:
        missing.append("sigma")
    if "prior_sd" not in settings and "prior_cov" not in settings:
        missing.append("prior_sd")
    if missing:
        return missing

    prior = [settings[name] for name in ("prior_sd", "prior_cov", "prior_mean") if name in settings]
    has_several_coefficients = any(np.size(value) > 1 for value in prior)
    return ["X"] if has_several_coefficients and "X" not in settings else []


def _without_other_labels(value: ArrayLike, observations: xr.DataArray) -> ArrayLike:
    """The setting with labels only along the observations' dims.

    PyMC pairs arrays by position, and gives a dim without a name labels that mean nothing.
    """
    if not isinstance(value, xr.DataArray):
        return value
    row_dims = set(observations.dims)
    others = [name for name, coord in value.coords.items() if not set(coord.dims) <= row_dims]
    return value.drop_vars(others)


def _rows_first(design: ArrayLike, observations: xr.DataArray) -> ArrayLike:
    """The design with its columns last, if the names of its dims show which those are."""
    if not isinstance(design, xr.DataArray):
        return design
    row_dims = [dim for dim in observations.dims if dim in design.dims]
    if design.ndim != len(row_dims) + 1:
        return design
    return design.transpose(*row_dims, ...)
