"""Sums of exponentials over batches of nodes, in memory that does not grow with the nodes."""

from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array

# Smaller relative logs are raised to this. Their exponentials would be denormal in float32, which
# is slow, and e⁻⁸⁰ adds nothing to a sum that holds a 1.
LOWEST_RELATIVE_LOG = -80

# Stands for the log of no term at all. With -inf, the first subtraction would give NaN.
NO_PEAK = -1e300


class AddedBatch(NamedTuple):
    """A batch of nodes, relative to each function's largest term so far."""

    terms: Array  # (nodes, functions), at most 1
    heights: Array  # (nodes,): the log of each node's largest term, or NaN if it was skipped
    rescale: Array  # (functions,): what the earlier terms were multiplied by, at most 1


class RunningSums:
    """For each function, the sum of its terms, kept in several parts.

    Attributes
    ----------
    peaks : (functions,) array
        The log of each function's largest term.
    parts : (parts, functions) array
        The sums, divided by that term.
    """

    def __init__(self) -> None:
        # They take their shapes from the first batch.
        self.peaks = np.empty(0)
        self.parts = np.empty((0, 0))

    def add(self, logs: Array, membership: Array) -> AddedBatch:
        """Add the terms whose logs are given, as (nodes, functions). ``logs`` is overwritten.

        ``membership``, of shape (nodes, parts), is the weight of each node in each part. A node is
        skipped if any of its logs is NaN or +inf.
        """
        if not self.peaks.size:
            self.peaks = np.full(logs.shape[1], NO_PEAK)
            self.parts = np.zeros((membership.shape[1], logs.shape[1]))

        skipped = np.zeros(len(logs), bool)
        batch_peaks = logs.max(axis=0)
        if not (batch_peaks < np.inf).all():
            skipped = ~(logs.max(axis=1) < np.inf)
            logs[skipped] = -np.inf
            batch_peaks = logs.max(axis=0)

        peaks = np.maximum(self.peaks, batch_peaks)
        rescale = np.exp(self.peaks - peaks)
        self.peaks = peaks
        if rescale.min() < 1:
            self.parts *= rescale

        logs -= peaks
        heights = logs.max(axis=1)
        heights[skipped] = np.nan
        terms = _exponentiate_in_place(logs)
        reached = np.flatnonzero(membership.any(axis=0))
        self.parts[reached] += membership[:, reached].T @ terms
        return AddedBatch(terms=terms, heights=heights, rescale=rescale)

    @property
    def totals(self) -> Array:
        """Each function's whole sum, divided by its largest term."""
        return self.parts.sum(axis=0)

    @property
    def log_totals(self) -> Array:
        """The log of each function's whole sum."""
        return self.peaks + np.log(self.totals)


def _exponentiate_in_place(logs: Array) -> Array:
    """Take exponentials in float32, which is several times quicker.

    Each is off by about 10⁻⁷ of itself, and that averages out in the sums, which are in float64.
    """
    single = np.maximum(logs, LOWEST_RELATIVE_LOG, dtype=np.float32)
    np.exp(single, out=single)
    logs[:] = single
    return logs
