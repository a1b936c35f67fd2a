"""The interval for new rows of a normal mean, from four moments. It goes beyond the paper.

The symbols are those of `_intervals`. With ε the deviations from the sample mean in units of sigma,
the centred D is ``weight * εε'``, short of its diagonal. That leaves out terms of order 1/n, which
need more than four moments.
"""

import numpy as np

from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.intervals import NewRowsInterval
from unbiased_loo._engines.normal_mean.estimator import Shrinkage
from unbiased_loo._engines.normal_mean.moments import Moments
from unbiased_loo._intervals.dependence import Dependence
from unbiased_loo._intervals.new_rows import dof_of_one_model, symmetric_interval


def interval_from_moments(estimate: Estimate, sample: Moments, k: Shrinkage) -> NewRowsInterval:
    """What `_intervals` would give for the terms, without the terms."""
    n = k.n
    dof = dof_of_one_model(n)
    if not estimate.var_naive > 0:
        return symmetric_interval(estimate, dof, Dependence())

    # u is the centred terms over their length, and so u'ε follows from the third moment.
    offset = k.s * sample.mean / k.v  # each residual from the other rows is v (ε + offset)
    length = np.sqrt(estimate.var_naive * (n - 1) / n)
    along = (k.v * (sample.sum3 / 2 + offset * sample.sum2) / length) ** 2  # (u'ε)²
    across = np.maximum(sample.sum2 - along, 0)  # ‖(I - uu') ε‖²
    weight = k.h * k.v**2
    dependence = Dependence(
        shift=float(weight * along), variance=float(weight**2 * sample.sum2 * across)
    )
    interval = symmetric_interval(estimate, dof, dependence)

    # Here q is minus d, up to a constant, so that g = V₀² / (V Σq).
    total_squared_error = float(k.v / 2 * (sample.sum2 + n * offset**2))
    return interval.bent((estimate.var_naive / interval.scale) ** 2 / total_squared_error)
