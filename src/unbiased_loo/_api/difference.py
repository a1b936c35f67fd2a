"""The difference between two models, with its uncertainty."""

from collections.abc import Mapping
from typing import Any

from unbiased_loo._api.entries import computed_entries
from unbiased_loo._comparison.difference import subtract
from unbiased_loo._output.results import Difference


def difference(
    a: Any,
    b: Any,
    *,
    mean_design: Any = None,
    var_name: str | None = None,
    groups: Any = None,
    refit: bool | Mapping[str, Any] = False,
    progressbar: bool | None = None,
) -> Difference:
    """Estimate the difference in elpd between two models, with its uncertainty.

    Parameters
    ----------
    a, b : fit, model, pair or result
        Anything that `compare` takes: a fit, a ``(fit, model)`` pair, a PyMC model, or a pointwise
        result of `loo` or ``az.loo``, :doc:`saved </formats>` or not. They must be on the same
        observations, which are matched by their labels, and the same folds.
        ``zero_skewness`` and ``zero_excess_kurtosis`` apply if both were computed with them.
    mean_design : array-like, optional
        Further columns that the true mean may depend on, a row for each of a's observations.
        Both models' columns, and any given to `loo`, are always included.
    var_name, groups, refit, progressbar
        As for `compare`.

    Returns
    -------
    Difference
        With ``elpd_diff`` (a minus b), ``interval()`` and the other :doc:`fields </results>`.

    Examples
    --------
    >>> import numpy as np
    >>> import unbiased_loo as ul
    >>> y = [0.1, 1.3, 1.7, 3.4, 3.8, 5.2, 5.7, 7.3, 7.6, 9.4, 9.8, 11.1]
    >>> X = np.column_stack([np.ones(12), np.arange(12)])
    >>> line = ul.loo(y, ul.LinearModel(X, sigma=1, prior_sd=5))
    >>> level = ul.loo(y, ul.NormalMean(sigma=1, prior_sd=5))
    >>> lower, upper = ul.difference(line, level).interval()
    >>> lower > 0
    True
    """
    entries = computed_entries(
        {"a": a, "b": b}, var_name=var_name, groups=groups, refit=refit, progressbar=progressbar
    )
    return Difference._from_estimate(subtract(entries["a"], entries["b"], mean_design))
