"""The variances and the bias of elpd_loo, for one linear model or for the difference of two."""

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.intervals import FixedDesignInterval
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.subspace import beside, equilibrate, span, thin_qr
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.gaussian.solvers.qr import QrFit, same_predictions
from unbiased_loo._engines.gaussian.uncertainty.fixed_design import (
    fixed_design,
    target,
)
from unbiased_loo._engines.gaussian.uncertainty.forms import forms
from unbiased_loo._engines.gaussian.uncertainty.noise import MeanDesign, Noise

ZERO = np.array(0.0)


def variances(a: QrFit, b: QrFit | None, columns: Array, assume: Assumptions) -> Variances:
    """The uncertainty of ``a``, or of ``a`` minus ``b``. ``columns`` widen the mean design."""
    if b is not None:
        ratios = a.model.sigma / b.model.sigma
        if np.ptp(ratios) > 1e-10 * ratios[0]:
            return Variances(obstacles=(Obstacle.NOISE_NOT_PROPORTIONAL,))
        if same_predictions(a, b):
            return Variances(
                ZERO, ZERO, ZERO, FixedDesignInterval(ZERO, ZERO, ZERO, 1.0, np.array(1.0))
            )

    design = _mean_design(a, b, columns)
    if design.dof == 0:
        return Variances(obstacles=(Obstacle.NO_RESIDUALS,))
    basis, residual = design.basis, design.residual(a.residuals.residual)
    variance = np.sum(residual**2, axis=-1) / design.dof

    loo, error, bias = forms(a, basis, residual, variance)
    elpd = target(a, basis, residual)
    if b is not None:
        ratio = float(ratios[0])
        loo_b, error_b, bias_b = forms(b, basis, ratio * residual, ratio**2 * variance)
        loo, error, bias = loo.minus(loo_b, ratio), error.minus(error_b, ratio), bias - bias_b
        elpd = elpd.minus(target(b, basis, ratio * residual), ratio)

    if obstacle := design.obstacle(assume):
        return Variances(bias=bias, obstacles=(obstacle,))
    noise = Noise(design, residual, assume)
    interval = fixed_design(elpd, noise)
    return Variances(noise.variance_of(loo), noise.variance_of(error), bias, interval)


def _mean_design(a: QrFit, b: QrFit | None, columns: Array) -> MeanDesign:
    if b is None and not columns.size and a.basis.shape == a.model.design.shape:
        inside = (a.basis.T / a.model.sigma) @ a.model.design
        if np.linalg.cond(equilibrate(inside)) < 1e6:  # then the fit's own basis serves
            return MeanDesign(a.basis)
    parts = [equilibrate(a.model.design), equilibrate(columns)]
    if b is not None:
        # Scaled by the means and not by itself, so that a gap of mere rounding adds no column.
        size = max(np.abs(a.model.mean).max(), np.abs(b.model.mean).max()) or 1.0
        parts += [equilibrate(b.model.design), (a.model.mean - b.model.mean)[:, None] / size]
    basis, _ = span(beside(*parts))
    if np.ptp(a.model.sigma) > 0:
        basis, _ = thin_qr(basis / a.model.sigma[:, None])
    return MeanDesign(basis)
