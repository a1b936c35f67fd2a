"""The three solvers agree with each other and with dense covariances, and the right one is used."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy import sparse

from asserts import assert_allclose
from oracles import conditional
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian, Parameters
from unbiased_loo._core.folds import Folds
from unbiased_loo._engines.gaussian.solvers.choose import solvers_for
from unbiased_loo._engines.gaussian.solvers.dense import DenseSolver
from unbiased_loo._engines.gaussian.solvers.folds import GroupPredictives
from unbiased_loo._engines.gaussian.solvers.kernel import KernelSolver
from unbiased_loo._engines.gaussian.solvers.levels import NO_LEVEL, find_levels
from unbiased_loo._engines.gaussian.solvers.multilevel import MultilevelSolver, RefitPredictives

N = 60
FIXED = 3  # columns
LEVELS = 41
PROPER_DESIGNS = ["unbalanced", "nested", "crossed", "groups_of_one"]
DESIGNS = [*PROPER_DESIGNS, "flat", "badly_scaled"]


def scaled_model(design, factor):
    """A model with a coefficient for each column. θ holds the factors, and then the noise sd."""
    rows, columns = design.shape

    def at(nodes):
        factors = np.column_stack([np.ones(len(nodes)), nodes[:, :-1]])
        return Parameters(log_prior=np.zeros(len(nodes)), factors=factors, sds=nodes[:, -1:])

    return ConditionalGaussian(
        mean=np.zeros(rows),
        design=sparse.csr_array(design),
        coefficient=np.arange(columns),
        factor=factor,
        flat=np.zeros(columns, bool),
        sigma=np.ones(rows),
        noise=np.zeros(rows, int),
        size=factor.max() + 1,
        at=at,
    )


def random_model(name, seed):
    """Data, the model ``y ~ 1 + x + x² + (1 + x || first) + (1 | second)``, and ``first``."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=N)
    first = rng.choice(12, N, p=rng.dirichlet(np.ones(12)))
    if name == "groups_of_one":
        first = np.minimum(np.arange(N), LEVELS - 1)
    second = first // 4 if name == "nested" else rng.integers(5, size=N)
    fixed = np.column_stack([np.ones(N), x, x**2])
    if name == "badly_scaled":
        fixed = np.column_stack([np.ones(N), 2000 + x, (2000 + x) ** 2, 1e-8 * x**3])

    intercepts = np.eye(LEVELS)[first]
    terms = [fixed, intercepts, intercepts * x[:, None], np.eye(5)[second]]
    factor = np.repeat(np.arange(len(terms)), [term.shape[1] for term in terms])
    fixed_are_flat = name == "flat" or (name == "badly_scaled" and seed % 2 == 1)
    model = replace(
        scaled_model(np.hstack(terms), factor),
        mean=x / 2,
        flat=(factor == 0) & fixed_are_flat,
        sigma=rng.uniform(0.5, 2, N),
    )
    y = x + rng.normal(size=LEVELS)[first] + rng.normal(size=N)
    return y, model, first


def random_nodes(seed, count):
    """Values of the four sds. In the first three nodes some are zero, or nearly so."""
    sds = np.exp(np.random.default_rng(seed).normal(size=(count, 4)))
    sds[0, :3] = 0
    sds[1, 0] = 1e-12
    sds[2, 1] = 1e-7
    return sds


@pytest.mark.parametrize("solver", [MultilevelSolver, KernelSolver])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", DESIGNS)
def test_rows_agree_with_the_dense_solver(name, seed, solver):
    y, model, _ = random_model(name, seed)
    at = model.at(random_nodes(seed, count=20))
    actual = solver(y, model, Folds(N)).solve(at)
    expected = DenseSolver(y, model, Folds(N)).solve(at)

    assert np.ptp(actual.log_evidence - expected.log_evidence) < 1e-6  # each omits a constant
    for method in ("log_loo", "log_predictive", "mean_log_likelihood", "prediction"):
        assert_allclose(
            getattr(actual.predictives(), method)(),
            getattr(expected.predictives(), method)(),
            rtol=1e-7,
            atol=1e-7,
        )


def general_model(name):
    """`random_model`, with correlated effects, a mean that θ moves, and two noise sds."""
    y, model, first = random_model(name, seed=0)
    intercepts = FIXED + np.arange(LEVELS)
    slope_columns = model.design[:, intercepts + LEVELS]
    square_column = model.design[:, [FIXED - 1]]
    model = replace(
        model,
        design=sparse.csr_array(sparse.hstack([model.design, slope_columns, square_column])),
        coefficient=np.concatenate([model.coefficient, intercepts, [MEAN]]),
        factor=np.concatenate([model.factor, np.full(LEVELS, 3), [1]]),
        noise=np.arange(N) % 2,
    )
    at = model.at(random_nodes(seed=0, count=4))
    return y, model, at._replace(sds=np.hstack([at.sds, 1 + at.sds])), first


