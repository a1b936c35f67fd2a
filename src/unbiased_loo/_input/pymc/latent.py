"""Rewrite a model in two vectors: standard normal or flat u, and unconstrained scales t.

Each coefficient becomes mean + sd · u, so centred and non-centred forms come out the same. Each
scale has t = 0 near its prior's mode.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from ..._maths import Array
from .program import Program, Step
from .structure import Structure, kind, parameters, refuse, refuse_draws

U, T = "u", "t"  # the unknowns of every program here
MAX_SCALES = 3
CANDIDATES = np.arange(-60.0, 61.0, 2.0)  # for the mode of an unconstrained scale


class Latent:
    """The definitions of the model's variables in terms of u and t."""

    def __init__(self, model: Any, structure: Structure) -> None:
        self.structure = structure
        self.rules: dict[Any, Step] = {}
        self.free: dict[Any, Any] = {}  # each scale's part of t, as a variable
        self.log_priors: list[list[Any]] = []  # for each scale, the terms of the density of its t
        self.scale_names: list[Any] = []  # the variable behind each element of t
        self.coefficient_names: list[Any] = []  # and of u
        for rv in model.free_RVs:
            if rv in structure.scales:
                self._add_scale(rv, model.free_RVs)
            elif rv in structure.coefficients:
                self._add_coefficient(rv)
        if len(self.scale_names) > MAX_SCALES:
            refuse(structure.scales, f"together they are {len(self.scale_names)} unknown scales")

    def program(self, outputs: Sequence[Any]) -> Program:
        """The outputs as functions of u and t."""
        return Program.of(outputs, (U, T), self.rules)

    def axes_of(self, *outputs: Any) -> np.ndarray:
        """Which elements of t the outputs may depend on."""
        steps = self.program(outputs).steps
        return np.array([self.free[rv] in steps for rv in self.scale_names])

    def _somewhere(self, outputs: Sequence[Any], t: float = 0.0) -> list[Any]:
        u = np.zeros(len(self.coefficient_names))
        return self.program(outputs)({U: u, T: np.full(len(self.scale_names), t)})

    def _shape(self, rv: Any) -> tuple[int, ...]:
        if None not in rv.type.shape:
            return tuple(rv.type.shape)
        op, node = rv.owner.op, rv.owner
        (size,) = self._somewhere([op.size_param(node)])
        if size is not None and op.ndim_supp == 0:
            return tuple(size)
        shapes = [np.shape(value) for value in self._somewhere(parameters(rv))]
        if kind(rv) == "MvNormal":
            shapes = [shapes[0], shapes[1][:-1], (*(() if size is None else size), 1)]
        return np.broadcast_shapes(*shapes)

    def _claim(self, rv: Any, vector: str, names: list[Any]) -> Step:
        """The step that takes the variable's own elements from u or t."""
        shape = self._shape(rv)
        part = slice(len(names), len(names) + int(np.prod(shape)))
        names += [rv] * (part.stop - part.start)
        return Step(lambda values: values[part].reshape(shape), [vector])

    def _add_scale(self, rv: Any, named: list[Any]) -> None:
        free, stand_in = rv.type(), rv.type()
        own = self.rules[free] = self._claim(rv, T, self.scale_names)
        density = pm.logp(rv, stand_in, warn_rvs=False)
        refuse_draws(rv, [density], named)

        transform, inputs = self.structure.scales[rv], rv.owner.inputs
        if transform is None and rv not in self.structure.logs:
            self.rules[stand_in] = self.rules[free]
            if any(np.isfinite(self._somewhere([density], t)[0]).any() for t in (-1e-3, -1, -1e3)):
                refuse([rv], f"its {kind(rv)} prior is not normal or flat, nor that of a scale")
            transform = pm.distributions.transforms.log
        value = transform.backward(free, *inputs) if transform else free
        self.rules[rv] = self.rules[stand_in] = Step(np.asarray, [value])
        if rv not in self.structure.logs and any(
            (self._somewhere([rv], t)[0] < 0).any() for t in (-99, 99)
        ):
            refuse(
                [rv], "it is a constrained coefficient, or a scale that lacks a lower bound of 0"
            )

        terms = [density, *([transform.log_jac_det(free, *inputs)] if transform else [])]
        self.log_priors.append(terms)
        self.free[rv], mode = free, self._mode(terms)
        self.rules[free] = Step(lambda t: np.asarray(own.function(t) + mode), [T])

    def _mode(self, terms: list[Any]) -> Array:
        """Roughly where a scale's prior peaks, which tells its unit; 0 if it has no peak."""
        program = self.program(terms).given({U: np.zeros(len(self.coefficient_names))})
        # Its parents stay at their own modes.
        is_own = np.array([rv is self.scale_names[-1] for rv in self.scale_names])
        heights = np.array([sum(program({T: is_own * t})) for t in CANDIDATES])
        best = np.fmax(heights, -np.inf).argmax(axis=0)
        return np.where((best > 0) & (best < len(CANDIDATES) - 1), CANDIDATES[best], 0.0)

    def _add_coefficient(self, rv: Any) -> None:
        standard, root = (rv, "standard"), (rv, "root")
        self.rules[standard] = self._claim(rv, U, self.coefficient_names)
        if kind(rv) == "Flat":
            self.rules[rv] = self.rules[standard]
            return
        mean, spread = parameters(rv)
        if kind(rv) == "Normal":
            self.rules[root] = Step(lambda sd: np.where(sd > 0, sd, np.nan), [spread])
            self.rules[rv] = Step(lambda m, sd, u: np.asarray(m + sd * u), [mean, root, standard])
        else:
            self.rules[root] = Step(_cholesky, [spread])
            self.rules[rv] = Step(_correlate, [mean, root, standard])


def _cholesky(cov: Array) -> Array:
    try:
        return np.linalg.cholesky(cov)
    except np.linalg.LinAlgError:
        return np.full(cov.shape, np.nan)


def _correlate(mean: Array, root: Array, u: Array) -> Array:
    return mean + (root @ u[..., None])[..., 0]
