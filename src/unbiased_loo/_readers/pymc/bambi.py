"""What a Bambi model adds to the PyMC model within it."""

import copy
import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core.labels import is_default_index


def built(model: Any) -> Any:
    """The model with a graph that is up to date: ``set_priors`` leaves the old one in place."""
    if not model.built:
        model = copy.copy(model)  # building would change the user's model
        model.build()
    return model


def as_sampled(model: Any, posterior: xr.Dataset) -> xr.Dataset:
    """The draws of the graph's own variables. Bambi stores intercepts for uncentred predictors."""
    posterior = posterior.copy()
    for part in model.backend.distributional_components.values():
        component = part.component
        if not (model.center_predictors and component.intercept_term and component.common_terms):
            continue
        terms = [component.intercept_term, *component.common_terms.values()]
        intercept, *slopes = names = [term.alias or term.name for term in terms]
        if not all(
            name in posterior and posterior[name].dims[:2] == ("chain", "draw") for name in names
        ):
            continue
        shape, means = posterior[intercept].shape, part.design_matrix_without_intercept.mean(axis=0)
        draws = np.concatenate(
            [posterior[name].values.reshape(*shape[:2], -1) for name in slopes], -1
        )
        if len(shape) == 2 and draws.shape[-1] == len(means):
            posterior[intercept] = posterior[intercept] + draws @ means
    return posterior


def _rows(model: Any) -> pd.DataFrame:
    """The rows of the model's data that it uses."""
    data = model.data
    if len(data) == len(model.backend.model.coords["__obs__"]):
        return data
    text = " ".join(model.formula.get_all_formulas())  # dropna=True looks at these columns only
    used = [name for name in data if re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w.])", text)]
    return data.dropna(subset=used)


def columns(model: Any) -> dict[Any, Any]:
    """The columns of the model's data, by name."""
    data = _rows(model)
    return {name: data[name].array for name in data.columns.unique() if data[name].ndim == 1}


def with_index(model: Any, observations: xr.DataArray) -> xr.DataArray:
    """The observations with the data's index beside their labels, which count as a fit's do."""
    index = _rows(model).index
    if is_default_index(index) or observations.shape != index.shape:
        return observations
    return observations.assign_coords(
        data_index=(observations.dims, index.to_flat_index().to_numpy())
    )
