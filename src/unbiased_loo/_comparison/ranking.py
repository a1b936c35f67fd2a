"""Build the table of `compare`: ArviZ's ranking and weights, and our columns beside them."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from unbiased_loo import _arviz
from unbiased_loo._comparison.difference import subtract
from unbiased_loo._comparison.entries import Entry
from unbiased_loo._comparison.pairing import pair
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._intervals.bounds import bounds, probability_negative
from unbiased_loo._output.table import ComparisonTable

Entries = Mapping[Hashable, Entry]

# The columns that we add for a model's difference from the reference, in the reference's own row.
REFERENCE_ROW = {
    "dse_unbiased": 0.0,
    "dse_total": 0.0,
    "diff_lower": 0.0,
    "diff_upper": 0.0,
    "diff_p_worse": math.nan,
}


def rank(
    entries: Entries, method: str, prob: float, reference: Hashable | None, fixed_design: bool
) -> ComparisonTable:
    """The table. The arguments are those of `compare`."""
    table, worse_is_positive = _arviz.compare(_in_one_order(entries, method), method, reference)
    base = table.index[0] if reference is None else reference
    differences = {
        name: subtract(entries[name], entries[base]) for name in table.index if name != base
    }

    table["se_unbiased"] = [entries[name].scores.estimate.se_unbiased for name in table.index]
    rows = {base: REFERENCE_ROW | {"elpd_diff": 0.0, "dse": 0.0}}
    count = entries[base].scores.folds.count
    for name, difference in differences.items():
        rows[name] = _versus_reference(difference, prob, fixed_design, worse_is_positive)
        rows[name] |= _as_arviz_reports(difference, count, worse_is_positive)
    # Not every ArviZ takes a reference, so with one we fill in its two columns as well.
    for column in REFERENCE_ROW if reference is None else rows[base]:
        table[column] = [rows[name][column] for name in table.index]

    ranked = {name: entries[name] for name in table.index}
    table.attrs |= _caveats(ranked, differences, fixed_design)
    table.attrs |= {
        "prob": prob,
        "reference": base,
        "fixed_design": bool(fixed_design),
        "worse_is_positive": worse_is_positive,
        "groups": count if any(entry.scores.folds.grouped for entry in entries.values()) else 0,
    }
    return ComparisonTable._from_frame(table)


def _in_one_order(entries: Entries, method: str) -> dict[Hashable, _arviz.ELPDData]:
    """Copies of the results with their terms in one order, since az.compare pairs by position."""
    # If any result holds its observations, all are paired with it, so that the values are checked.
    with_response = [entry for entry in entries.values() if entry.scores.response is not None]
    anchor = (with_response or list(entries.values()))[0]
    terms = np.array(
        [entry.scores.pointwise[pair(anchor, entry).folds] for entry in entries.values()]
    )
    if method.lower() == "stacking":
        # This changes no difference and no stacking weight, and keeps exp from underflowing.
        terms -= terms.max(axis=0)
    return {
        name: _arviz.with_terms(entry.result, row)
        for (name, entry), row in zip(entries.items(), terms, strict=True)
    }


def _versus_reference(
    difference: Estimate, prob: float, fixed_design: bool, worse_is_positive: bool
) -> dict[str, float]:
    """Our columns for one model minus the reference."""
    lower, upper = bounds(difference, prob, fixed_design)
    if worse_is_positive:  # ArviZ 0.23 reports the reference minus the model
        lower, upper = _negated(upper), _negated(lower)
    return {
        "dse_unbiased": difference.se_unbiased,
        "dse_total": difference.se_total,
        "diff_lower": lower,
        "diff_upper": upper,
        "diff_p_worse": probability_negative(difference, fixed_design),
    }


def _as_arviz_reports(
    difference: Estimate, count: int, worse_is_positive: bool
) -> dict[str, float]:
    """ArviZ's two columns for the same. Its variance divides by n, where ours divides by n - 1."""
    return {
        "elpd_diff": _negated(difference.value) if worse_is_positive else difference.value,
        "dse": difference.se * math.sqrt(1 - 1 / count),
    }


def _negated(value: float) -> float:
    """Minus the value, but never the -0.0 that a table would print."""
    return 0.0 - value


def _caveats(
    entries: Entries, differences: Mapping[Hashable, Estimate], fixed_design: bool
) -> dict[str, Any]:
    """The keys of ``attrs`` that list the models to which a caveat applies, and the notes."""
    notes = {name: list(entry.scores.all_notes()) for name, entry in entries.items()}
    for name, difference in differences.items():
        notes[name] += [f"For the difference: {note}" for note in difference.notes()]

    def is_for_new_rows(difference: Estimate) -> bool:
        return not fixed_design or difference.variances.fixed_design is None

    return {
        "approximate": [name for name, each in differences.items() if each.approximate],
        "naive": [name for name, each in differences.items() if each.naive],
        "heavy_tail": [name for name, each in differences.items() if each.heavy_tail],
        "new_rows": [name for name, each in differences.items() if is_for_new_rows(each)],
        "warning": [name for name, entry in entries.items() if entry.scores.warning],
        "notes": {name: lines for name, lines in notes.items() if lines},
    }
