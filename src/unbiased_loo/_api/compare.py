"""Differences between models, with their uncertainty."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _arviz
from .._feedback import listing, warn
from .._input import checks
from .._input.labels import rows_of
from .._input.problem import as_gaussian
from .._maths import Array, Obstacle
from .._maths.solvers.dense import fit
from .._maths.uncertainty.estimate import Uncertainty
from .._maths.uncertainty.noise import Assumptions
from .._output.datasets import restored
from .._output.report import REASONS, Report
from .._output.results import Difference
from .._output.table import ComparisonTable
from .loo import loo
from .pairing import SINGLE, jacobian_is_off, jacobian_of, pair, same_response, source_of, terms_of
from .solve import estimate_uncertainty

METHODS = ("stacking", "bb-pseudo-bma", "pseudo-bma")
COLUMNS = ["se_unbiased", "dse_unbiased", "dse_total", "diff_lower", "diff_upper"]


def difference(a: Any, b: Any, *, mean_design: Any = None) -> Difference:
    """Estimate the difference in elpd between two models, with its uncertainty.

    Parameters
    ----------
    a, b : ELPDData
        Pointwise results of `loo` on the same observations, which are matched by their labels.
        A :doc:`saved result </formats>` or its path serves too.
        An option of Remark 1 applies if both results were computed with it.
    mean_design : array-like, optional
        Further columns that the true mean may depend on, a row for each of a's observations.
        Both models' columns, and any given to `loo`, are always included.

    Returns
    -------
    Difference
        With ``elpd_diff`` (a less b), ``interval()`` and the other :doc:`fields </results>`.

    Examples
    --------
    >>> import numpy as np
    >>> import unbiased_loo as ul
    >>> y = [0.1, 1.3, 1.7, 3.4, 3.8, 5.2, 5.7, 7.3]
    >>> X = np.column_stack([np.ones(8), np.arange(8)])
    >>> line = ul.loo(y, ul.LinearModel(X, sigma=1, prior_sd=5))
    >>> level = ul.loo(y, ul.NormalMean(sigma=1, prior_sd=5))
    >>> lower, upper = ul.difference(line, level).interval()
    >>> lower > 0
    True
    """
    a, b = restored(a), restored(b)
    return _difference(a, b, pair(a, b, ("a", "b")), mean_design)


def _difference(a: Any, b: Any, order: np.ndarray, mean_design: Any = None) -> Difference:
    like = terms_of(a, "a")
    terms = like.values.ravel() - terms_of(b, "b").values.ravel()[order]
    first, second = source_of(a), source_of(b)
    assume = Assumptions()
    if first is None or second is None:
        uncertainty = Uncertainty(obstacles=(Obstacle.NO_MODEL,))
    elif not same_response(first.y, second.y[order]):
        uncertainty = Uncertainty(obstacles=(Obstacle.RESPONSES_DIFFER,))
        if jacobian_is_off(first, second, order):
            warn(
                "log_jacobian does not fit the two responses, so their elpd are on different "
                "scales. For z(y) it must be log |dz/dy| at each observation: -np.log(y) for log y."
            )
    else:
        y, n = first.y, len(first.y)
        columns = [first.mean_design, second.mean_design[order]]
        if mean_design is not None:
            columns.append(rows_of(mean_design, like, "mean_design", first.default_labels, True))
        options = zip(a._details.report.assume, b._details.report.assume, strict=True)
        assume = Assumptions(*(mine and theirs for mine, theirs in options))
        fits = fit(y, as_gaussian(first.model, n)), fit(y, as_gaussian(second.model, n).take(order))
        uncertainty = estimate_uncertainty(*fits, np.hstack(columns), assume)
        uncertainty = uncertainty.plus(
            _jacobian_gap(jacobian_of(first), jacobian_of(second)[order])
        )
        if a.approximate or b.approximate:
            uncertainty = uncertainty.approximate() if terms.any() else uncertainty
    report = Report(float(terms.sum()), float(len(terms) * terms.var(ddof=1)), uncertainty, assume)
    return Difference(report.estimate, **report.fields(), notes=report.notes(), _report=report)


def _jacobian_gap(a: Array, b: Array) -> Array:
    if np.allclose(a, b, rtol=SINGLE, atol=SINGLE):  # one may be of float32 data
        return np.zeros_like(a)
    warn(
        "Two models of the same response have different log_jacobian, so their elpd are on "
        "different scales. Pass the same one to both."
    )
    return a - b


def compare(
    models: Mapping[Any, Any],
    *,
    method: str = "stacking",
    prob: float = 0.9,
    var_name: str | None = None,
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

    Returns
    -------
    DataFrame
        ``az.compare``'s table, unrounded, plus ``se_unbiased`` for each model and, for its
        difference from the best, ``dse_unbiased``, ``dse_total``, ``diff_lower`` and
        ``diff_upper``. The interval has the sign of the table's ``elpd_diff``, which differs
        between ArviZ versions. ``attrs["notes"]`` gives, by model, the reason for each NaN, and
        ``attrs["approximate"]`` names the rows whose intervals rest on estimated scales.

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
        raise TypeError(f"models must be a dict of names to results, got {type(models).__name__}.")
    if len(models) < 2:
        raise ValueError(f"models must hold at least 2 models to compare, got {len(models)}.")
    if str(method).lower() not in METHODS:
        raise ValueError(f"method must be one of {listing(METHODS)}, got {method!r}.")
    results = {name: _result(name, entry, var_name) for name, entry in models.items()}
    aligned = _aligned(results, shift=method.lower() == "stacking")
    table = _arviz.compare(aligned, method)

    best = table.index[0]
    worse_is_positive = table["elpd_diff"].iloc[-1] > 0
    rows, notes, approximate = [], {}, []
    for name in table.index:
        a, b = (best, name) if worse_is_positive else (name, best)
        gap = _difference(results[a], results[b], pair(results[a], results[b], (repr(a), repr(b))))
        ours = source_of(results[name]) is not None
        se_unbiased = results[name].se_unbiased if ours else np.nan
        rows.append([se_unbiased, gap.se_unbiased, gap.se_total, *gap.interval(prob)])
        own = results[name].notes if ours else (REASONS[Obstacle.NO_MODEL],)
        notes[name] = [*own, *(f"For the difference: {note}" for note in gap.notes if name != best)]
        approximate += [name] * (gap.approximate and gap.se_total > 0)
    table[COLUMNS] = np.array(rows)
    notes = {name: lines for name, lines in notes.items() if lines}
    table.attrs |= {"prob": prob, "notes": notes, "approximate": approximate}
    table.attrs["warning"] = [name for name in table.index if results[name].warning]
    return ComparisonTable._of(table)


def _result(name: Any, entry: Any, var_name: str | None) -> Any:
    if isinstance(entry, _arviz.ELPDData):
        return entry
    if isinstance(entry, tuple) and len(entry) == 2 and not np.isscalar(entry[1]):
        raise TypeError(f"For the model {name!r}, got a pair. Pass ul.loo(data, model) instead.")
    try:
        entry = restored(entry)
        return entry if isinstance(entry, _arviz.ELPDData) else loo(entry, var_name=var_name)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"For the model {name!r}: {error}") from error


def _aligned(results: dict[Any, Any], shift: bool) -> dict[Any, Any]:
    """Copies with the terms in one order, because az.compare pairs them by position."""
    # Paired with a result that holds its observations, so that the values are checked.
    first = max(results, key=lambda name: source_of(results[name]) is not None)
    terms = np.array(
        [
            terms_of(result, repr(name)).values.ravel()[
                pair(results[first], result, (repr(first), repr(name)))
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
