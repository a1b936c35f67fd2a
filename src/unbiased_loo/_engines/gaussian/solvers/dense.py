"""The dense solver: one QR decomposition of the design serves every node.

It takes hyperparameters that scale the columns and the noise, and leaves out single rows. It forms
no cross-products, so it stays accurate for ill-conditioned designs and extreme outliers. The
algebra is that of `qr`, with the `PriorEffect` found anew at each node.
"""

from functools import cached_property

import numpy as np

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._core.conditional import ConditionalGaussian, Parameters
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.matrices import as_dense
from unbiased_loo._core.subspace import largest, residual_columns, rounding, row_dots
from unbiased_loo._engines.gaussian.solvers.protocol import CANCELLED, Cost, SolvedNodes
from unbiased_loo._engines.gaussian.solvers.qr import PriorEffect, Reduction

MAX_SCALE_RATIO = 1e120  # of a prior sd to the noise sd; its square must be far from overflowing
# If the other rows hold less than this share of the squares, subtracting one row's from the total
# would lose four digits.
OUTLIER_SHARE = 1e-4

# Nanoseconds, for n rows and p coefficients of rank r. `protocol.Cost` says how to measure them.
NS_PER_NODE = 2e3  # for the calls of LAPACK
NS_PER_ROW = 30  # for its log densities
NS_PER_BASIS_CELL = 1  # for each of the nr entries in the root of the leverages
NS_PER_BASIS_PRODUCT = 1 / 15  # for each of the nr² products that make it
NS_PER_QR_CELL = 10  # for each of the (p + r)r entries that are decomposed
NS_PER_QR_PRODUCT = 1 / 4  # and for each of that decomposition's (p + r)r² products

# The nr entries are passed over only once, so for the size of a batch they count for this much.
BASIS_CELL_WEIGHT = 1 / 4


class DenseSolver:
    """A node costs O(np²), for n rows and p coefficients."""

    def __init__(self, y: Array, model: ConditionalGaussian, folds: Folds) -> None:
        self._y = y
        self._model = model
        self.cost = _cost(n=folds.rows, p=len(model.flat))

    @staticmethod
    def takes(model: ConditionalGaussian, folds: Folds) -> bool:
        """Whether the model and the folds are of the kind that this solver takes."""
        every_row_is_a_fold = folds.are_rows and folds.rows == len(model.mean)
        one_noise_sd = not model.noise.any()
        flat_are_constant = bool(model.constant[model.flat].all())
        has_coefficients = len(model.flat) > 0
        return (
            model.scales_only
            and every_row_is_a_fold
            and one_noise_sd
            and flat_are_constant
            and has_coefficients
        )

    @cached_property
    def _reduction(self) -> Reduction:
        model = self._model
        at_unit_scales = Gaussian(
            mean=model.mean,
            design=as_dense(model.design),
            root=np.where(model.flat, np.inf, 1.0),
            sigma=model.sigma,
        )
        return Reduction(self._y, at_unit_scales)

    @cached_property
    def _evidence(self) -> "DenseEvidence":
        return DenseEvidence(self._reduction)

    def solve(self, at: Parameters) -> SolvedNodes:
        """Solve a batch of nodes."""
        noise_scale = at.sds[:, :1]
        prior_scales = at.factors[:, self._model.factor] / noise_scale

        # A node that would overflow is solved at harmless scales, and a NaN then marks its results.
        is_usable = (np.abs(prior_scales) < MAX_SCALE_RATIO).all(axis=1, keepdims=True)
        prior_scales = np.where(is_usable, prior_scales, 1)
        noise_scale = np.where(is_usable, noise_scale, np.nan)

        prior = self._reduction.prior_effect(self._reduction.inverse_root(prior_scales))
        return SolvedNodes(
            log_evidence=self._evidence.of_all(prior, noise_scale),
            predictives=lambda: self._reduction.predictives(prior, noise_scale),
            log_without=lambda: self._evidence.without_each(prior, noise_scale),
        )


