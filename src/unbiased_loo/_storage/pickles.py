"""Pickle every public object as its kind and its saved form, through one loader.

A pickle then names ``unbiased_loo._load`` and nothing else of ours, so modules can move.
"""

import copyreg
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

from unbiased_loo._api.psis import PsisCheck
from unbiased_loo._api.simulate import Simulation
from unbiased_loo._api.theory import Theory
from unbiased_loo._core.user_models import LinearModel, NormalMean
from unbiased_loo._output.results import Difference, LooResult
from unbiased_loo._output.table import ComparisonTable
from unbiased_loo._storage import saved


def _by_fields(cls: Any) -> tuple[type, Callable, Callable]:
    """A dataclass whose field names are its saved form. One added later needs a default."""
    names = {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}
    return (
        cls,
        lambda value: {key: getattr(value, name) for key, name in names.items()},
        lambda state: cls(**{names[key]: value for key, value in state.items()}),
    )


KINDS: dict[str, tuple[type, Callable, Callable]] = {
    "result": (LooResult, saved.result_state, saved.result_from),
    "difference": (Difference, saved.difference_state, saved.difference_from),
    "comparison": (
        ComparisonTable,
        lambda table: {"frame": table.copy()},  # a plain DataFrame, with the attrs
        lambda state: ComparisonTable._of(state["frame"]),
    ),
    "normal_mean": _by_fields(NormalMean),
    "linear_model": _by_fields(LinearModel),
    "psis_check": _by_fields(PsisCheck),
    "theory": _by_fields(Theory),
    "simulation": _by_fields(Simulation),
}


def _load(kind: str, version: int, state: saved.State) -> Any:
    """Rebuild a pickled object. Pickles name this function, so its name and arguments are fixed."""
    saved.check_version(version)
    return KINDS[kind][2](state)


def _reduce(kind: str, value: Any) -> tuple[Any, ...]:
    return _load, (kind, saved.VERSION, KINDS[kind][1](value))


_load.__module__ = "unbiased_loo"
for _kind, (_cls, *_) in KINDS.items():
    copyreg.pickle(_cls, partial(_reduce, _kind))
