"""Hold a model against the fit beside it, to see whether the posterior was drawn from it.

The fit's copies of ``pm.Data`` cannot settle this, since predicting overwrites them. So the best
evidence that the fit holds is used:

1. The sampler's log density must be the model's, up to a constant. This alone can confirm a fit.
2. Failing that, the same must hold for the log-likelihood.
3. Failing the first, the slope of the model's log density must average 0 over the draws.
4. If the fit lacks some variables, none of that can be computed. The sampler's energy then tells
   whether it moved as many parameters as the model has.

The first two are identities, which no right fit fails by chance. The last two are tests, and their
error rates are stated with their limits.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.problem import Container, Mismatch
from unbiased_loo._readers.pymc.density import DensityTerms, ModelDensity
from unbiased_loo._readers.pymc.graphs.evaluate import StrayDrawError
from unbiased_loo._readers.pymc.observed import changed_data
from unbiased_loo._readers.pymc.posterior import PosteriorDraws
from unbiased_loo._readers.pymc.recorded import (
    RecordedDensity,
    recorded_joint,
    recorded_likelihood,
    sampled_parameters,
)

TOLERANCE = 1e-4  # of a log density, beyond its rounding
FEW_DRAWS = 8  # enough to see that two densities agree, which is the usual case
MANY_DRAWS = 60  # for a closer look, when they seem not to

# A prior is blamed if a regression on its variable leaves this share of the gap's sd. With 40 draws
# and at most 22 columns, a gap that is independent noise does that with a chance below 1e-20.
UNEXPLAINED_SHARE = 0.02
MIN_REGRESSION_DRAWS = 40
MAX_REGRESSION_ELEMENTS = 8  # of a variable whose elements get columns of their own

# A slope is off if its mean exceeds its sd, as it does for draws that are a posterior sd off. For
# normal slopes, the chance of that is 1e-16 with 100 independent draws, and 1e-4 if they are worth
# only 23.
SLOPE_DRAWS = 100
MAX_SLOPE_VARIABLES = 20  # Each costs two evaluations at all those draws.
SLOPE_STEP = 1e-3  # posterior sds
SLOPE_ROUNDING = 1e-9  # of the difference between two log densities

# The count of parameters must lie within 4 standard errors of the model's, which a right fit fails
# with a chance of 6e-5. It must also exceed the count without the absent variables by 3 standard
# errors, which a fit of that smaller model does with a chance of 0.001.
COUNT_LIMIT = 4
SMALLER_COUNT_LIMIT = 3


@dataclass(frozen=True)
class Agreement:
    """Whether the fit is shown to be of the model, and any sign that it is not."""

    confirmed: bool = False
    mismatch: Mismatch | None = None


class Evidence(Enum):
    """What a recorded density says about the model's."""

    AGREES = auto()
    DIFFERS = auto()
    NONE = auto()


def agreement(model: pm.Model, container: Container, posterior: PosteriorDraws | None) -> Agreement:
    """Compare the model with all that the fit holds."""
    stale = _stale_data(model, container)
    if posterior is None or not model.free_RVs:
        return Agreement(mismatch=stale)
    if posterior.absent:
        return Agreement(mismatch=stale or _absent_variables(posterior, container))
    try:
        density = ModelDensity(posterior)
    except (StrayDrawError, NotImplementedError):  # A part that LOO does not need has no density.
        return Agreement(mismatch=stale)

    record = recorded_joint(container, posterior.group)
    joint = _weigh(record, density)
    if joint is Evidence.AGREES:
        return Agreement(confirmed=True)

    likelihoods = {
        rv.name: _weigh(recorded_likelihood(container, posterior.group, rv.name), density, rv)
        for rv in model.observed_RVs
    }
    differing = [name for name, evidence in likelihoods.items() if evidence is Evidence.DIFFERS]
    any_differs = joint is Evidence.DIFFERS or bool(differing)
    # A log-likelihood that agrees shows that only the fit's copy of the data has changed.
    if stale and (any_differs or Evidence.AGREES not in likelihoods.values()):
        return Agreement(mismatch=stale)
    if differing:
        return Agreement(mismatch=Mismatch(_likelihood_differs(differing, posterior)))
    if record is not None and joint is Evidence.DIFFERS:
        return Agreement(mismatch=Mismatch(_what_differs(density, record)))
    return Agreement(mismatch=_displaced_draws(density))


def _stale_data(model: pm.Model, container: Container) -> Mismatch | None:
    changed = changed_data(model, container)
    if not changed:
        return None
    return Mismatch(f"the model's {listing(changed)} changed since this fit was made")


def _weigh(
    record: RecordedDensity | None, density: ModelDensity, rv: Variable | None = None
) -> Evidence:
    """Hold a record against one variable's term of the log density, or by default the whole."""
    if record is None:
        return Evidence.NONE
    few = density.posterior.spread_out(FEW_DRAWS)
    values, tolerance = _with_tolerance(density.terms(few), rv)
    if record.agrees_with(values, few, tolerance):
        return Evidence.AGREES
    if record.has_same_draws:
        return Evidence.DIFFERS

    # The posterior may have been renumbered, so look for its densities among all the recorded ones.
    many = density.posterior.spread_out(MANY_DRAWS)
    values, tolerance = _with_tolerance(density.terms(many), rv)
    return Evidence.NONE if record.could_include(values, tolerance) else Evidence.DIFFERS


