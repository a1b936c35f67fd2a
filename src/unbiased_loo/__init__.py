"""Exact LOO for Gaussian models, with an unbiased variance and calibrated intervals."""

from importlib.metadata import version as _version

from ._api.attach import attach
from ._api.batch import loo_batch
from ._api.compare import compare
from ._api.difference import difference
from ._api.loo import loo
from ._api.predict import loo_predict
from ._api.psis import check_psis
from ._api.simulate import simulate
from ._api.theory import theory
from ._feedback import UnbiasedLooWarning
from ._input.models import LinearModel, NormalMean
from ._output import migration as _migration  # noqa: F401
from ._output.pickles import _load  # noqa: F401
from ._output.plots import plot_compare, plot_loo_predict, plot_psis_check, plot_simulations

__version__ = _version("unbiased-loo")

__all__ = [
    "LinearModel",
    "NormalMean",
    "UnbiasedLooWarning",
    "attach",
    "check_psis",
    "compare",
    "difference",
    "loo",
    "loo_batch",
    "loo_predict",
    "plot_compare",
    "plot_loo_predict",
    "plot_psis_check",
    "plot_simulations",
    "simulate",
    "theory",
]
