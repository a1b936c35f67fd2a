"""Read what the first release stored. It had no interval for new rows, groups or sampling."""

import math
from dataclasses import replace
from typing import Any

import xarray as xr

from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._intervals.new_rows import with_interval, with_naive_interval
from unbiased_loo._storage import schema
from unbiased_loo._storage.schema import State

WARNING_ERROR = 1e-6  # the quadrature error from which a result had a warning

# The keys that format 2 added, with the values that were true of every result before.
ADDED_TO_ESTIMATES: State = {**dict.fromkeys(schema.NEW_ROWS_KEYS, math.nan), "naive": False}
ADDED_TO_RESULTS: State = {"integration_notes": "", "mcse": 0.0, "grouped": False}


def read_result(state: State) -> FoldScores:
    """A pickled result, whose attributes have been gathered under the keys of format 2."""
    integration = "lattice" if state["approximate"] else "none"
    added = ADDED_TO_ESTIMATES | ADDED_TO_RESULTS | {"integration": integration}
    scores = schema.read_result(state | added)
    if scores.influence is None:
        return replace(scores, estimate=_with_some_interval(scores.estimate, scores.folds.count))
    # A pointwise result holds its model, which is all that today's interval takes.
    return replace(scores, estimate=with_interval(scores.estimate, scores)).compact()


def read_difference(state: State) -> Estimate:
    """A pickled difference, in the same form. It did not keep the number of its terms."""
    estimate = schema.read_difference(state | ADDED_TO_ESTIMATES)
    return _with_some_interval(estimate, count=math.inf)


def read_dataset(state: State, terms: xr.DataArray | None) -> FoldScores:
    """A Dataset, which held only the numbers of ``summary()`` and the terms."""
    obstacles = [Obstacle.UNKNOWN_SCALES] if state["approximate"] else []
    state = state | dict.fromkeys(schema.FIXED_DESIGN_KEYS, math.nan)
    state |= {
        "obstacles": " ".join(obstacle.value for obstacle in [Obstacle.NO_MODEL, *obstacles]),
        "zero_skewness": False,
        "zero_excess_kurtosis": False,
        "warning": not state["quadrature_error"] < WARNING_ERROR,
    }
    if terms is not None:
        state["elpd_i"] = _restacked(terms.copy())
    return read_result(state)


def _with_some_interval(estimate: Estimate, count: float) -> Estimate:
    """Without the model, the interval is that for the same rows if it was kept, or else naive."""
    variances = estimate.variances
    if variances.fixed_design is not None or Obstacle.TOO_FEW_OBSERVATIONS in variances.obstacles:
        return estimate
    return with_naive_interval(estimate, count)


def _restacked(terms: xr.DataArray) -> xr.DataArray:
    """The terms with their MultiIndex, which was kept only as a coordinate for each level."""
    for dim in set(terms.dims) - set(terms.indexes):
        levels: Any = [name for name, coord in terms.coords.items() if coord.dims == (dim,)]
        if len(levels) > 1:
            terms = terms.set_index({dim: levels})
    return terms
