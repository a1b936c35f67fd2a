"""Slow, plain answers that share no code with the package."""

import itertools
import json
from fractions import Fraction
from math import comb, prod
from pathlib import Path

import numpy as np
from scipy import special, stats

DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())

# A skewed distribution with mean 0, as values and probabilities, and a symmetric one.
SKEWED = np.array([-1.0, 0.0, 2.5]), np.array([0.5, 0.3, 0.2])
SYMMETRIC = np.array([-2.0, 0.0, 2.0]), np.array([0.1, 0.8, 0.1])
# Two values with p (1 - p) = 1/6 are skewed, but have no excess kurtosis.
_P = (1 - 3**-0.5) / 2
MESOKURTIC = np.array([-_P, 1 - _P]), np.array([1 - _P, _P])


def outcomes(distribution, n):
    """Every data set of n draws, and its probability."""
    values, probabilities = distribution
    picks = np.array(list(itertools.product(range(len(values)), repeat=n)))
    return values[picks], probabilities[picks].prod(axis=1)


def variance(x, weights):
    return weights @ (x - weights @ x) ** 2


def paper_coefficients(n, sigma, prior_sd):
    """The a, b and c of Lemma 1 in Sivula, Magnusson and Vehtari (2022)."""
    m, o = Fraction(sigma) ** 2, Fraction(prior_sd) ** 2
    return (
        -(m + (n - 1) * o) / (2 * m * (m + n * o)),
        (n - 1) * o / (m * (m + n * o)),
        -((n - 1) ** 2) * o**2 / (2 * m * (m + (n - 1) * o) * (m + n * o)),
    )


def paper_variance(n, sigma, prior_sd, mu2_sigma2, sigma4, mu_mu3, mu4):
    """Lemma 1, as printed."""
    a, b, c = paper_coefficients(n, sigma, prior_sd)
    n = Fraction(n)
    return (
        4 * n * (a + b + c) ** 2 * mu2_sigma2
        + (
            -n * a**2
            + 2 * n / (n - 1) * b**2
            + n * (2 * n - 3) * (n - 3) / (n - 1) ** 3 * c**2
            - 2 * n / (n - 1) * a * c
            + 4 * n * (n - 2) / (n - 1) ** 2 * b * c
        )
        * sigma4
        + 4 * n * (a + b + c) * (a * (n - 1) + c) / (n - 1) * mu_mu3
        + (n * a**2 + n / (n - 1) ** 2 * c**2 + 2 * n / (n - 1) * a * c) * mu4
    )


def paper_unbiased(y, sigma, prior_sd, prior_mean):
    """Lemma 2, as printed, put into Lemma 1, in exact fractions."""
    y = [Fraction(value) - Fraction(prior_mean) for value in y]
    n = len(y)
    a1, a2, a3, a4 = (sum(value**k for value in y) / n for k in (1, 2, 3, 4))
    mean4 = sum(map(prod, itertools.combinations(y, 4))) / comb(n, 4)
    d = (n - 3) * (n - 2) * (n - 1)
    terms = a1**4, a2 * a1**2, a3 * a1, a2**2, a4

    def combine(*weights):
        return sum(weight * term for weight, term in zip(weights, terms, strict=True)) / d

    return paper_variance(
        n,
        sigma,
        prior_sd,
        combine(-(n**3), 2 * n**3, -4 * (n - 1) * n, 3 * n - 2 * n**2, 4 * n - 6) / 2 - mean4 / 2,
        combine(n**3, -2 * n**3, 4 * n * (n - 1), n**3 - 3 * n**2 + 3 * n, n * (1 - n)),
        combine(3 * n**3, -6 * n**3, 2 * n**2 * (n + 1), n * (6 * n - 9), 6 - 2 * n - 2 * n**2) / 2
        + mean4 / 2,
        combine(
            -3 * n**3,
            6 * n**3,
            (8 * n - 12 - 4 * n**2) * n,
            (9 - 6 * n) * n,
            n**3 - 2 * n**2 + 3 * n,
        ),
    )


