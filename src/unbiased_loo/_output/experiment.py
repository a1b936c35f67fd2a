"""What `theory` and `simulate` return."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from unbiased_loo._core.arrays import Array

BOOTSTRAP_QUANTILES = (0.025, 0.975)


@dataclass(frozen=True)
class Theory:
    """Moments of the LOO terms over repeated data sets.

    Attributes
    ----------
    variance : float
        Var(elpd_loo), which ``var_unbiased`` estimates.
    pointwise_variance, pointwise_covariance : float
        The variance of one term, and the covariance of two.
    expected_naive : float
        The expectation of ``var_naive``.
    naive_ratio : float
        ``sqrt(expected_naive / variance)``. Below 1, the usual standard error is too small.
    """

    variance: float
    pointwise_variance: float
    pointwise_covariance: float
    expected_naive: float
    naive_ratio: float


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """How the two variance estimators behaved.

    Attributes
    ----------
    theory : Theory
        The analytic values for the same setting.
    """

    theory: Theory
    _ratios: Array  # (2, data sets): the naive and the unbiased estimates, over the true variance
    _bootstrap: Array  # (2, draws): Bayesian bootstrap draws of their means

    def summary(self) -> pd.DataFrame:
        """A table with the rows ``naive`` and ``unbiased``.

        Returns
        -------
        DataFrame
            ``analytic`` is the estimator's expectation, ``mean`` its simulated one, and ``lower``
            and ``upper`` the 95% Bayesian bootstrap interval, all as the root of the ratio to the
            true variance (negative if that ratio is). ``rmse`` is that of the ratio itself, and
            ``negative`` the share of estimates below zero.
        """
        lower, upper = np.quantile(self._bootstrap, BOOTSTRAP_QUANTILES, axis=1)
        columns = {
            "analytic": [self.theory.naive_ratio, 1.0],
            "mean": _signed_root(self._ratios.mean(axis=1)),
            "lower": _signed_root(lower),
            "upper": _signed_root(upper),
            "rmse": np.sqrt(np.mean((self._ratios - 1) ** 2, axis=1)),
            "negative": np.mean(self._ratios < 0, axis=1),
        }
        return pd.DataFrame(columns, index=["naive", "unbiased"])

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3f}".format)


def _signed_root(ratio: Array) -> Array:
    return np.sign(ratio) * np.sqrt(np.abs(ratio))
