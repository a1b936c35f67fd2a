"""Small models of real data, each written twice: in PyMC or Bambi, and as a dense covariance.

Each function takes ``prepare``, which standardises the observations and may add an outlier. In the
dense versions, every coefficient is standard normal, so an intercept adds 1 to each covariance.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import interpolate, linalg, stats

from real_models import data

OUTLIER = 5  # the row that gets it
OUTLIER_SIZES = (0, 10)


class Family(NamedTuple):
    """A model, and what `oracles.log_evidence` needs to refit it.

    Attributes
    ----------
    y : array
        All the observations, on the normal scale, with the scored ones first.
    moments : callable
        From each hyperparameter on the real line, as a column of nodes, to the log prior and the
        mean and covariance of y.
    size : int
        The number of hyperparameters.
    width : int
        The number of rows in one observation.
    log : bool
        Whether y is the log of the data.
    unscored : int
        How many of the rows belong to another observed variable.
    """

    model: pm.Model | bmb.Model
    y: np.ndarray
    moments: Callable
    size: int
    width: int = 1
    log: bool = False
    unscored: int = 0

    @property
    def scored_rows(self):
        return len(self.y) - self.unscored


def standard(x):
    x = np.asarray(x, float)
    return (x - x.mean()) / x.std()


SLEEP = data("lme4", "sleepstudy").query("Days % 3 == 0").head(24)  # 6 subjects on 4 days
SUBJECT = pd.factorize(SLEEP["Subject"])[0]
DAY = standard(SLEEP["Days"])
SAME_SUBJECT = SUBJECT[:, None] == SUBJECT
CARS = data("datasets", "cars").iloc[::2]  # 25 rows
SPEED = standard(CARS["speed"])
NILE = standard(data("datasets", "Nile")["value"][15:39])  # 24 years


def half_normal(*logs):
    """The log density of the logs of standard half-normal variables."""
    return sum(t - np.exp(2 * t) / 2 for t in logs)


def log_cosh(t):
    """Minus the log density of log HalfCauchy(1), and half that of arctanh Uniform(-1, 1)."""
    return np.log(np.cosh(t))


def variance(log_sd, pattern):
    return np.exp(2 * log_sd)[..., None] * pattern


def noise(log_sd, rows):
    return variance(log_sd, np.eye(rows))


def outer(x):
    return x[..., :, None] * x[..., None, :]


def observe(mean, y):
    pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=y)


def correlated_effects(form):
    """An intercept and a slope for each subject, with half-normal sds and an LKJ(2) correlation."""
    if form == "corr":
        corr = pm.LKJCorr("corr", n=2, eta=2)
        sds = pm.HalfNormal("sds", shape=2)
        rho = corr[0] if corr.ndim == 1 else corr[1, 0]  # PyMC 5 packs it
        cov = pt.outer(sds, sds) * (np.eye(2) + rho * (1 - np.eye(2)))
        return pm.MvNormal("u", np.zeros(2), cov, shape=(6, 2))
    chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
    if form == "centred":
        return pm.MvNormal("u", np.zeros(2), chol=chol, shape=(6, 2))
    return pt.dot(chol, pm.Normal("z", shape=(2, 6))).T


def correlated(prepare, form):
    y = prepare(SLEEP["Reaction"])
    with pm.Model() as model:
        u = correlated_effects(form)
        observe(pm.Normal("a") + u[SUBJECT, 0] + (pm.Normal("b") + u[SUBJECT, 1]) * DAY, y)

    def moments(log_sigma, log_sd_a, log_sd_b, atanh_rho):
        log_prior = half_normal(log_sigma, log_sd_a, log_sd_b) - 4 * log_cosh(atanh_rho)
        covariance_ab = np.exp(log_sd_a + log_sd_b) * np.tanh(atanh_rho)
        cross = covariance_ab[..., None] * (DAY[:, None] + DAY)
        within_subject = variance(log_sd_a, 1) + cross + variance(log_sd_b, outer(DAY))
        return log_prior, 0, 1 + outer(DAY) + SAME_SUBJECT * within_subject + noise(log_sigma, 24)

    return Family(model, y, moments, size=4)


def many_scales(prepare):
    y = prepare(SLEEP["Reaction"])
    day = np.arange(24) % 4
    cohort = SUBJECT % 3
    with pm.Model() as model:
        a = pm.Normal("a", 0, pm.HalfNormal("sd_a"), shape=6)
        b = pm.Normal("b", 0, pm.HalfNormal("sd_b"), shape=4)
        pm.Normal("y", a[SUBJECT] + b[day], pm.HalfNormal("sigma", shape=3)[cohort], observed=y)

    def moments(log_sd_a, log_sd_b, *log_sigmas):
        effects = variance(log_sd_a, SAME_SUBJECT) + variance(log_sd_b, day[:, None] == day)
        cov = effects + noise(np.hstack(log_sigmas)[:, cohort], 24)
        return half_normal(log_sd_a, log_sd_b, *log_sigmas), 0, cov

    return Family(model, y, moments, size=5)


def horseshoe(prepare):
    cars = data("datasets", "mtcars").head(20)
    X = cars[["wt", "qsec"]].apply(standard).to_numpy()
    y = prepare(cars["mpg"])
    with pm.Model() as model:
        sds = pm.HalfCauchy("local", 1, shape=2) * pm.HalfCauchy("overall", 1)
        observe(X @ pm.Normal("beta", 0, sds), y)

    def moments(log_sigma, log_overall, *log_locals):
        log_prior = half_normal(log_sigma) - sum(map(log_cosh, (log_overall, *log_locals)))
        cov = noise(log_sigma, 20)
        for log_local, x in zip(log_locals, X.T, strict=True):
            cov = cov + variance(log_local + log_overall, outer(x))
        return log_prior, 0, cov

    return Family(model, y, moments, size=4)


class Slope(NamedTuple):
    """A prior, the slope as a function of a real number, and that number's log density."""

    variable: Callable
    value: Callable
    log_prior: Callable


