"""Find the levels of the largest grouping factor, from where a design is not zero."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

RECENT = 8  # how many terms may be interleaved, as intercepts and slopes are in a J × k matrix


class Levels(NamedTuple):
    """Blocks of at most ``k`` coefficients, such that no row touches two. ``q`` others remain."""

    of_coefficient: np.ndarray  # -1 for the others
    n_levels: int
    k: int
    q: int

    def nanoseconds(self, entries: float) -> float:
        """The time that a node takes, for a design with so many entries."""
        blocked, width = self.n_levels * self.k, self.k + self.q
        by_blas = (3 * blocked + self.q) * self.q**2 / 30
        return by_blas + blocked * (width + 1) * (8 + 2 * self.k) + 0.5 * entries * width


def find_levels(pattern: Any) -> Levels:
    """The blocks that make a node cheapest. ``pattern`` is rows × coefficients, in CSC."""
    size = pattern.shape[1]
    terms = _terms(pattern)
    best, chosen = Levels(np.full(size, -1), 0, 0, size), np.zeros(size, bool)
    counts = np.bincount(terms[terms >= 0])
    for term in np.argsort(-counts, kind="stable")[:RECENT]:
        if counts[term] > 2:
            trial = _components(pattern, chosen | (terms == term))
            if trial.nanoseconds(pattern.nnz) < best.nanoseconds(pattern.nnz):
                best, chosen = trial, chosen | (terms == term)
    return best


def _terms(pattern: Any) -> np.ndarray:
    """Sort the columns into terms, within each of which they share no row."""
    terms, used = np.full(pattern.shape[1], -1), np.zeros(pattern.shape[0], np.uint8)
    slots: list[tuple[int, int]] = []  # the latest terms, latest first, each with a bit of `used`
    count, bounds = 0, pattern.indptr.tolist()
    for column in range(len(terms)):
        rows = pattern.indices[bounds[column] : bounds[column + 1]]
        if 2 * len(rows) > len(used):
            continue
        taken = int(np.bitwise_or.reduce(used[rows]))
        slot = next((slot for slot in slots if not taken & slot[1]), None)
        if slot is None:
            slot = count, slots.pop()[1] if len(slots) == RECENT else 1 << len(slots)
            used &= 255 - slot[1]
            count += 1
        slots = [slot, *(other for other in slots if other != slot)]
        used[rows] |= slot[1]
        terms[column] = slot[0]
    return terms


def _components(pattern: Any, chosen: np.ndarray) -> Levels:
    """The chosen columns, joined where they share a row. A block too large to pay is given up."""
    part = pattern[:, chosen]
    _, labels = csgraph.connected_components(sparse.csr_array(part.T @ part), directed=False)
    sizes, options = np.bincount(labels), []
    for k in np.unique(sizes).tolist():
        kept, of_coefficient = sizes <= k, np.full(len(chosen), -1)
        of_coefficient[chosen] = np.where(kept, np.cumsum(kept) - 1, -1)[labels]
        options.append(Levels(of_coefficient, int(kept.sum()), k, int((of_coefficient < 0).sum())))
    return min(options, key=lambda levels: levels.nanoseconds(pattern.nnz))
