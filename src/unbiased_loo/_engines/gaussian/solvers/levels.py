"""Find the levels of the largest grouping factor, from where a design is not zero.

A reader gives a design and no formula, so the structure must be found again. This is the design
of ``y ~ x + (1 + x | county) + (1 | year)``, with * for an entry:

               1  x    county    county:x    year
               *  *    *  .  .    *  .  .    *  .
               *  *    *  .  .    *  .  .    .  *
               *  *    .  *  .    .  *  .    *  .
               *  *    .  .  *    .  .  *    .  *

    term       -  -    0  0  0    1  1  1    2  2
    level      -  -    0  1  2    0  1  2    -  -

A *term* is a set of columns that share no row. A *level* is a small block of coefficients such
that no row touches two levels. Here there are J = 3 levels of k = 2 coefficients, and q = 4
*shared* coefficients. Levels are cheap to eliminate and shared coefficients are dear, so terms
join the levels, largest first, wherever that makes a node quicker. The years would tie all the
counties into one block, and so stay shared.

Any outcome gives the right numbers: only the speed depends on it.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from unbiased_loo._core.arrays import Indices, Mask

NO_LEVEL = -1  # for a shared coefficient, and for a row that touches only those
NO_TERM = -1

# The columns of this many terms may be interleaved, as intercepts and slopes are in a J × k
# matrix. Each open term has one bit of a byte.
MAX_OPEN_TERMS = 8
MAX_TERMS_TRIED = 8  # the largest ones; each trial is a search of a graph
MIN_TERM_COLUMNS = 3  # fewer are not worth eliminating
MAX_TERM_SHARE = 0.5  # of the rows; a column that reaches more belongs to no grouping factor

# Nanoseconds, for `Levels.nanoseconds`. `protocol.Cost` says how to measure them.
NS_PER_SCHUR_PRODUCT = 1 / 10  # for each of the Jkq² products in the Schur complement, by BLAS
NS_PER_SHARED_CUBE = 1 / 30  # for each of the q³ in factoring and inverting it
NS_PER_BLOCK_CELL = 8  # to fill and move an entry in the levels' rows of the equations
NS_PER_BLOCK_PRODUCT = 2  # for each of the k products that such an entry takes, by einsum
NS_PER_SPARSE_PRODUCT = 0.5  # for each of the k + q that an entry of the design takes


class Levels(NamedTuple):
    """The coefficients, sorted into levels and shared ones."""

    of_coefficient: Indices  # each one's level, or NO_LEVEL
    n_levels: int  # J
    block_size: int  # k: the most coefficients in a level. Smaller levels are padded to it.

    @property
    def n_shared(self) -> int:
        """q."""
        return int(np.count_nonzero(self.of_coefficient == NO_LEVEL))

    @property
    def n_blocked(self) -> int:
        """Jk: the coefficients in the levels, with the padding."""
        return self.n_levels * self.block_size

    @property
    def width(self) -> int:
        """k + q: how many coefficients one row can touch."""
        return self.block_size + self.n_shared

    def of_rows(self, pattern: sparse.csc_array) -> Indices:
        """The level that each row touches, or `NO_LEVEL`."""
        entries = pattern.tocoo()
        level = np.full(pattern.shape[0], NO_LEVEL)
        np.maximum.at(level, entries.row, self.of_coefficient[entries.col])
        return level

    def nanoseconds(self, entries: float) -> float:
        """The time that a node takes, for a design with so many entries."""
        q = self.n_shared
        schur = q**2 * (NS_PER_SCHUR_PRODUCT * self.n_blocked + NS_PER_SHARED_CUBE * q)
        block_cells = self.n_blocked * (self.width + 1)
        blocks = block_cells * (NS_PER_BLOCK_CELL + NS_PER_BLOCK_PRODUCT * self.block_size)
        leverages = NS_PER_SPARSE_PRODUCT * entries * self.width
        return schur + blocks + leverages


def find_levels(pattern: sparse.csc_array) -> Levels:
    """The levels that make a node quickest, for a (rows, coefficients) pattern."""
    terms = _terms(pattern)
    term_sizes = np.bincount(terms[terms != NO_TERM])
    largest_first = np.argsort(-term_sizes, kind="stable")

    best = Levels(of_coefficient=np.full(len(terms), NO_LEVEL), n_levels=0, block_size=0)
    chosen = np.zeros(len(terms), bool)
    for term in largest_first[:MAX_TERMS_TRIED]:
        if term_sizes[term] < MIN_TERM_COLUMNS:
            break
        with_term = chosen | (terms == term)
        trial = _levels_among(pattern, with_term)
        if trial.nanoseconds(pattern.nnz) < best.nanoseconds(pattern.nnz):
            best = trial
            chosen = with_term
    return best


def _terms(pattern: sparse.csc_array) -> Indices:
    """Each column's term. A column joins the last-used open term with which it shares no row."""
    n_rows, n_columns = pattern.shape
    terms = np.full(n_columns, NO_TERM)
    n_terms = 0
    open_terms: dict[int, int] = {}  # from each one's bit to its number, the last-used last
    occupied = np.zeros(n_rows, np.uint8)  # for each row, the bits of the open terms that reach it

    bounds = pattern.indptr.tolist()
    for column in range(n_columns):
        rows = pattern.indices[bounds[column] : bounds[column + 1]]
        if len(rows) > MAX_TERM_SHARE * n_rows:
            continue

        clashes = int(np.bitwise_or.reduce(occupied[rows]))
        bit = next((bit for bit in reversed(open_terms) if not bit & clashes), None)
        if bit is None:
            bit = _bit_for_new_term(open_terms)
            occupied &= ~np.uint8(bit)
            open_terms[bit] = n_terms
            n_terms += 1

        term = open_terms.pop(bit)
        open_terms[bit] = term  # This moves it to the end.
        occupied[rows] |= bit
        terms[column] = term
    return terms


def _bit_for_new_term(open_terms: dict[int, int]) -> int:
    """A free bit, or else that of the term which has gone unused the longest."""
    if len(open_terms) < MAX_OPEN_TERMS:
        return 1 << len(open_terms)
    return next(iter(open_terms))


def _levels_among(pattern: sparse.csc_array, chosen: Mask) -> Levels:
    """The chosen columns, joined into blocks wherever they share a row.

    All levels are padded to one size, so it can be quicker to leave the largest blocks shared.
    """
    columns = pattern[:, chosen]
    share_a_row = sparse.csr_array(columns.T @ columns)
    _, block_of_column = csgraph.connected_components(share_a_row, directed=False)
    sizes = np.bincount(block_of_column)

    def up_to(block_size: int) -> Levels:
        is_level = sizes <= block_size
        level_of_block = np.where(is_level, np.cumsum(is_level) - 1, NO_LEVEL)
        of_coefficient = np.full(len(chosen), NO_LEVEL)
        of_coefficient[chosen] = level_of_block[block_of_column]
        return Levels(of_coefficient, n_levels=int(is_level.sum()), block_size=block_size)

    options = [up_to(size) for size in np.unique(sizes).tolist()]
    return min(options, key=lambda levels: levels.nanoseconds(pattern.nnz))