def paper_quadratics(y, sigma, prior_sd, prior_mean):
    """The part of each pointwise term that depends on the data, in exact fractions."""
    y = [Fraction(value) - Fraction(prior_mean) for value in y]
    a, b, c = paper_coefficients(len(y), sigma, prior_sd)
    others = [(sum(y) - value) / (len(y) - 1) for value in y]
    return [a * x**2 + b * x * m + c * m**2 for x, m in zip(y, others, strict=True)]


def predictive(y, X, train, test, sigma, prior_sd=None, prior_cov=None, prior_mean=0.0, offset=0.0):
    """The predictive mean and sd of some rows given others. y may hold many data sets."""
    X = np.asarray(X, dtype=float)
    n, p = X.shape
    sigma = np.broadcast_to(sigma, n)
    base = offset + X @ np.broadcast_to(prior_mean, p)
    precision = (
        np.diag(np.broadcast_to(prior_sd, p) ** -2.0)
        if prior_cov is None
        else np.linalg.inv(prior_cov)
    )
    weighted = X[train].T / sigma[train] ** 2
    cov = np.linalg.inv(precision + weighted @ X[train])
    mean = base[test] + (np.asarray(y) - base)[..., train] @ (X[test] @ cov @ weighted).T
    return mean, np.sqrt(sigma[test] ** 2 + np.diag(X[test] @ cov @ X[test].T))


def refits(y, X, **model):
    """The pointwise terms, from n refits."""
    y, rows = np.asarray(y), np.arange(len(X))
    terms = [
        stats.norm(*predictive(y, X, rows != i, [i], **model)).logpdf(y[..., [i]]) for i in rows
    ]
    return np.concatenate(terms, axis=-1)


def true_elpd(y, X, true_mean, true_sd, **model):
    """The expected log density of new data at the same rows."""
    rows = np.arange(len(X))
    mean, sd = predictive(y, X, rows, rows, **model)
    return np.sum(stats.norm(mean, sd).logpdf(true_mean) - 0.5 * (true_sd / sd) ** 2, axis=-1)


def exact_refits(y, X, sigma, prior_sd):
    """`refits` in exact fractions, for designs that float64 cannot invert."""
    X, y = (np.frompyfunc(Fraction, 1, 1)(np.asarray(a, dtype=float)) for a in (X, y))
    noise, p, terms = Fraction(sigma) ** 2, X.shape[1], []
    prior = np.diag([0 if np.isinf(prior_sd) else noise / Fraction(prior_sd) ** 2] * p)
    for i, x in enumerate(X):
        rest = np.arange(len(y)) != i
        system = np.column_stack([X[rest].T @ X[rest] + prior, x])
        for j in range(p):
            system[j] = system[j] / system[j, j]
            others = np.arange(p) != j
            system[others] -= np.outer(system[others, j], system[j])
        solved = system[:, p]
        residual, spread = y[i] - solved @ (X[rest].T @ y[rest]), noise * (1 + solved @ x)
        terms.append(stats.norm(0, float(spread) ** 0.5).logpdf(float(residual)))
    return np.array(terms)


def student_t_loo(y, X, prior_cov, shape, rate):
    """The terms for sigma² ~ InverseGamma(shape, rate) and beta ~ N(0, sigma² prior_cov)."""

    def evidence(rows):
        spread = np.eye(rows.sum()) + X[rows] @ prior_cov @ X[rows].T
        return stats.multivariate_t(shape=rate / shape * spread, df=2 * shape).logpdf(y[rows])

    rows = np.arange(len(y))
    return np.array([evidence(rows >= 0) - evidence(rows != i) for i in rows])


def grid_loo(y, covariance, priors, axis):
    """log p(y) - log p(y without i), on a dense grid over the log of each scale."""
    points = np.exp(np.array(list(itertools.product(axis, repeat=len(priors)))))
    log_prior = sum(prior.logpdf(x) + np.log(x) for prior, x in zip(priors, points.T, strict=True))
    covariances = np.array([covariance(*point) for point in points])

    def evidence(rows):
        cov = covariances[:, rows][:, :, rows]
        distance = np.linalg.solve(cov, y[None, rows, None])[..., 0] @ y[rows]
        return special.logsumexp(log_prior - (distance + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2)

    rows = np.arange(len(y))
    everything = evidence(rows >= 0)
    return np.array([everything - evidence(rows != i) for i in rows])
