"""The limits on size. A model past one is refused before its memory is taken."""

import math
from typing import Any, NoReturn

from unbiased_loo._core.subspace import power_sum_costs

MAX_CELLS = 20_000_000  # rows × columns of a design
MAX_WORK = 2e12  # floating-point operations in one step: a minute or two
MAX_ENTRIES = 25_000_000  # of a sparse design, or of a matrix that a solver holds
MAX_POINTS = 1500  # of a Gaussian process
MAX_HYPERPARAMETERS = 16  # that are integrated over; more are taken from a fit's draws
MAX_SECONDS = 1800  # as estimated, for all the nodes


def limit_cells(rows: int, columns: int, name: str) -> None:
    """Refuse a design that would not fit in memory while it is factorised."""
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{name} is too large: {rows:,} × {columns:,} is above the limit of {MAX_CELLS:,} "
            "cells. Use fewer rows or columns, or az.loo."
        )


def limit_shape(design: Any, name: str) -> None:
    """`limit_cells` for an array of any type, before it is copied."""
    if shape := getattr(design, "shape", None):
        limit_cells(shape[0], math.prod(shape[1:]), name)


def limit_entries(count: float) -> None:
    """Refuse a step in reading a graph that would not fit in memory."""
    if count > MAX_ENTRIES:
        raise ValueError(
            f"The model is too large: a part of it has {count:,.0f} non-zero entries, above the "
            f"limit of {MAX_ENTRIES:,}. Use fewer rows or columns, or az.loo."
        )


def limit_square(cells: int) -> None:
    """Refuse a kernel that would not fit in memory at each step of its formula."""
    if cells > MAX_POINTS**2:
        raise ValueError(
            f"The model is too large: a covariance of {math.isqrt(cells):,} points that depends on "
            f"hyperparameters is above the limit of {MAX_POINTS:,}. Use an HSGP, or az.loo."
        )


def _dense_work(rows: int, columns: int) -> float:
    """The operations to factorise a design, or to estimate the noise's moments from it."""
    rank = min(rows, columns)
    return max(50.0 * rows * columns * rank, min(power_sum_costs(rows, rank)))


def fits_densely(rows: int, columns: int) -> bool:
    """Whether `limit_design` lets a design pass."""
    return rows * columns <= MAX_CELLS and _dense_work(rows, columns) <= MAX_WORK


def limit_design(rows: int, columns: int) -> None:
    """Refuse a dense design that is too large."""
    limit_cells(rows, columns, "The design")
    if (operations := _dense_work(rows, columns)) > MAX_WORK:
        raise ValueError(
            f"The design is too large: the variance estimates would take about {operations:.1e} "
            f"operations, above the limit of {MAX_WORK:.0e}. Use fewer rows or columns, or az.loo."
        )


def is_affordable(cells: float, seconds: float) -> bool:
    """Whether a solver fits in memory, and can finish."""
    return cells <= MAX_ENTRIES and seconds <= MAX_SECONDS


def refuse_cost(cells: float, seconds: float) -> NoReturn:
    """Raise the error for a model that no solver can afford."""
    if cells > MAX_ENTRIES:
        problem = f"a matrix of {cells:,.0f} cells, above the limit of {MAX_ENTRIES:,}"
    else:
        problem = (
            f"about {seconds / 60:,.0f} minutes at least, above the limit of {MAX_SECONDS // 60}"
        )
    raise ValueError(
        f"The model is too large: it would take {problem}. Use fewer rows, or fewer levels in all "
        "but the largest grouping factor, or an HSGP for a Gaussian process; or use az.loo."
    )
