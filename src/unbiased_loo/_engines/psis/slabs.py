"""Read a log-likelihood of any size, a slab of observations at a time, and weigh its folds.

A slab holds all the draws of some consecutive observations. A fold that lies within one slab is
weighed there and then, on a dask worker if the array is a dask one. A group that reaches into other
slabs is summed as far as it goes, and weighed once its last observation has been read:

    observation   0 1 2 | 3 4 5 | 6 7
    fold          a a b | b c c | d b        a, c and d are weighed in their slabs, and b at the end
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from unbiased_loo._core import parallel
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.feedback import Progress, listing
from unbiased_loo._core.labels import labels_at
from unbiased_loo._engines.psis.weights import Smoothing, WeightedFolds, weigh

SLAB_CELLS = 2**21  # 17 MB of float64
# A stored chunk is decompressed whole, once for each slab that reaches into it. So slabs grow to
# the chunks' width, up to this many cells (268 MB).
MAX_SLAB_CELLS = 2**25

SAMPLE_AXES = 2  # the chain and the draw come first


class Slab(NamedTuple):
    """Some consecutive observations: their index along each dim, and their flat positions."""

    selection: tuple[slice, ...]
    positions: slice


class GroupSums(NamedTuple):
    """The log-likelihood of some groups, summed over those of their observations read so far."""

    folds: Indices
    sizes: Indices  # (folds,): how many observations that is
    sums: Array  # (draws, folds)


class SlabResult(NamedTuple):
    """What comes back from one slab. If some values are not finite, it is only their places."""

    weighted: list[WeightedFolds]
    unfinished: GroupSums | None = None
    not_finite: Indices | None = None


def weigh_all(
    log_likelihood: xr.DataArray, fold_of: Indices, smoothing: Smoothing, progress: Progress
) -> WeightedFolds:
    """PSIS for every fold.

    ``log_likelihood`` is (chain, draw, ...). ``fold_of`` has the fold of each of its observations,
    in their flattened order.
    """
    draws = math.prod(log_likelihood.shape[:SAMPLE_AXES])
    fold_sizes = np.bincount(fold_of)
    everything = WeightedFolds.empty(len(fold_sizes), draws, smoothing)
    waiting: GroupSums | None = None

    def task(slab: Slab) -> tuple[Callable[[np.ndarray], SlabResult], xr.Variable]:
        folds = fold_of[slab.positions]
        work = partial(_weigh_slab, folds=folds, sizes=fold_sizes[folds], smoothing=smoothing)
        return work, log_likelihood.variable[(slice(None), slice(None), *slab.selection)]

    slabs = list(_slabs(log_likelihood.shape[SAMPLE_AXES:], _slab_width(log_likelihood, draws)))
    progress.begin(len(fold_of))
    for slab, result in zip(slabs, parallel.run(map(task, slabs)), strict=True):
        if result.not_finite is not None:
            raise _not_finite_error(log_likelihood, slab.positions.start + result.not_finite)
        everything.fill(result.weighted)
        if result.unfinished is not None:
            merged = _merged(waiting, result.unfinished)
            weighted, waiting = _weigh_complete(merged, fold_sizes[merged.folds], smoothing)
            everything.fill(weighted)
        progress.advance(slab.positions.stop - slab.positions.start)
    return everything


def _slab_width(log_likelihood: xr.DataArray, draws: int) -> int:
    """How many observations to read at a time: a whole number of chunks, where they fit."""
    width = max(1, SLAB_CELLS // draws)
    first_dim = log_likelihood.dims[SAMPLE_AXES]
    if log_likelihood.chunks is not None:
        chunk = max(log_likelihood.chunksizes[first_dim])
    else:
        chunk = log_likelihood.encoding.get("preferred_chunks", {}).get(first_dim, 1)
    chunk *= math.prod(log_likelihood.shape[SAMPLE_AXES + 1 :])
    if chunk <= width:
        return width // chunk * chunk
    parts = math.ceil(chunk * draws / MAX_SLAB_CELLS)
    return math.ceil(chunk / parts)


def _slabs(shape: tuple[int, ...], width: int) -> Iterator[Slab]:
    """Cut an array of this shape into slabs of at most ``width`` elements, in flattened order."""
    # The slabs are cut along the first axis at which a whole step fits in one.
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= width)
    step_size = math.prod(shape[axis + 1 :])
    steps = width // step_size
    position = 0
    for leading in np.ndindex(*shape[:axis]):
        for start in range(0, shape[axis], steps):
            stop = min(start + steps, shape[axis])
            selection = (*(slice(i, i + 1) for i in leading), slice(start, stop))
            end = position + (stop - start) * step_size
            yield Slab(selection=selection, positions=slice(position, end))
            position = end


def _weigh_slab(
    values: np.ndarray, folds: Indices, sizes: Indices, smoothing: Smoothing
) -> SlabResult:
    """Weigh the folds within a slab. ``folds`` and their ``sizes`` are by observation."""
    values = values.reshape(-1, len(folds))
    with np.errstate(all="ignore"):
        not_finite = np.flatnonzero(~np.isfinite(values.sum(axis=0, dtype=float)))
    if len(not_finite):
        return SlabResult(weighted=[], not_finite=not_finite)
    if sizes.max() == 1:
        return SlabResult(weighted=weigh(values, folds, smoothing))

    by_observation = GroupSums(folds=folds, sizes=np.ones_like(sizes), sums=values)
    by_fold = _summed(by_observation)
    _, first = np.unique(folds, return_index=True)
    weighted, unfinished = _weigh_complete(by_fold, sizes[first], smoothing)
    return SlabResult(weighted=weighted, unfinished=unfinished)


def _summed(parts: GroupSums) -> GroupSums:
    """The parts that belong to one fold, added up. The folds come out sorted."""
    folds, place = np.unique(parts.folds, return_inverse=True)
    ones = np.ones(len(place))
    membership = sparse.csr_array((ones, (np.arange(len(place)), place)))
    sizes = np.bincount(place, parts.sizes).astype(int)
    return GroupSums(folds=folds, sizes=sizes, sums=parts.sums @ membership)


def _merged(a: GroupSums | None, b: GroupSums) -> GroupSums:
    if a is None:
        return b
    both = GroupSums(
        folds=np.append(a.folds, b.folds),
        sizes=np.append(a.sizes, b.sizes),
        sums=np.hstack([a.sums, b.sums]),
    )
    return _summed(both)


def _weigh_complete(
    groups: GroupSums, full_sizes: Indices, smoothing: Smoothing
) -> tuple[list[WeightedFolds], GroupSums | None]:
    """Weigh the groups whose observations have all been read, and hand back any others."""
    complete = groups.sizes == full_sizes
    weighted = weigh(groups.sums[:, complete], groups.folds[complete], smoothing)
    if complete.all():
        return weighted, None
    rest = ~complete
    return weighted, GroupSums(groups.folds[rest], groups.sizes[rest], groups.sums[:, rest])


def _not_finite_error(log_likelihood: xr.DataArray, positions: Indices) -> ValueError:
    template = log_likelihood.isel(chain=0, draw=0, drop=True)
    return ValueError(
        "log_likelihood must be finite, but holds NaN or infinity, first at row(s) "
        f"{listing(labels_at(template, positions))}. If those observations are missing, drop them "
        "from it. Otherwise the model gives them no density at some draws: check it and the fit."
    )
