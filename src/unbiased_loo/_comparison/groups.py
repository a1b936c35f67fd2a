"""Check that results which were computed earlier have the folds that ``groups`` now asks for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._comparison.entries import Entry
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._output.results import LooResult
from unbiased_loo._readers.groups import flat_labels


def check_groups(entries: Sequence[Entry], groups: Any) -> None:
    """A result cannot be regrouped, and the argument must not be ignored in silence."""
    ours = [entry for entry in entries if isinstance(entry.result, LooResult)]
    by_row = [entry for entry in ours if not entry.scores.folds.grouped]
    if by_row:
        raise _other_folds(by_row, "they were computed without it")
    # One result with these folds is enough, since all the others are then paired with it.
    if not any(_could_be_by(entry.scores, groups) for entry in ours):
        raise _other_folds(entries, "nothing shows that they were computed with it")


def _could_be_by(scores: FoldScores, groups: Any) -> bool:
    """Whether a result by group agrees with these groups, as far as it can tell."""
    folds = scores.folds
    if isinstance(groups, str):
        return folds.labels.dims == (groups,)
    if isinstance(groups, list | tuple) and _are_names_of(groups, folds.labels):
        return True
    if scores.influence is None:  # it no longer knows its rows
        return True

    given, _ = flat_labels(groups).factorize(use_na_sentinel=False)
    if len(given) != folds.rows:  # some rows are missing, or are vectors
        return len(given) >= folds.count and given.max() + 1 >= folds.count
    if isinstance(groups, pd.Series | xr.DataArray):  # its rows may be in another order
        return sorted(np.bincount(given)) == sorted(folds.sizes)
    in_order_of_appearance, _ = pd.factorize(folds.of_row)
    return np.array_equal(given, in_order_of_appearance)


def _are_names_of(names: Sequence[Any], template: xr.DataArray) -> bool:
    """Whether the folds are labelled by just these names, as a dim or as its levels."""
    levels = template.get_index(template.dims[0]).names
    return all(isinstance(name, str) for name in names) and set(names) == set(levels)


def _other_folds(entries: Sequence[Entry], reason: str) -> ValueError:
    names = ", ".join(entry.name for entry in entries)
    return ValueError(
        f"groups was given, but the results {names} have other folds: {reason}. Pass the models, "
        "or ul.loo(model, groups=groups), or leave groups out to compare the results as they are."
    )
