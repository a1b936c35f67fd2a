"""The limits on size. A model past one is refused before its memory is taken.

A float takes 8 bytes, and a step holds several arrays at once, so the limits on cells and entries
keep the peak to a gigabyte or two.
"""

import math
from typing import NoReturn

MAX_CELLS = 20_000_000  # rows × columns of a dense design
MAX_ENTRIES = 25_000_000  # of a sparse design, or of a matrix that a solver holds
MAX_POINTS = 1500  # of a Gaussian process, whose formula makes many squares of that size
MAX_HYPERPARAMETERS = 16  # that are integrated over; more are taken from a fit's draws
MAX_SECONDS = 1800  # as estimated, for all the nodes
MAX_WORK = 2e12  # floating-point operations on a dense design: a minute or two
MAX_QUICK_WORK = 2e10  # about a second, for work that cannot yield the unbiased variance

# The decompositions and products of one result take about this many times rows × columns × rank.
DENSE_PASSES = 50.0
# Raising an entry to its powers is bound by memory, and takes as long as this many operations.
POWER_WORK = 50

OR_SAMPLE = "; or sample the model, and pass the fit too: ul.loo(fit, model)."


def work_by_pairs(rows: int, rank: int) -> float:
    """The operations to sum the powers of a projection's entries, from pairs of basis columns."""
    pairs = rank * (rank + 1) / 2
    return rows * pairs**2


def work_by_rows(rows: int, rank: int) -> float:
    """The operations to sum them from the projection's rows."""
    return float(rows) ** 2 * (rank + POWER_WORK)


def dense_work(rows: int, columns: int) -> float:
    """The operations to factorise a design, or to estimate the moments if those take more."""
    rank = min(rows, columns)
    factorising = DENSE_PASSES * rows * columns * rank
    moments = min(work_by_pairs(rows, rank), work_by_rows(rows, rank))
    return max(factorising, moments)


def fits_densely(rows: int, columns: int, max_work: float = MAX_WORK) -> bool:
    """Whether a dense design of this shape is within the limits."""
    return rows * columns <= MAX_CELLS and dense_work(rows, columns) <= max_work


def limit_design(rows: int, columns: int) -> None:
    """Refuse a dense design that would take too much memory or time."""
    limit_cells(rows, columns, "The design")
    work = dense_work(rows, columns)
    if work > MAX_WORK:
        raise ValueError(
            f"The design is too large: the variance estimates would take about {work:.1e} "
            f"operations, above the limit of {MAX_WORK:.0e}. Use fewer rows or columns{OR_SAMPLE}"
        )


def limit_cells(rows: int, columns: int, name: str) -> None:
    """Refuse a matrix that would not fit in memory while it is factorised."""
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"{name} is too large: {rows:,} × {columns:,} is above the limit of {MAX_CELLS:,} "
            f"cells. Use fewer rows or columns{OR_SAMPLE}"
        )


def limit_shape(argument: object, name: str) -> None:
    """`limit_cells` for an argument that has a shape, before it is copied."""
    shape = getattr(argument, "shape", None)
    if shape:
        limit_cells(shape[0], math.prod(shape[1:]), name)


def limit_entries(count: float) -> None:
    """Refuse a step in reading a graph that would not fit in memory."""
    if count > MAX_ENTRIES:
        raise ValueError(
            f"The model is too large: a part of it has {count:,.0f} non-zero entries, above the "
            f"limit of {MAX_ENTRIES:,}. Use fewer rows or columns{OR_SAMPLE}"
        )


def limit_square(cells: int) -> None:
    """Refuse a kernel that would not fit in memory at each step of its formula."""
    if cells > MAX_POINTS**2:
        raise ValueError(
            f"The model is too large: a covariance of {math.isqrt(cells):,} points that depends on "
            f"hyperparameters is above the limit of {MAX_POINTS:,}. Use an HSGP{OR_SAMPLE}"
        )


def is_affordable(cells: float, seconds: float) -> bool:
    """Whether a solver fits in memory, and can finish."""
    return cells <= MAX_ENTRIES and seconds <= MAX_SECONDS


def refuse_cost(cells: float, seconds: float) -> NoReturn:
    """Raise the error for a model that no solver can afford."""
    if cells > MAX_ENTRIES:
        need = f"a matrix of {cells:,.0f} cells, above the limit of {MAX_ENTRIES:,}"
    else:
        need = f"about {seconds / 60:,.0f} minutes at least, above the limit of {MAX_SECONDS // 60}"
    raise ValueError(
        f"The model is too large: it would take {need}. Use fewer rows, or fewer levels in all "
        f"but the largest grouping factor, or an HSGP for a Gaussian process{OR_SAMPLE}"
    )
