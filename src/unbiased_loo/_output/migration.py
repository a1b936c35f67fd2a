"""Let the pickles of commit 69bf592 find their classes, which have moved since."""

import importlib
import sys

from .._maths import uncertainty
from .._maths.uncertainty.estimate import Uncertainty

MOVED = {
    "_models": "_input.models",
    "_psis": "_api.psis",
    "_report": "_output.report",
    "_results": "_output.results",
    "_simulate": "_api.simulate",
    "_theory": "_api.theory",
    "_maths.interval": "_maths.uncertainty.interval",
    "_maths.linear": "_maths.solvers.dense",
    "_maths.noise": "_maths.uncertainty.noise",
}

for old, new in MOVED.items():
    sys.modules[f"unbiased_loo.{old}"] = importlib.import_module(f"unbiased_loo.{new}")
uncertainty.Uncertainty = Uncertainty  # type: ignore[attr-defined]
