"""Choose an integrator, let another take over where it fails, and put failures into words.

    The model has                                      Integrator
    no hyperparameters                                 one node
    up to three, and is smooth in them                 the lattice; Sobol points if that fails
    more, or has a kink or a jump                      Sobol points
    so many that the reader has taken a fit's draws    those draws

Each integrator is offered several `FoldDensities` for the same model, best first. Solvers lose
their digits in different corners, so where one fails another may not.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.feedback import ImproperPosteriorError
from unbiased_loo._core.methods import CLOSED_FORM, Diagnostics
from unbiased_loo._engines.gaussian.densities import FoldDensities
from unbiased_loo._engines.gaussian.integrators import lattice, sobol
from unbiased_loo._engines.gaussian.integrators.draws import from_draws
from unbiased_loo._engines.gaussian.integrators.protocol import (
    Integrals,
    Integrand,
    IntegrationError,
)
from unbiased_loo._engines.gaussian.integrators.tails import find_endless_tail
from unbiased_loo._engines.gaussian.marginal import Marginal

Integrator = Callable[[Integrand], Integrals]

SINGULAR = (
    "The covariance of the observations is singular to rounding, with all the data or with one "
    "fold left out. Narrow the widest priors, or add noise or jitter."
)
NOT_INTEGRATED = (
    "The posterior of the hyperparameters could not be integrated, with all the data or with one "
    "fold left out: {reason}. Narrow the vaguest priors, and give each scale one that keeps it "
    "from zero, such as a log-normal."
)
IMPROPER = (
    "{data}, the posterior of the hyperparameters {verdict}. That happens if the model fits the "
    "data perfectly, or if a flat prior meets too few observations. Give each scale a proper prior "
    "that keeps it from zero, such as a log-normal."
)
SHOWN_IMPROPER = "is improper: its density does not fall off in one direction"
MAYBE_IMPROPER = "may be improper: its density has not begun to fall off where rounding takes over"


def fewest_nodes(model: ConditionalGaussian) -> int:
    """About how many nodes the model takes at least."""
    if model.draws is not None:
        return model.draws[..., 0].size
    if not model.size:
        return 1
    if _suits_lattice(model):
        return lattice.FEWEST_NODES[model.size]
    return sobol.TYPICAL_NODES


def _suits_lattice(model: ConditionalGaussian) -> bool:
    return model.size <= lattice.MAX_SIZE and model.smooth


def integrate(candidates: list[FoldDensities]) -> Marginal:
    """Integrate out the hyperparameters, or raise a ValueError that says what failed."""
    model = candidates[0].model
    try:
        if model.draws is not None:
            return _first_success(partial(from_draws, draws=model.draws), candidates)
        if not model.size:
            return _first_success(_one_node, candidates)
        if _suits_lattice(model):
            return _by_lattice_or_sobol(candidates)
        return _by_sobol(candidates)
    except IntegrationError as error:
        message = NOT_INTEGRATED.format(reason=error) if model.size else SINGULAR
        raise ValueError(message) from None


def _first_success(integrator: Integrator, candidates: list[FoldDensities]) -> Marginal:
    """The result for the first candidate that the integrator can handle, or the first failure."""
    failures = []
    for densities in candidates:
        try:
            return Marginal(densities, integrator(densities.integrand))
        except IntegrationError as error:
            failures.append(error)
        except np.linalg.LinAlgError:
            failures.append(IntegrationError("it is too narrow in some direction for float64"))
    raise failures[0]


def _one_node(integrand: Integrand) -> Integrals:
    node = np.empty((1, 0))
    logs = integrand.log_functions(node)[0]
    if not np.isfinite(logs).all():
        raise IntegrationError("it is lost to rounding")
    return Integrals(
        log_ratios=logs[1:] - logs[0],
        nodes=node,
        log_weights=-logs[:1],
        posterior=np.ones(1),
        method=CLOSED_FORM,
        diagnostics=Diagnostics(),
    )


def _by_lattice_or_sobol(candidates: list[FoldDensities]) -> Marginal:
    model = candidates[0].model
    can_afford_sobol = candidates[0].integrand.affordable_nodes > sobol.TYPICAL_NODES
    # With more factors than hyperparameters, θ does more than to scale blocks of coefficients.
    scales_only = model.scales_only and model.factor_count - 1 <= model.size
    try:
        by_lattice = _first_success(partial(lattice.lattice, scales_only=scales_only), candidates)
    except IntegrationError:
        _refuse_if_improper(candidates[0])
        if not can_afford_sobol:
            raise
        return _by_sobol(candidates)

    # On a line, even a lattice that has not converged is far finer than Sobol points would be.
    if by_lattice.integrals.is_trusted or model.size == 1 or not can_afford_sobol:
        return by_lattice
    try:
        by_sobol = _first_success(sobol.sobol, candidates)
    except IntegrationError:
        return by_lattice
    return by_sobol if by_sobol.integrals.is_trusted else by_lattice


def _by_sobol(candidates: list[FoldDensities]) -> Marginal:
    try:
        marginal = _first_success(sobol.sobol, candidates)
    except IntegrationError:
        _refuse_if_improper(candidates[0])
        raise
    if not marginal.integrals.is_trusted:
        _refuse_if_improper(candidates[0])
    return marginal


def _refuse_if_improper(densities: FoldDensities) -> None:
    tail = find_endless_tail(densities.integrand)
    if tail is None:
        return
    if tail.columns[0] == 0:
        data = "With all the data"
    else:
        data = f"Without {densities.folds.names(tail.columns - 1)}"
    verdict = SHOWN_IMPROPER if tail.is_conclusive else MAYBE_IMPROPER
    raise ImproperPosteriorError(IMPROPER.format(data=data, verdict=verdict)) from None
