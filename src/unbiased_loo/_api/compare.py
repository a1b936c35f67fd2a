"""A table that ranks models, with an interval for each difference."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from unbiased_loo._api.entries import computed_entries
from unbiased_loo._comparison.ranking import rank
from unbiased_loo._core import checks
from unbiased_loo._core.feedback import listing

WEIGHTINGS = ("stacking", "bb-pseudo-bma", "pseudo-bma")


def compare(
    models: Mapping[Any, Any],
    *,
    method: str = "stacking",
    prob: float = 0.9,
    var_name: str | None = None,
    groups: Any = None,
    reference: Hashable | None = None,
    fixed_design: bool = False,
    refit: bool | Mapping[str, Any] = False,
    progressbar: bool | None = None,
) -> pd.DataFrame:
    """Rank models as ``az.compare`` does, and add an interval for each difference.

    Parameters
    ----------
    models : dict
        Names mapped to fits, to ``(fit, model)`` pairs, to anything else that `loo` takes alone, or
        to pointwise results of `loo` or ``az.loo``, saved or not. They may be mixed. Observations
        are matched by their labels.
    method : {"stacking", "BB-pseudo-BMA", "pseudo-BMA"}, default "stacking"
        How ``az.compare`` weights the models.
    prob : float, default 0.9
        The coverage that the intervals aim for.
    var_name : str, optional
        The observed variable, for entries that are not results yet.
    groups : array-like, str or list of str, optional
        Leave out whole groups, as in `loo`. Entries that are results must have these folds already.
    reference : optional
        The name of the model that differences are taken from. By default it is the best.
    fixed_design : bool, default False
        Give intervals for new responses at the same rows, where they exist, and not for new rows.
    refit : bool or dict, default False
        As for `loo`, for each ``(fit, model)`` pair. The other entries are taken as they are.
    progressbar : bool, optional
        As for `loo`.

    Returns
    -------
    DataFrame
        ``az.compare``'s table, unrounded, plus ``se_unbiased`` for each model and, for its
        difference from the reference, ``diff_lower``, ``diff_upper``, ``diff_p_worse``,
        ``dse_unbiased`` and ``dse_total``. The interval has the sign of the table's ``elpd_diff``,
        which differs between ArviZ versions. See :doc:`/results` for these and for ``attrs``.

    Examples
    --------
    >>> import numpy as np
    >>> import unbiased_loo as ul
    >>> y = [0.1, 1.3, 1.7, 3.4, 3.8, 5.2, 5.7, 7.3]
    >>> X = np.column_stack([np.ones(8), np.arange(8)])
    >>> line = ul.loo(y, ul.LinearModel(X, sigma=1, prior_sd=5))
    >>> level = ul.loo(y, ul.NormalMean(sigma=1, prior_sd=5))
    >>> list(ul.compare({"level": level, "line": line}).index)
    ['line', 'level']
    """
    prob = checks.probability(prob)
    _check_arguments(models, method, reference)
    entries = computed_entries(
        models, var_name=var_name, groups=groups, refit=refit, progressbar=progressbar
    )
    return rank(entries, method, prob, reference, fixed_design)


def _check_arguments(models: Mapping[Any, Any], method: str, reference: Hashable | None) -> None:
    if not isinstance(models, Mapping):
        raise TypeError(
            f"models must be a dict of names to models or results, got {type(models).__name__}."
        )
    if len(models) < 2:
        raise ValueError(f"models must hold at least 2 models to compare, got {len(models)}.")
    if str(method).lower() not in WEIGHTINGS:
        raise ValueError(f"method must be one of {listing(WEIGHTINGS)}, got {method!r}.")
    if reference is not None and reference not in list(models):
        raise ValueError(f"reference must be one of {listing(list(models))}, got {reference!r}.")
