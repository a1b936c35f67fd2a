"""What a Bambi model adds to the PyMC model within it: a data frame, and other intercepts.

This is the only module that relies on Bambi's internals. It reads, from each of
``model.backend.distributional_components`` (one for each formula):

- ``design_matrix_without_intercept``, and the terms of its ``component``;
- ``component.design.data``, formulae's copy of the rows and columns that the formula used.
"""

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core.labels import is_default_index
from unbiased_loo._core.rows import FRAME_INDEX, FrameOrigin
from unbiased_loo._readers.draws import SAMPLE_DIMS
from unbiased_loo._readers.observations import named_columns

BambiModel = Any  # Bambi is optional even where PyMC is installed, so it is never imported.


def built(model: BambiModel) -> BambiModel:
    """The model with a graph that is up to date: ``set_priors`` leaves the old one in place."""
    if not model.built:
        model = copy.copy(model)  # Building would change the user's model.
        model.build()
    return model


def as_sampled(model: BambiModel, posterior: xr.Dataset) -> xr.Dataset:
    """The draws of the graph's own variables.

    Bambi samples with centred predictors, and then stores the intercept for the uncentred ones.
    This undoes it: sampled intercept = stored intercept + slopes · the predictors' means.
    """
    if not model.center_predictors:
        return posterior
    posterior = posterior.copy()
    for formula in model.backend.distributional_components.values():
        component = formula.component
        if not (component.intercept_term and component.common_terms):
            continue
        intercept = _stored_name(component.intercept_term)
        slope_names = [_stored_name(term) for term in component.common_terms.values()]
        if not all(name in posterior for name in [intercept, *slope_names]):
            continue

        shape = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
        by_term = [posterior[name].transpose(*SAMPLE_DIMS, ...).values for name in slope_names]
        slopes = np.concatenate([draws.reshape(*shape, -1) for draws in by_term], axis=-1)
        means = formula.design_matrix_without_intercept.mean(axis=0)
        if slopes.shape[-1] == len(means):  # If not, the fit is of another model.
            shift = xr.DataArray(slopes @ means, dims=SAMPLE_DIMS)
            posterior[intercept] = posterior[intercept] + shift
    return posterior


def _stored_name(term: Any) -> str:
    return term.alias or term.name


def frame_origin(model: BambiModel) -> FrameOrigin:
    """The model's data frame, as the model took it and as it is now.

    ``model.data`` can be the user's own frame, and holds the rows that ``dropna=True`` dropped. So
    it does not say which rows the model has. The copies that the formulas made do.
    """
    formulas = model.backend.distributional_components.values()
    used, *others = (formula.component.design.data for formula in formulas)
    for other in others:
        if other.index.equals(used.index):
            used = used.assign(**{name: other[name].array for name in other.columns})
    return FrameOrigin(used=used, current=model.data)


def named_data(frame: FrameOrigin, observations: xr.DataArray) -> dict[Hashable, pd.Series]:
    """The frame's columns and index levels. Those that the model took are as they were then."""
    index = observations.get_index(observations.dims[0])
    as_taken = {name: column.set_axis(index) for name, column in named_columns(frame.used).items()}
    return named_columns(frame.current) | as_taken


def with_frame_index(observations: xr.DataArray, frame: FrameOrigin) -> xr.DataArray:
    """The observations with the frame's index beside their labels, which count as a fit's do."""
    index = frame.used.index
    if is_default_index(index) or observations.shape != index.shape:
        return observations
    labels = index.to_flat_index().to_numpy()
    return observations.assign_coords({FRAME_INDEX: (observations.dims, labels)})
