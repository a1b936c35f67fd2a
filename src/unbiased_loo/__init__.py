"""Exact LOO for Gaussian models, with an unbiased variance and calibrated intervals."""

from importlib.metadata import version as _version

from ._attach import attach
from ._batch import loo_batch
from ._compare import compare, difference
from ._feedback import UnbiasedLooWarning
from ._loo import loo
from ._models import LinearModel, NormalMean
from ._plots import plot_compare, plot_psis_check, plot_simulations
from ._psis import check_psis
from ._simulate import simulate
from ._theory import theory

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
    "plot_compare",
    "plot_psis_check",
    "plot_simulations",
    "simulate",
    "theory",
]
