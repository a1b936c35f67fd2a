"""A model, bound to its observations: what the readers make of a call's arguments."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.local_effects import LocalEffects
from unbiased_loo._core.rows import Origin, numbers_by_row
from unbiased_loo._core.sampling import Sampler, SamplerSettings
from unbiased_loo._core.user_models import LinearModel, NormalMean, is_distribution

# An InferenceData or a DataTree. Which of them exist depends on the installed ArviZ.
Container = Any


@dataclass(frozen=True)
class Mismatch:
    """A sign that a fit's draws are not from the posterior of the model beside it.

    Attributes
    ----------
    reason : str
        What was seen, as a clause.
    excuse : str or None
        What else could explain it, as in "the fit has not converged". With None, the sign shows
        that another model was fitted.
    """

    reason: str
    excuse: str | None = None

    @property
    def note(self) -> str:
        """A sentence for a result's notes."""
        if self.excuse is None:
            return f"The fit is not of this model: {self.reason}."
        return f"The fit is not of this model, or else {self.excuse}: {self.reason}."


class FittedModel(Protocol):
    """A model that can be evaluated at the draws of its fit."""

    def log_likelihood(self) -> xr.DataArray:
        """The log density of each observation, as (chain, draw, ...) in the model's order."""

    def local_effects(self) -> list[LocalEffects]:
        """Each factor's effects that could be integrated out. With none, it is a ValueError."""

    @property
    def draws(self) -> xr.Dataset:
        """The posterior group, in the model's own variables."""

    @property
    def is_complete(self) -> bool:
        """Whether there are draws of all the free variables."""

    @property
    def event_dims(self) -> int:
        """How many of the observations' last axes have one joint density."""

    def with_draws(self, draws: xr.Dataset) -> "FittedModel":
        """The same model, with other draws."""

    def sampler(self, observations: int, settings: SamplerSettings) -> Sampler:
        """What samples the model again. It has so many observations."""


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Observations, and a model with a row for each in their flattened order.

    Attributes
    ----------
    observations : DataArray
        The values that are scored, on the user's scale and with the user's labels.
    model : NormalMean, Gaussian, ConditionalGaussian or None
        The Gaussian model of `y`. A NormalMean here has a known sigma. With None, the terms must
        come from the fit's draws.
    description : str
        What messages call the model.
    default_labels : bool
        Whether labels that count from 0 may have been put in by PyMC or ArviZ.
    container : InferenceData, DataTree or None
        What the data came in, if they came in one. It usually holds a fit.
    stored_model : NormalMean, LinearModel or None
        The model, if none was passed and it was read from the container's settings.
    response : array or None
        `y`, if it is not just the flattened observations.
    is_lognormal : bool
        Whether `y` holds the logs of the observations.
    has_vectors : bool
        Whether the observations' last axis makes up one observation, as for a batched MvNormal.
    origin : ArrayOrigin, FrameOrigin or None
        The rows as the user holds them, if the model has dropped or renumbered any.
    named_data : callable
        It gives the other data that ``groups`` may name. Few calls need them, so they are not
        gathered beforehand.
    mismatch : Mismatch or None
        Any sign that the container's fit is not of the PyMC or Bambi model.
    fitted : FittedModel or None
        The PyMC or Bambi model with its draws, if the container has a posterior.
    has_values : bool
        Whether the observations' values are known. If not, they are NaN with labels.
    notes : tuple of str
        What the result should say of how the arguments were read.
    """

    observations: xr.DataArray
    model: NormalMean | Gaussian | ConditionalGaussian | None
    description: str
    default_labels: bool
    container: Container = None
    stored_model: NormalMean | LinearModel | None = None
    response: Array | None = None
    is_lognormal: bool = False
    has_vectors: bool = False
    origin: Origin | None = None
    named_data: Callable[[], dict[Hashable, ArrayLike]] = dict
    mismatch: Mismatch | None = None
    fitted: FittedModel | None = None
    has_values: bool = True
    notes: tuple[str, ...] = ()

    @property
    def y(self) -> Array:
        """The flattened observations on their normal scale, then those of any other variable."""
        if self.response is None:
            return self.observations.values.reshape(-1)
        return self.response

    @property
    def units(self) -> xr.DataArray:
        """An element for each observation, with its labels. A vector counts as one."""
        if not self.has_vectors:
            return self.observations
        within_vector = self.observations.dims[-1]
        return self.observations[..., 0].drop_vars([within_vector], errors="ignore")

    @property
    def is_plain(self) -> bool:
        """Whether each row of the model is one observation, on its own scale."""
        has_other_variables = len(self.y) > self.observations.size
        return not (self.is_lognormal or self.has_vectors or has_other_variables)

    def rows(self, value: ArrayLike, name: str, columns: bool = False) -> Array:
        """A numeric argument with a row for each observed value, in the order of `y`."""
        return numbers_by_row(
            value, self.observations, name, self.default_labels, columns, self.origin
        )


def as_gaussian(model: NormalMean | Gaussian, n: int) -> Gaussian:
    """The normal mean as a regression on a column of n ones. An unknown sigma is set to 1."""
    if isinstance(model, Gaussian):
        return model
    sigma = 1.0 if is_distribution(model.sigma) else model.sigma
    return Gaussian(
        mean=np.full(n, model.prior_mean),
        design=np.ones((n, 1)),
        root=np.array([model.prior_sd]),
        sigma=np.full(n, sigma),
    )
