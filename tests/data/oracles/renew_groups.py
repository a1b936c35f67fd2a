"""Write groups.json, the slow oracles of tests/api/test_groups.py.

Run it from the repository's root: PYTHONPATH=src:tests python tests/data/oracles/renew_groups.py
"""

import itertools
import json
from pathlib import Path

import numpy as np
from scipy import special, stats

from families import SUBJECT, family
from grouped_cases import (
    GROUPS,
    MULTILEVEL_ATOL,
    SAME_SUBJECT,
    SOBOL_ATOL,
    X,
    dense_predictions,
    folds_of,
    with_outlying_subject,
)
from oracles import refit_terms


def multilevel(name, shift):
    """Varying intercepts, on a grid of the two log sds, whose priors are N(0, 0.5)."""
    log_sds = np.array(list(itertools.product(np.linspace(-3, 3.6, 56), repeat=2)))
    log_prior = -2 * np.sum(log_sds**2, axis=1)
    parts = [SAME_SUBJECT, np.eye(24)]
    cov = 4 * X @ X.T + np.einsum("nk,kij->nij", np.exp(2 * log_sds), parts)
    data = with_outlying_subject(shift)
    return dense_predictions(data, GROUPS[name], log_prior, cov, MULTILEVEL_ATOL)


def correlated_terms(name, outlier):
    case = family("lkj_centred", outlier)
    return {"terms": refit_terms(case.y, folds_of(GROUPS[name]), case.moments, case.size)}


def correlated_predictions():
    """By importance sampling from a normal that is wide enough for every fold's posterior."""
    case = family("lkj_centred")
    z = special.ndtri(stats.qmc.Sobol(4, seed=0).random_base2(16))
    log_prior, _, cov = case.moments(*(1.4 * z - [0.8, 0.5, 0.5, 0]).T[..., None])
    log_weights = log_prior[:, 0] + np.sum(z**2, axis=1) / 2
    return dense_predictions(case.y, SUBJECT, log_weights, cov, SOBOL_ATOL)


if __name__ == "__main__":
    cases = {"correlated predictions": correlated_predictions()}
    for name, shift in itertools.product(GROUPS, [0, 12]):
        cases[f"multilevel {name} {shift}"] = multilevel(name, shift)
    for name, outlier in itertools.product(["factor", "unbalanced"], [0, 10]):
        cases[f"correlated {name} {outlier}"] = correlated_terms(name, outlier)

    lines = []
    for key, arrays in cases.items():
        rounded = {name: values.round(10).tolist() for name, values in arrays.items()}
        lines.append(f"{json.dumps(key)}: {json.dumps(rounded)}")
    Path(__file__).with_name("groups.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
