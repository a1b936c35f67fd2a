"""Measure a graph's mean and sigma: y = mean + design @ u + sigma * noise, at given scales."""

import math
from collections.abc import Callable

import numpy as np

from ..._maths import Array
from ..._maths.gaussian import Gaussian
from .. import checks
from .latent import Latent, T, U
from .structure import kind

STEP = 2.0**200  # so large that a slope loses no digits to the intercept, and exact to divide by
ORIGIN = 0.3  # where t starts: no round number, at which a term might vanish by chance


class Linearised:
    """A model for observations of a given shape. ``base`` is that model at the origin of t."""

    def __init__(self, latent: Latent, shape: tuple[int, ...]) -> None:
        self.latent, self.shape = latent, shape
        self.zeros = np.zeros(len(latent.coefficient_names))
        self.origin = np.full(len(latent.scale_names), ORIGIN)
        checks.limit_design(math.prod(shape), len(self.zeros))
        self._mean = latent.program([latent.structure.mean])
        self._sigma = latent.program([latent.structure.sigma])
        self._check_shapes()
        self.mean = self.mean_at(self.origin)(self.zeros) + 0.0
        self.base = self._base()

    def mean_at(self, t: Array) -> Callable[[Array], Array]:
        """The mean as a function of u."""
        program = self._mean.given({T: t})
        return lambda u: np.broadcast_to(program({U: u})[0], self.shape).ravel()

    def effect_at(self, t: Array) -> Callable[[Array], Array]:
        """What u adds to the mean."""
        mean = self.mean_at(t)
        return lambda u: (mean(STEP * u) - self.mean) / STEP

    def sigma_at(self, t: Array) -> Array:
        """The noise sd, as one value or one per observation."""
        (sigma,) = self._sigma({T: t, U: self.zeros})  # u can lend its shape
        return np.ravel(sigma if np.size(sigma) == 1 else np.broadcast_to(sigma, self.shape)) * 1.0

    def unit(self, column: int) -> Array:
        """The u that picks out one column."""
        return np.eye(1, len(self.zeros), column)[0]

    def _base(self) -> Gaussian:
        flat = [kind(rv) == "Flat" for rv in self.latent.coefficient_names]
        # The maths needs a column, and one of zeros changes nothing.
        design = np.zeros((len(self.mean), len(flat) or 1), order="F")
        effect = self.effect_at(self.origin)
        for column in range(len(flat)):
            design[:, column] = effect(self.unit(column))
        sigma = self.sigma_at(self.origin) * np.ones(len(self.mean))
        if not (all(np.isfinite(x).all() for x in (self.mean, design, sigma)) and sigma.min() > 0):
            raise ValueError(
                f"Expected {self.latent.structure.observed.name!r} to have a finite mean and "
                "positive sds, but its model gives NaN or an invalid sd. Check the predictors and "
                "the priors."
            )
        return Gaussian(self.mean, design, np.where(flat or [False], np.inf, 1.0), sigma)

    def _check_shapes(self) -> None:
        for name, program in (("mean", self._mean), ("sigma", self._sigma)):
            shape = np.shape(program({T: self.origin, U: self.zeros})[0])
            pairs = zip(shape[::-1], self.shape[::-1], strict=False)
            if len(shape) > len(self.shape) or any(own not in (1, size) for own, size in pairs):
                raise ValueError(
                    f"The {name} of {self.latent.structure.observed.name!r} has shape {shape}, but "
                    f"its observations have shape {self.shape}. Flatten any column vector, and "
                    "undo any pm.set_data that changed only the predictors."
                )
