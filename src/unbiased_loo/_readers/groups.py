"""Sort the observations into the folds that are left out together."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core import checks
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.labels import by_row, labelled
from unbiased_loo._core.problem import Problem


def partition(problem: Problem, groups: Any) -> Folds:
    """The folds that the argument ``groups`` describes."""
    units = problem.units
    width = problem.observations.size // units.size
    if groups is None:
        if units.size < 2:
            raise ValueError("Leave-one-out needs at least 2 observations, got 1 vector.")
        if not problem.has_vectors:
            return Folds(units.size, template=units)
        return Folds.of(np.arange(units.size).repeat(width), units)

    name = getattr(groups, "name", None)
    if isinstance(groups, str):
        name, groups = groups, _look_up(problem, groups)
    values = flat_labels(groups)
    positions = labelled(groups, np.arange(values.size).reshape(np.shape(groups)))
    if problem.present is not None and values.size == problem.present.size:
        order = by_row(positions, problem.present, "groups", True)[problem.present.values.ravel()]
    else:
        order = by_row(positions, units, "groups", problem.default_labels)
    values = values[order]
    if (missing := np.asarray(pd.isna(values))).any():
        raise ValueError(
            f"groups must have a label for each observation, but {missing.sum()} are missing, at "
            f"position(s) {checks.positions(missing)}. Label those rows, or drop them."
        )
    try:
        codes, labels = values.factorize(sort=True)
    except TypeError:  # labels of several types have no order
        codes, labels = values.factorize()
    if len(labels) < 2:
        raise ValueError(
            f"Leaving a group out needs at least 2 groups, but all are {labels.tolist()[0]!r}. "
            "Pass other groups, or groups=None to leave out rows."
        )
    dim = name if isinstance(name, str) else "group"
    like = xr.DataArray(np.zeros(len(labels)), {dim: np.asarray(labels)}, [dim], units.name)
    like.name = f"{like.name}_" if like.name == dim else like.name
    return Folds.of(codes.astype(int).repeat(width), like, grouped=True)


def flat_labels(groups: Any) -> pd.Index:
    """The labels, flattened, in their own type."""
    if np.ndim(groups) == 0 or isinstance(groups, dict | set):
        raise TypeError(
            f"groups must be a label for each observation, or a name, got {type(groups).__name__}. "
            "For K folds, pass np.arange(n) % K."
        )
    if np.ma.is_masked(groups):
        groups = np.where(groups.mask, None, groups.data)
    if np.ndim(groups) > 1 or isinstance(groups, xr.DataArray):
        groups = np.asarray(groups).ravel()
    return pd.Index(groups, tupleize_cols=False).to_flat_index()


def _look_up(problem: Problem, name: str) -> Any:
    """The labels of this name. A model's own data come before a fit's copy of them."""
    units, container = problem.units, problem.container
    constants = None if container is None else _arviz.group(container, "constant_data")
    known = {**(constants or {}), **problem.named_data(), **units.coords}
    known = {key: x for key, x in known.items() if np.ndim(x)}
    known |= {dim: units[dim] for dim in units.dims}
    if name not in known:
        sizes = {units.size, units.size if problem.present is None else problem.present.size}
        usable = [key for key, x in known.items() if np.size(x) in sizes or key in units.coords]
        raise ValueError(
            f"groups names {name!r}, which is no coordinate of the observations, and no variable "
            f"in the data. The known ones are {listing(usable, 30)}. Pass one of them, or a label "
            "for each observation."
        )
    found = known[name]
    if isinstance(found, xr.DataArray) and not set(found.dims) & set(units.dims):
        return found.values  # its labels are not those of the observations
    return found
