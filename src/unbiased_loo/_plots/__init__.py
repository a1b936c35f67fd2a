"""The plots, a file each. Matplotlib is imported only when one is drawn."""

from unbiased_loo._plots.compare import plot_compare
from unbiased_loo._plots.predictions import plot_loo_predict
from unbiased_loo._plots.psis import plot_psis_check
from unbiased_loo._plots.simulations import plot_simulations

__all__ = ["plot_compare", "plot_loo_predict", "plot_psis_check", "plot_simulations"]
