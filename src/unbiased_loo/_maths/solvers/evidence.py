"""The marginal likelihood of the data, and of the data without each observation in turn."""

import numpy as np

from .. import LOG_2PI, Array
from ..subspace import largest, residual_columns, rounding, row_dots
from .dense import Pull, Reduction


class Evidence:
    """What the marginal likelihoods of one data set share across the values of the scales.

    Dividing p(y) by p(y_i | y_-i) would do, but for rounding: both can be tiny at a sigma that
    suits the other observations. So their common part is cancelled beforehand.
    """

    def __init__(self, reduction: Reduction) -> None:
        self.reduction = reduction
        remainder, slack, basis = reduction.remainder, reduction.slack, reduction.basis
        self.total = remainder @ remainder
        deleted = remainder / np.where(slack > 0, slack, np.inf)
        self.share = deleted * remainder  # of the total, which goes when the row does

        self.without = self.total - self.share
        rows = np.flatnonzero(self.without < 1e-4 * self.total)
        left = remainder - (residual_columns(basis, basis, rows) * deleted[rows]).T
        error = reduction.error + rounding(basis) * np.abs(deleted[rows, None])
        left *= largest(left) > error
        self.without[rows] = row_dots(left, left)

    def logs(self, pull: Pull, noise: Array) -> Array:
        """log p(y) and each log p(y_-i), less one constant, by node; NaN if rounding rules."""
        reduction, noise, misfit = self.reduction, noise[:, None], pull.misfit[:, None]
        free = len(reduction.basis) - reduction.n_flat
        shared = pull.log_determinant[:, None] - reduction.log_volume - free * np.log(noise)
        everything = shared - 0.5 * (self.total + misfit) / noise**2

        slack = reduction.slack + pull.slack
        gained = misfit + self.share * pull.slack / slack
        lost = pull.residual * (2 * reduction.remainder + pull.residual) / slack
        squares = (self.without + gained - lost) / noise**2
        own = np.log(noise * reduction.model.sigma) + 0.5 * (LOG_2PI - np.log(slack))
        logs = np.hstack([everything, shared + own - 0.5 * squares])
        logs[(gained / noise**2).max(axis=1) > 1e13] = np.nan
        return logs
