"""Pickle every public object as its kind and its stored form, through one loader.

A pickle then holds the call ``unbiased_loo._load(kind, format, state)``, and names nothing else of
ours. The kinds and the keys below are stored, so they must never change.
"""

import copyreg
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from unbiased_loo._core.user_models import LinearModel, NormalMean
from unbiased_loo._output.experiment import Simulation, Theory
from unbiased_loo._output.psis_check import PsisCheck
from unbiased_loo._output.results import Difference, LooResult
from unbiased_loo._output.table import ComparisonTable
from unbiased_loo._storage import schema
from unbiased_loo._storage.schema import State


class PickledKind(NamedTuple):
    """A public class, and the way to its stored form and back."""

    cls: type
    write: Callable[[Any], State]
    read: Callable[[State], Any]


def _plain_record(cls: type, *keys: str, **private: str) -> PickledKind:
    """A class that is stored field by field.

    Each of ``keys`` is the name of a public field. ``private`` maps further keys to their fields.
    """
    fields = {key: key for key in keys} | private

    def write(record: Any) -> State:
        return {key: getattr(record, field) for key, field in fields.items()}

    def read(state: State) -> Any:
        return cls(**{field: state[key] for key, field in fields.items()})

    return PickledKind(cls, write, read)


KINDS = {
    "result": PickledKind(
        LooResult,
        write=lambda result: schema.write_result(result._current_scores()),
        read=lambda state: LooResult._from_scores(schema.read_result(state)),
    ),
    "difference": PickledKind(
        Difference,
        write=lambda difference: schema.write_difference(difference._estimate),
        read=lambda state: Difference._from_estimate(schema.read_difference(state)),
    ),
    "comparison": PickledKind(
        ComparisonTable,
        write=lambda table: {"frame": table.copy()},  # a plain DataFrame, with the attrs
        read=lambda state: ComparisonTable._from_frame(state["frame"]),
    ),
    "normal_mean": _plain_record(NormalMean, "sigma", "prior_sd", "prior_mean"),
    "linear_model": _plain_record(
        LinearModel, "X", "sigma", "prior_sd", "prior_cov", "prior_mean", "offset"
    ),
    "psis_check": _plain_record(PsisCheck, "verdict", "exact", "psis", "pointwise"),
    "theory": _plain_record(
        Theory,
        "variance",
        "pointwise_variance",
        "pointwise_covariance",
        "expected_naive",
        "naive_ratio",
    ),
    "simulation": _plain_record(Simulation, "theory", ratios="_ratios", bootstrap="_bootstrap"),
}


def _load(kind: str, version: int, state: State) -> Any:
    """Rebuild a pickled object. Pickles name this function, so its name and arguments are fixed."""
    schema.check_format(version)
    return KINDS[kind].read(state)


def _reduce(kind: str, value: Any) -> tuple[Any, ...]:
    state = KINDS[kind].write(value)
    return _load, (kind, schema.format_of(state), state)


def register() -> None:
    """Have pickle store the public classes in this way."""
    _load.__module__ = "unbiased_loo"
    for name, kind in KINDS.items():
        copyreg.pickle(kind.cls, partial(_reduce, name))
