"""Slow, plain answers that share no code with the package."""

import itertools
import json
from fractions import Fraction
from math import comb, prod
from pathlib import Path

import numpy as np
from scipy import optimize, special, stats
from scipy.linalg import lapack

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


def log_normal(x, cov):
    """log N(x | 0, cov) for a stack of covariances; NaN where one is not positive definite."""
    count, n, _ = cov.shape
    # The last row of this matrix's Cholesky factor is x, whitened.
    bordered = np.full((count, n + 1, n + 1), 1e300)
    bordered[:, :n, :n], bordered[:, n, :n] = cov, x
    # Each transpose is in Fortran's order, so LAPACK overwrites the lower triangle.
    failed = np.array([lapack.dpotrf(matrix.T, 0, 0, 1)[1] for matrix in bordered], bool)
    pivots = np.where(failed[:, None], np.nan, np.einsum("nii->ni", bordered)[:, :n])
    return -np.sum(np.log(pivots) + (bordered[:, n, :n] ** 2 + np.log(2 * np.pi)) / 2, axis=1)


def by_parts(function, x):
    """The function of a long stack, a few hundred at a time, so that they stay in the cache."""
    return np.concatenate([function(part) for part in np.array_split(x, 1 + len(x) // 200)])


def grid_loo(y, covariance, priors, axis):
    """log p(y) - log p(y without i), on a dense grid over the log of each scale."""
    points = np.exp(np.array(list(itertools.product(axis, repeat=len(priors)))))
    log_prior = sum(prior.logpdf(x) + np.log(x) for prior, x in zip(priors, points.T, strict=True))
    covariances = np.array([covariance(*point) for point in points])

    def evidence(rows):
        logs = by_parts(lambda x: log_normal(y[rows], submatrices(x, rows)), covariances)
        return special.logsumexp(log_prior + logs)

    rows = np.arange(len(y))
    everything = evidence(rows)
    return np.array([everything - evidence(np.delete(rows, i)) for i in rows])


def submatrices(cov, rows):
    return cov.take(rows, axis=1).take(rows, axis=2)


def log_evidence(y, rows, moments, size):
    """log ∫ p(y[rows], θ) dθ by a fit of its own, with dense matrices.

    ``moments`` takes each element of θ as a column, and gives its log prior and y's mean and
    covariance. Up to three dimensions get a grid around the mode, and more get importance sampling.
    """

    def part(theta):
        with np.errstate(all="ignore"):
            log_prior, mean, cov = moments(*np.clip(theta, -30, 30).T[..., None])
            residual = np.broadcast_to(y - mean, (len(theta), len(y)))[:, rows]
            cov = submatrices(np.broadcast_to(cov, (len(theta), len(y), len(y))), rows)
            np.einsum("nii->ni", cov)[:] *= 1 + 1e-13
            logs = np.ravel(log_prior) + log_normal(residual, cov)
        return np.where(np.isfinite(logs) & (np.abs(theta) < 30).all(axis=1), logs, -1e100)

    def log_joint(theta):
        return by_parts(part, theta)

    if not size:
        return log_joint(np.empty((1, 0)))[0]
    starts = 2 * np.random.default_rng(0).normal(size=(500, size))
    best = optimize.minimize(lambda x: -log_joint(x[None])[0], starts[log_joint(starts).argmax()])
    centre, cov = best.x, best.hess_inv
    for count in (10, 10, 11, *([14] if size > 3 else [])):
        t = stats.t(4).ppf(stats.qmc.Sobol(size, seed=count).random_base2(count))
        root = np.linalg.cholesky(cov)
        nodes = centre + t @ root.T
        logs = log_joint(nodes) - stats.t(4).logpdf(t).sum(axis=1) + np.log(np.diag(root)).sum()
        weights = special.softmax(logs)
        centre = weights @ nodes
        cov = 0.1 * cov + (nodes - centre).T * weights @ (nodes - centre)
    if size > 3:
        return special.logsumexp(logs) - count * np.log(2)
    # Along the axes of θ, which a posterior's arms follow when two scales can explain one outlier.
    axis = np.linspace(-3, 3, {1: 401, 2: 81, 3: 29}[size])
    u, root = np.array(list(itertools.product(axis, repeat=size))), np.diag(np.diag(cov) / 2) ** 0.5
    logs = log_joint(centre + 1.5 * np.sinh(u) @ root.T) + np.log(1.5 * np.cosh(u)).sum(axis=1)
    return special.logsumexp(logs) + np.log(np.diag(root) * (axis[1] - axis[0])).sum()


def refit_terms(y, folds, moments, size):
    """log p(y_F | y_-F) for each of the folds, which are lists of rows."""
    rows = np.arange(len(y))
    everything = log_evidence(y, rows, moments, size)
    return np.array(
        [everything - log_evidence(y, np.delete(rows, f), moments, size) for f in folds]
    )


def conditional(y, mean, cov, fold):
    """The log density of y[fold] given the rest, and each of its rows' mean and variance."""
    rest = np.setdiff1d(np.arange(len(y)), fold)
    gain = np.linalg.solve(cov[np.ix_(rest, rest)], cov[np.ix_(rest, fold)]).T
    centre = mean[fold] + gain @ (y - mean)[rest]
    spread = cov[np.ix_(fold, fold)] - gain @ cov[np.ix_(rest, fold)]
    distance = (y[fold] - centre) @ np.linalg.solve(spread, y[fold] - centre)
    return -(distance + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2, centre, np.diag(spread)


def mixed_predictive(y, fold, log_prior, cov):
    """`conditional`, mixed over the nodes of a rule. The log prior includes the rule's weights.

    It gives the log density, and each node's weight, and its means and sds for the fold's rows.
    """
    rest = np.setdiff1d(np.arange(len(y)), fold)
    known, cross = cov[:, rest][:, :, rest], cov[:, rest][:, :, fold]

    logs = log_prior + log_normal(y[None, rest], known)
    gain = np.linalg.solve(known, cross).swapaxes(1, 2)
    means, spread = gain @ y[rest], cov[:, fold][:, :, fold] - gain @ cross
    density = special.logsumexp(logs + log_normal(y[fold] - means, spread)) - special.logsumexp(
        logs
    )
    return density, special.softmax(logs), means, np.sqrt(np.einsum("nii->ni", spread))
