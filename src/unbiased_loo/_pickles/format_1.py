"""Open the pickles of format 1, which name the private classes of the first release.

None of the modules that they name exists any more. `register` puts an empty module in the place of
each, with a stand-in for each class. A stand-in takes the old attributes, and turns into today's
object. A result's and a difference's attributes were nested, like this:

    LooResult     the public fields, and _details
    Details       report, and source if the result was pointwise
    Source        the observations and what went with them, and model
    Difference    the public fields, and _report
    Report        var_naive, assume (OldAssumptions) and uncertainty (OldUncertainty)

They are gathered under the keys of format 2, and `_storage.format_1` adds the keys that they lack.
"""

import sys
from collections import namedtuple
from collections.abc import Callable
from types import ModuleType
from typing import Any

import pandas as pd

from unbiased_loo._output.results import Difference, LooResult
from unbiased_loo._pickles.registry import KINDS
from unbiased_loo._storage import format_1 as stored_format_1
from unbiased_loo._storage.schema import State

# A pickle holds an obstacle as its number.
OBSTACLES = {
    1: "too_few_observations",
    2: "no_residuals",
    3: "no_kurtosis",
    4: "no_skewness",
    5: "noise_not_proportional",
    6: "responses_differ",
    7: "varying_jacobian",
    8: "unknown_scales",
    9: "no_model",
    10: "infinite_p",
}
RESULT_FIELDS = (
    "elpd",
    "p",
    "n_data_points",
    "quadrature_error",
    "warning",
    "model",
    "approximate",
)

OldPivot = namedtuple("OldPivot", "centre variance noise_part dof noise_dof")
OldAssumptions = namedtuple("OldAssumptions", "zero_skewness zero_excess_kurtosis")
OldUncertainty = namedtuple("OldUncertainty", "var_unbiased var_error bias pivot obstacles")


class OldRecord:
    """A dataclass that was only ever part of another object. Pickle fills in its attributes."""


def _stand_in(convert: Callable[[State], Any]) -> type:
    """A class whose instances turn into today's object when pickle gives them their attributes."""

    def __setstate__(self: Any, attributes: State) -> None:
        current = convert(attributes)
        # Pickle has already handed this very object to whatever holds it, so it changes in place.
        vars(self).update(vars(current))
        self.__class__ = type(current)

    return type("StandIn", (), {"__setstate__": __setstate__})


def _estimate_state(report: Any) -> State:
    """An old Report, under the keys of format 2."""
    uncertainty = report.uncertainty
    state = {
        "var_naive": report.var_naive,
        "var_unbiased": float(uncertainty.var_unbiased),
        "var_error": float(uncertainty.var_error),
        "bias": float(uncertainty.bias),
        "obstacles": " ".join(OBSTACLES[number] for number in uncertainty.obstacles),
        **report.assume._asdict(),
    }
    for name, value in uncertainty.pivot._asdict().items():
        state[f"fixed_design_{name}"] = float(value)
    return state


def _source_state(source: OldRecord) -> State:
    """An old Source and its model, under the keys of format 2: their own names, with a prefix."""
    attributes = dict(vars(source))
    attributes |= vars(attributes.pop("model"))
    return {f"source_{name}": value for name, value in attributes.items()}


def _convert_result(attributes: State) -> LooResult:
    details = attributes["_details"]
    if "_mgr" in attributes:  # ArviZ 0.23's result is a Series, which keeps its fields in there
        series = pd.Series.__new__(pd.Series)
        series.__setstate__(attributes)
        attributes = dict(series)

    state = {name: attributes[name] for name in RESULT_FIELDS}
    state |= _estimate_state(details.report)
    if attributes["elpd_i"] is not None:
        state["elpd_i"] = attributes["elpd_i"]
    if details.source is not None:
        state |= _source_state(details.source)
    return LooResult._from_scores(stored_format_1.read_result(state))


def _convert_difference(attributes: State) -> Difference:
    state = {"elpd_diff": attributes["elpd_diff"], **_estimate_state(attributes["_report"])}
    return Difference._from_estimate(stored_format_1.read_difference(state))


def _convert_simulation(attributes: State) -> Any:
    state = {name.lstrip("_"): value for name, value in attributes.items()}
    return KINDS["simulation"].read(state)


# For each old module, what stands in for each of its classes.
STAND_INS: dict[str, dict[str, Any]] = {
    "_models": {
        "NormalMean": _stand_in(KINDS["normal_mean"].read),
        "LinearModel": _stand_in(KINDS["linear_model"].read),
    },
    "_psis": {"PsisCheck": _stand_in(KINDS["psis_check"].read)},
    "_report": {"Report": OldRecord},
    "_results": {
        "LooResult": _stand_in(_convert_result),
        "Difference": _stand_in(_convert_difference),
        "Details": OldRecord,
        "Source": OldRecord,
    },
    "_simulate": {"Simulation": _stand_in(_convert_simulation)},
    "_theory": {"Theory": _stand_in(KINDS["theory"].read)},
    "_maths": {"Obstacle": int},  # pickle calls Obstacle(number), and so gets the number
    "_maths.interval": {"Pivot": OldPivot},
    "_maths.linear": {"Gaussian": OldRecord},
    "_maths.noise": {"Assumptions": OldAssumptions},
    "_maths.uncertainty": {"Uncertainty": OldUncertainty},
}


def register() -> None:
    """Let pickle find the stand-ins under the old modules' names."""
    for path, classes in STAND_INS.items():
        module = ModuleType(f"unbiased_loo.{path}")
        vars(module).update(classes)
        sys.modules[module.__name__] = module
