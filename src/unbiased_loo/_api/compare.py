"""A table that ranks models, with an interval for each difference."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._api.difference import as_result, subtract
from unbiased_loo._comparison.pairing import pair, source_of, terms_of
from unbiased_loo._core import checks
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._output.report import REASONS
from unbiased_loo._output.results import Details, LooResult
from unbiased_loo._output.table import ComparisonTable
from unbiased_loo._readers.groups import flat_labels

METHODS = ("stacking", "bb-pseudo-bma", "pseudo-bma")
COLUMNS = ["se_unbiased", "dse_unbiased", "dse_total", "diff_lower", "diff_upper", "diff_p_worse"]


def compare(
    models: Mapping[Any, Any],
    *,
    method: str = "stacking",
    prob: float = 0.9,
    var_name: str | None = None,
    groups: Any = None,
    reference: Hashable | None = None,
    fixed_design: bool = False,
) -> pd.DataFrame:
    """Rank models as ``az.compare`` does, and add an interval for each difference.

    Parameters
    ----------
    models : dict
        Names mapped to pointwise results of `loo` or ``az.loo``, or to anything that `loo` takes
        alone, such as a PyMC model. Observations are matched by their labels.
    method : {"stacking", "BB-pseudo-BMA", "pseudo-BMA"}, default "stacking"
        How ``az.compare`` weights the models.
    prob : float, default 0.9
        The coverage that the intervals aim for.
    var_name : str, optional
        The observed variable, for entries that are not results yet.
    groups : array-like or str, optional
        Leave out whole groups, as in `loo`. Entries that are results must have these folds already.
    reference : optional
        The name of the model that differences are taken from. By default it is the best.
    fixed_design : bool, default False
        Give intervals for new responses at the same rows, where they exist, and not for new rows.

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
    if not isinstance(models, Mapping):
        raise TypeError(
            f"models must be a dict of names to models or results, got {type(models).__name__}."
        )
    if len(models) < 2:
        raise ValueError(f"models must hold at least 2 models to compare, got {len(models)}.")
    if str(method).lower() not in METHODS:
        raise ValueError(f"method must be one of {listing(METHODS)}, got {method!r}.")
    if reference is not None and reference not in list(models):
        raise ValueError(f"reference must be one of {listing(list(models))}, got {reference!r}.")
    results = {
        name: as_result(name, entry, var_name=var_name, groups=groups)
        for name, entry in models.items()
    }
    if groups is not None:
        _require_groups(results, groups)
    aligned = _aligned(results, shift=method.lower() == "stacking")
    table, worse_is_positive = _arviz.compare(aligned, method, reference)
    base = table.index[0] if reference is None else reference

    rows, notes, sign = [], {}, -1 if worse_is_positive else 1
    marked: dict[str, list[Any]] = {"approximate": [], "naive": [], "new_rows": [], "warning": []}
    for name in table.index:
        result = results[name]
        ours = isinstance(result, LooResult)
        notes[name] = list(result.notes if ours else [REASONS[Obstacle.NO_MODEL]])
        marked["warning"] += [name] * bool(result.warning)
        rows.append([result.se_unbiased if ours else np.nan, 0, 0, 0, 0, np.nan, 0, 0])
        if name == base:
            continue
        gap = subtract(result, results[base], (repr(name), repr(base)))
        found, n = gap._report.uncertainty, terms_of(result, repr(name)).size
        bounds = np.array(gap.interval(prob, fixed_design=fixed_design))[::sign] * sign + 0.0
        p_worse, dse = gap._report.p_negative(fixed_design), gap.se * np.sqrt(1 - 1 / n)
        rows[-1][1:] = gap.se_unbiased, gap.se_total, *bounds, p_worse, sign * gap.elpd_diff, dse
        notes[name] += [f"For the difference: {note}" for note in gap.notes]
        marked["approximate"] += [name] * gap.approximate
        marked["naive"] += [name] * found.naive
        marked["new_rows"] += [name] * (not (fixed_design and found.has_fixed_design))

    values = np.array(rows, float)
    table[COLUMNS] = values[:, : len(COLUMNS)]
    if reference is not None:  # not every ArviZ takes one
        table[["elpd_diff", "dse"]] = values[:, len(COLUMNS) :]
    table.attrs |= marked | {
        "prob": prob,
        "notes": {name: lines for name, lines in notes.items() if lines},
        "reference": base,
        "fixed_design": bool(fixed_design),
        "worse_is_positive": worse_is_positive,
        "groups": max(
            x.n_data_points * (isinstance(x, LooResult) and x._details.grouped)
            for x in results.values()
        ),
    }
    return ComparisonTable._of(table)


def _require_groups(results: dict[Any, Any], groups: Any) -> None:
    """Results cannot be regrouped, and ``groups`` must not be ignored in silence."""
    ours = {name: x._details for name, x in results.items() if isinstance(x, LooResult)}
    grouped = {name: x.grouped for name, x in ours.items()}
    other = [name for name in results if not grouped.get(name, any(grouped.values()))]
    if not other and not any(_could_be_by(x, groups) for x in ours.values()):
        other = list(results)  # one is enough, since all are then paired
    if other:
        raise ValueError(
            f"groups was given, but the results {listing(other)} have other folds: they were "
            "computed without it. Pass the models, or ul.loo(model, groups=groups)."
        )


def _could_be_by(details: Details, groups: Any) -> bool:
    """Whether a result by group agrees with these groups, as far as it can tell."""
    if details.terms is None or details.source is None or details.source.folds is None:
        return True
    folds = details.source.folds[details.source.folds >= 0]
    if isinstance(groups, str):
        return details.terms.dims[0] in (groups, "group")
    given = flat_labels(groups).factorize(use_na_sentinel=False)[0]
    if len(given) != len(folds):  # some rows are missing, or are vectors
        return given.max() >= folds.max()
    if isinstance(groups, pd.Series | xr.DataArray):  # its rows may be in another order
        return sorted(np.bincount(given)) == sorted(np.bincount(folds))
    return np.array_equal(given, pd.factorize(folds)[0])


def _aligned(results: dict[Any, Any], shift: bool) -> dict[Any, Any]:
    """Copies with the terms in one order, because az.compare pairs them by position."""
    # Paired with a result that holds its observations, so that the values are checked.
    first = max(results, key=lambda name: source_of(results[name]) is not None)
    terms = np.array(
        [
            terms_of(result, repr(name)).values.ravel()[
                pair(results[first], result, (repr(first), repr(name))).terms
            ]
            for name, result in results.items()
        ]
    )
    if shift:  # it changes no difference and no stacking weight, and keeps exp from underflowing
        terms -= terms.max(axis=0)
    return {
        name: _arviz.with_terms(results[name], row)
        for name, row in zip(results, terms, strict=True)
    }
