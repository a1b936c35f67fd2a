"""Estimates of how much elpd_loo varies."""

from typing import NamedTuple


class Assumptions(NamedTuple):
    """The options of Remark 1 in Sivula, Magnusson and Vehtari (2022)."""

    zero_skewness: bool = False
    zero_excess_kurtosis: bool = False
