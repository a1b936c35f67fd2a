"""Real fits and real refits, against terms that are known in closed form or by quadrature."""

import copy
import importlib.util
import logging
import warnings
from dataclasses import replace

import bambi
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import unbiased_loo as ul
from asserts import assert_allclose
from multilevel_models import RIGHT_TERMS, epilepsy_frame
from unbiased_loo._core.sampling import SamplerSettings, Tempering
from unbiased_loo._engines.gaussian import engine as gaussian
from unbiased_loo._engines.refits import engine
from unbiased_loo._readers.pymc.sampling.choose import GraphSampler

SAMPLING = {
    "draws": 300,
    "tune": 150,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}
NEEDS_NUTPIE = pytest.mark.skipif(not importlib.util.find_spec("nutpie"), reason="needs nutpie")
SAMPLERS = ["pymc", pytest.param("nutpie", marks=NEEDS_NUTPIE)]
TOLERANCE = 0.4  # three times the target for a term from 600 draws

COUNTS = np.array([3, 5, 2, 4, 30, 3, 6, 1])
OUTLIER = 4

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning:pymc")


def poisson_terms(counts, shape=2.0, rate=0.5):
    """With a Gamma prior on the mean, each count is negative binomial given the others."""
    rate = rate + len(counts) - 1
    return stats.nbinom.logpmf(counts, shape + counts.sum() - counts, rate / (rate + 1))


@pytest.fixture(scope="module")
def poisson():
    with pm.Model() as model:
        mean = pm.Gamma("mean", 2, 0.5, initval=4)
        pm.Deterministic("log_mean", pm.math.log(mean))
        pm.Poisson("y", mean, observed=pm.Data("counts", COUNTS))
        return pm.sample(**SAMPLING), model


def contents(model):
    lists = (model.free_RVs, model.observed_RVs, model.potentials, model.deterministics)
    return dict(model.named_vars), dict(model.rvs_to_initial_values), [list(x) for x in lists]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_an_outlier_is_mended_quietly_and_the_model_and_the_fit_are_unchanged(
    sampler, poisson, capfd, caplog
):
    fit, model = poisson
    fit_before = copy.deepcopy(fit)
    model_before = contents(model)
    with model, caplog.at_level(logging.INFO, "pymc"):
        result = ul.loo(fit, model, refit={"nuts_sampler": sampler, "cores": 1})
        assert logging.getLogger("pymc").level == logging.INFO
    assert result.refitted[OUTLIER]
    assert not result.warning
    assert_allclose(result.elpd_i, poisson_terms(COUNTS), atol=TOLERANCE)

    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert contents(model) == model_before
    assert np.array_equal(model["counts"].get_value(), COUNTS)
    assert list(fit) == list(fit_before)
    assert all(fit[group].identical(fit_before[group]) for group in fit)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_run_depends_on_its_seed_and_on_neither_earlier_runs_nor_the_cores(name, poisson):
    _, model = poisson
    settings = SamplerSettings(draws=20, tune=30, chains=2, nuts_sampler=name)
    sampler = GraphSampler(model, model["y"], len(COUNTS), settings)

    def run(power, seed, cores):
        tempering = Tempering(in_fold=COUNTS == 30, power=power)
        rng = np.random.default_rng(seed)
        return sampler.run(tempering, replace(settings, cores=cores), rng).log_likelihood

    first = run(0.5, seed=0, cores=1)
    assert not np.array_equal(run(0.5, seed=1, cores=1), first)
    run(0.0, seed=0, cores=1)
    assert np.array_equal(run(0.5, seed=0, cores=1), first)
    assert np.array_equal(run(0.5, seed=0, cores=2), first)


def test_an_interrupt_within_a_run_is_not_swallowed(poisson, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(pm.NUTS, "stop_tuning", interrupt)
    with pytest.warns(ul.UnbiasedLooWarning):
        result = ul.loo(*poisson, refit={"nuts_sampler": "pymc", "cores": 1})
    assert "interrupted, with 0 of" in " ".join(result.notes)


def test_a_refit_that_does_not_converge_is_caught():
    # Only the last row tells the sign of theta, so without it the posterior has two modes.
    is_last = np.arange(6) == 5
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 3)
        mean = pm.math.switch(is_last, 200 * theta, theta**2)
        pm.Laplace("y", mean, 0.2, observed=[4.1, 3.9, 4.0, 4.2, 3.8, 400.0])
        fit = pm.sample(initvals={"theta": 2.0}, **SAMPLING)
    with pytest.warns(ul.UnbiasedLooWarning):
        result = ul.loo(fit, model, refit={"chains": 8, "draws": 100, "tune": 100, "cores": 1})
    assert result.warning
    assert not result.refitted[5]
    assert "The refit of row(s) 5 failed: the chains did not converge" in " ".join(result.notes)


def test_a_mislabelled_row_whose_probability_underflows_without_it():
    x = np.append(np.linspace(-2, 2, 30), 25)
    y = np.append(x[:-1] > 0, False)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("slope", 2, 0.3) * x, observed=y)
        fit = pm.sample(**SAMPLING)
    result = ul.loo(fit, model, refit={"cores": 1})

    slope = np.linspace(-1, 5, 2000)[:, None]
    pointwise = special.log_expit(np.where(y, 1, -1) * slope * x)
    joint = stats.norm.logpdf(slope, 2, 0.3) + pointwise.sum(axis=1, keepdims=True)
    expected = special.logsumexp(joint) - special.logsumexp(joint - pointwise, axis=0)
    assert result.refitted[-1]
    assert_allclose(result.elpd_i, expected, atol=TOLERANCE)


