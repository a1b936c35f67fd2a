"""The plots, a file each. Matplotlib is imported only when one is drawn."""

from .compare import plot_compare
from .predictions import plot_loo_predict
from .psis import plot_psis_check
from .simulations import plot_simulations

__all__ = ["plot_compare", "plot_loo_predict", "plot_psis_check", "plot_simulations"]