SLOPES = {
    "positive": Slope(lambda: pm.HalfNormal("b"), np.exp, half_normal),
    "bounded": Slope(lambda: pm.Uniform("b", -1, 1), np.tanh, lambda t: -2 * log_cosh(t)),
    "laplace": Slope(
        lambda: pm.Laplace("b", 0, 0.5),
        lambda t: t**3,  # the cube flattens the density's kink
        lambda t: np.log(t**2) - 2 * abs(t**3),
    ),
    "student": Slope(
        lambda: pm.StudentT("b", nu=3, sigma=0.3), np.positive, stats.t(3, 0, 0.3).logpdf
    ),
    "logistic": Slope(lambda: pm.Logistic("b", 0, 2), np.positive, stats.logistic(0, 2).logpdf),
}


def slope(prepare, prior):
    y = prepare(CARS["dist"])
    with pm.Model() as model:
        observe(pm.Normal("a") + prior.variable() * SPEED, y)

    def moments(log_sigma, t):
        log_prior = half_normal(log_sigma) + prior.log_prior(t)
        return log_prior, prior.value(t) * SPEED, 1 + noise(log_sigma, 25)

    return Family(model, y, moments, size=2)


def non_linear(prepare):
    y = prepare(CARS["dist"])
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=3)
        observe(beta[0] + beta[1] * pt.exp(0.3 * beta[2] * SPEED), y)

    def moments(log_sigma, rate):
        cov = 1 + outer(np.exp(0.3 * rate * SPEED)) + noise(log_sigma, 25)
        return half_normal(log_sigma) - rate**2 / 2, 0, cov

    return Family(model, y, moments, size=2)


def sigma_on_x(prepare):
    y = prepare(CARS["dist"])
    unit = bmb.Prior("Normal", mu=0, sigma=1)
    priors = {"Intercept": unit, "x": unit, "sigma": {"Intercept": unit, "x": unit}}
    frame = pd.DataFrame({"y": y, "x": SPEED})
    model = bmb.Model(bmb.Formula("y ~ x", "sigma ~ x"), frame, priors=priors)

    def moments(a, b):
        return -(a**2 + b**2) / 2, 0, 1 + outer(SPEED) + noise(a + b * SPEED, 25)

    return Family(model, y, moments, size=2)


def scaled_pattern(y, effect, pattern):
    """y ~ N(a + effect(sd), sigma), where the effect has the covariance sd² pattern."""
    with pm.Model() as model:
        observe(pm.Normal("a") + effect(pm.HalfNormal("sd")), y)

    def moments(log_sigma, log_sd):
        cov = 1 + variance(log_sd, pattern) + noise(log_sigma, len(y))
        return half_normal(log_sigma, log_sd), 0, cov

    return Family(model, y, moments, size=2)


def zero_sum(prepare):
    def effect(sd):
        return pm.ZeroSumNormal("u", sd, shape=6)[SUBJECT]

    return scaled_pattern(prepare(SLEEP["Reaction"]), effect, SAME_SUBJECT - 1 / 6)


def random_walk(prepare):
    def effect(sd):
        return pm.GaussianRandomWalk("f", 0, sd, init_dist=pm.Normal.dist(0, sd), shape=24)

    year = np.arange(24)
    return scaled_pattern(prepare(NILE), effect, 1 + np.minimum.outer(year, year))