def _with_tolerance(terms: DensityTerms, rv: Variable | None) -> tuple[Array, float]:
    """One variable's term or the whole log density, and how far a record of it may be off."""
    if rv is None:
        return terms.joint, TOLERANCE + sum(terms.rounding.values())
    return terms.values[rv], TOLERANCE + terms.rounding[rv]


def _likelihood_differs(names: list[str], posterior: PosteriorDraws) -> str:
    reason = f"the likelihood of {listing(names)} differs, in its predictors, data or formula"
    if posterior.unknown_names:
        reason += f", and the model lacks the fit's {listing(posterior.unknown_names)}"
    return reason


def _what_differs(density: ModelDensity, record: RecordedDensity) -> str:
    """Why the model's log density is not the sampler's."""
    posterior = density.posterior
    numbers = posterior.spread_out(MANY_DRAWS)
    terms = density.terms(numbers)
    impossible = [rv.name for rv, term in terms.values.items() if not np.isfinite(term).all()]
    if impossible:
        return f"the fit has draws that the distribution of {listing(impossible)} rules out"

    gap = record.gap(terms.joint, numbers)
    priors = [
        rv.name
        for rv, values in posterior.points(numbers).items()
        if _is_function_of(gap, values, terms.values[rv])
    ]
    if priors:
        return f"the prior of {listing(priors)} differs"
    observed = list(dict.fromkeys(rv.name for rv in posterior.model.observed_RVs))
    return f"{_likelihood_differs(observed, posterior)}, or several priors do"


def _is_function_of(gap: Array, values: Array, log_prior: Array) -> bool:
    """Whether the gap between two log densities depends on one variable alone.

    ``values`` is (draws, elements), and the others are (draws,). The gap is regressed on the
    variable's log prior, and on the sums that the log densities of the common priors are made of.
    """
    if len(gap) <= MIN_REGRESSION_DRAWS:
        return False
    magnitudes = np.abs(values)
    log_magnitudes = np.log(magnitudes + np.finfo(float).tiny)
    columns = [np.ones(len(gap)), log_prior]
    columns += [part.sum(axis=1) for part in (values, values**2, magnitudes, log_magnitudes)]
    if values.shape[1] <= MAX_REGRESSION_ELEMENTS:
        columns += [values, values**2]
    basis, _ = np.linalg.qr(np.column_stack(columns))
    residuals = gap - basis @ (basis.T @ gap)
    return bool(residuals.std() < UNEXPLAINED_SHARE * gap.std())


def _displaced_draws(density: ModelDensity) -> Mismatch | None:
    """The variables along which the log density slopes, on average over the draws.

    Integration by parts gives E[∂ log p(θ | y) / ∂θ] = 0 over the model's own posterior.
    """
    posterior = density.posterior
    if posterior.count < SLOPE_DRAWS:
        return None
    points = posterior.points(posterior.spread_out(SLOPE_DRAWS))
    displaced = []
    for rv in list(points)[:MAX_SLOPE_VARIABLES]:
        step = _small_step(rv, points[rv], posterior)
        if step is None:
            continue
        above = density.joint(points | {rv: points[rv] + step})
        below = density.joint(points | {rv: points[rv] - step})
        rise = above - below
        if abs(rise.mean()) > rise.std() + SLOPE_ROUNDING:
            displaced.append(rv.name)
    if not displaced:
        return None
    return Mismatch(
        reason=f"its draws of {listing(displaced)} do not follow the model's posterior",
        excuse="it is an approximation (ADVI, Laplace) or has not converged",
    )


def _small_step(rv: Variable, values: Array, posterior: PosteriorDraws) -> Array | None:
    """A step that is constant on the sampler's scale, for a real or a positive variable."""
    if not rv.dtype.startswith("float"):
        return None
    transform = posterior.model.rvs_to_transforms[rv]
    if transform is None:
        return SLOPE_STEP * values.std(axis=0)
    if type(transform).__name__ == "LogTransform":
        return SLOPE_STEP * np.log(values).std(axis=0) * values
    return None


def _absent_variables(posterior: PosteriorDraws, container: Container) -> Mismatch | None:
    """What is wrong with a fit that lacks variables, unless it was just saved without them."""
    reshaped = [rv.name for rv in posterior.absent if rv.name in posterior.group]
    if reshaped:
        return Mismatch(f"the fit's {listing(reshaped)} has another shape than the model's")
    if not posterior.unknown_names and _all_were_sampled(posterior, container):
        return None
    return Mismatch(
        reason=f"it has no draws of the model's {listing([rv.name for rv in posterior.absent])}",
        excuse="it was saved without some variables",
    )


def _all_were_sampled(posterior: PosteriorDraws, container: Container) -> bool:
    """Whether the sampler's energy shows that it moved the absent variables too."""
    sampled = sampled_parameters(container)
    if sampled is None:
        return False
    sizes = {rv: posterior.sampled_size(rv) for rv in posterior.model.free_RVs}
    in_model = sum(sizes.values())
    in_fit = sum(sizes[rv] for rv in posterior.values)
    fits_model = abs(sampled.estimate - in_model) < COUNT_LIMIT * sampled.standard_error
    exceeds_fit = sampled.estimate - in_fit > SMALLER_COUNT_LIMIT * sampled.standard_error
    return fits_model and exceeds_fit
