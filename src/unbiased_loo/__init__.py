"""An ArviZ plugin for LOO: intervals for any fit, and better terms for PyMC and Bambi models."""

from importlib.metadata import version as _version

from unbiased_loo._api.attach import attach
from unbiased_loo._api.batch import loo_batch
from unbiased_loo._api.compare import compare
from unbiased_loo._api.difference import difference
from unbiased_loo._api.load import load
from unbiased_loo._api.loo import loo
from unbiased_loo._api.predict import loo_predict
from unbiased_loo._api.psis import check_psis
from unbiased_loo._api.simulate import simulate
from unbiased_loo._api.theory import theory
from unbiased_loo._core.feedback import UnbiasedLooWarning
from unbiased_loo._core.user_models import LinearModel, NormalMean
from unbiased_loo._pickles import format_1 as _old_pickles
from unbiased_loo._pickles import registry as _registry
from unbiased_loo._plots.compare import plot_compare
from unbiased_loo._plots.predictions import plot_loo_predict
from unbiased_loo._plots.psis import plot_psis_check
from unbiased_loo._plots.simulations import plot_simulations

_load = _registry._load  # pickles call it by this name
_registry.register()
_old_pickles.register()

__version__ = _version("unbiased-loo")

__all__ = [
    "LinearModel",
    "NormalMean",
    "UnbiasedLooWarning",
    "attach",
    "check_psis",
    "compare",
    "difference",
    "load",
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