def test_missing_counts_and_a_second_variable():
    # The missing count is a discrete parameter, which PyMC's Metropolis sampler must take.
    with pm.Model() as model:
        mean = pm.Gamma("mean", 2, 0.5)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Poisson("y", mean, observed=np.ma.masked_less(np.insert(COUNTS, 1, -1), 0))
        pm.Poisson("other", mean, observed=[7, 9])
        fit = pm.sample(**SAMPLING)
    result = ul.loo(fit, model, var_name="y_observed", refit={"cores": 1})
    assert result.refitted.values[OUTLIER]
    assert_allclose(result.elpd_i, poisson_terms(np.append(COUNTS, [7, 9]))[:-2], atol=TOLERANCE)


@pytest.mark.slow
def test_vectors_in_groups():
    counts = np.array([[5, 3, 2], [4, 4, 2], [6, 2, 2], [5, 4, 1], [0, 1, 9], [1, 0, 9], [5, 3, 2]])
    groups = np.array([0, 1, 2, 3, 4, 4, 5])
    with pm.Model() as model:
        pm.Multinomial("y", 10, pm.Dirichlet("p", np.ones(3)), observed=counts)
        fit = pm.sample(**SAMPLING)
    result = ul.loo(fit, model, groups=groups, refit={"cores": 1})

    def log_evidence(rows):
        shape = 1 + rows.sum(axis=0)
        orders = special.gammaln(11) * len(rows) - special.gammaln(rows + 1).sum()
        return orders + special.gammaln(shape).sum() - special.gammaln(shape.sum())

    expected = [log_evidence(counts) - log_evidence(counts[groups != g]) for g in range(6)]
    assert result.refitted.values[4]
    assert_allclose(result.elpd_i, expected, atol=TOLERANCE)


@pytest.mark.slow
def test_a_group_with_effects_of_its_own_takes_one_run(monkeypatch):
    counts = np.array([[2, 4, 3], [5, 3, 7], [20, 28, 25], [1, 2, 2], [9, 14, 8]])
    with pm.Model() as model:
        by_group = pm.Normal("by_group", 2, 1.2, shape=(5, 1))
        by_row = pm.Normal("by_row", 0, 0.15, shape=(5, 3))
        pm.Poisson("y", pm.math.exp(by_group + by_row), observed=counts)
        fit = pm.sample(**SAMPLING)
    monkeypatch.setattr(engine, "folds_to_refit", lambda _: np.array([2]))
    with warnings.catch_warnings(action="ignore", category=ul.UnbiasedLooWarning):
        result = ul.loo(fit, model, groups=np.indices((5, 3))[0], refit={"cores": 1})

    # No parameter is shared, so the term is the group's evidence: one integral inside another.
    grid, step = np.linspace(-4, 9, 600, retstep=True)
    poisson = stats.poisson.pmf(counts[2, :, None], np.exp(grid))
    rows = step * poisson @ stats.norm.pdf(grid[:, None], grid, 0.15)
    expected = np.log(step * rows.prod(axis=0) @ stats.norm.pdf(grid, 2, 1.2))
    assert result.integration == "quadrature"
    assert result._scores.diagnostics.suspect.tolist() == [0, 1, 2, 3, 4]
    assert "Refitted group(s) 2, with 1 run(s)" in " ".join(result.notes)
    assert abs(result.elpd_i[2] - expected) < TOLERANCE


@pytest.mark.slow
def test_the_doubtful_fold_of_an_exact_engine_in_bambi(monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": 3 + rng.normal(size=24), "g": list("abcdef") * 4})
    frame["y"] = frame["x"] + rng.normal(size=24)
    priors = {"1|g": bambi.Prior("Normal", mu=0, sigma=bambi.Prior("HalfNormal", sigma=0.3))}
    model = bambi.Model("y ~ x + (1|g)", frame, priors=priors)
    fit = model.fit(**SAMPLING)  # It drops the offsets, and moves the intercept.
    exact = ul.loo(fit, model, groups="g")
    score = gaussian.score

    def with_a_wrong_term(*arguments):
        scores = score(*arguments)
        errors = np.eye(6)[2]
        doubts = {"doubtful": np.array([2]), "error": 1.0, "term_errors": errors}
        diagnostics = replace(scores.diagnostics, **doubts)
        return replace(scores, terms=scores.terms + errors, diagnostics=diagnostics)

    monkeypatch.setattr(gaussian, "score", with_a_wrong_term)
    result = ul.loo(fit, model, groups="g", refit={"cores": 1})
    assert result.integration == "lattice"
    assert result.refitted.values.tolist() == [False, False, True, False, False, False]
    assert 0 < abs(result.elpd - exact.elpd) < 3 * result.mcse < TOLERANCE
    assert result.quadrature_error == 0
    assert "exactly" not in str(result)
    assert str(ul.load(result.to_dataset())) == str(result)


@pytest.mark.slow
@NEEDS_NUTPIE  # PyMC's own sampler takes minutes: see tests/benchmarks/refits.py.
def test_the_epilepsy_patients_match_their_right_terms():
    frame = epilepsy_frame()
    design = np.column_stack([np.ones(len(frame)), frame["lbase"], frame["treated"]])
    with pm.Model() as model:
        mean = pm.math.exp(design @ pm.Normal("beta", 0, 2.5, shape=3))
        pm.Poisson("y", mean, observed=frame["y"].to_numpy())
        fit = pm.sample(**SAMPLING | {"draws": 1000, "chains": 4})
    refit = {"cores": 1, "nuts_sampler": "nutpie"}
    result = ul.loo(fit, model, groups=frame["subject"].to_numpy(), refit=refit)
    assert not result.warning
    assert result.refitted.sum() < 15
    assert_allclose(result.elpd_i, RIGHT_TERMS["plain"]["groups"], atol=0.15, rtol=0)
