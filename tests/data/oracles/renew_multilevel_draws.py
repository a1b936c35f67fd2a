"""Write multilevel_draws.npz: a few posterior draws of each model in tests/multilevel_cases.py.

Run it from the repository's root, with nutpie installed:
PYTHONPATH=src:tests:tests/benchmarks python tests/data/oracles/renew_multilevel_draws.py
"""

from pathlib import Path

import numpy as np
from local_effects import sample

from multilevel_cases import CASES

DRAWS_PER_CHAIN = 2

arrays = {}
for name, build in CASES.items():
    case = build()
    posterior = sample(case.model, name, target_accept=0.9).posterior
    for variable in {*case.priors, *(rv.name for rv in case.model.free_RVs)}:
        draws = posterior[variable].values
        arrays[f"{name}/{variable}"] = draws[:, :: draws.shape[1] // DRAWS_PER_CHAIN]
np.savez_compressed(
    Path(__file__).with_name("multilevel_draws.npz"), **dict(sorted(arrays.items()))
)
