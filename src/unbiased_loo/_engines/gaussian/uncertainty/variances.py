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
    true_elpd,
)
from unbiased_loo._engines.gaussian.uncertainty.forms import forms
from unbiased_loo._engines.gaussian.uncertainty.noise import MeanDesign, NoiseMoments

RATIO_ROUNDING = 1e-10  # ratios of two models' sigmas that differ by less are the same ratio
MAX_CONDITION = 1e6  # up to it, the fit's basis surely has the rank that `span` would find

ZERO = np.array(0.0)
# Of two models that predict alike. The interval has no width, so any degrees of freedom will do.
NO_DIFFERENCE = Variances(
    var_unbiased=ZERO,
    var_error=ZERO,
    bias=ZERO,
    fixed_design=FixedDesignInterval(
        centre=ZERO, variance=ZERO, noise_part=ZERO, dof=1.0, noise_dof=np.array(1.0)
    ),
)


def variances(a: QrFit, b: QrFit | None, columns: Array, assume: Assumptions) -> Variances:
    """The uncertainty of ``a``, or of ``a`` minus ``b``. ``columns`` widen the mean design."""
    if b is not None:
        ratios = a.model.sigma / b.model.sigma
        if np.ptp(ratios) > RATIO_ROUNDING * ratios[0]:
            return Variances(obstacles=(Obstacle.NOISE_NOT_PROPORTIONAL,))
        if same_predictions(a, b):
            return NO_DIFFERENCE

    design = _mean_design(a, b, columns)
    if design.dof == 0:
        return Variances(obstacles=(Obstacle.NO_RESIDUALS,))
    residual = design.residual(a.residuals.residual)
    variance = np.sum(residual**2, axis=-1) / design.dof

    estimate = forms(a, design.basis, residual, variance)
    elpd = true_elpd(a, design.basis, residual)
    if b is not None:
        ratio = float(ratios[0])  # It takes the noise from a's units to b's.
        of_b = forms(b, design.basis, ratio * residual, ratio**2 * variance)
        estimate = estimate.minus(of_b, ratio)
        elpd = elpd.minus(true_elpd(b, design.basis, ratio * residual), ratio)

    obstacle = design.obstacle(assume)
    if obstacle is not None:
        return Variances(bias=estimate.bias, obstacles=(obstacle,))
    noise = NoiseMoments(design, residual, assume)
    return Variances(
        var_unbiased=noise.variance_of(estimate.loo),
        var_error=noise.variance_of(estimate.error),
        bias=estimate.bias,
        fixed_design=fixed_design(elpd, noise),
    )


def _mean_design(a: QrFit, b: QrFit | None, columns: Array) -> MeanDesign:
    """The span of both designs, the gap between their prior means, and the further columns."""
    if b is None and not columns.size and a.basis.shape == a.model.design.shape:
        # The fit has a basis already, which saves a second decomposition.
        inside = (a.basis.T / a.model.sigma) @ a.model.design
        if np.linalg.cond(equilibrate(inside)) < MAX_CONDITION:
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
