"""An interval for the elpd of new folds, drawn as the observed ones were.

The naive variance treats the terms as independent, but each fold is also training data for all the
others. Let D_ij be what fold j adds to term i. To first order, with P the data's precision, e the
residuals from the other folds' predictions, and s the scores of the hyperparameters,

    D_ij = -e_i' P_ij e_j + s_i' s_j        for i ≠ j

With its rows and columns centred, and u the unit vector along the centred terms, D moves the centre
by u'Du and adds |D (I - uu')|² to the variance. The manual's page on intervals has the reasons.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.solvers.known import condition
from unbiased_loo._engines.gaussian.uncertainty.validation import Validation

MAX_EXACT = 256  # folds, up to which D is summed whole; beyond, as many random probes at most
TOLERANCE = 0.02  # of the variance, for the probes' standard error


class NewRows(NamedTuple):
    """Each end lies scale · t + curvature · z² from the centre: Student's and normal quantiles."""

    centre: float
    scale: float
    dof: float
    below: float = 0.0  # the curvature on that side
    above: float = 0.0

    @classmethod
    def of(cls, n: int, centre: Any, variance: Any, below: Any = 0, above: Any = 0) -> "NewRows":
        """The terms have heavy tails, so their variance gets a third of its degrees of freedom."""
        return cls(*map(float, (centre, np.sqrt(variance), n / 3, below, above)))

    def bounds(self, prob: float) -> tuple[float, float]:
        """The central interval."""
        t, z = -special.stdtrit(self.dof, (1 - prob) / 2), -special.ndtri((1 - prob) / 2)

        def reach(curvature: float) -> float:
            if curvature < 0:  # the same to second order, but it never turns back
                return t * self.scale / (1 - z * curvature / self.scale)
            return t * self.scale + z * z * curvature

        return self.centre - reach(self.below), self.centre + reach(self.above)


class _Folds:
    """One model's folds: their residuals, and what each adds to the others' terms."""

    def __init__(self, side: Validation) -> None:
        rows, count = len(side.y), len(side.terms)
        found = condition(side.y, side.model, side.folds, side.fit)
        self.residual, self.variance, self.precision = found
        self.sum: Callable[[Array], Array] = lambda x: x
        self.of_row: slice | np.ndarray = slice(None)
        if side.folds is None:
            distances = self.residual**2 / self.variance
        else:
            scored, self.of_row = np.flatnonzero(side.folds >= 0), side.folds
            entries = np.ones(len(scored)), (side.folds[scored], scored)
            self.sum = sparse.csr_array(entries, (count, rows)).__matmul__
            gradient = self.precision((side.y - side.model.mean)[:, None])[:, 0]
            distances = self.sum(self.residual * gradient)
        self.loss = np.maximum(distances, 0) / 2  # the part of minus each term that is a square

        self.scores = np.empty((count, 0)) if side.scores is None else side.scores
        if side.scores is None and not side.known:  # they were not kept: take those of one scale
            self.scores = (2 * self.loss - self.sum(np.ones(rows)))[:, None] / np.sqrt(2 * rows)
        self.diagonal = (np.sum(self.scores**2, axis=1) - distances)[:, None]

    def influence(self, x: Array) -> Array:
        """D x, for x with a row for each fold."""
        e = self.residual[:, None]
        through_coefficients = self.sum(e * self.precision(e * x[self.of_row]))
        return self.scores @ (self.scores.T @ x) - through_coefficients - self.diagonal * x

    def curvature(self, direction: Array) -> float:
        """A sum of squares is a scale: its sd grows with it, which skews the error."""
        total = self.loss.sum()
        return (float(self.loss @ direction) ** 2) / total if total > 0 else 0.0


def new_rows(a: Validation, b: Validation | None = None) -> NewRows:
    """The interval for the elpd of ``a``, or of ``a`` minus ``b``, which has the same folds."""
    terms = a.terms if b is None else a.terms - b.terms
    n, estimate, centred = len(terms), terms.sum(), terms - terms.mean()
    variance = n * terms.var(ddof=1)
    if not terms.any() or not np.isfinite(variance):
        return NewRows.of(n, estimate, variance)
    direction = centred / (np.linalg.norm(centred) or 1)
    first, second = _Folds(a), None if b is None else _Folds(b)

    def influence(x: Array) -> Array:
        x = x - x.mean(axis=0)
        product = first.influence(x) if second is None else first.influence(x) - second.influence(x)
        return product - product.mean(axis=0)

    shift = direction @ influence(direction[:, None])[:, 0]
    total = variance + _sum_of_squares(influence, direction, variance)
    total += a.error**2 + (0 if b is None else b.error**2)
    share = n / (n - 1) * variance / (total or 1)
    if second is None:
        curvature = share * first.curvature(direction)
        return NewRows.of(n, estimate + shift, total, curvature, -curvature)
    # These weights come from simulation. Each part vanishes as the two models become one.
    skew = share * (second.curvature(direction) - first.curvature(direction))
    tilt = 1.5 * skew + 1.25 * np.sqrt(total) * _leverage(first, second, a.scored, direction)
    return NewRows.of(n, estimate + shift, total, abs(skew) - tilt, abs(skew) + tilt)


def _sum_of_squares(product: Callable[[Array], Array], direction: Array, beside: float) -> float:
    """|D (I - uu')|², as precisely as matters beside another variance."""
    n = len(direction)

    def squares(x: Array) -> Array:
        return np.sum(product(x - np.outer(direction, direction @ x)) ** 2, axis=0)

    if n <= MAX_EXACT:
        return float(sum(squares(x).sum() for x in np.array_split(np.eye(n), 1 + n // 64, axis=1)))
    # Hutchinson's estimate. The signs go by the terms' ranks, so that row order changes nothing.
    rng, order, found = np.random.default_rng(0), np.argsort(direction**2), np.empty(0)
    while len(found) < MAX_EXACT:
        signs = np.empty((n, int(np.clip(len(found), 2, 16))), np.int8)
        signs[order] = rng.integers(2, size=signs.shape, dtype=np.int8)
        found = np.append(found, squares(2.0 * signs - 1))
        # Its relative variance is at most 2 for each probe.
        if found.mean() * np.sqrt(2 / len(found)) < TOLERANCE * (beside + found.mean()):
            break
    return float(found.mean())


def _leverage(a: _Folds, b: _Folds, scored: int, direction: Array) -> float:
    """The leverage of the rows that a's extra freedom rests on; negative if b has the freedom.

    A row of leverage h has its predictive variance inflated by 1 / (1 - h).
    """
    inflation = np.log(a.variance[:scored] / b.variance[:scored])
    h = np.tanh(inflation - inflation.mean())
    most = np.linalg.norm(direction**2)  # it cannot matter unless a few terms rule the variance
    return float(np.clip(h**2 @ h / (h @ h or 1), -most, most))
