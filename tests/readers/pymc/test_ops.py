"""What PyTensor's ops do to forms: that the algebra is right, and which ops count as smooth."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from pytensor import ifelse
from pytensor.sparse.linalg import block_diag
from scipy import linalg, sparse, stats

import unbiased_loo as ul
from asserts import assert_allclose
from oracles import grid_loo, refits
from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.affine.tape import Tape
from unbiased_loo._readers.pymc.graphs.bounds import bounds_of
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator

Y = np.array([0.2, 1.1, 0.7, 1.9, 0.4, 1.3, 2.5, 0.9])
X = np.linspace(-1, 1.5, 8)
GROUP = np.repeat(np.arange(4), 2)
INDICATORS = np.eye(4)[GROUP]
DESIGN = INDICATORS * X[:, None] + np.eye(8, 4, k=-1)
WEIGHTS = np.arange(1.0, 9.0)


def csr(matrix=DESIGN):
    return ps.as_sparse_variable(sparse.csr_matrix(matrix))


def csc(matrix=DESIGN):
    return ps.as_sparse_variable(sparse.csc_matrix(matrix))


def built_from(data):
    """The design, with these numbers in place of its non-zero entries."""
    layout = sparse.csr_matrix(INDICATORS)
    return ps.CSR(data, layout.indices, layout.indptr, np.array(layout.shape, "int32"))


# Each is written twice, in PyTensor and in NumPy. u has 4 coefficients, and s is a function of θ.
AFFINE = {
    "structured_dot": (
        lambda u, s: ps.structured_dot(csr(), s * u[:, None]),
        lambda u, s: DESIGN @ (s * u[:, None]),
    ),
    "dot": (lambda u, s: ps.dot(csc(), u), lambda u, s: DESIGN @ u),
    "dot_on_the_right": (lambda u, s: ps.dot(u, csr().T), lambda u, s: u @ DESIGN.T),
    "true_dot": (
        lambda u, s: ps.true_dot(csr(), u[:, None]),
        lambda u, s: DESIGN @ u[:, None],
    ),
    "shared": (
        lambda u, s: ps.dot(pytensor.shared(sparse.csr_matrix(DESIGN)), u),
        lambda u, s: DESIGN @ u,
    ),
    "product_of_constants": (
        lambda u, s: ps.dot(ps.structured_dot(csr().T, csr()), u),
        lambda u, s: DESIGN.T @ DESIGN @ u,
    ),
    "scaled_matrix": (lambda u, s: ps.dot(csr() * s, u), lambda u, s: s * DESIGN @ u),
    "difference": (
        lambda u, s: ps.dot(csr(INDICATORS) - csr() * s, u),
        lambda u, s: (INDICATORS - s * DESIGN) @ u,
    ),
    "plus_dense": (
        lambda u, s: csr() * s + X[:, None] * u,
        lambda u, s: s * DESIGN + np.outer(X, u),
    ),
    "times_dense": (
        lambda u, s: ps.sp_sum(csr() * (X[:, None] * u), axis=1),
        lambda u, s: X * (DESIGN @ u),
    ),
    "column_scale": (
        lambda u, s: ps.sp_sum(ps.col_scale(csc(), u), axis=0),
        lambda u, s: DESIGN.sum(axis=0) * u,
    ),
    "row_scale": (
        lambda u, s: ps.dot(ps.row_scale(csc(), s * WEIGHTS), u),
        lambda u, s: s * WEIGHTS * (DESIGN @ u),
    ),
    "stack": (
        lambda u, s: ps.dot(ps.vstack([csr() * s, csr(INDICATORS)], format="csr"), u),
        lambda u, s: np.vstack([s * DESIGN, INDICATORS]) @ u,
    ),
    "block_diagonal": (
        lambda u, s: block_diag(csr() * s, ps.csr_from_dense(u[None]), format="csr"),
        lambda u, s: linalg.block_diag(s * DESIGN, u),
    ),
    "transpose_and_slice": (
        lambda u, s: ps.dot((csr() * s).T[:, 2:6], u),
        lambda u, s: s * DESIGN.T[:, 2:6] @ u,
    ),
    "built_from_parameters": (
        lambda u, s: ps.dot(built_from(u[GROUP] * X), s * np.arange(4.0)),
        lambda u, s: u[GROUP] * X * s * GROUP,
    ),
    "function_of_entries": (
        lambda u, s: ps.dot(ps.tanh(csc() * s), u),
        lambda u, s: np.tanh(s * DESIGN) @ u,
    ),
    "sparse_op_with_no_rule": (
        lambda u, s: ps.dot(ps.sampling_dot(s * X[:, None], np.ones((4, 1)), csr()), u),
        lambda u, s: s * X * (DESIGN @ u),
    ),
    "ifelse_on_data": (
        lambda u, s: ifelse(pytensor.shared(0), u[np.array([9])].sum(), s * u[1]),
        lambda u, s: s * u[1],
    ),
    "ifelse_on_theta": (
        lambda u, s: ifelse(s > 1, u * 2, u[::-1] + s),
        lambda u, s: u * 2 if s > 1 else u[::-1] + s,
    ),
    "ifelse_with_two_outputs": (
        lambda u, s: ifelse(s > 1, [u[0], u[1]], [u[2], u[3]])[1],
        lambda u, s: u[1] if s > 1 else u[3],
    ),
    "nan_in_the_other_branch": (
        lambda u, s: pt.switch(s > 1, u * pt.sqrt(s - 1), u),
        lambda u, s: u * np.sqrt(s - 1) if s > 1 else u,
    ),
    "stacks_of_matrices": (
        lambda u, s: (s * DESIGN.reshape(2, 4, 4)) @ pt.stack([u, s * u[::-1]], axis=1),
        lambda u, s: (s * DESIGN.reshape(2, 4, 4)) @ np.stack([u, s * u[::-1]], axis=1),
    ),
    "repeated_increments": (
        lambda u, s: pt.inc_subtensor((s * pt.ones(3))[np.array([0, 2, 0, 0])], u),
        lambda u, s: s + np.bincount([0, 2, 0, 0], u),
    ),
    "triangular_solve": (
        lambda u, s: pt.linalg.solve_triangular(np.eye(4) + s * DESIGN[:4], u, lower=True),
        lambda u, s: np.linalg.solve(np.tril(np.eye(4) + s * DESIGN[:4]), u),
    ),
}


@pytest.mark.parametrize("name", AFFINE)
def test_a_form_has_the_value_that_numpy_gives(name):
    in_pytensor, in_numpy = AFFINE[name]
    u = pt.vector("u", shape=(4,))
    s = pt.scalar("s")
    tape = Tape()
    evaluate = Evaluator({u: Form.symbols((4,), np.arange(4)), s: tape.unknown(())}, tape)
    form = evaluate(in_pytensor(u, s))

    all_factors = Form.symbols((tape.count,), factor=np.arange(tape.count))
    u_value = np.array([0.3, -1.2, 2.0, 0.7])
    for s_value in (0.6, 1.7):
        with np.errstate(invalid="ignore"):
            (factors,) = tape.compile([all_factors])(np.array([[s_value]]))
        assert_allclose(form.at(factors[0], u_value), in_numpy(u_value, s_value), atol=1e-12)


@pytest.fixture(scope="module")
def varying_intercepts_on_a_grid():
    def covariance(sigma, tau):
        return sigma**2 * np.eye(8) + tau**2 * INDICATORS @ INDICATORS.T

    return grid_loo(Y - 1, covariance, [stats.halfnorm()] * 2, np.linspace(-11, 2, 66))


def test_a_sparse_design_matches_a_dense_grid(varying_intercepts_on_a_grid):
    with pm.Model() as model:
        effects = pm.HalfNormal("tau") * pm.Normal("z", shape=(4, 1))
        mean = 1 + ps.structured_dot(sparse.csr_matrix(INDICATORS), effects)[:, 0]
        pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=Y)
    result = ul.loo(model)
    assert result.integration == "lattice"
    assert result.elpd == pytest.approx(-10.632, abs=1e-3)
    assert_allclose(result.elpd_i, varying_intercepts_on_a_grid, atol=1e-4)


def test_bambis_sparse_products_match_a_dense_grid(varying_intercepts_on_a_grid, monkeypatch):
    monkeypatch.setattr(bmb.config, "SPARSE_DOT", True)
    sd = bmb.Prior("HalfNormal", sigma=1)
    priors = {"sigma": sd, "1|g": bmb.Prior("Normal", mu=0, sigma=sd)}
    model = bmb.Model("y ~ 0 + (1|g)", pd.DataFrame({"y": Y - 1, "g": GROUP}), priors=priors)
    model.build()
    assert "Structured" in model.backend.model["y"].dprint(file="str")
    assert_allclose(ul.loo(model).elpd_i, varying_intercepts_on_a_grid, atol=1e-4)


def test_a_sparse_design_is_never_made_dense():
    rows = 100_000  # the dense design would take 40 GB
    levels = rows // 2
    design = csr(sparse.kron(sparse.eye(levels), np.ones((2, 1))))
    u = pt.vector("u", shape=(levels,))
    s = pt.scalar("s")
    tape = Tape()
    values = {u: Form.symbols((levels,), np.arange(levels)), s: tape.unknown(())}
    form = Evaluator(values, tape)(ps.dot(design * s, u) + pt.zeros(design.shape[0]))
    assert form.coefficient.tolist() == np.repeat(np.arange(levels), 2).tolist()


@pytest.mark.parametrize("has_slope", [0, 1])
def test_an_ifelse_on_data_matches_refits(has_slope):
    with pm.Model() as model:
        a = pm.Normal("a", 0, 2)
        b = pm.Normal("b", 0, 2)
        mean = ifelse(pm.Data("has_slope", has_slope), a + b * X, a + 0 * X)
        pm.Normal("y", mean, 0.7, observed=Y)
    design = np.column_stack([np.ones(8), has_slope * X])
    result = ul.loo(model)
    assert result.integration == "none"
    assert_allclose(result.elpd_i, refits(Y, design, sigma=0.7, prior_sd=2))


def mixture_terms(means, covariances, log_weights):
    """The LOO terms of Y under a mixture of normal models: p(y) over p(y without the row)."""

    def log_evidence(kept):
        parts = [
            stats.multivariate_normal(mean[kept], cov[np.ix_(kept, kept)]).logpdf(Y[kept])
            for mean, cov in zip(means, covariances, strict=True)
        ]
        return np.logaddexp.reduce(np.add(parts, log_weights))

    rows = np.arange(len(Y))
    return np.array([log_evidence(rows) - log_evidence(rows[rows != i]) for i in rows])


def test_an_ifelse_on_a_parameter_matches_the_sum_over_its_branches():
    with pm.Model() as model:
        a = pm.Normal("a")
        b = pm.Normal("b")
        mean = ifelse(pm.Uniform("p") < 0.3, a + b * X, a + 0 * X)
        pm.Normal("y", mean, 0.7, observed=Y)
    level = 0.7**2 * np.eye(8) + 1
    expected = mixture_terms(np.zeros((2, 8)), [level + np.outer(X, X), level], np.log([0.3, 0.7]))
    result = ul.loo(model)
    assert result.integration == "sobol"
    assert abs(result.elpd - expected.sum()) < 3 * result.mcse


def test_an_ifelse_between_two_shapes_is_refused():
    with pm.Model() as model:
        u = pm.Normal("u", shape=3)
        count = pytensor.shared(2)
        mean = ifelse(pm.Uniform("p") < 0.3, u[:count], u[count:]).sum()
        pm.Normal("y", mean, observed=Y)
    with pytest.raises(ValueError, match=r"shapes \(2,\) and \(1,\) in an ifelse"):
        ul.loo(model)


def test_a_change_point_written_with_sign_matches_the_sum_over_change_points():
    time = np.arange(8)
    with pm.Model() as model:
        side = pt.sign(time - pm.Uniform("tau", 0, 7))
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * side, 0.7, observed=Y)
    sides = [np.sign(time - tau) for tau in time[:-1] + 0.5]
    covariances = [0.7**2 * np.eye(8) + 1 + np.outer(side, side) for side in sides]
    expected = mixture_terms(np.zeros((7, 8)), covariances, np.zeros(7))
    result = ul.loo(model)
    assert result.integration == "sobol"
    assert abs(result.elpd - expected.sum()) < 3 * result.mcse


def test_a_bend_written_with_abs_matches_a_fine_grid():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + abs(X - pm.Uniform("bend", -1, 1)), 0.7, observed=Y)
    bends = np.linspace(-0.99, 0.99, 100)
    covariance = 0.7**2 * np.eye(8) + 1
    expected = mixture_terms(abs(X - bends[:, None]), [covariance] * 100, np.zeros(100))
    result = ul.loo(model)
    assert result.integration == "sobol"
    assert abs(result.elpd - expected.sum()) < 3 * result.mcse + 1e-4  # the grid's own error


def sd_of(**precision):
    """The sd that PyMC derives, which is |tau|^-½ sign(tau)."""
    return pm.Normal.dist(0, **precision).owner.inputs[-1]


def kernel(covariance_function):
    return covariance_function(np.column_stack([X, Y]))


def looped(step, start):
    return pytensor.scan(step, outputs_info=start, n_steps=3, return_updates=False)


def evaluated(function):
    """The variable for a function of real, positive and bounded parameters, and its evaluator."""
    parents = [pm.Normal.dist(), pm.HalfNormal.dist(), pm.Uniform.dist(-1, 1)]
    tape = Tape()
    evaluate = Evaluator({rv: tape.unknown(()) for rv in parents}, tape)
    variable = function(*parents)
    assert isinstance(evaluate(variable), Form)
    return variable, evaluate


KINKED = {
    "abs": lambda b, s, r: abs(b),
    "sign": lambda b, s, r: pt.sign(X - r),
    "abs_of_a_shifted_scale": lambda b, s, r: abs(s - 1e6),
    "abs_of_a_log": lambda b, s, r: abs(pt.log(s)),
    "odd_power_among_even_ones": lambda b, s, r: abs(b ** np.array([2, 3, 4])),
    "root_of_a_square": lambda b, s, r: pt.sqrt((X - b) ** 2),
    "half_power_of_a_square": lambda b, s, r: pt.square(r) ** 0.5,
    "relu_of_a_matrix": lambda b, s, r: pt.clip(b * DESIGN - 1, 0, np.inf),
    "angle": lambda b, s, r: pt.arctan2(b, r),
    "maximum": lambda b, s, r: pt.maximum(b, r),
    "rounding": lambda b, s, r: pt.cast(s, "int64") * 1.0,
    "sorting": lambda b, s, r: pt.sort(b * X),
    "loop_with_a_kink": lambda b, s, r: looped(lambda x: abs(x - 1), b),
    "unknown_op": lambda b, s, r: pt.linalg.svd(b * DESIGN + INDICATORS, compute_uv=False),
}
SMOOTH = {
    "precision": lambda b, s, r: sd_of(tau=s),
    "inverse_variance": lambda b, s, r: sd_of(tau=1 / (s * WEIGHTS)[GROUP] ** 2),
    "stationary_precision": lambda b, s, r: sd_of(tau=s * (1 - r**2)),
    "log_linear_precision": lambda b, s, r: sd_of(tau=pt.exp(b * X)),
    "abs_of_a_sum": lambda b, s, r: abs(pt.stack([s, 1 + r]).sum()),
    "abs_of_a_negative": lambda b, s, r: abs(r - 1),
    "root_of_a_squared_scale": lambda b, s, r: pt.sqrt(s**2),
    "root_of_variances": lambda b, s, r: pt.sqrt(s**2 + X**2),
    "matern": lambda b, s, r: kernel(pm.gp.cov.Matern52(2, ls=pt.stack([s, 2 * s]))),
    "rational_quadratic": lambda b, s, r: kernel(pm.gp.cov.RatQuad(2, alpha=s, ls=s)),
    "periodic": lambda b, s, r: kernel(pm.gp.cov.Periodic(2, period=s, ls=s)),
    "linear_kernel": lambda b, s, r: kernel(pm.gp.cov.Linear(2, c=b)),
    "softmax": lambda b, s, r: pt.special.softmax(b * X, axis=0),
    "switch_on_data": lambda b, s, r: pt.switch(X > 0, b, s),
    "shape_of_a_kink": lambda b, s, r: s * pt.ones_like(abs(b * X)),
    "smooth_loop": lambda b, s, r: looped(lambda x: pt.tanh(x) + 1, b),
    "sparse_difference": lambda b, s, r: ps.dense_from_sparse(csr() - csr() * s),
}


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_is_seen(name):
    variable, evaluate = evaluated(KINKED[name])
    assert variable in evaluate.rough


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_is_not_taken_for_a_kink(name):
    variable, evaluate = evaluated(SMOOTH[name])
    assert variable not in evaluate.rough


def test_bounds_hold_every_value_of_random_expressions():
    rng = np.random.default_rng(0)
    draws = [rng.standard_cauchy(500), abs(rng.standard_cauchy(500)), rng.uniform(-1, 1, 500)]
    binary = ["add", "subtract", "multiply", "divide", "power"]
    unary = ["negative", "exp", "log", "sqrt", "square", "abs", "tanh", "reciprocal", "sign"]

    def expression(library, leaves, seed):
        choices = np.random.default_rng(seed)
        pool = list(leaves)
        for _ in range(3):
            other = [*pool, 2.0, -0.5][choices.integers(len(pool) + 2)]
            combined = library[choices.choice(binary)](pool[choices.integers(len(pool))], other)
            pool.append(library[choices.choice(unary)](combined))
        return pool[-1] - pool[-2]

    in_numpy = {name: getattr(np, name) for name in binary + unary}
    renamed = {"subtract": "sub", "multiply": "mul", "divide": "true_div", "negative": "neg"}
    in_pytensor = {name: getattr(pt, renamed.get(name, name)) for name in in_numpy}
    bounded = 0
    for seed in range(100):
        with np.errstate(all="ignore"):
            values = expression(in_numpy, draws, seed)
            variable, evaluate = evaluated(lambda *rvs, k=seed: expression(in_pytensor, rvs, k))
        low, high = bounds_of(variable, evaluate)
        values = values[np.isfinite(values)]
        assert ((low <= values + 1e-12) & (values - 1e-12 <= high)).all()
        bounded += max(-low, high) < 1e3
    assert bounded >= 10
