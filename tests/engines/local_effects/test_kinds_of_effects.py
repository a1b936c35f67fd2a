"""Each kind of PyMC model on real data: its integrals at a few stored draws, against a fine grid.

tests/benchmarks/local_effects.py holds whole fits of the same models against their right terms.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from asserts import assert_allclose
from multilevel_cases import CASES, integrate
from unbiased_loo._engines.local_effects.pilot import choose_rule
from unbiased_loo._engines.local_effects.quadrature import Quadrature
from unbiased_loo._readers.pymc.fitted import FittedGraph
from unbiased_loo._readers.pymc.posterior import PosteriorDraws

STORED_DRAWS = Path(__file__).parents[2] / "data/oracles/multilevel_draws.npz"
ATOL = 0.02  # at a single draw. The errors have random signs, so a term's is far smaller


def stored_posterior(name):
    variables = {}
    with np.load(STORED_DRAWS) as stored:
        for key, draws in stored.items():
            case, variable = key.split("/")
            if case == name:
                dims = [f"{variable}_{axis}" for axis in range(draws.ndim - 2)]
                variables[variable] = (["chain", "draw", *dims], draws)
    return xr.Dataset(variables)


@pytest.mark.parametrize("name", CASES)
@np.errstate(all="ignore")
def test_the_integrals_by_row_and_by_level(name):
    case = CASES[name]()
    group = stored_posterior(name)
    posterior = PosteriorDraws(case.model, group)
    (effects,) = FittedGraph(posterior, case.model["y"]).local_effects()
    thetas = [
        {variable: np.ravel(group[variable].values[chain, draw]) for variable in case.priors}
        for chain, draw in np.ndindex(group.sizes["chain"], group.sizes["draw"])
    ]
    _, by_row, by_level = zip(*(integrate(case, theta) for theta in thetas), strict=True)

    for fold_of_row, expected in [(np.arange(len(case.level)), by_row), (case.level, by_level)]:
        quadrature = Quadrature(effects, fold_of_row)
        assert quadrature.dimensions == case.effects
        rule = choose_rule(quadrature).rule
        (batch,) = quadrature.batches(np.arange(posterior.count), [rule])
        assert_allclose(batch.integrated[0].T, expected, atol=ATOL)
