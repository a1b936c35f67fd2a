"""Make sure that two results are on the same observations and folds, and put them in one order."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._comparison.responses import Response, equal, transformed
from unbiased_loo._core.labels import row_order
from unbiased_loo._output.results import LooResult, Source


class Order(NamedTuple):
    """For each of one result's terms, and each of its observations, the place among another's."""

    terms: np.ndarray
    rows: np.ndarray


def terms_of(result: Any, name: str) -> xr.DataArray:
    """The pointwise terms of a result from ``ul.loo`` or ``az.loo``."""
    if not isinstance(result, _arviz.ELPDData):
        raise TypeError(f"{name} must be a result of ul.loo, got {type(result).__name__}.")
    terms = _arviz.pointwise_terms(result)
    if terms is None or result.scale != "log" or not np.isfinite(terms).all():
        raise ValueError(
            f"{name} must hold finite pointwise LOO terms on the log scale. Compute it with "
            "pointwise=True, on all the observations."
        )
    return terms


def source_of(result: Any) -> Source | None:
    """What a result came from, unless it is ArviZ's own."""
    return result._details.source if isinstance(result, LooResult) else None


def pair(a: Any, b: Any, names: tuple[str, str]) -> Order:
    """Where a's terms and observations, flattened, lie among b's."""
    like, terms = terms_of(a, names[0]), terms_of(b, names[1])
    both, first, second = f"{names[0]} and {names[1]}", source_of(a), source_of(b)
    grouped = any(isinstance(x, LooResult) and x._details.grouped for x in (a, b))
    sizes = [like.size, terms.size]
    if first is not None and second is not None:
        sizes = [len(first.mean_design), len(second.mean_design)]
    elif grouped and like.size != terms.size:
        raise _different_folds(both, like.size, terms.size)
    if sizes[0] != sizes[1]:
        raise ValueError(
            f"{both} must be on the same observations, but have {sizes[0]} and {sizes[1]}. "
            "Fit both models to the same rows."
        )
    if like.size != terms.size:
        raise _different_folds(both, like.size, terms.size)
    if first is None or second is None:
        order = row_order(terms, like, names[1], refuse_ambiguous=True)
        return Order(order, order)

    grouped = grouped or sizes[0] > like.size  # the values of a vector are a group too
    if grouped:
        orders = list(_group_orders(first, second, like, terms))
    else:
        # The values settle whether default labels mean anything.
        order, same = (
            row_order(terms, like, names[1], refuse_ambiguous=False),
            np.arange(terms.size),
        )
        orders = [Order(order, order)]
        orders += [Order(same, same)] * (first.default_labels or second.default_labels)
    for related in (equal, transformed):
        for found in orders:
            if related(Response.of(first), Response.of(second, found.rows)):
                return found
    if grouped and _same_values(Response.of(first), Response.of(second)):
        raise _different_folds(both, like.size, terms.size)
    raise ValueError(
        f"{both} must be on the same observations, but their values differ or are in another "
        "order. Put the rows in one order (in Bambi, sort both data frames alike), or label them "
        "(in PyMC, with dims and coords). If one response is a transform of the other, pass its "
        "log_jacobian to ul.loo."
    )


def _group_orders(a: Source, b: Source, like: xr.DataArray, terms: xr.DataArray) -> Iterator[Order]:
    """The orders under which each of a's folds could be one of b's."""
    n = len(a.mean_design)
    mine, theirs = (np.arange(n) if x.folds is None else x.folds[:n] for x in (a, b))
    # With the rows in one order, the folds show which is which, whatever they are called.
    order = np.zeros(like.size, int)
    order[mine] = theirs
    if np.array_equal(order[mine], theirs):
        yield Order(order, np.arange(n))
    try:
        order = row_order(terms, like, "the groups", refuse_ambiguous=False)
    except ValueError:  # other labels
        return
    for key in (0, 1):  # within each fold: as they stand, or by value
        rows = np.empty(n, int)
        rows[np.lexsort((key * a.y[:n], order[mine]))] = np.lexsort((key * b.y[:n], theirs))
        if np.array_equal(order[mine], theirs[rows]):
            yield Order(order, rows)


def _same_values(a: Response, b: Response) -> bool:
    ordered = (x._replace(y=np.sort(x.y)) for x in (a, b))
    return equal(*ordered) or transformed(a, b)


def _different_folds(both: str, mine: int, theirs: int) -> ValueError:
    found = f"have {mine} and {theirs}" if mine != theirs else "group the observations differently"
    return ValueError(
        f"{both} must have the same folds, but {found}. Compute both with the same groups."
    )
