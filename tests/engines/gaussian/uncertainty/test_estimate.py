"""The variances take any Gaussian model, at any size, or say why they cannot."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.methods import CLOSED_FORM
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.scores import FoldScores, Response
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.influence import GaussianInfluence
from unbiased_loo._engines.gaussian.uncertainty.estimate import variances_of_one
from unbiased_loo._intervals.new_rows import with_interval


def group_effects(n, levels):
    """A model with a sparse design, and an effect for each level."""
    rng = np.random.default_rng(0)
    design = sparse.csr_array((np.ones(n), (np.arange(n), np.arange(n) % levels)))
    model = Gaussian(mean=np.zeros(n), design=design, root=np.ones(levels), sigma=np.ones(n))
    y = design @ rng.normal(size=levels) + rng.normal(size=n)
    return GaussianInfluence(y=y, model=model, folds=Folds(n))


def estimate(influence):
    """The variances and the interval. The variances do not read the terms, so any will do."""
    folds = influence.folds
    y = influence.y[: folds.rows]
    response = Response(y, None, mean_design=np.empty((len(y), 0)), default_labels=False)
    terms = folds.sum(-0.5 * y**2)
    variances = variances_of_one(influence, response, Assumptions())
    sums = Estimate.of_terms(terms, variances, Assumptions())
    scores = FoldScores(folds, terms, sums, np.nan, CLOSED_FORM, "effects", influence=influence)
    return with_interval(sums, scores)


def test_a_sparse_design_with_known_scales_has_the_variances_of_the_dense_one():
    one = group_effects(40, 5)
    other = replace(one, model=replace(one.model, design=one.model.design.toarray()))
    for name in ("var_unbiased", "var_error", "bias"):
        expected = estimate(other).fields()[name]
        assert estimate(one).fields()[name] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("folds", "obstacle"),
    [(Folds.of(np.arange(40) % 5), Obstacle.GROUPS), (Folds(30), Obstacle.OTHER_VARIABLES)],
)
def test_each_missing_variance_has_its_true_reason(folds, obstacle):
    result = estimate(replace(group_effects(40, 5), folds=folds))
    assert result.variances.obstacles == (obstacle,)
    assert np.isfinite(result.new_rows).all()


@pytest.mark.parametrize("known", [True, False])
def test_a_large_sparse_design_gets_an_interval_without_a_dense_array(known):
    influence = group_effects(30_000, 3_000)
    tracemalloc.start()
    result = estimate(influence if known else influence.with_scores_of_one_scale())
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 50e6  # the dense design would take 720 MB
    assert result.variances.obstacles == (Obstacle.TOO_LARGE,)
    assert np.isfinite(result.new_rows).all()
