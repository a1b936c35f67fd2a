"""Small models of real data, each written twice: in PyMC or Bambi, and as a dense covariance.

Each function takes ``spoil``, which may put an outlier into the observations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import interpolate, linalg, stats

from real_models import data


class Family(NamedTuple):
    model: Any
    y: np.ndarray  # on the normal scale, the scored rows first
    moments: Callable  # as `oracles.log_evidence` takes it
    size: int
    width: int = 1  # rows in an observation
    log: bool = False


def standard(x):
    x = np.asarray(x, float)
    return (x - x.mean()) / x.std()


SLEEP = data("lme4", "sleepstudy").query("Days % 3 == 0").head(24)
SUBJECT, DAY = pd.factorize(SLEEP["Subject"])[0], standard(SLEEP["Days"])
SAME = SUBJECT[:, None] == SUBJECT
CARS = data("datasets", "cars").iloc[::2]
SPEED, NILE = standard(CARS["speed"]), standard(data("datasets", "Nile")["value"][15:39])


def half_normal(*logs):
    """The log density of the logs of standard half-normal variables."""
    return sum(t - np.exp(2 * t) / 2 for t in logs)


def variance(t, pattern):
    return np.exp(2 * t)[..., None] * pattern


def noise(t, n):
    return variance(t, np.eye(n))


def outer(x):
    return x[..., :, None] * x[..., None, :]


def normal(mu, y):
    pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y)


def correlated(spoil, form):
    y = spoil(SLEEP["Reaction"])
    with pm.Model() as model:
        if form == "corr":
            corr, sds = pm.LKJCorr("corr", n=2, eta=2), pm.HalfNormal("sds", shape=2)
            rho = corr[0] if corr.ndim == 1 else corr[1, 0]  # PyMC 5 packs it
            cov = pt.outer(sds, sds) * (np.eye(2) + rho * (1 - np.eye(2)))
            u = pm.MvNormal("u", np.zeros(2), cov, shape=(6, 2))
        else:
            sds = pm.HalfNormal.dist(shape=2)
            chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=sds)
            if form == "centred":
                u = pm.MvNormal("u", np.zeros(2), chol=chol, shape=(6, 2))
            else:
                u = pt.dot(chol, pm.Normal("z", shape=(2, 6))).T
        normal(pm.Normal("a") + u[SUBJECT, 0] + (pm.Normal("b") + u[SUBJECT, 1]) * DAY, y)

    def moments(s, a, b, z):
        both = (np.exp(a + b) * np.tanh(z))[..., None] * (DAY[:, None] + DAY)
        cov = 1 + outer(DAY) + SAME * (variance(a, 1) + both + variance(b, outer(DAY)))
        return half_normal(s, a, b) - 4 * np.log(np.cosh(z)), 0, cov + noise(s, 24)

    return Family(model, y, moments, 4)


def many_scales(spoil):
    y, day = spoil(SLEEP["Reaction"]), np.arange(24) % 4
    with pm.Model() as model:
        a = pm.Normal("a", 0, pm.HalfNormal("sd_a"), shape=6)
        b = pm.Normal("b", 0, pm.HalfNormal("sd_b"), shape=4)
        pm.Normal(
            "y", a[SUBJECT] + b[day], pm.HalfNormal("sigma", shape=3)[SUBJECT % 3], observed=y
        )

    def moments(a, b, *s):
        cov = variance(a, SAME) + variance(b, day[:, None] == day)
        return half_normal(a, b, *s), 0, cov + noise(np.hstack(s)[:, SUBJECT % 3], 24)

    return Family(model, y, moments, 5)


def horseshoe(spoil):
    cars = data("datasets", "mtcars").head(20)
    X, y = cars[["wt", "qsec"]].apply(standard).to_numpy(), spoil(cars["mpg"])
    with pm.Model() as model:
        sds = pm.HalfCauchy("local", 1, shape=2) * pm.HalfCauchy("overall", 1)
        normal(X @ pm.Normal("beta", 0, sds), y)

    def moments(s, overall, *local):
        cov = sum(variance(t + overall, outer(x)) for t, x in zip(local, X.T, strict=True))
        cauchy = -sum(np.log(np.cosh(t)) for t in (overall, *local))
        return half_normal(s) + cauchy, 0, cov + noise(s, 20)

    return Family(model, y, moments, 4)


SLOPES = {  # the prior, the slope as a function of a real number, and that number's log density
    "positive": (lambda: pm.HalfNormal("b"), np.exp, half_normal),
    "bounded": (lambda: pm.Uniform("b", -1, 1), np.tanh, lambda t: -2 * np.log(np.cosh(t))),
    # The cube flattens the density's kink.
    "laplace": (
        lambda: pm.Laplace("b", 0, 0.5),
        lambda t: t**3,
        lambda t: np.log(t**2) - 2 * abs(t**3),
    ),
    "student": (lambda: pm.StudentT("b", nu=3, sigma=0.3), np.positive, stats.t(3, 0, 0.3).logpdf),
    "logistic": (lambda: pm.Logistic("b", 0, 2), np.positive, stats.logistic(0, 2).logpdf),
}


def slope(spoil, prior):
    y, (variable, value, log_prior) = spoil(CARS["dist"]), SLOPES[prior]
    with pm.Model() as model:
        normal(pm.Normal("a") + variable() * SPEED, y)
    return Family(
        model,
        y,
        lambda s, t: (half_normal(s) + log_prior(t), value(t) * SPEED, 1 + noise(s, 25)),
        2,
    )


def non_linear(spoil):
    y = spoil(CARS["dist"])
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=3)
        normal(beta[0] + beta[1] * pt.exp(0.3 * beta[2] * SPEED), y)

    def moments(s, t):
        return half_normal(s) - t**2 / 2, 0, 1 + outer(np.exp(0.3 * t * SPEED)) + noise(s, 25)

    return Family(model, y, moments, 2)


def sigma_on_x(spoil):
    y, unit = spoil(CARS["dist"]), bmb.Prior("Normal", mu=0, sigma=1)
    priors = {"Intercept": unit, "x": unit, "sigma": {"Intercept": unit, "x": unit}}
    frame = pd.DataFrame({"y": y, "x": SPEED})
    model = bmb.Model(bmb.Formula("y ~ x", "sigma ~ x"), frame, priors=priors)

    def moments(a, b):
        return -(a**2 + b**2) / 2, 0, 1 + outer(SPEED) + noise(a + b * SPEED, 25)

    return Family(model, y, moments, 2)


def scaled_pattern(y, effect, pattern):
    """y ~ N(a + effect(sd), sigma), where the effect has the covariance sd² pattern."""
    with pm.Model() as model:
        normal(pm.Normal("a") + effect(pm.HalfNormal("sd")), y)
    return Family(
        model,
        y,
        lambda s, t: (half_normal(s, t), 0, 1 + variance(t, pattern) + noise(s, len(y))),
        2,
    )


def zero_sum(spoil):
    return scaled_pattern(
        spoil(SLEEP["Reaction"]),
        lambda sd: pm.ZeroSumNormal("u", sd, shape=6)[SUBJECT],
        SAME - 1 / 6,
    )


def random_walk(spoil):
    def walk(sd):
        return pm.GaussianRandomWalk("f", 0, sd, init_dist=pm.Normal.dist(0, sd), shape=24)

    return scaled_pattern(spoil(NILE), walk, 1 + np.minimum.outer(np.arange(24), np.arange(24)))


def spline(spoil):
    knots = np.r_[[-2.5] * 3, np.linspace(-2.5, 2.5, 5), [2.5] * 3]
    B = interpolate.BSpline.design_matrix(SPEED, knots, 3).toarray()
    penalised = B @ np.tri(7)
    return scaled_pattern(
        spoil(CARS["dist"]),
        lambda sd: B @ pt.cumsum(pm.Normal("w", 0, sd, shape=7)),
        penalised @ penalised.T,
    )


def _ar_covariance(rho, t):
    lags = np.subtract.outer(np.arange(24), np.arange(24))
    root = np.where(lags >= 0, rho[..., None] ** np.abs(lags), 0)
    root = root * np.where(np.arange(24) > 0, np.exp(t), 1)[:, None]
    return root @ root.swapaxes(1, 2)


def autoregression(spoil, observed=False):
    y = spoil(NILE)
    with pm.Model() as model:
        rho, sd = pm.Uniform("rho", -1, 1), pm.HalfNormal("sd")
        options = {"observed": y} if observed else {"shape": 24}
        f = pm.AR(
            "y" if observed else "f", rho, sd, init_dist=pm.Normal.dist(), ar_order=1, **options
        )
        if not observed:
            normal(f, y)

    def moments(z, t, *s):
        cov = _ar_covariance(np.tanh(z), t) + sum(noise(x, 24) for x in s)
        return half_normal(t, *s) - 2 * np.log(np.cosh(z)), 0, cov

    return Family(model, y, moments, 3 - observed)


def process(spoil, form, basis=None):
    y, X = spoil(CARS["dist"]), SPEED[:, None]
    with pm.Model() as model:
        length, kind = (
            pm.LogNormal("length", 0, 0.5),
            pm.gp.cov.Matern32 if form == "latent" else pm.gp.cov.ExpQuad,
        )
        kernel = pm.HalfNormal("amplitude") ** 2 * kind(1, length)
        if form == "marginal":
            pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", X, y, pm.HalfNormal("sigma"))
        elif form == "latent":
            normal(pm.gp.Latent(cov_func=kernel).prior("f", X), y)
        else:
            normal(pm.gp.HSGP(m=[basis], L=[4.0], cov_func=kernel).prior("f", X), y)

    def moments(s, a, t):
        r = np.abs(X - SPEED) / np.exp(t)[..., None]
        if form == "hsgp":
            omega, x = np.pi * np.arange(1, basis + 1) / 8, X - (X.max() + X.min()) / 2
            power = np.sqrt(2 * np.pi) * np.exp(t - (np.exp(t) * omega) ** 2 / 2)
            phi = np.sin(omega * (x + 4)) / 2
            cov = variance(a, phi * power[:, None] @ phi.T)
        else:
            shape = (
                (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r)
                if form == "latent"
                else np.exp(-(r**2) / 2)
            )
            cov = variance(a, shape) + 1e-6 * np.eye(25)
        return half_normal(s, a) - 2 * t**2, 0, cov + noise(s, 25)

    return Family(model, y, moments, 3)


def vectors(spoil):
    iris = data("datasets", "iris").iloc[::12]
    y = np.column_stack([spoil(iris["Sepal.Length"]), standard(iris["Petal.Width"])])
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
        pm.MvNormal("y", pm.Normal("mu", shape=2), chol=chol, observed=y)

    def moments(a, b, z):
        block = outer(np.exp(np.hstack([a, b]))) * (
            np.eye(2) + np.tanh(z)[..., None] * (1 - np.eye(2))
        )
        cov = np.kron(np.eye(13)[None], block) + np.kron(np.ones((13, 13)), np.eye(2))
        return half_normal(a, b) - 4 * np.log(np.cosh(z)), 0, cov

    return Family(model, y.ravel(), moments, 3, width=2)


def log_normal(spoil):
    y = spoil(np.log(CARS["dist"]))
    with pm.Model() as model:
        mu = pm.Normal("a") + pm.Normal("b") * SPEED
        pm.LogNormal("y", mu, pm.HalfNormal("sigma"), observed=np.exp(y))
    return Family(
        model, y, lambda s: (half_normal(s), 0, 1 + outer(SPEED) + noise(s, 25)), 1, log=True
    )


def measurement_error(spoil):
    y = spoil(CARS["dist"])
    with pm.Model() as model:
        x = pm.Normal("true", shape=25)
        pm.Normal("measured", x, 0.3, observed=SPEED)
        normal(pm.Normal("a") + pm.Normal("b") * x, y)

    def moments(s, b):
        cov = np.kron(outer(np.hstack([b, b**0])), np.eye(25)[None]) + linalg.block_diag(
            np.ones((25, 25)), 0.09 * np.eye(25)
        )
        return half_normal(s) - b**2 / 2, 0, cov + variance(s, np.diag(np.arange(50) < 25))

    return Family(model, np.append(y, SPEED), moments, 2)


def imputed_predictor(spoil):
    air = data("datasets", "airquality").head(30)
    y, seen = spoil(air["Temp"]), air["Solar.R"].notna().to_numpy()
    x = np.where(seen, (air["Solar.R"] - 180) / 100, 0)
    with pm.Model() as model:
        sun = pm.Normal("sun", pm.Normal("level"), 1, observed=np.where(seen, x, np.nan))
        normal(pm.Normal("a") + pm.Normal("b") * sun, y)

    def moments(s, b):  # given the values that were seen, the missing ones are jointly normal
        level, missing = (
            x.sum() / (seen.sum() + 1),
            outer(1.0 * ~seen) * (np.eye(30) + 1 / (seen.sum() + 1)),
        )
        cov = 1 + b[..., None] ** 2 * missing + noise(s, 30)
        return half_normal(s) - b**2 / 2, b * np.where(seen, x, level), cov

    return Family(model, y, moments, 2)


def shared(spoil):
    y = spoil(CARS["dist"])
    with pm.Model() as model:
        b = pm.Normal("b")
        normal(b * SPEED[:15], y[:15])
        pm.Normal("other", b * SPEED[15:], pm.HalfNormal("other_sd"), observed=y[15:])

    def moments(s, t):
        return half_normal(s, t), 0, outer(SPEED) + noise(np.where(np.arange(25) < 15, s, t), 25)

    return Family(model, y, moments, 2)


FAMILIES = {
    **{f"lkj_{form}": (correlated, form) for form in ("centred", "non_centred", "corr")},
    **{f"{prior}_slope": (slope, prior) for prior in SLOPES},
    **{f"gp_{form}": (process, form) for form in ("marginal", "latent")},
    **{f"hsgp_{basis}": (process, "hsgp", basis) for basis in (16, 20)},
    "observed_ar": (autoregression, True),
    **{
        function.__name__: (function,)
        for function in (
            *(many_scales, horseshoe, non_linear, sigma_on_x, zero_sum, random_walk, spline),
            *(autoregression, vectors, log_normal, measurement_error, imputed_predictor, shared),
        )
    },
}
OUTLIER = 5  # the row that gets it


def family(name, outlier=0.0):
    function, *options = FAMILIES[name]
    return function(lambda y: standard(y) + outlier * (np.arange(len(y)) == OUTLIER), *options)
