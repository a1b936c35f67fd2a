"""Sort the observations into the folds that are left out together.

``groups`` is a label for each observation, the name of such labels, or a list of names:

    site    a  a  b  b  b
    year    1  2  1  1  2

    groups="site"              folds 0 0 1 1 1, labelled a, b
    groups=["site", "year"]    folds 0 1 2 2 3, labelled (a, 1), (a, 2), (b, 1), (b, 2)
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core import checks
from unbiased_loo._core.arrays import Indices
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.labels import labelled
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.rows import ArrayOrigin, locate

# A name, a list of names, or labels of any type in anything that NumPy takes as an array.
Groups = Any

UNNAMED_DIM = "group"  # the dim of the folds, where the groups have no one name
MAX_NAMES_SHOWN = 30  # enough for the columns of most data frames


class Grouping(NamedTuple):
    """Observation i is in the group ``labels[codes[i]]``."""

    codes: Indices
    labels: pd.Index


def partition(problem: Problem, groups: Groups) -> Folds:
    """The folds that the argument ``groups`` describes."""
    units = problem.units
    rows_per_unit = problem.observations.size // units.size
    if groups is None:
        if units.size < 2:
            raise ValueError("Leave-one-out needs at least 2 observations, got 1 vector.")
        if not problem.has_vectors:
            return Folds(units.size, template=units)
        return Folds.of(np.arange(units.size).repeat(rows_per_unit), units)

    names = _names_in(groups, problem)
    if names:
        grouping = _crossed([_group_by(_look_up(name, problem), name, problem) for name in names])
    else:
        grouping = _group_by(groups, getattr(groups, "name", None), problem)
    if len(grouping.labels) < 2:
        raise ValueError(
            "Leaving a group out needs at least 2 groups, but all are "
            f"{grouping.labels.tolist()[0]!r}. Pass other groups, or groups=None to leave out rows."
        )
    template = _template(grouping.labels, units.name)
    return Folds.of(grouping.codes.repeat(rows_per_unit), template, grouped=True)


def flat_labels(groups: Groups) -> pd.Index:
    """The labels, flattened, in their own type."""
    if np.ndim(groups) == 0 or isinstance(groups, dict | set):
        raise TypeError(
            "groups must be a label for each observation, a name or a list of names, got "
            f"{type(groups).__name__}. For K folds, pass np.arange(n) % K."
        )
    if np.ma.is_masked(groups):
        groups = np.where(groups.mask, None, groups.data)
    if np.ndim(groups) > 1 or isinstance(groups, xr.DataArray):
        groups = np.asarray(groups).ravel()
    return pd.Index(groups, tupleize_cols=False).to_flat_index()


def _names_in(groups: Groups, problem: Problem) -> list[str]:
    """The names that ``groups`` gives. There are none if it gives the labels themselves."""
    if isinstance(groups, str):
        return [groups]
    if not isinstance(groups, list | tuple) or len(groups) in _row_counts(problem):
        return []
    if not all(isinstance(item, str) for item in groups):
        return []
    if _known_data(problem).keys().isdisjoint(groups) and len(set(groups)) < len(groups):
        return []  # These are labels, of which some are missing.
    return list(dict.fromkeys(groups))


def _row_counts(problem: Problem) -> set[int]:
    """How many labels the user may give: one for each observation, or each original row."""
    if problem.origin is None:
        return {problem.units.size}
    return {problem.units.size, int(np.prod(problem.origin.shape))}


def _group_by(groups: Groups, name: Hashable, problem: Problem) -> Grouping:
    """Group the observations by their labels, which are sorted if they can be."""
    given = flat_labels(groups)
    rows = labelled(groups, np.zeros(np.shape(groups)))
    order = locate(groups, rows, problem.units, "groups", problem.default_labels, problem.origin)
    by_observation = given[order]

    missing = np.asarray(pd.isna(by_observation))
    if missing.any():
        raise ValueError(
            f"groups must have a label for each observation, but {missing.sum()} are missing, at "
            f"position(s) {checks.positions(missing)}. Label those rows, or drop them."
        )
    try:
        codes, labels = by_observation.factorize(sort=True)
    except TypeError:  # Labels of several types have no order.
        codes, labels = by_observation.factorize()
    return Grouping(codes=codes.astype(int), labels=labels.rename(name))


def _crossed(groupings: list[Grouping]) -> Grouping:
    """A group for each combination of labels that occurs."""
    if len(groupings) == 1:
        return groupings[0]
    by_observation = np.column_stack([grouping.codes for grouping in groupings])
    combinations, codes = np.unique(by_observation, axis=0, return_inverse=True)
    levels = [
        np.asarray(grouping.labels[level_codes])
        for grouping, level_codes in zip(groupings, combinations.T, strict=True)
    ]
    names = [grouping.labels.name for grouping in groupings]
    return Grouping(codes=codes.ravel(), labels=pd.MultiIndex.from_arrays(levels, names=names))


def _template(labels: pd.Index, variable: Hashable) -> xr.DataArray:
    """An element for each group. xarray needs the names of its dim, levels and values to differ."""
    if isinstance(labels, pd.MultiIndex):
        dim = UNNAMED_DIM
        while dim in labels.names:
            dim += "_"
        coords = xr.Coordinates.from_pandas_multiindex(labels, dim)
    else:
        dim = labels.name if isinstance(labels.name, str) else UNNAMED_DIM
        coords = xr.Coordinates({dim: np.asarray(labels)})
    if variable in coords:
        variable = f"{variable}_"
    return xr.DataArray(np.zeros(len(labels)), coords=coords, dims=[dim], name=variable)


def _labelled_rows(problem: Problem) -> list[xr.DataArray]:
    """The arrays whose dims are the observations': any that they were cut from, then their own."""
    if isinstance(problem.origin, ArrayOrigin):
        return [problem.origin.present, problem.units]
    return [problem.units]


def _known_data(problem: Problem) -> dict[Hashable, Groups]:
    """All that ``groups`` may name. Of two with one name, the one that is added later is taken."""
    known: dict[Hashable, Groups] = {}
    known.update(_arviz.group(problem.container, "constant_data") or {})
    known.update(problem.named_data())
    for rows in _labelled_rows(problem):
        known.update(rows.coords)
        known.update({dim: rows[dim] for dim in rows.dims})
    return {name: values for name, values in known.items() if np.ndim(values) > 0}


def _look_up(name: str, problem: Problem) -> Groups:
    """The labels of this name."""
    known = _known_data(problem)
    row_dims = {dim for rows in _labelled_rows(problem) for dim in rows.dims}

    def is_on_row_dims(values: Groups) -> bool:
        return isinstance(values, xr.DataArray) and not row_dims.isdisjoint(values.dims)

    if name not in known:
        usable = [
            key
            for key, values in known.items()
            if is_on_row_dims(values) or np.size(values) in _row_counts(problem)
        ]
        raise ValueError(
            f"groups names {name!r}, which is no coordinate of the observations, and no variable "
            f"in the data. The known ones are {listing(usable, MAX_NAMES_SHOWN)}. Pass one of "
            f"them, or a label for each of the {problem.units.size} observations, such as a column "
            "of your data frame."
        )
    values = known[name]
    if isinstance(values, xr.DataArray) and not is_on_row_dims(values):
        return values.values  # Its labels belong to another dim, so it pairs by position.
    return values
