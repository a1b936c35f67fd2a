"""A model and its fit, through the steps of a notebook: right, or not silent."""

import copy
import warnings

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from scipy import optimize, stats

import unbiased_loo as ul
from asserts import assert_allclose
from families import FAMILIES, family
from fits import container
from oracles import refits
from unbiased_loo._readers.problem import read

rng = np.random.default_rng(1)
x = rng.normal(size=25)
y = 1 + 0.5 * x + rng.normal(size=25)
X = np.column_stack([np.ones(25), x])
OTHER = rng.normal(size=25)  # a predictor that the fit never saw
ELPD = -37.30210  # of line()
OPTIONS = {"chains": 2, "draws": 300, "tune": 300, "cores": 1, "progressbar": False}
OPTIONS |= {"random_seed": 1, "compute_convergence_checks": False}
QUIET = {"progressbar": False, "random_seed": 1}


def uncompiled():
    """For short work, PyTensor's compilers take longer than they save."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")


def line(slope_sd=3, noise=lambda: pm.HalfNormal("s", 2), extra=lambda: 0):
    with pm.Model() as model:
        data = pm.Data("x", x)
        mu = pm.Normal("a", 0, 3) + pm.Normal("b", 0, slope_sd) * data + extra()
        pm.Normal("y", mu, noise(), observed=y, shape=data.shape)
    return model


def groups_of(fit):
    tree = fit if isinstance(fit, xr.DataTree) else fit.to_datatree()
    return {name: node.to_dataset().copy(deep=True) for name, node in tree.children.items()}


def only(fit, *names, **replaced):
    return container(**{name: groups_of(fit)[name] for name in names} | replaced)


@pytest.fixture(scope="module")
def fit():
    with line():
        idata = pm.sample(**OPTIONS, nuts_sampler="pymc")
        pm.compute_log_likelihood(idata, progressbar=False)
    return idata


EVIDENCE = [["sample_stats"], ["sample_stats", "log_likelihood"], ["log_likelihood"], []]


@pytest.mark.parametrize("kept", EVIDENCE)
@pytest.mark.parametrize("form", ["whole", "thinned", "float32", "without_s"])
def test_a_right_fit_raises_no_alarm(fit, right_model, kept, form):
    draws = groups_of(fit)["posterior"]
    draws = {
        "whole": draws,
        "thinned": draws.isel(chain=[1], draw=slice(7, None, 2)),
        "float32": draws.astype(np.float32),
        "without_s": draws.drop_vars("s"),
    }[form]
    kept = ["sample_stats"] if form == "without_s" else kept
    result = ul.loo(only(fit, *kept, posterior=draws), right_model)
    assert result.elpd == pytest.approx(ELPD, abs=1e-5)


def renumbered(draws):
    return draws.assign_coords({dim: np.arange(draws.sizes[dim]) for dim in ("chain", "draw")})


CUTS = {
    "one_chain": lambda draws: draws.sel(chain=1),
    "one_chain_unlabelled": lambda draws: draws.sel(chain=1, drop=True),
    "one_draw": lambda draws: draws.sel(draw=7),
    "chain_renumbered": lambda draws: renumbered(draws.sel(chain=[1])),
    "thinned_renumbered": lambda draws: renumbered(draws.isel(draw=slice(2, None, 3))),
    "burnt_renumbered": lambda draws: renumbered(draws.isel(draw=slice(100, None))),
    "stacked": lambda draws: draws.stack(sample=["chain", "draw"]).isel(sample=slice(5, None, 2)),
}


def cut_fit(fit, cut, kept, every_group):
    groups = {name: groups_of(fit)[name] for name in ["posterior", *kept]}
    for name in groups if every_group else ["posterior"]:
        groups[name] = CUTS[cut](groups[name])
    return container(**groups)


@pytest.fixture(scope="module")
def right_model():
    return line()


@pytest.mark.parametrize("every_group", [False, True])
@pytest.mark.parametrize("cut", CUTS)
def test_a_fit_that_was_cut_raises_no_alarm(fit, right_model, cut, every_group):
    part = cut_fit(fit, cut, ["sample_stats", "log_likelihood"], every_group)
    assert ul.loo(part, right_model).elpd == pytest.approx(ELPD, abs=1e-5)


@pytest.mark.parametrize("cut", ["one_chain", "chain_renumbered", "thinned_renumbered"])
@pytest.mark.parametrize(
    ("kept", "change"),
    [("sample_stats", {"slope_sd": 1}), ("log_likelihood", {"extra": lambda: 0.1 * OTHER})],
)
def test_another_model_is_noticed_in_a_fit_that_was_cut(fit, cut, kept, change):
    with pytest.warns(ul.UnbiasedLooWarning, match="The fit is not of this model: "):
        ul.loo(cut_fit(fit, cut, [kept], every_group=False), line(**change))


def test_check_psis_takes_a_single_chain(fit, right_model):
    selected = ul.check_psis(fit.sel(chain=0), right_model)
    listed = ul.check_psis(fit.sel(chain=[0]), right_model)
    assert selected.verdict != "model_mismatch"
    xr.testing.assert_allclose(selected.pointwise, listed.pointwise)


def test_a_posterior_of_means_is_not_judged(fit, right_model):
    means = groups_of(fit)["posterior"].mean(["chain", "draw"])
    assert ul.loo(only(fit, posterior=means), right_model).elpd == pytest.approx(ELPD, abs=1e-5)


def test_an_advi_fit_gets_a_true_warning_whose_advice_works():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 30), pm.Data("sd", 1.0), observed=y + 20)
    with uncompiled():
        unconverged = pm.fit(20, model=model, **QUIET).sample(200, random_seed=1)
    with pytest.warns(ul.UnbiasedLooWarning, match=r"approximation.*ul\.loo\(model\)") as caught:
        result = ul.loo(unconverged, model)
    assert "set_data" not in str(caught[0].message)
    assert result.elpd == ul.loo(model).elpd


def test_a_laplace_fit_raises_no_alarm(right_model):
    def minus_log_density(point):
        *beta, log_s = point
        log_likelihood = stats.norm.logpdf(y, X @ beta, np.exp(log_s)).sum()
        log_prior = stats.norm.logpdf(beta, 0, 3).sum() + stats.norm.logpdf(np.exp(log_s), 0, 2)
        return -(log_likelihood + log_prior + log_s)

    mode = optimize.minimize(minus_log_density, np.zeros(3))
    a, b, log_s = np.random.default_rng(0).multivariate_normal(mode.x, mode.hess_inv, 500).T
    draws = {"a": a, "b": b, "s": np.exp(log_s)}
    posterior = {name: (("chain", "draw"), values[None]) for name, values in draws.items()}
    result = ul.loo(container(posterior=posterior), right_model)
    assert result.elpd == pytest.approx(ELPD, abs=1e-5)


@pytest.mark.parametrize("kept", EVIDENCE)
def test_other_predictors_are_noticed_without_any_stored_copy(fit, kept):
    model = line()
    pm.set_data({"x": OTHER}, model)
    with pytest.warns(
        ul.UnbiasedLooWarning, match="likelihood of 'y'" if kept else "draws of.*'b'"
    ):
        result = ul.loo(only(fit, "posterior", *kept), model)
    assert result.elpd == ul.loo(model).elpd
    assert "not of this model" in str(result)


def test_predicting_new_rows_is_noticed_and_so_is_undoing_it(fit):
    model = line()
    idata = copy.deepcopy(fit)
    with model:
        pm.set_data({"x": OTHER})
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, **QUIET)
    for call in (ul.loo, ul.loo_predict):
        with pytest.warns(
            ul.UnbiasedLooWarning, match="not of this model.*('x' changed|likelihood)"
        ):
            call(idata, model)
    assert ul.check_psis(idata, model).verdict == "model_mismatch"
    pm.set_data({"x": [0.5]}, model)
    with pytest.raises(ValueError, match=r"does not fit together.*pm\.set_data"):
        ul.loo(idata, model)
    pm.set_data({"x": x}, model)
    assert ul.loo(idata, model).elpd == pytest.approx(ELPD, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"slope_sd": 4}, "the prior of 'b' differs"),
        ({"noise": lambda: pm.Exponential("s", 1)}, "the prior of 's' differs"),
        ({"noise": lambda: pm.Uniform("s", 0, 1)}, "distribution of 's' rules out"),
        ({"noise": lambda: 1.0}, "lacks the fit's 's'"),
        ({"extra": lambda: pm.Normal("c") * x**2}, "no draws of the model's 'c'"),
        ({"noise": lambda: pm.HalfNormal("s", 2, shape=2)[0]}, "'s' has another shape"),
    ],
)
def test_what_differs_is_named(fit, change, message):
    with pytest.warns(ul.UnbiasedLooWarning, match=message):
        ul.loo(fit, line(**change))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("name", [x for x in FAMILIES if x not in ("sigma_on_x", "hsgp_20")])
def test_each_familys_density_is_the_samplers(name):
    model = family(name).model
    rng = np.random.default_rng(0)
    outputs = [*model.replace_rvs_by_values(model.free_RVs), model.logp()]
    function = pytensor.function(model.value_vars, outputs, mode="FAST_COMPILE")
    with uncompiled():
        start = model.initial_point(0)
    shapes = [start[x.name].shape for x in model.value_vars]
    rows = [function(*[0.3 * rng.normal(size=x) for x in shapes]) for _ in range(4)]
    *draws, lp = (np.array(column)[None] for column in zip(*rows, strict=True))
    posterior = {
        rv.name: (("chain", "draw", *(f"{rv.name}_{i}" for i in range(rv.ndim))), values)
        for rv, values in zip(model.free_RVs, draws, strict=True)
    }
    for wobble in (0, 0.01):
        recorded = {"lp": (("chain", "draw"), lp + wobble * np.arange(4))}
        problem = read(container(posterior=posterior, sample_stats=recorded), model, "y")
        assert (problem.mismatch is None) == (not wobble)


def test_a_truncated_prior_that_ends_before_its_bound():
    model = line(noise=lambda: pm.Truncated("s", pm.HalfNormal.dist(2), upper=50))
    assert ul.loo(model).elpd == pytest.approx(ELPD, abs=1e-5)


def test_imputed_observations_keep_their_name_and_labels():
    seen = np.arange(25) % 6 > 0
    site = np.arange(25) % 5
    with pm.Model(coords={"id": range(100, 125)}) as model:
        pm.Data("site", site, dims="id")
        mu = X @ pm.Normal("beta", 0, 3, shape=2)
        with pytest.warns(pm.exceptions.ImputationWarning):
            pm.Normal("y", mu, 1, observed=np.where(seen, y, np.nan), dims="id")
    idata = pm.sample(model=model, **OPTIONS)
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    expected = refits(y[seen], X[seen], sigma=1, prior_sd=3)
    for result in (ul.loo(model, var_name="y"), ul.check_psis(idata, model, var_name="y").exact):
        assert_allclose(result.elpd_i.sel(id=np.arange(100, 125)[seen]), expected)
    assert_allclose(ul.loo(ul.attach(idata, model), var_name="y").elpd_i, expected)
    assert ul.loo(idata, model, groups="site").elpd == ul.loo(model, groups=site[seen]).elpd


def test_bambi_priors_that_were_set_after_building():
    priors = {
        "Intercept": bmb.Prior("Normal", mu=0, sigma=10),
        "x": bmb.Prior("Normal", mu=0, sigma=2),
    }
    model = bmb.Model("y ~ x", pd.DataFrame({"x": x, "y": y}), priors=priors | {"sigma": 1})
    idata = model.fit(**OPTIONS)
    assert ul.loo(idata, model).elpd == pytest.approx(-36.02823, abs=1e-5)
    model.set_priors({"x": bmb.Prior("Normal", mu=0, sigma=0.01)})
    assert ul.loo(model).elpd == pytest.approx(-36.91434, abs=1e-5)
    with pytest.warns(ul.UnbiasedLooWarning, match="prior of 'x' differs"):
        ul.loo(idata, model)
    assert not model.built


def test_a_bambi_fit_is_checked_although_it_drops_its_offsets():
    frame = pd.DataFrame({"x": x + 5, "y": y, "g": list("abcde") * 5})
    model = bmb.Model("y ~ x + (1|g)", frame)
    idata = model.fit(**OPTIONS)
    assert not ul.loo(idata, model).warning
    with pytest.warns(ul.UnbiasedLooWarning, match="not of this model"):
        ul.loo(idata, bmb.Model("y ~ x + (1|g)", frame.assign(g=sorted(frame["g"]))))


class Notebook:
    """A model with known scales, so that it can be attached, whose X and prior_sd can change."""

    def __init__(self, rng, folder):
        self.rng = rng
        self.folder = folder
        self.now = {"X": X, "prior_sd": 3.0}
        self.sample()

    def sample(self):
        """It builds the model again, since PyMC 5 cannot sample one that has predicted."""
        self.now["X"] = self.now["X"] if len(self.now["X"]) == 25 else X
        with pm.Model() as self.model:
            data, sd = (pm.Data(name, value) for name, value in self.now.items())
            mu = data @ pm.Normal("beta", 0, sd, shape=2)
            pm.Normal("y", mu, 1, observed=y, shape=data.shape[0])
            self.fit = pm.sample(**OPTIONS | {"chains": 1, "draws": 100, "tune": 100})
        self.fitted = dict(self.now)

    def set_data(self, values=None):
        choices = [{"X": np.vander(OTHER, 2)}, {"X": X[:1]}, {"prior_sd": 0.5}, self.fitted]
        values = values or choices[self.rng.integers(4)]
        pm.set_data(values, self.model)
        self.now |= values

    def undo(self):
        self.set_data(self.fitted)

    def prior_predictive(self):
        prior = groups_of(pm.sample_prior_predictive(5, model=self.model, random_seed=1))
        self.fit = container(**prior | groups_of(self.fit))

    def posterior_predictive(self):
        apart = bool(self.rng.integers(2)) and "predictions" not in groups_of(self.fit)
        options = {"predictions": apart, "extend_inferencedata": True}
        pm.sample_posterior_predictive(self.fit, self.model, **options, **QUIET)

    def log_likelihood(self):
        if len(self.now["X"]) == 25 and "log_likelihood" not in groups_of(self.fit):
            pm.compute_log_likelihood(self.fit, model=self.model, progressbar=False)

    def attach(self):
        self.undo()
        self.fit = self.watch(lambda: ul.attach(self.fit, self.model))

    def save_and_load(self):
        path = str(self.folder / f"{self.rng.integers(10**9)}.nc")
        self.fit.to_netcdf(path, engine="h5netcdf")
        self.fit = container(**groups_of(xr.load_datatree(path, engine="h5netcdf")))

    def is_as_fitted(self):
        return all(np.array_equal(self.now[name], value) for name, value in self.fitted.items())

    def watch(self, call):
        """Call the product, with any warning an error, and see that it changes nothing."""
        before = groups_of(self.fit)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", ul.UnbiasedLooWarning)
                return call()
        finally:
            after = groups_of(self.fit)
            assert before.keys() == after.keys()
            assert all(before[name].identical(after[name]) for name in before)
            assert all(np.array_equal(self.model[k].get_value(), v) for k, v in self.now.items())

    def check(self):
        expected = refits(y, self.fitted["X"], sigma=1, prior_sd=self.fitted["prior_sd"])
        if self.is_as_fitted():
            assert_allclose(self.watch(lambda: ul.loo(self.fit, self.model)).elpd_i, expected)
        else:
            with pytest.raises((ul.UnbiasedLooWarning, ValueError), match="set_data"):
                self.watch(lambda: ul.loo(self.fit, self.model))
        try:  # without the model, whatever is stored must give the fit's number, or be refused
            stored = self.watch(lambda: ul.loo(self.fit))
        except (ul.UnbiasedLooWarning, ValueError):
            return False
        assert_allclose(stored.elpd_i, expected)
        return True


STEPS = """
sample set_data set_data undo prior_predictive posterior_predictive log_likelihood attach
save_and_load
"""


@pytest.mark.filterwarnings("ignore::UserWarning")  # PyMC's and ArviZ's, on overwritten groups
@pytest.mark.parametrize("seed", range(2))
def test_random_notebooks_never_give_a_silent_wrong_number(seed, tmp_path):
    rng = np.random.default_rng(seed)
    with uncompiled():
        notebook = Notebook(rng, tmp_path)
        stored = []
        for step in rng.permutation(STEPS.split() * 2):
            getattr(notebook, step)()
            stored.append(notebook.check())
    assert any(stored)