def _cost(n: int, p: int) -> Cost:
    rank = float(min(n, p))
    leverages = n * rank * (NS_PER_BASIS_CELL + NS_PER_BASIS_PRODUCT * rank)
    decomposition = (p + rank) * rank * (NS_PER_QR_CELL + NS_PER_QR_PRODUCT * rank)
    return Cost(
        nanoseconds=NS_PER_NODE + NS_PER_ROW * n + leverages + decomposition,
        cells=(n + p) * (1 + BASIS_CELL_WEIGHT * rank),
    )


class DenseEvidence:
    """log p(y | θ) and each log p(y_-i | θ), up to one constant.

    Dividing p(y) by p(y_i | y_-i) would do, but for rounding. If y_i is an extreme outlier, both
    are tiny at a sigma that suits the other rows. So their common part is cancelled beforehand.

    Let e be a row's least-squares residual and c its 1 - h, and let the prior add e₊ and c₊ to
    them, and s₊ to the sum of squares. Without the row, that sum is

        Σe² + s₊ - (e + e₊)² / (c + c₊)
            = [Σe² - e²/c] + [s₊ + (e²/c) c₊ / (c + c₊)] - e₊(2e + e₊) / (c + c₊).

    The first bracket is where the digits would go. It is free of θ, and is found once, with care.
    """

    def __init__(self, reduction: Reduction) -> None:
        self._reduction = reduction
        remainder = reduction.remainder
        basis = reduction.space.basis
        self._dof = len(basis) - reduction.space.n_flat
        self._total = remainder @ remainder

        # A row that least squares fits exactly has e = c = 0, and takes nothing away.
        left_out = remainder / np.where(reduction.complement > 0, reduction.complement, np.inf)
        self._share = left_out * remainder  # e²/c
        self._total_without = self._total - self._share

        # For an outlier, update the other rows' residuals, and add up their squares afresh.
        outliers = np.flatnonzero(self._total_without < OUTLIER_SHARE * self._total)
        updates = residual_columns(basis, basis, outliers) * left_out[outliers]
        refitted = remainder - updates.T
        error = reduction.rounding_error + rounding(basis) * np.abs(left_out[outliers, None])
        is_perfect_fit = largest(refitted) <= error
        refitted = np.where(is_perfect_fit, 0.0, refitted)
        self._total_without[outliers] = row_dots(refitted, refitted)

    def of_all(self, prior: PriorEffect, noise_scale: Array) -> Array:
        """log p(y | θ), as (nodes,). The scale of the noise has the shape (nodes, 1)."""
        squares = (self._total + prior.squares[:, None]) / noise_scale**2
        return (self._log_normaliser(prior, noise_scale) - 0.5 * squares)[:, 0]

    def without_each(self, prior: PriorEffect, noise_scale: Array) -> Array:
        """log p(y_-i | θ), as (nodes, rows)."""
        reduction = self._reduction
        complement = reduction.complement + prior.complement
        gained = prior.squares[:, None] + self._share * prior.complement / complement
        lost = prior.residual * (2 * reduction.remainder + prior.residual) / complement
        squares = (self._total_without + gained - lost) / noise_scale**2

        # This takes away the normaliser of p(y_i | y_-i).
        of_row = np.log(noise_scale * reduction.sigma) + 0.5 * (LOG_2PI - np.log(complement))
        logs = self._log_normaliser(prior, noise_scale) + of_row - 0.5 * squares

        is_mostly_rounding = CANCELLED * gained.max(axis=1) > noise_scale[:, 0] ** 2
        logs[is_mostly_rounding] = np.nan
        return logs

    def _log_normaliser(self, prior: PriorEffect, noise_scale: Array) -> Array:
        return prior.log_normaliser[:, None] - self._dof * np.log(noise_scale)
