"""Run functions on slabs of an array, on dask's workers where the array is a dask one."""

import itertools
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np
import xarray as xr

Result = TypeVar("Result")


def dask_threads() -> int:
    """How many tasks the running dask client can do at once, or 0 if there is none."""
    distributed = sys.modules.get("distributed")  # with no import, there can be no client
    if distributed is None:
        return 0
    try:
        client = distributed.default_client()
    except ValueError:
        return 0
    return max(1, sum(client.nthreads().values()))


def run(tasks: Iterable[tuple[Callable[[np.ndarray], Result], xr.Variable]]) -> Iterator[Result]:
    """Each function's result on its slab's values, in order.

    Only as many slabs are in memory at once as there are workers to take them.
    """
    tasks = iter(tasks)
    at_once = max(1, dask_threads())
    while batch := list(itertools.islice(tasks, at_once)):
        _, first_slab = batch[0]
        if first_slab.chunks is None:
            yield from (function(slab.values) for function, slab in batch)
        else:
            dask = sys.modules["dask"]
            yield from dask.compute(*(dask.delayed(work)(slab.data) for work, slab in batch))
