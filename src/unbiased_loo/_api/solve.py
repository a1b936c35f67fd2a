"""Run the maths on a problem, within the size limits, and put its failures into words."""

from typing import NamedTuple

from .._feedback import Progress, listing, warn
from .._input import checks
from .._input.labels import names
from .._input.problem import Problem, as_gaussian
from .._maths import Array
from .._maths.integrators.lattice import TOLERANCE, DivergenceError
from .._maths.scales import TYPICAL_NODES, Mixture, marginalise
from .._maths.solvers.dense import Fit, ImproperError, fit


class Solution(NamedTuple):
    """Pointwise terms, and the fit at the known scales or at estimates of the unknown ones."""

    log_loo: Array
    log_predictive: Array
    mean_log_likelihood: Array
    fit: Fit
    error: float = 0.0


def solve(problem: Problem) -> Solution:
    """The exact terms of any supported model."""
    y, model = problem.y, problem.model
    try:
        if isinstance(model, Mixture):
            return _integrate(y, model)
        gaussian = as_gaussian(model, len(y))
        checks.limit_design(*gaussian.design.shape)
        fitted = fit(y, gaussian)
    except ImproperError as error:
        raise ValueError(
            f"Without row(s) {listing(names(problem.observations, error.rows))}, the posterior is "
            "improper or too wide to compute with: a coefficient with a flat prior depends on that "
            "row alone. Give it a finite prior_sd, or drop the row."
        ) from None
    except DivergenceError:
        raise ValueError(
            "The posterior of the scales is improper, with all the data or with one observation "
            "left out, or too extreme to integrate. Either the model fits the data perfectly, or "
            "a flat prior on a scale meets too few observations. Give each scale a proper prior "
            "that is not extremely vague and keeps it from zero, such as a log-normal."
        ) from None
    terms = fitted.residuals
    return Solution(terms.log_loo(), terms.log_predictive(), terms.mean_log_likelihood(), fitted)


def _integrate(y: Array, model: Mixture) -> Solution:
    checks.limit_design(*model.base.design.shape)
    checks.limit_work(model.work, "integrating over the scales")
    with Progress("Integrating over the scales", TYPICAL_NODES[model.size]) as progress:
        marginal = marginalise(y, model, progress.advance)
    if not marginal.error < TOLERANCE:
        warn(
            f"The quadrature did not converge: pointwise terms may be off by {marginal.error:.0e}. "
            "A prior with a jump or a kink, or an extreme outlier, can cause this."
        )
    return Solution(*marginal[:3], fit(y, marginal.plug_in), marginal.error)
