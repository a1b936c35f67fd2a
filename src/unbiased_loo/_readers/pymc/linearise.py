"""Measure the form y = mean + design · diag(spread(t)) · u + sigma(t) · noise of a graph."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ... import _checks as checks
from ..._maths import Array
from ..._maths.linear import Gaussian
from ..._maths.scales import Factors, Mixture
from .latent import Latent, T, U
from .structure import kind, refuse

STEP = 2.0**200  # so large that a slope loses no digits to the intercept, and exact to divide by
ORIGIN = 0.3  # where t starts: no round number, at which a term might vanish by chance


class Linearised:
    """A model's mean and sigma, for observations of a given shape."""

    def __init__(self, latent: Latent, shape: tuple[int, ...]) -> None:
        self.latent, self.shape = latent, shape
        structure = latent.structure
        self.width, self.origin = (
            len(latent.coefficient_names),
            np.full(len(latent.scale_names), ORIGIN),
        )
        checks.limit_design(int(np.prod(shape)), self.width)
        self._mean, self._sigma = (
            latent.program([structure.mean]),
            latent.program([structure.sigma]),
        )
        self._check_shapes()
        self.mean, self.sigma = (
            self.mean_at(self.origin)(np.zeros(self.width)),
            self.sigma_at(self.origin),
        )
        self.design = self._design_at(self.origin)
        usable = np.isfinite(self.mean).all() and np.isfinite(self.design).all()
        if not (usable and np.isfinite(self.sigma).all() and (self.sigma > 0).all()):
            raise ValueError(
                f"Expected {structure.observed.name!r} to have a finite mean and positive sds, but "
                "its model gives NaN or an invalid sd. Check the predictors and the priors."
            )

    def _check_shapes(self) -> None:
        for name, program in (("mean", self._mean), ("sigma", self._sigma)):
            shape = np.shape(program({T: self.origin, U: np.zeros(self.width)})[0])
            pairs = zip(shape[::-1], self.shape[::-1], strict=False)
            if len(shape) > len(self.shape) or any(own not in (1, size) for own, size in pairs):
                raise ValueError(
                    f"The {name} of {self.latent.structure.observed.name!r} has shape {shape}, but "
                    f"its observations have shape {self.shape}. Flatten any column vector, and "
                    "undo any pm.set_data that changed only the predictors."
                )

    def mean_at(self, t: Array) -> Callable[[Array], Array]:
        """The mean as a function of u."""
        program = self._mean.given({T: t})
        return lambda u: np.broadcast_to(program({U: u})[0], self.shape).ravel()

    def sigma_at(self, t: Array) -> Array:
        """The noise sd, as one value or one per observation."""
        (sigma,) = self._sigma({T: t, U: np.zeros(self.width)})  # u can lend its shape
        return np.ravel(sigma if np.size(sigma) == 1 else np.broadcast_to(sigma, self.shape)) * 1.0

    def _step(self, column: int) -> Array:
        u = np.zeros(self.width)
        u[column] = STEP
        return u

    def _design_at(self, t: Array) -> Array:
        mean, design = self.mean_at(t), np.empty((self.width, len(self.mean)))
        for column in range(self.width):
            design[column] = (mean(self._step(column)) - self.mean) / STEP
        return design.T

    def model(self) -> Gaussian | Mixture:
        """The model in the form that the maths takes."""
        flat = np.array([kind(rv) == "Flat" for rv in self.latent.coefficient_names], dtype=bool)
        design, root = self.design, np.where(flat, np.inf, 1.0)
        if not self.width:  # the maths needs a column, and one of zeros changes nothing
            design, root = np.zeros((len(self.mean), 1)), np.ones(1)
        base = Gaussian(self.mean + 0.0, design, root, self.sigma * np.ones(len(self.mean)))
        if not len(self.origin):
            return base
        spread, latent = self._spread(flat), self.latent
        sigma = _tabulated(self.sigma_at, latent.axes_of(latent.structure.sigma))
        priors = [self._log_prior(terms) for terms in latent.log_priors]

        def factors(nodes: Array) -> Factors:
            log_prior = np.sum([prior(nodes) for prior in priors], axis=0)
            return Factors(log_prior, spread(nodes), sigma(nodes) / self.sigma)

        mixture = Mixture(base, len(self.origin), factors)
        self._check_form(spread)
        return mixture

    def _log_prior(self, terms: list[Any]) -> Callable[[Array], Array]:
        program = self.latent.program(terms).given({U: np.zeros(self.width)})
        axes = self.latent.axes_of(*terms)
        return _tabulated(lambda t: sum(term.sum() for term in program({T: t})), axes)

    def _spread(self, flat: np.ndarray) -> Callable[[Array], Array]:
        """The factor by which t scales each column, as a function of nodes."""
        if not self.latent.structure.scales_in_mean or not self.width:
            return lambda nodes: _ones(nodes)[:, None]
        # Each column is followed at its largest entry. Columns that move alike share the work.
        columns, rows = np.arange(self.width), np.abs(self.design).argmax(axis=0)
        entries = self.design[rows, columns]
        shifts = np.vstack(
            [0.7 * np.eye(len(self.origin)), -np.arange(1, len(self.origin) + 1) / 1.7]
        )
        moved = [self._design_at(self.origin + shift)[rows, columns] for shift in shifts]
        signatures = np.where(entries != 0, moved / entries, 1.0).T.round(11)
        if (scaled := flat & (signatures != 1).any(axis=1)).any():
            names = {self.latent.coefficient_names[j] for j in np.flatnonzero(scaled)}
            refuse(names, "it has a flat prior, but is multiplied by a scale")
        kinds, firsts, members = np.unique(
            signatures, axis=0, return_index=True, return_inverse=True
        )

        def factor(column: int, t: Array) -> float:
            mean = self.mean_at(t)(self._step(column))
            return (mean[rows[column]] - self.mean[rows[column]]) / STEP / entries[column]

        functions = [
            _tabulated(partial(factor, column), axes) if axes.any() else _ones
            for axes, column in zip(kinds[:, :-1] != 1, firsts, strict=True)
        ]
        return lambda nodes: np.transpose([f(nodes) for f in functions])[:, members.ravel()]

    def _check_form(self, spread: Callable[[Array], Array]) -> None:
        """Refuse a scale that does more than scale columns. It is smooth, so probes can tell."""
        scales = self.latent.structure.scales_in_mean
        rng = np.random.default_rng(0)
        for reach in (0.5, 1.0, 3.0, 9.0) if scales else ():
            direction = rng.uniform(0.5, 1, len(self.origin)) * rng.choice(
                [-1, 1], len(self.origin)
            )
            for t in self.origin + reach * np.array([direction, -direction]):
                mean, factors = self.mean_at(t), spread(t[None])[0]
                if not np.isfinite(factors).all():
                    continue  # float64 has run out, and the quadrature will give it no weight
                if _differ(mean(np.zeros(self.width)), self.mean, np.abs(self.mean)):
                    refuse(
                        self._culprits(lambda x: self.mean_at(x)(np.zeros(self.width)), t)
                        or scales,
                        "it moves the mean, so it is a constrained or non-normal coefficient, or "
                        "lies behind a link, and is no scale",
                    )
                # Weighted so that every column counts, whatever its unit.
                largest = np.abs(self.design).max(axis=0, initial=0) * np.abs(factors)
                u = rng.normal(size=self.width) / np.where(largest > 0, largest, 1)
                size = np.abs(self.design) @ np.abs(factors * u)
                if _differ(
                    (mean(STEP * u) - self.mean) / STEP, self.design @ (factors * u), size.max()
                ):
                    refuse(scales, "it changes how the effects are correlated, not just their size")

    def _culprits(self, function: Callable[[Array], Array], t: Array) -> set[Any]:
        """The scales that move the function when each alone goes from the origin to t."""
        before, axes = function(self.origin), np.eye(len(t), dtype=bool)
        moves = [
            _differ(function(np.where(axis, t, self.origin)), before, np.abs(before))
            for axis in axes
        ]
        return {rv for rv, moved in zip(self.latent.scale_names, moves, strict=True) if moved}


def _tabulated(function: Callable[[Array], Any], axes: np.ndarray) -> Callable[[Array], Array]:
    """The function over many nodes. Only these axes matter, and a lattice repeats their values."""
    cached = lru_cache(256)(lambda t: function(np.array(t)))
    return lambda nodes: np.array(
        [cached(tuple(t)) for t in np.where(axes, nodes, ORIGIN).tolist()]
    )


def _ones(nodes: Array) -> Array:
    return np.ones(len(nodes))


def _differ(a: Array, b: Array, size: Array) -> bool:
    return not (np.abs(a - b) <= 1e-9 * size).all()
