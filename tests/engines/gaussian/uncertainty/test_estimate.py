"""The entry point takes any model, at any size."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import oracles
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.uncertainty.estimate import uncertainty
from unbiased_loo._engines.gaussian.uncertainty.validation import Validation


def grouped(n, levels):
    rng = np.random.default_rng(0)
    design = sparse.csr_array((np.ones(n), (np.arange(n), np.arange(n) % levels)))
    model = Gaussian(np.zeros(n), design, np.ones(levels), np.ones(n))
    y = design @ rng.normal(size=levels) + rng.normal(size=n)
    if n > 1000:
        return Validation(-0.5 * y**2, y, model, known=True)
    return Validation(oracles.refits(y, design.toarray(), sigma=1, prior_sd=1), y, model, True)


def estimate(validation):
    return uncertainty(validation, None, np.empty((len(validation.y), 0)), Assumptions())


def test_a_sparse_design_with_known_scales_has_the_variances_of_the_dense_one():
    one = grouped(40, 5)
    other = one._replace(model=replace(one.model, design=one.model.design.toarray()))
    assert estimate(one)[:3] == pytest.approx(estimate(other)[:3], rel=1e-12)


def test_each_missing_variance_has_its_true_reason():
    rows = grouped(40, 5)
    groups = rows._replace(terms=rows.terms[:5], folds=np.arange(40) % 5)
    part = rows._replace(terms=rows.terms[:30], folds=np.append(np.arange(30), np.full(10, -1)))
    assert estimate(groups).obstacles == (Obstacle.GROUPS,)
    assert estimate(part).obstacles == (Obstacle.OTHER_VARIABLES,)
    assert np.isfinite([estimate(x).new_rows for x in (groups, part)]).all()


@pytest.mark.parametrize("known", [True, False])
def test_a_large_sparse_design_gets_an_interval_without_a_dense_array(known):
    validation = grouped(30_000, 3_000)._replace(known=known)
    tracemalloc.start()
    found = estimate(validation)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6  # the dense design would take 720 MB
    assert found.obstacles[-1] is Obstacle.TOO_LARGE
    assert np.isfinite(found.new_rows).all()
