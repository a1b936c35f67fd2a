"""Make sure that two results are on the same observations and folds, and find their common order.

Labels suggest an order, but cannot prove it: a library that is given none counts from 0, also
after the rows were shuffled. So where both results hold their observations, each plausible order is
tried, and the first under which the values agree is taken. Without one, the pair is refused.
"""

from collections.abc import Iterator

import numpy as np

from unbiased_loo._comparison.entries import Entry
from unbiased_loo._comparison.responses import are_equal, are_transforms, same_values
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.influence import Order
from unbiased_loo._core.labels import row_order
from unbiased_loo._core.scores import Response


def pair(a: Entry, b: Entry) -> Order:
    """The order that puts b's folds and rows beside a's."""
    _check_sizes(a, b)
    first = a.scores.response
    second = b.scores.response
    if first is None or second is None:
        return _pair_without_values(a, b)

    in_groups = _has_groups(a) or _has_groups(b)
    if in_groups:
        candidates = list(_orders_of_groups(a.scores.folds, b.scores.folds, first.y, second.y))
    else:
        candidates = list(_orders_of_rows(a, b, first.default_labels or second.default_labels))
    for agree in (are_equal, are_transforms):
        for order in candidates:
            if agree(first, second.reordered(order.rows)):
                return order

    if in_groups and _same_observations(first, second):
        raise _different_folds(a, b, "group the observations differently")
    raise ValueError(
        f"{a.name} and {b.name} must be on the same observations, but their values differ or are "
        "in another order. Put the rows in one order (in Bambi, sort both data frames alike), or "
        "label them (in PyMC, with dims and coords). If one response is a transform of the other, "
        "pass its log_jacobian to ul.loo."
    )


def _pair_without_values(a: Entry, b: Entry) -> Order:
    """With no observations to confirm it, an order that the labels leave in doubt is refused."""
    first = a.scores.folds
    second = b.scores.folds
    if first.grouped and second.grouped and _know_their_rows(a, b):
        order = _order_of_same_rows(first, second)
        if order is None:
            how = "group the observations differently, or have them in another order"
            raise _different_folds(a, b, how)
        return order

    by_label = row_order(second.labels, first.labels, b.name, refuse_ambiguous=True)
    if first.are_rows and second.are_rows:
        return Order(folds=by_label, rows=by_label)
    return Order(folds=by_label, rows=np.arange(second.rows))


def _know_their_rows(a: Entry, b: Entry) -> bool:
    """Whether both say which rows each fold has. An edited result, or ArviZ's, does not."""
    if a.scores.response is not None and b.scores.response is not None:
        return True
    both_grouped = a.scores.folds.grouped and b.scores.folds.grouped
    return both_grouped and a.scores.influence is not None and b.scores.influence is not None


def _has_groups(entry: Entry) -> bool:
    """Whether its folds are groups, or vectors, whose values are a group too."""
    folds = entry.scores.folds
    return folds.grouped or folds.rows > folds.count


def _check_sizes(a: Entry, b: Entry) -> None:
    first = a.scores.folds
    second = b.scores.folds
    if _know_their_rows(a, b):
        sizes = first.rows, second.rows
    elif first.grouped or second.grouped:
        sizes = None
    else:
        sizes = first.count, second.count

    if sizes is not None and sizes[0] != sizes[1]:
        raise ValueError(
            f"{a.name} and {b.name} must be on the same observations, but have {sizes[0]} and "
            f"{sizes[1]}. Fit both models to the same rows."
        )
    if first.count != second.count:
        raise _different_folds(a, b, f"have {first.count} and {second.count}")


def _orders_of_rows(a: Entry, b: Entry, default_labels: bool) -> Iterator[Order]:
    """By label, and then by position if the labels may be mere defaults."""
    by_label = row_order(
        b.scores.folds.labels, a.scores.folds.labels, b.name, refuse_ambiguous=False
    )
    yield Order(folds=by_label, rows=by_label)
    if default_labels:
        by_position = np.arange(len(by_label))
        yield Order(folds=by_position, rows=by_position)


def _order_of_same_rows(a: Folds, b: Folds) -> Order | None:
    """If the rows are in one order, they show which fold is which, whatever it is called."""
    partner = np.zeros(a.count, int)
    partner[a.of_row] = b.of_row
    if not np.array_equal(partner[a.of_row], b.of_row):
        return None
    return Order(folds=partner, rows=np.arange(a.rows))


def _orders_of_groups(a: Folds, b: Folds, a_values: Array, b_values: Array) -> Iterator[Order]:
    """The orders under which each of a's folds has as many rows as its partner among b's."""
    same_rows = _order_of_same_rows(a, b)
    if same_rows is not None:
        yield same_rows

    # Otherwise the folds are matched by label, and the rows within them by position or by value.
    try:
        partner = row_order(b.labels, a.labels, "the groups", refuse_ambiguous=False)
    except ValueError:  # they have other labels
        return
    if not np.array_equal(a.sizes, b.sizes[partner]):
        return
    positions = np.arange(a.rows)
    for a_keys, b_keys in ((positions, positions), (a_values, b_values)):
        rows = np.empty(a.rows, int)
        rows[np.lexsort((a_keys, partner[a.of_row]))] = np.lexsort((b_keys, b.of_row))
        yield Order(folds=partner, rows=rows)


def _same_observations(a: Response, b: Response) -> bool:
    return same_values(np.sort(a.y), np.sort(b.y)) or are_transforms(a, b)


def _different_folds(a: Entry, b: Entry, how: str) -> ValueError:
    return ValueError(
        f"{a.name} and {b.name} must have the same folds, but {how}. Compute both with the same "
        "groups."
    )
