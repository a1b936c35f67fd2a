"""Refit every family without each of its observations, and store the terms in families.json.

From the top of the repository, for all the families or for those named:

    PYTHONPATH=tests python tests/data/oracles/renew_families.py [name ...]
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

from families import FAMILIES, OUTLIER_SIZES, family
from oracles import refit_terms

STORE = Path(__file__).with_name("families.json")


def refitted(case):
    """Each scored observation's term, on the scale of the data."""
    folds = np.arange(case.scored_rows).reshape(-1, case.width)
    terms = refit_terms(case.y, folds, case.moments, case.size)
    if case.log:
        terms -= case.y
    return terms.round(8).tolist()


def main(names):
    warnings.filterwarnings("ignore", "Data in .* contains missing values")
    stored = json.loads(STORE.read_text()) if STORE.exists() else {}
    for name in names:
        for outlier in OUTLIER_SIZES:
            stored[f"{name}, outlier {outlier}"] = refitted(family(name, outlier))
        lines = [f"{json.dumps(key)}: {json.dumps(stored[key])}" for key in sorted(stored)]
        STORE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1:] or FAMILIES)
