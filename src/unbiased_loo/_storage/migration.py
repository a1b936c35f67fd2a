"""Open the pickles of format 1, which name the private classes of the first release.

Each of those names leads to a stand-in, which captures the old state and turns it into the saved
form. Nothing here knows how today's classes are laid out.
"""

import sys
from collections import namedtuple
from collections.abc import Callable
from types import ModuleType
from typing import Any

import pandas as pd

from unbiased_loo._storage.pickles import _load
from unbiased_loo._storage.saved import State

# By value, from 1. A pickle holds each as a number.
OBSTACLES = (
    "too_few_observations no_residuals no_kurtosis no_skewness noise_not_proportional "
    "responses_differ varying_jacobian unknown_scales no_model infinite_p"
).split()


class _Record:
    """A dataclass that was only ever part of another object."""


def _becomes(kind: str, convert: Callable[[State], State] = dict) -> type:
    """A class whose instances turn into today's object when they are given their state."""

    def __setstate__(self: Any, state: State) -> None:
        current = _load(kind, 2, convert(state))
        vars(self).update(vars(current))
        self.__class__ = type(current)  # pickle has already handed out this very object

    return type(kind, (), {"__setstate__": __setstate__})


def _report(report: Any) -> State:
    found = report.uncertainty
    values = [getattr(obstacle, "value", obstacle) for obstacle in found.obstacles]
    return {
        "var_naive": report.var_naive,
        **{name: float(getattr(found, name)) for name in ("var_unbiased", "var_error", "bias")},
        **{f"fixed_design_{name}": float(x) for name, x in found.pivot._asdict().items()},
        "obstacles": " ".join(OBSTACLES[value - 1] for value in values),
        **report.assume._asdict(),
    }


def _result(old: State) -> State:
    details = old["_details"]
    if "_mgr" in old:  # ArviZ 0.23's result is a Series
        series = pd.Series.__new__(pd.Series)
        series.__setstate__(old)
        old = dict(series)
    kept = "elpd", "p", "n_data_points", "elpd_i", "quadrature_error", "warning", "model"
    state = {name: old[name] for name in kept} | _report(details.report)
    state |= {
        "integration": "lattice" if old["approximate"] else "none",
        "integration_notes": "",
        "mcse": 0.0,
        "grouped": False,
    }
    if details.source is not None:
        source = dict(vars(details.source))
        source |= vars(source.pop("model"))
        state |= {f"source_{name}": value for name, value in source.items()}
    return state


def _difference(old: State) -> State:
    return {"elpd_diff": old["elpd_diff"]} | _report(old["_report"])


def _simulation(old: State) -> State:
    return {name.lstrip("_"): value for name, value in old.items()}


def _tuple(fields: str) -> type:
    return namedtuple("Old", fields)


STAND_INS: dict[str, dict[str, Any]] = {
    "_models": {"NormalMean": _becomes("normal_mean"), "LinearModel": _becomes("linear_model")},
    "_psis": {"PsisCheck": _becomes("psis_check")},
    "_report": {"Report": _Record},
    "_results": {
        "LooResult": _becomes("result", _result),
        "Difference": _becomes("difference", _difference),
        "Details": _Record,
        "Source": _Record,
    },
    "_simulate": {"Simulation": _becomes("simulation", _simulation)},
    "_theory": {"Theory": _becomes("theory")},
    "_maths": {"Obstacle": int},
    "_maths.interval": {"Pivot": _tuple("centre variance noise_part dof noise_dof")},
    "_maths.linear": {"Gaussian": _Record},
    "_maths.noise": {"Assumptions": _tuple("zero_skewness zero_excess_kurtosis")},
    "_maths.uncertainty": {"Uncertainty": _tuple("var_unbiased var_error bias pivot obstacles")},
}

for _path, _classes in STAND_INS.items():
    _name = f"unbiased_loo.{_path}"
    _module = sys.modules.setdefault(_name, ModuleType(_name))
    vars(_module).update(_classes | vars(_module))  # a name still in use is left as it is