def folds_of(kind, first):
    labels = {
        "factor": first,
        "k_fold": np.arange(N) % 4,
        "half": np.maximum(np.arange(N) - 29, 0) // 2,
        "mixed_sizes": np.random.default_rng(1).choice(25, N),
        "not_all_rows": first[:45],
    }
    _, of_row = np.unique(labels[kind], return_inverse=True)
    return Folds.of(of_row)


class DenseAnswers(NamedTuple):
    log_loo: np.ndarray
    log_predictive: np.ndarray
    residual: np.ndarray
    variance: np.ndarray


@cache
def dense_answers(name, kind):
    """Each fold's predictive, from the n × n covariance at each node."""
    y, model, at, first = general_model(name)
    folds = folds_of(kind, first)
    nodes = len(at.sds)
    answers = DenseAnswers(*np.empty((2, nodes, folds.count)), *np.empty((2, nodes, folds.rows)))
    for node in range(nodes):
        columns = model.design.toarray() * at.factors[node, model.factor]
        mean = model.mean + columns[:, -1]
        loadings = columns[:, :-1] @ np.eye(len(model.flat))[model.coefficient[:-1]]
        signal = loadings @ loadings.T
        noise = (model.sigma * at.sds[node, model.noise]) ** 2
        for fold in range(folds.count):
            rows = np.flatnonzero(folds.of_row == fold)
            density, centre, variance = conditional(y, mean, signal + np.diag(noise), rows)
            answers.log_loo[node, fold] = density
            answers.residual[node, rows] = y[rows] - centre
            answers.variance[node, rows] = variance

            twice = np.append(np.arange(N), rows)
            cov = signal[np.ix_(twice, twice)] + np.diag(noise[twice])
            density, _, _ = conditional(y[twice], mean[twice], cov, np.arange(N, len(twice)))
            answers.log_predictive[node, fold] = density
    return answers


@pytest.mark.parametrize(
    ("solver", "way"),
    [
        pytest.param(partial(MultilevelSolver, refits=False), GroupPredictives, id="cells"),
        pytest.param(partial(MultilevelSolver, refits=True), RefitPredictives, id="refits"),
        pytest.param(KernelSolver, GroupPredictives, id="kernel"),
    ],
)
@pytest.mark.parametrize("kind", ["factor", "k_fold", "half", "mixed_sizes", "not_all_rows"])
@pytest.mark.parametrize("name", PROPER_DESIGNS)
def test_groups_match_dense_covariances(name, kind, solver, way):
    y, model, at, first = general_model(name)
    predictives = solver(y, model, folds_of(kind, first)).solve(at).predictives()
    expected = dense_answers(name, kind)

    assert isinstance(predictives, way)
    assert_allclose(predictives.log_loo(), expected.log_loo, atol=1e-8)
    assert_allclose(predictives.log_predictive(), expected.log_predictive, atol=1e-8)
    assert_allclose(predictives.prediction(), (expected.residual, expected.variance), atol=1e-8)


def dummies(labels):
    return sparse.eye_array(labels.max() + 1).tocsr()[labels]


def chosen_solver(design, folds):
    model = scaled_model(design, factor=np.ones(design.shape[1], int))
    solver, *_ = solvers_for(np.zeros(design.shape[0]), model, folds)
    return solver


def test_a_few_large_folds_are_refitted_and_many_small_ones_are_not():
    level, visit = np.divmod(np.arange(5000), 5)
    assert chosen_solver(dummies(level), Folds.of(visit)).refits
    assert not chosen_solver(dummies(level), Folds.of(level)).refits


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        pytest.param(np.vander(np.linspace(0, 1, 200), 4), DenseSolver, id="few_columns"),
        pytest.param(dummies(np.arange(2000) % 200), MultilevelSolver, id="many_levels"),
        pytest.param(np.ones((50, 2000)), KernelSolver, id="more_columns_than_rows"),
    ],
)
def test_each_solver_gets_the_designs_that_it_is_for(design, expected):
    assert isinstance(chosen_solver(design, Folds(design.shape[0])), expected)


def test_the_largest_factor_is_eliminated_first_wherever_its_columns_are():
    rng = np.random.default_rng(0)
    n = 5000
    small = dummies(rng.permutation(n) % 20)
    large = dummies(rng.permutation(n) % 1000)
    ones = sparse.csr_array(np.ones((n, 1)))
    design = sparse.hstack([small, large, ones, large * rng.normal(size=(n, 1))])

    levels = chosen_solver(design, Folds(n)).levels
    assert (levels.n_levels, levels.block_size, levels.n_shared) == (1000, 2, 21)


def test_interleaved_terms_are_found_after_many_others():
    rng = np.random.default_rng(0)
    n = 3000
    small = [dummies(rng.permutation(n) % 4) for _ in range(10)]
    large = sparse.kron(dummies(np.arange(n) % 500), np.ones((1, 3)))

    levels = find_levels(sparse.csc_array(sparse.hstack([*small, large])))
    assert (levels.of_coefficient[:40] == NO_LEVEL).all()
    assert np.array_equal(levels.of_coefficient[40:], np.repeat(np.arange(500), 3))
