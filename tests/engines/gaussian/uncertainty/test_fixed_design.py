"""The interval for the same rows covers where the naive one does not, and is tight."""

import numpy as np
import pytest
from scipy import stats

import unbiased_loo as ul
from asserts import assert_allclose
from benchmarks.interval_coverage import fixed_design, study


@pytest.mark.parametrize(
    ("setting", "of_difference"),
    [
        (("normal", 16, 2, 1, 0.25, 1.0), True),
        (("normal", 32, 2, 1, 4, 1.0), True),  # the naive one is far too wide
        (("skewed", 32, 5, 1, 0.25, 1.0), True),
        (("heavy-tailed", 128, 10, 1, 0.1, 1.0), True),
        (("normal", 16, 10, 1, 0.5, 1.0), False),
        (("skewed", 16, 2, 1, 0.5, 1.0), False),
    ],
)
def test_coverage(setting, of_difference):
    both = fixed_design.known_sigma(4000, *setting, np.random.default_rng(1))
    figures = both[study.DIFFERENCE if of_difference else study.ONE_MODEL]
    assert 0.83 < figures["covered"] < 0.95
    assert not 0.83 < figures["naive"] < 0.95


def test_the_interval_follows_the_dense_formulas_of_the_manual():
    rng = np.random.default_rng(2)
    n, X = 12, np.column_stack([np.ones(12), rng.normal(size=(12, 2))])
    y = X @ [1, 0.5, 0.3] + rng.standard_t(3, size=n)
    models = [(1, X, 1.0), (-1, X[:, :1], 1.5)]
    gap = ul.difference(
        *(ul.loo(y, ul.LinearModel(x, sigma=s, prior_sd=0.7)) for _, x, s in models)
    )

    Z = np.linalg.qr(X)[0]
    M, dof = np.eye(n) - Z @ Z.T, n - 3
    e, d = M @ y, np.diag(M)
    level = b = u = P = 0
    for sign, x, sigma in models:
        R = np.linalg.inv(np.eye(n) + 0.49 * x @ x.T / sigma**2)
        w, f = 1 / (sigma**2 * (2 - np.diag(R))), R @ y - e
        level += sign * np.sum(np.log(w) - w * f**2) / 2
        b, u, P = b + sign * Z.T @ (w * f), u + sign * w, P + sign * Z.T @ (w[:, None] * R) @ Z
    G, across, s2 = Z.T @ np.diag(u) @ Z, np.eye(3) - np.outer(b, b) / (b @ b), e @ e / dof
    B = s2 * (np.trace(across @ P) - (u.sum() + np.trace(G)) / 2)
    spread = np.sum(G**2) + np.sum((P @ across) ** 2) + np.sum((u - u.mean()) ** 2)
    variance = (Z @ b) ** 2 @ (e**2 / d) + s2**2 * spread / 2
    system = [[np.sum(M**4), 3 * d @ d], [d @ d, dof * (dof + 2)]]
    kappa4 = np.linalg.solve(system, [np.sum(e**4), (e @ e) ** 2])[0]
    effective = 1 / (1 / dof + kappa4 / s2**2 * (d @ d) / (2 * dof**2))
    low, middle, high = np.sort(B * effective / stats.chi2(effective).ppf([0.005, 0.5, 0.995]))
    centre, half = level + middle - u @ (e**2 / d - s2) / 2, stats.t(dof).ppf(0.995) * variance**0.5
    expected = centre - np.hypot(half, middle - low), centre + np.hypot(half, high - middle)

    assert kappa4 > 0
    assert_allclose(gap.interval(0.99, fixed_design=True), expected)
