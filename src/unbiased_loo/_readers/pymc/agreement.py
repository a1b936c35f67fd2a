"""Hold a model against the fit beside it, to see whether the posterior was drawn from it.

Stored copies of the inputs cannot tell, since predicting overwrites them. The sampler's log density
can. Failing that, the log-likelihood and the draws themselves do.
"""

from typing import Any, NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import listing
from unbiased_loo._readers.pymc.density import Density, dimension
from unbiased_loo._readers.pymc.graphs.evaluate import StrayDrawError
from unbiased_loo._readers.pymc.observed import changed_data
from unbiased_loo._readers.pymc.posterior import Posterior

TOLERANCE = 1e-4  # of a log density, beyond its rounding


class Agreement(NamedTuple):
    """Whether the fit is shown to be of the model, and what differs if it is shown not to be."""

    confirmed: bool = False
    difference: str | None = None


def agreement(model: Any, container: Any, posterior: Posterior | None) -> Agreement:
    """Compare the model with all that the fit holds."""
    changed = changed_data(model, container)
    stale = f"the model's {listing(changed)} changed since this fit was made" if changed else None
    if posterior is None or not model.free_RVs:
        return Agreement(False, stale)
    if absent := [rv for rv in model.free_RVs if rv not in posterior.values]:
        return Agreement(False, stale or _absence(posterior, absent, container))
    try:
        density = Density(posterior, container)
    except (StrayDrawError, NotImplementedError):  # a part that LOO does not need has no density
        return Agreement(False, stale)

    if (stored := density.stored()) is not None:
        terms, rounding = density.terms(picks := density.spaced(8))
        if np.ptp(_gap(terms, stored[picks])) <= TOLERANCE + rounding.sum():
            return Agreement(True)
    differing = _likelihoods_that_differ(density)
    if stale and (stored is not None or differing != []):
        return Agreement(False, stale)
    if differing:
        return Agreement(False, _likelihood(differing, posterior))
    return Agreement(False, _displaced(density) if stored is None else _blame(density, stored))


def _gap(terms: Array, stored: Array) -> Array:
    """It is constant if the densities agree. Some samplers store the negative."""
    return min((terms.sum(axis=0) - sign * stored for sign in (1, -1)), key=np.std)


def _strangers(posterior: Posterior) -> list[Any]:
    """The fit's variables that the model lacks, apart from transformed ones."""
    known = posterior.model.named_vars
    return [name for name in posterior.draws if name not in known and not str(name).endswith("__")]


def _absence(posterior: Posterior, absent: list[Any], container: Any) -> str | None:
    """What is wrong if the fit lacks variables. It may just have been saved without them."""
    if reshaped := [rv.name for rv in absent if rv.name in posterior.draws]:
        return f"the fit's {listing(reshaped)} has another shape than the model's"
    sampled, error = dimension(container)
    sizes = {rv: posterior.free_size(rv) for rv in posterior.model.free_RVs}
    gap, lacking = sum(sizes.values()) - sampled, sum(sizes[rv] for rv in absent)
    if not _strangers(posterior) and -4 * error < gap < min(4 * error, lacking - 3 * error):
        return None
    names = listing([rv.name for rv in absent])
    return f"it has no draws of the model's {names}, unless it was saved without them"


def _likelihoods_that_differ(density: Density) -> list[str] | None:
    """The observed variables whose stored log-likelihood differs; None if none is stored."""
    terms, rounding = density.terms(picks := density.spaced(4))
    differs = {
        rv.name: not np.ptp(term - stored) <= TOLERANCE + limit
        for rv, term, limit in zip(density.variables, terms, rounding, strict=True)
        if rv in density.posterior.model.observed_RVs
        and (stored := density.stored_likelihood(rv, picks)) is not None
    }
    return [name for name, flag in differs.items() if flag] if differs else None


def _likelihood(names: list[str], posterior: Posterior) -> str:
    extra = _strangers(posterior)
    more = f", and the model lacks the fit's {listing(extra)}" if extra else ""
    return f"the likelihood of {listing(names)} differs, in its predictors, data or formula{more}"


def _blame(density: Density, stored: Array) -> str:
    """What differs. A changed prior leaves a gap that its own variable explains."""
    picks, model = density.spaced(60), density.posterior.model
    (terms, _), values = density.terms(picks), density.values(picks)
    by_variable = dict(zip(density.variables, terms, strict=True))
    if impossible := [rv.name for rv, x in by_variable.items() if not np.isfinite(x).all()]:
        return f"the fit has draws that the distribution of {listing(impossible)} rules out"
    gap, suspects = _gap(terms, stored[picks]), []
    for rv, x in values.items():
        sums = [f.sum(axis=1) for f in (x**0, x, x * x, abs(x), np.log(abs(x) + 1e-300))]
        elements = [x, x * x] if x.shape[1] <= 8 else []
        basis, _ = np.linalg.qr(np.column_stack([by_variable[rv], *sums, *elements]))
        if len(picks) > 40 and np.std(gap - basis @ (basis.T @ gap)) < 0.02 * np.std(gap):
            suspects.append(rv.name)
    if suspects:
        return f"the prior of {listing(suspects)} differs"
    if _likelihoods_that_differ(density) == []:
        return "its priors differ, or its data do and the log-likelihood was computed since"
    names = list(dict.fromkeys(rv.name for rv in model.observed_RVs))
    return f"{_likelihood(names, density.posterior)}, or several priors do"


def _displaced(density: Density) -> str | None:
    """The variables along which the log density slopes. Over its own posterior, the mean is 0."""
    if density.count < 100:
        return None
    values, model, names = density.values(density.spaced(100)), density.posterior.model, []
    for rv, x in list(values.items())[:20]:
        transform = type(model.rvs_to_transforms[rv]).__name__
        if rv.dtype.startswith("float") and transform in ("NoneType", "LogTransform"):
            log = transform == "LogTransform"
            step = 1e-3 * (x * np.log(x).std(axis=0) if log else x.std(axis=0))
            up, down = (sum(density.function(values | {rv: x + s})) for s in (step, -step))
            if abs(np.mean(up - down)) > np.std(up - down) + 1e-9:
                names.append(rv.name)
    return (
        f"its draws of {listing(names)} are not the model's, or have not converged"
        if names
        else None
    )
