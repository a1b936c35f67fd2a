"""An estimate as it is printed: a small table in ArviZ's manner, and a few notes."""

import math
import textwrap

import numpy as np

from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.methods import Diagnostics
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._intervals.bounds import bounds

WIDTH = 88  # characters that fit a notebook cell
PRINTED_PROB = 0.9
COLUMN_GAP = 3


def wrap(text: str) -> str:
    """A paragraph that fits a notebook cell."""
    return textwrap.fill(text, WIDTH, break_long_words=False, break_on_hyphens=False)


def estimate_table(label: str, estimate: Estimate, p: float = math.nan) -> str:
    """The estimate under this label, and p_loo below it. What does not exist is left out."""
    columns = {"Estimate": f"{estimate.value:.2f}"}
    lower, upper = bounds(estimate, PRINTED_PROB, fixed_design=False)
    if not math.isnan(lower):
        columns[f"{PRINTED_PROB:.0%} interval"] = f"{lower:.2f} to {upper:.2f}"
    columns["SE"] = f"{estimate.se:.2f}"
    if not math.isnan(estimate.se_unbiased):
        columns["se_unbiased"] = f"{estimate.se_unbiased:.2f}"

    rows = {"": list(columns), label: list(columns.values())}
    if not math.isnan(p):
        blanks = [""] * (len(columns) - 1)
        rows["p_loo"] = [f"{p:.2f}", *blanks]
    return _aligned(rows)


def _aligned(rows: dict[str, list[str]]) -> str:
    """Each row's name on the left, and its cells aligned on the right."""
    name_width = max(len(name) for name in rows)
    columns = zip(*rows.values(), strict=True)
    widths = [COLUMN_GAP + max(len(cell) for cell in column) for column in columns]
    lines = []
    for name, cells in rows.items():
        padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        lines.append((name.ljust(name_width) + "".join(padded)).rstrip())
    return "\n".join(lines)


def pareto_summary(diagnostics: Diagnostics) -> list[str]:
    """A line on the Pareto k of a fit's draws, if the result has them."""
    if not diagnostics.draws or diagnostics.pareto_k is None:
        return []
    k = diagnostics.pareto_k[~np.isnan(diagnostics.pareto_k)]
    if not len(k):
        return []
    high = np.sum(k > diagnostics.good_k)
    limit = f"{diagnostics.good_k:.2f}"
    verdict = f"{high} of {len(k)} are above {limit}" if high else f"all are at most {limit}"
    return [
        f"Pareto k, from {diagnostics.draws} draws: {verdict}, and the largest is {k.max():.2f}."
    ]


def printed_notes(estimate: Estimate) -> list[str]:
    """The main reason for what the table lacks, and the caveats. ``notes`` has every reason."""
    obstacles = estimate.variances.obstacles
    if Obstacle.TOO_FEW_OBSERVATIONS in obstacles:
        shown = {Obstacle.TOO_FEW_OBSERVATIONS, Obstacle.INFINITE_P}
    else:
        shown = {*obstacles[:1], Obstacle.INFINITE_P}
    shown.discard(Obstacle.FROM_DRAWS)  # nobody expects the Gaussian estimates of any other model
    reasons = [obstacle.reason for obstacle in obstacles if obstacle in shown]
    return [*reasons, *estimate.caveats()]
