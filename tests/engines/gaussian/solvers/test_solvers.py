"""The three solvers agree with each other and with dense covariances, on random designs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from asserts import assert_allclose
from oracles import conditional
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian, Parameters
from unbiased_loo._core.folds import Folds
from unbiased_loo._engines.gaussian.solvers.choose import solvers_for
from unbiased_loo._engines.gaussian.solvers.dense import Dense
from unbiased_loo._engines.gaussian.solvers.grouped import Grouped
from unbiased_loo._engines.gaussian.solvers.kernel import Kernel

N = 60
DESIGNS = ["unbalanced", "nested", "crossed", "groups_of_one", "flat", "badly_scaled"]


def design(name, seed):
    """Data, a model with an sd for each of three terms and for the noise, and the first factor."""
    rng = np.random.default_rng(seed)
    x, first = rng.normal(size=N), rng.choice(12, N, p=rng.dirichlet(np.ones(12)))
    if name == "groups_of_one":
        first = np.minimum(np.arange(N), 40)
    second = first // 4 if name == "nested" else rng.integers(5, size=N)
    fixed = np.column_stack([np.ones(N), x, x**2])
    if name == "badly_scaled":
        fixed = np.column_stack([np.ones(N), 2000 + x, (2000 + x) ** 2, 1e-8 * x**3])
    terms = [fixed, np.eye(41)[first], np.eye(41)[first] * x[:, None], np.eye(5)[second]]
    factor = np.repeat(np.arange(4), [term.shape[1] for term in terms])
    flat = (factor == 0) & (name == "flat" or (name == "badly_scaled" and seed % 2 == 1))

    def at(nodes):
        factors = np.column_stack([np.ones(len(nodes)), nodes[:, :3]])
        return Parameters(np.zeros(len(nodes)), factors, nodes[:, 3:])

    matrix, sigma = sparse.csr_array(np.hstack(terms)), rng.uniform(0.5, 2, N)
    model = ConditionalGaussian(
        x / 2, matrix, np.arange(len(factor)), factor, flat, sigma, np.zeros(N, int), 4, at
    )
    return x + rng.normal(size=41)[first] + rng.normal(size=N), model, first


def nodes(seed, count=20):
    sds = np.exp(np.random.default_rng(seed).normal(size=(count, 4)))
    sds[0, :3], sds[1, 0], sds[2, 1] = 0, 1e-12, 1e-7
    return sds


@pytest.mark.parametrize("solver", [Grouped, Kernel])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", DESIGNS)
def test_rows_agree_with_the_dense_solver(name, seed, solver):
    (y, model, _), rows = design(name, seed), Folds.of(np.arange(N))
    found, expected = (
        kind(y, model, rows).solve(model.at(nodes(seed))) for kind in (solver, Dense)
    )
    assert np.ptp(found.log_evidence - expected.log_evidence) < 1e-6
    for method in ("log_loo", "log_predictive", "mean_log_likelihood", "prediction"):
        ours, theirs = (getattr(x.predictives(), method)() for x in (found, expected))
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)


def folds_of(kind, first, rng):
    labels = {
        "factor": first,
        "k_fold": np.arange(N) % 4,
        "half": np.maximum(np.arange(N) - 29, 0) // 2,
        "mixed_sizes": rng.choice(25, N),
        "not_all_rows": first[:45],
    }[kind]
    return Folds.of(np.unique(labels, return_inverse=True)[1])


@pytest.mark.parametrize("how", ["cells", "refits", "kernel"])
@pytest.mark.parametrize("kind", ["factor", "k_fold", "half", "mixed_sizes", "not_all_rows"])
@pytest.mark.parametrize("name", DESIGNS[:4])
def test_groups_match_dense_covariances(name, kind, how):
    (y, model, first), rng = design(name, 0), np.random.default_rng(1)
    # Intercepts that share a coefficient with the slopes, a mean that θ moves, and two noise sds.
    model = replace(
        model,
        design=sparse.csr_array(
            sparse.hstack([model.design, model.design[:, 44:85], model.design[:, [2]]])
        ),
        coefficient=np.r_[model.coefficient, 3:44, MEAN],
        factor=np.r_[model.factor, [3] * 41, 1],
        noise=np.arange(N) % 2,
    )
    at = model.at(nodes(0, 4))
    at = at._replace(sds=np.hstack([at.sds, 1 + at.sds]))
    folds = folds_of(kind, first, rng)
    solver = (Kernel if how == "kernel" else Grouped)(y, model, folds)
    solver.refits = how == "refits"
    found = solver.solve(at).predictives()
    log_loo, log_predictive, (residual, variance) = (
        found.log_loo(),
        found.log_predictive(),
        found.prediction(),
    )

    for node in range(4):
        columns = model.design.toarray() * at.factors[node, model.factor]
        loadings = columns[:, :-1] @ np.eye(len(model.flat))[model.coefficient[:-1]]
        mean, signal = model.mean + columns[:, -1], loadings @ loadings.T
        noise = (model.sigma * at.sds[node, model.noise]) ** 2
        for fold in range(folds.count):
            own = np.flatnonzero(folds.of_row == fold)
            density, centre, spread = conditional(y, mean, signal + np.diag(noise), own)
            assert_allclose(log_loo[node, fold], density, atol=1e-8)
            assert_allclose(
                [residual[node, own], variance[node, own]], [y[own] - centre, spread], atol=1e-8
            )
            twice = np.r_[:N, own]
            cov = signal[np.ix_(twice, twice)] + np.diag(noise[twice])
            again = conditional(y[twice], mean[twice], cov, np.arange(N, len(twice)))[0]
            assert_allclose(log_predictive[node, fold], again, atol=1e-8)


def test_the_largest_factor_is_eliminated_first_wherever_its_columns_are():
    rng, n = np.random.default_rng(0), 5000
    small, large = (sparse.eye_array(k).tocsr()[rng.permutation(n) % k] for k in (20, 1000))
    matrix = sparse.csr_array(
        sparse.hstack(
            [small, large, sparse.csr_array(np.ones((n, 1))), large * rng.normal(size=(n, 1))]
        )
    )
    p = matrix.shape[1]
    model = ConditionalGaussian(
        np.zeros(n),
        matrix,
        np.arange(p),
        np.ones(p, int),
        np.zeros(p, bool),
        np.ones(n),
        np.zeros(n, int),
        1,
        None,
    )
    best = solvers_for(rng.normal(size=n), model, Folds.of(np.arange(n)))[0]
    assert best.levels[1:] == (1000, 2, 21)
