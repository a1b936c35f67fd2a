"""Read the arguments of `loo`: as a Gaussian problem if they make one, and else as a fit."""

from dataclasses import replace

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core.feedback import (
    NotGaussianError,
    OtherLikelihoodError,
    first_sentence,
    listing,
    takeover_note,
)
from unbiased_loo._core.labels import by_row
from unbiased_loo._core.problem import Container, Problem
from unbiased_loo._readers.draws import HOW_TO_ADD, pointwise_draws, sampled_group
from unbiased_loo._readers.observations import (
    UserData,
    choose_variable,
    is_container,
    open_if_path,
)
from unbiased_loo._readers.problem import is_graph, read, read_stored
from unbiased_loo._readers.settings import MissingSettingsError, missing_settings, stored_settings


def read_any(data: UserData, model: object, var_name: str | None) -> Problem:
    """The Gaussian problem that the arguments of ``loo`` describe, or else that of the fit."""
    data = open_if_path(data)
    if model is None and is_container(data):
        return _read_without_model(data, var_name)
    if not is_graph(model) and not is_graph(data):
        return read(data, model, var_name)

    try:
        return read(data, model, var_name)
    except ValueError as refusal:
        if not _has_draws(data):
            raise
        notes = () if isinstance(refusal, OtherLikelihoodError) else (takeover_note(refusal),)

    from unbiased_loo._readers.pymc.read import read_fitted_graph  # It imports PyMC.

    # This makes the checks of the arguments again, so it fails too if they were at fault.
    return replace(read_fitted_graph(model, data, var_name), notes=notes)


def read_for_predictions(data: UserData, model: object, var_name: str | None) -> Problem:
    """The problem for ``loo_predict``, which only the Gaussian engines can do."""
    try:
        return read(data, model, var_name, predict=True)
    except (NotGaussianError, MissingSettingsError) as refusal:
        raise ValueError(
            f"{first_sentence(refusal)} loo_predict needs a Gaussian model, passed or stored with "
            "the fit. For any other, sample the posterior predictive, and use ArviZ's "
            "loo_expectations and loo_pit."
        ) from None


def _has_draws(data: UserData) -> bool:
    if not is_container(data):
        return False
    return any(sampled_group(data, name) is not None for name in ("posterior", "log_likelihood"))


def _read_without_model(container: Container, var_name: str | None) -> Problem:
    """A fit with no model beside it: by its stored settings if they are whole, and else by PSIS."""
    settings = stored_settings(container)
    missing = missing_settings(settings)
    if not missing and _arviz.group(container, "observed_data") is not None:
        return read_stored(container, settings, var_name)
    if _arviz.group(container, "log_likelihood") is None:
        if not missing:
            return read_stored(container, settings, var_name)  # It asks for the observations.
        raise MissingSettingsError(
            missing,
            f"The fit has no log_likelihood. {HOW_TO_ADD} Or pass its PyMC or Bambi model too: "
            "ul.loo(idata, model). For a regression with known scales, constant_data lacks "
            f"{listing(missing)}: give a ul.NormalMean or ul.LinearModel, store it with ul.attach, "
            "or use pm.Data of those names.",
        )

    problem = _read_log_likelihood(container, var_name)
    if not settings:
        return problem
    lacking = listing(missing) if missing else "observed_data"
    note = (
        f"The fit holds {listing(list(settings))}, but lacks {lacking}. If it is of a regression "
        "with known scales, that is all that an exact result needs: see ul.attach."
    )
    return replace(problem, notes=(note,))


def _read_log_likelihood(container: Container, var_name: str | None) -> Problem:
    """The problem whose observations are the elements of a pointwise log-likelihood."""
    group = _arviz.group(container, "log_likelihood")
    observed = _arviz.group(container, "observed_data") or xr.Dataset()
    assert group is not None
    # Stan's log-likelihood is called log_lik, whatever the observations are called.
    var_name_is_observed = var_name in observed and var_name not in group and len(group) == 1
    name = choose_variable(
        list(group), None if var_name_is_observed else var_name, "log_likelihood"
    )

    one_draw = pointwise_draws(group, name).isel(chain=0, draw=0, drop=True)
    if one_draw.size < 2:
        raise ValueError(
            f"Expected a pointwise log-likelihood, but {name!r} has one number for each draw. It "
            "is not pointwise: it must have a term for each observation, and not their sum. For a "
            "single MvNormal vector in PyMC, pass the model too: ul.loo(fit, model)."
        )
    nan_template = xr.DataArray(
        np.full(one_draw.shape, np.nan), one_draw.coords, one_draw.dims, name
    )
    values = _observed_values(observed, var_name if var_name_is_observed else name, nan_template)
    return Problem(
        observations=nan_template if values is None else values,
        model=None,
        description=f"the fit's log-likelihood of {name!r}",
        default_labels=True,
        container=container,
        has_values=values is not None,
        has_vectors=values is not None and values.ndim > nan_template.ndim,
        named_data=lambda: dict(observed),
    )


def _observed_values(
    observed: xr.Dataset, name: object, template: xr.DataArray
) -> xr.DataArray | None:
    """The observations under the log-likelihood's labels, if the fit plainly shows which they are.

    They serve only to check that two results are on the same data, so PSIS can do without them.
    """
    if name not in observed:
        if len(observed) != 1:
            return None
        name = next(iter(observed))
    values = observed[name]
    if values.dtype.kind not in "biuf" or not np.isfinite(values.values).all():
        return None

    are_vectors = values.ndim == template.ndim + 1 and values.shape[:-1] == template.shape
    if not are_vectors and values.size != template.size:
        return None
    try:
        ordered = by_row(values, template, str(name), refuse_ambiguous=False, columns=are_vectors)
    except ValueError:  # their labels are not the log-likelihood's
        return None
    if are_vectors:
        template = template.expand_dims({f"{template.name}_element": values.shape[-1]}, axis=-1)
    return template.copy(data=ordered.reshape(template.shape).astype(float))