def spline(prepare):
    knots = np.r_[[-2.5] * 3, np.linspace(-2.5, 2.5, 5), [2.5] * 3]
    basis = interpolate.BSpline.design_matrix(SPEED, knots, 3).toarray()

    def effect(sd):
        return basis @ pt.cumsum(pm.Normal("w", 0, sd, shape=7))

    root = basis @ np.tri(7)
    return scaled_pattern(prepare(CARS["dist"]), effect, root @ root.T)


def ar_series(name, **options):
    rho = pm.Uniform("rho", -1, 1)
    sd = pm.HalfNormal("sd")
    return pm.AR(name, rho, sd, init_dist=pm.Normal.dist(), ar_order=1, **options)


def ar_moments(atanh_rho, log_sd):
    year = np.arange(24)
    lags = np.subtract.outer(year, year)
    responses = np.where(lags >= 0, np.tanh(atanh_rho)[..., None] ** np.abs(lags), 0)
    root = responses * np.where(year > 0, np.exp(log_sd), 1)[:, None]
    return half_normal(log_sd) - 2 * log_cosh(atanh_rho), 0, root @ root.swapaxes(1, 2)


def observed_ar(prepare):
    y = prepare(NILE)
    with pm.Model() as model:
        ar_series("y", observed=y)
    return Family(model, y, ar_moments, size=2)


def autoregression(prepare):
    y = prepare(NILE)
    with pm.Model() as model:
        observe(ar_series("f", shape=24), y)

    def moments(atanh_rho, log_sd, log_sigma):
        log_prior, mean, cov = ar_moments(atanh_rho, log_sd)
        return log_prior + half_normal(log_sigma), mean, cov + noise(log_sigma, 24)

    return Family(model, y, moments, size=3)


SPEED_COLUMN = SPEED[:, None]
JITTER = 1e-6 * np.eye(25)  # PyMC adds it to a kernel


def kernel(shape):
    length = pm.LogNormal("length", 0, 0.5)
    return pm.HalfNormal("amplitude") ** 2 * shape(1, length)


def process_family(model, y, correlation, jitter):
    """For a process whose correlation matrix is a function of the length scale."""

    def moments(log_sigma, log_amplitude, log_length):
        log_prior = half_normal(log_sigma, log_amplitude) - 2 * log_length**2
        process = variance(log_amplitude, correlation(np.exp(log_length)[..., None]))
        return log_prior, 0, process + jitter + noise(log_sigma, 25)

    return Family(model, y, moments, size=3)


def gp_marginal(prepare):
    y = prepare(CARS["dist"])
    with pm.Model() as model:
        process = pm.gp.Marginal(cov_func=kernel(pm.gp.cov.ExpQuad))
        process.marginal_likelihood("y", SPEED_COLUMN, y, pm.HalfNormal("sigma"))

    def correlation(length):
        return np.exp(-(((SPEED_COLUMN - SPEED) / length) ** 2) / 2)

    return process_family(model, y, correlation, JITTER)


def gp_latent(prepare):
    y = prepare(CARS["dist"])
    with pm.Model() as model:
        process = pm.gp.Latent(cov_func=kernel(pm.gp.cov.Matern32))
        observe(process.prior("f", SPEED_COLUMN), y)

    def correlation(length):
        distance = 3**0.5 * np.abs(SPEED_COLUMN - SPEED) / length
        return (1 + distance) * np.exp(-distance)

    return process_family(model, y, correlation, JITTER)


def hsgp(prepare, functions):
    y = prepare(CARS["dist"])
    with pm.Model() as model:
        process = pm.gp.HSGP(m=[functions], L=[4.0], cov_func=kernel(pm.gp.cov.ExpQuad))
        observe(process.prior("f", SPEED_COLUMN), y)

    frequencies = np.pi * np.arange(1, functions + 1) / 8
    centred = SPEED_COLUMN - (SPEED.max() + SPEED.min()) / 2
    basis = np.sin(frequencies * (centred + 4)) / 2

    def correlation(length):
        power = np.sqrt(2 * np.pi) * length * np.exp(-((length * frequencies) ** 2) / 2)
        return basis * power @ basis.T

    return process_family(model, y, correlation, jitter=0)


