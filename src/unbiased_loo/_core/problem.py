"""A model, bound to its observations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.labels import numbers_by_row
from unbiased_loo._core.user_models import LinearModel, NormalMean, is_distribution


@dataclass(frozen=True)
class Mismatch:
    """What differs between a model and the fit beside it."""

    reason: str

    @property
    def note(self) -> str:
        """A sentence for a result's notes."""
        return f"The fit is not of this model: {self.reason}."


@dataclass(frozen=True)
class Problem:
    """Observations, and a model with a row for each in their flattened order."""

    observations: xr.DataArray
    model: NormalMean | Gaussian | ConditionalGaussian  # a NormalMean here has a known sigma
    description: str
    default_labels: bool  # whether labels that count from 0 may be PyMC's or ArviZ's defaults
    container: Any = None  # the InferenceData or DataTree, if the data came in one
    stored_model: NormalMean | LinearModel | None = None  # the model, if read from constant_data
    response: Array | None = None  # `y`, if a graph gave it
    is_lognormal: bool = False  # whether `y` has the logs of the observations
    has_vectors: bool = False  # whether the last axis makes up one observation
    present: xr.DataArray | None = None  # which of all the rows are observed, if some are missing
    named_data: Callable[[], dict[Any, Any]] = dict  # the model's own data, by name
    mismatch: Mismatch | None = None  # what differs between the model and the fit beside it

    @property
    def y(self) -> Array:
        """The flattened observations on their normal scale, then those of any other variable."""
        return self.observations.values.reshape(-1) if self.response is None else self.response

    @property
    def units(self) -> xr.DataArray:
        """An element for each observation, with its labels."""
        return (
            self.observations[..., 0].drop_vars([self.observations.dims[-1]], errors="ignore")
            if self.has_vectors
            else self.observations
        )

    @property
    def is_plain(self) -> bool:
        """Whether each row of the model is one observation, on its own scale."""
        return not (self.is_lognormal or self.has_vectors) and len(self.y) == self.observations.size

    def rows(self, value: Any, name: str, columns: bool = False) -> Array:
        """A value given per observation, in the order of `y`."""
        return numbers_by_row(value, self.observations, name, self.default_labels, columns)


def as_gaussian(model: NormalMean | Gaussian, n: int) -> Gaussian:
    """The normal mean as a regression on a column of ones, with an unknown sigma at 1."""
    if isinstance(model, Gaussian):
        return model
    ones, sigma = np.ones(n), 1.0 if is_distribution(model.sigma) else model.sigma
    return Gaussian(
        model.prior_mean * ones, ones[:, None], np.array([model.prior_sd]), sigma * ones
    )
