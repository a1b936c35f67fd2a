"""Which effects are local. The graph decides, so any values will do for the draws."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import xarray as xr
from pytensor.graph import Apply, Op
from scipy import sparse, stats

from asserts import assert_allclose
from unbiased_loo._core.local_effects import NO_LEVEL, NoLocalEffectsError
from unbiased_loo._readers.pymc.fitted import FittedGraph
from unbiased_loo._readers.pymc.local import levels
from unbiased_loo._readers.pymc.posterior import PosteriorDraws

pytestmark = pytest.mark.filterwarnings("ignore:Scan return signature")  # from PyMC 5's own code

J = 6
rng = np.random.default_rng(0)
LEVEL = rng.permutation(np.repeat(np.arange(J), 4))
NEXT = (LEVEL + 1) % J
X = rng.normal(size=len(LEVEL))
Y = rng.integers(3, size=len(LEVEL))
RING = np.roll(np.eye(J, dtype=int), 1, axis=0) + np.roll(np.eye(J, dtype=int), -1, axis=0)


def read(model, name="y"):
    """The local effects, with draws between 0 and 1, which most supports hold."""
    unfilled = xr.Dataset(coords={"chain": [0], "draw": np.arange(20)})
    rng = np.random.default_rng(1)
    draws = {}
    for rv, shape in PosteriorDraws(model, unfilled).shapes.items():
        dims = ["chain", "draw", *(f"{rv.name}_{axis}" for axis in range(len(shape)))]
        draws[rv.name] = (dims, rng.uniform(0.2, 0.8, size=(1, 20, *shape)).astype(rv.dtype))
    with np.errstate(all="ignore"):
        return FittedGraph(PosteriorDraws(model, xr.Dataset(draws)), model[name]).local_effects()


def normal(name="a", shape=J):
    return pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd"), shape=shape)


def counts_with(predictor):
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(predictor()), observed=Y)
    return model


def assert_levels(effects, expected):
    """The levels may be numbered in any order."""
    assert NO_LEVEL not in effects.level_of_row
    assert np.array_equal(pd.factorize(effects.level_of_row)[0], pd.factorize(expected)[0])


def softly_centred():
    a = normal()
    pm.Potential("sum", pm.logp(pm.Normal.dist(0, 0.01), a.sum()))
    return a[LEVEL]


def centred_by_hand():
    a = normal()
    return (a - a.mean())[LEVEL]


def home_and_away():
    a = normal()
    return a[LEVEL] - a[NEXT]


def with_a_total_observed():
    a = normal()
    pm.Normal("total", a.sum(), observed=0.0)
    return a[LEVEL]


def less_the_largest():
    a = normal()
    return a[LEVEL] - a.max()


def tied_only_far_out():
    """No trial at the draws could show this tie."""
    a = normal()
    return a[LEVEL] + pt.switch(a[NEXT] > 50, 1.0, 0.0)


def gaussian_process():
    gp = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, pm.HalfNormal("length")))
    return gp.prior("a", X=np.arange(J, dtype=float)[:, None])[LEVEL]


START = {"init_dist": pm.Normal.dist(), "shape": J}
ONLY_LOOK_LOCAL = {
    "zero-sum": lambda: pm.ZeroSumNormal("a", shape=J)[LEVEL],
    "zero-sum, by hand": centred_by_hand,
    "zero-sum, by a potential": softly_centred,
    "random walk": lambda: pm.GaussianRandomWalk("a", **START)[LEVEL],
    "random walk, by hand": lambda: normal().cumsum()[LEVEL],
    "autoregression": lambda: pm.AR("a", [0.5], **START)[LEVEL],
    "ICAR": lambda: pm.ICAR("a", W=RING)[LEVEL],
    "CAR": lambda: pm.CAR("a", np.zeros(J), RING, alpha=0.5, tau=1)[LEVEL],
    "Gaussian process": gaussian_process,
    "multiple membership": lambda: (np.eye(J)[LEVEL] * 0.7 + np.eye(J)[NEXT] * 0.3) @ normal(),
    "two levels in a row": home_and_away,
    "ordered": lambda: pm.Normal("a", shape=J, transform=pm.distributions.transforms.ordered)[
        LEVEL
    ],
    "simplex": lambda: pm.Dirichlet("a", np.ones(J))[LEVEL],
    "discrete": lambda: pm.Bernoulli("a", 0.5, shape=J)[LEVEL],
    "tied by other data": with_a_total_observed,
    "tied by a maximum": less_the_largest,
    "tied far out": tied_only_far_out,
    "four for each level": lambda: (normal(shape=(J, 4))[LEVEL] * X[:, None]).sum(axis=1),
    "coefficients": lambda: np.column_stack([X, X**2]) @ normal(shape=2),
}


@pytest.mark.parametrize("name", ONLY_LOOK_LOCAL)
def test_effects_that_only_look_local_are_left_alone(name):
    with pytest.raises(NoLocalEffectsError, match=r"does not split|has no effects"):
        read(counts_with(ONLY_LOOK_LOCAL[name]))


def test_the_models_own_density_catches_a_tie_that_the_graph_missed(monkeypatch):
    find = levels.Dependencies.levels

    def by_home_team(self, variables):
        found = find(self, variables)
        of_term = np.append(LEVEL, np.arange(J))
        return found._replace(of_element=np.arange(J), of_term=of_term)

    monkeypatch.setattr(levels.Dependencies, "levels", by_home_team)
    with pytest.raises(ValueError, match="own density does not bear that out"):
        read(counts_with(home_and_away))


def cholesky_factor(size):
    return pm.LKJCholeskyCov("chol", n=size, eta=2, sd_dist=pm.Exponential.dist(1))[0]


def polynomial(effects):
    """``effects`` is (levels, 3)."""
    return (effects[LEVEL] * X[:, None] ** np.arange(3)).sum(axis=-1)


def nested_and_centred():
    return pm.Normal("a", normal("b", shape=2)[np.arange(J) % 2], shape=J)[LEVEL]


def by_sparse_product():
    design = pytensor.sparse.as_sparse_variable(sparse.csr_matrix(np.eye(J)[LEVEL]))
    return pytensor.sparse.structured_dot(design, normal()[:, None])[:, 0]


def by_a_loop():
    path, _ = pytensor.scan(pt.tanh, outputs_info=[normal()], n_steps=3)
    return path[np.arange(len(LEVEL)) % 3, LEVEL]


def with_predictions():
    a = normal()
    pm.Normal("new", a.sum())
    return a[LEVEL]


LOCAL = {
    "by pm.Data": lambda: normal()[pm.Data("level", LEVEL)],
    "by indicators": lambda: np.eye(J)[LEVEL] @ normal(),
    "by a sparse product": by_sparse_product,
    "with unused levels": lambda: normal(shape=2 * J)[2 * LEVEL],
    "in a table": lambda: normal(shape=(2, 3))[LEVEL // 3, LEVEL % 3],
    "positive": lambda: pt.log(pm.Gamma("a", 2, 2, shape=J))[LEVEL],
    "bounded": lambda: pm.Uniform("a", 0, 1 + pm.HalfNormal("end"), shape=J)[LEVEL],
    "truncated": lambda: pm.Truncated("a", pm.Cauchy.dist(0, 1), lower=0, shape=J)[LEVEL],
    "a mixture": lambda: pm.NormalMixture("a", [0.5, 0.5], [-1, 1], shape=J)[LEVEL],
    "nested and centred": nested_and_centred,
    "with predictions": with_predictions,
    "correlated": lambda: polynomial(pm.Normal("a", shape=(J, 3)) @ cholesky_factor(3).T),
    "correlated and heavy-tailed": lambda: polynomial(
        pm.MvStudentT("a", nu=4, mu=np.zeros(3), chol=cholesky_factor(3), shape=(J, 3))
    ),
    "by a loop": pytest.param(by_a_loop, marks=[pytest.mark.slow]),
}


@pytest.mark.parametrize("predictor", LOCAL.values(), ids=list(LOCAL))
def test_local_effects_are_found_however_they_are_written(predictor):
    (effects,) = read(counts_with(predictor))
    assert effects.names == ("a",)
    assert_levels(effects, LEVEL)
    assert effects.normalised.all()


class PoissonBox(Op):
    """A likelihood that PyTensor cannot see into. With ``lag``, a row uses the one before too."""

    def __init__(self, lag=0.0):
        self.lag = lag

    def make_node(self, y, eta):
        return Apply(self, [pt.as_tensor(y), pt.as_tensor(eta)], [pt.dvector()])

    def perform(self, node, inputs, outputs):
        y, eta = inputs
        outputs[0][0] = stats.poisson.logpmf(y, np.exp(eta + self.lag * np.roll(eta, 1)))


def boxed(op):
    with pm.Model() as model:
        pm.CustomDist("y", normal()[LEVEL] + X, logp=lambda y, eta: op(y, eta), observed=Y)
    return model


def test_a_black_box_is_probed():
    (effects,) = read(boxed(PoissonBox()))
    assert_levels(effects, LEVEL)
    given = effects.given(np.arange(2))
    eta = given.effects[0, effects.level_of_row] + X[:, None]
    expected = stats.poisson.logpmf(Y[:, None], np.exp(eta))
    assert_allclose(given.log_densities(given.effects).likelihood, expected)
    with pytest.raises(NoLocalEffectsError):
        read(boxed(PoissonBox(lag=0.1)))


@pytest.mark.slow
def test_an_op_with_no_python_code_is_compiled():
    class OnlyCompiled(PoissonBox):
        def perform(self, node, inputs, outputs):
            raise NotImplementedError

        def make_thunk(self, node, storage_map, compute_map, no_recycling, impl=None):
            same_node = Apply(PoissonBox(), node.inputs, [pt.dvector()])
            storage = storage_map | {same_node.outputs[0]: storage_map[node.outputs[0]]}
            computed = compute_map | {same_node.outputs[0]: compute_map[node.outputs[0]]}
            return same_node.op.make_py_thunk(same_node, storage, computed, no_recycling)

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        (effects,) = read(boxed(OnlyCompiled()))
    assert_levels(effects, LEVEL)


def shares(eta):
    return pt.special.softmax(eta[:, None] * np.arange(3), axis=-1)


LIKELIHOODS = {
    "categorical": lambda eta: pm.Categorical("y", shares(eta), observed=Y),
    "multinomial": lambda eta: pm.Multinomial("y", 1, shares(eta), observed=np.eye(3)[Y]),
    "ordered probit": lambda eta: pm.OrderedProbit("y", eta, np.array([0.0, 1.0]), observed=Y),
    "hurdle": lambda eta: pm.HurdlePoisson("y", pt.sigmoid(eta), pt.exp(eta), observed=Y),
    "truncated": lambda eta: pm.Truncated("y", pm.Poisson.dist(pt.exp(eta)), upper=5, observed=Y),
    "mixture": lambda eta: pm.Mixture(
        "y", [0.9, 0.1], [pm.Normal.dist(eta), pm.Normal.dist(eta, 5)], observed=X
    ),
    "vectors": lambda eta: pm.MvStudentT(
        "y", nu=4, mu=eta[:, None] * np.ones(2), scale=np.eye(2), observed=np.column_stack([X, X])
    ),
    "from dist=": lambda eta: pm.CustomDist(
        "y", eta, dist=lambda eta, size: pt.exp(pm.Logistic.dist(eta, size=size)), observed=Y + 1.0
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_likelihood_that_is_built_from_others_keeps_its_rows_apart(name):
    with pm.Model() as model:
        LIKELIHOODS[name](normal()[LEVEL])
    (effects,) = read(model)
    assert_levels(effects, LEVEL)


def test_a_parameter_that_is_not_valid_rules_out_only_its_own_rows():
    with pm.Model() as model:
        pm.Poisson("y", normal()[LEVEL], observed=np.zeros(len(LEVEL), int))
    (effects,) = read(model)
    given = effects.given(np.arange(1))
    z = given.effects.copy()
    z[0, 0] = -1
    with np.errstate(all="ignore"):
        likelihood = given.log_densities(z).likelihood[:, 0]
    assert np.array_equal(np.isneginf(likelihood), effects.level_of_row == 0)


def test_other_data_join_the_prior_of_their_level():
    with pm.Model() as model:
        a = pm.Normal("a", shape=J)
        pm.Poisson("y", pt.exp(a[LEVEL]), observed=Y)
        pm.Normal("reading", a[:2], observed=[1.0, 2.0])
        pm.Potential("tilt", -(a[2] ** 2))
    (effects,) = read(model)
    level_of_effect = effects.level_of_row[[list(LEVEL).index(j) for j in range(J)]]
    assert list(effects.normalised[level_of_effect]) == [False] * 3 + [True] * 3

    z = np.zeros((1, J, 1))
    z[0, level_of_effect[2]] = 2
    expected = stats.norm.logpdf([0, 0, 2, 0, 0, 0])
    expected[:3] += [*stats.norm.logpdf([1, 2]), -4]
    prior = effects.given(np.arange(1)).log_densities(z).prior
    assert_allclose(prior[level_of_effect, 0], expected)


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_imputed_observations_are_left_out_of_the_density():
    is_missing = np.arange(len(Y)) % 5 == 0
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(normal()[LEVEL]), observed=np.ma.array(Y, mask=is_missing))
    (effects,) = read(model, "y_observed")
    assert_levels(effects, LEVEL[~is_missing])
    assert effects.normalised.all()


FRAME = pd.DataFrame({"y": Y, "x": X, "g": LEVEL, "h": np.arange(len(Y)) % 5, "top": LEVEL // 2})


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(x | g)", {("1|g_offset", "x|g_offset"): "g"}),
        ("(1 | g) + (1 | h)", {("1|g_offset",): "g", ("1|h_offset",): "h"}),
        ("(1 | top / g)", {("1|top_offset", "1|top:g_offset"): "top"}),
    ],
)
def test_the_terms_of_a_bambi_formula_are_sorted_into_factors(terms, expected):
    model = bmb.Model(f"y ~ x + {terms}", FRAME, family="poisson", categorical=["g", "top"])
    model.build()
    found = {effects.names: effects for effects in read(model.backend.model)}
    assert found.keys() == expected.keys()
    for names, column in expected.items():
        assert_levels(found[names], FRAME[column].to_numpy())