def vectors(prepare):
    iris = data("datasets", "iris").iloc[::12]
    y = np.column_stack([prepare(iris["Sepal.Length"]), standard(iris["Petal.Width"])])
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
        pm.MvNormal("y", pm.Normal("mu", shape=2), chol=chol, observed=y)

    def moments(log_sd_a, log_sd_b, atanh_rho):
        correlation = np.eye(2) + np.tanh(atanh_rho)[..., None] * (1 - np.eye(2))
        block = outer(np.exp(np.hstack([log_sd_a, log_sd_b]))) * correlation
        cov = np.kron(np.eye(13)[None], block) + np.kron(np.ones((13, 13)), np.eye(2))
        return half_normal(log_sd_a, log_sd_b) - 4 * log_cosh(atanh_rho), 0, cov

    return Family(model, y.ravel(), moments, size=3, width=2)


def log_normal(prepare):
    y = prepare(np.log(CARS["dist"]))
    with pm.Model() as model:
        mu = pm.Normal("a") + pm.Normal("b") * SPEED
        pm.LogNormal("y", mu, pm.HalfNormal("sigma"), observed=np.exp(y))

    def moments(log_sigma):
        return half_normal(log_sigma), 0, 1 + outer(SPEED) + noise(log_sigma, 25)

    return Family(model, y, moments, size=1, log=True)


def measurement_error(prepare):
    y = prepare(CARS["dist"])
    with pm.Model() as model:
        x = pm.Normal("true", shape=25)
        pm.Normal("measured", x, 0.3, observed=SPEED)
        observe(pm.Normal("a") + pm.Normal("b") * x, y)

    def moments(log_sigma, b):
        # Of y and then the measurements. The true x enters them with the slopes b and 1.
        through_x = np.kron(outer(np.hstack([b, np.ones_like(b)])), np.eye(25)[None])
        known = linalg.block_diag(np.ones((25, 25)), 0.09 * np.eye(25))
        cov = through_x + known + variance(log_sigma, np.diag(np.arange(50) < 25))
        return half_normal(log_sigma) - b**2 / 2, 0, cov

    return Family(model, np.append(y, SPEED), moments, size=2, unscored=25)


def imputed_predictor(prepare):
    air = data("datasets", "airquality").head(30)
    y = prepare(air["Temp"])
    x = (air["Solar.R"].to_numpy() - 180) / 100
    with pm.Model() as model:
        sun = pm.Normal("sun", pm.Normal("level"), 1, observed=x)
        observe(pm.Normal("a") + pm.Normal("b") * sun, y)

    # Given the values that were seen, the missing ones are jointly normal.
    missing = np.isnan(x)
    level_variance = 1 / (np.sum(~missing) + 1)
    x_mean = np.where(missing, np.nansum(x) * level_variance, x)
    x_cov = outer(missing) * (np.eye(30) + level_variance)

    def moments(log_sigma, b):
        cov = 1 + b[..., None] ** 2 * x_cov + noise(log_sigma, 30)
        return half_normal(log_sigma) - b**2 / 2, b * x_mean, cov

    return Family(model, y, moments, size=2)


def shared(prepare):
    y = prepare(CARS["dist"])
    with pm.Model() as model:
        b = pm.Normal("b")
        observe(b * SPEED[:15], y[:15])
        pm.Normal("other", b * SPEED[15:], pm.HalfNormal("other_sd"), observed=y[15:])

    def moments(log_sigma, log_other_sd):
        log_sds = np.where(np.arange(25) < 15, log_sigma, log_other_sd)
        return half_normal(log_sigma, log_other_sd), 0, outer(SPEED) + noise(log_sds, 25)

    return Family(model, y, moments, size=2, unscored=10)


FAMILIES = {
    "lkj_centred": partial(correlated, form="centred"),
    "lkj_non_centred": partial(correlated, form="non_centred"),
    "lkj_corr": partial(correlated, form="corr"),
    **{f"{name}_slope": partial(slope, prior=prior) for name, prior in SLOPES.items()},
    "gp_marginal": gp_marginal,
    "gp_latent": gp_latent,
    "hsgp_16": partial(hsgp, functions=16),
    "hsgp_20": partial(hsgp, functions=20),
    "observed_ar": observed_ar,
    "many_scales": many_scales,
    "horseshoe": horseshoe,
    "non_linear": non_linear,
    "sigma_on_x": sigma_on_x,
    "zero_sum": zero_sum,
    "random_walk": random_walk,
    "spline": spline,
    "autoregression": autoregression,
    "vectors": vectors,
    "log_normal": log_normal,
    "measurement_error": measurement_error,
    "imputed_predictor": imputed_predictor,
    "shared": shared,
}


def family(name, outlier=0.0):
    """The family, with an outlier of so many sds in the row `OUTLIER`."""

    def prepare(observations):
        y = standard(observations)
        y[OUTLIER] += outlier
        return y

    return FAMILIES[name](prepare)
