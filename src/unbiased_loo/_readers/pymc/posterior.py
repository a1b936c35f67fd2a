"""A fit's draws of a model's free variables, and the model's graph evaluated at them."""

import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.labels import label_positions
from unbiased_loo._readers.draws import SAMPLE_DIMS, has_draws
from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator, Placeholders
from unbiased_loo._readers.pymc.graphs.nodes import upstream
from unbiased_loo._readers.pymc.observed import observed_values

# Values of free variables, each of shape (draws, elements).
Points = dict[Variable, Array]

RECOVERY_TOLERANCE = 1e-6  # relative; a few times the rounding of a float32


class PosteriorDraws:
    """A fit's posterior group, read as values of a model's free variables.

    Attributes
    ----------
    model : pymc.Model
    group : Dataset
        The posterior group, with the dims chain and draw.
    count : int
        The number of draws in all the chains. A draw's number counts through the chains.
    shapes : dict
        The shape of each free variable.
    values : dict
        For each free variable that the fit holds in the right shape, its (chain, draw, ...) draws.
    evaluate : Evaluator
        It gives any part of the graph as a function of the free variables. See `function`.
    """

    def __init__(self, model: pm.Model, group: xr.Dataset) -> None:
        self.model = model
        self.group = group
        self.count = group.sizes["chain"] * group.sizes["draw"]
        self._observed = observed_values(model)
        self.shapes = {rv: Placeholders(self._observed).shape(rv) for rv in model.free_RVs}

        self.evaluate = Evaluator(self._observed)
        for rv, shape in self.shapes.items():
            self.evaluate.values[rv] = self.evaluate.tape.unknown(shape)

        self.values: dict[Variable, np.ndarray] = {}
        for rv, shape in self.shapes.items():
            draws = self._stored(rv.name, shape)
            if draws is not None:
                self.values[rv] = draws
        for rv in model.free_RVs:
            if rv.name not in group and self.values:
                self._recover(rv)

    @property
    def absent(self) -> list[Variable]:
        """The model's free variables that the fit has no draws of."""
        return [rv for rv in self.model.free_RVs if rv not in self.values]

    @property
    def unknown_names(self) -> list[Hashable]:
        """The fit's variables that the model lacks, apart from transformed ones."""
        untransformed = [name for name in self.group if not str(name).endswith("__")]
        return [name for name in untransformed if name not in self.model.named_vars]

    def sampled_size(self, rv: Variable) -> int:
        """The number of the variable's elements that a sampler moves: n - 1 for a simplex of n."""
        transform = self.model.rvs_to_transforms[rv]
        unconstrained = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        return int(Placeholders(self._observed)(unconstrained).size)

    def flat(self, rv: Variable) -> Array:
        """A variable's draws as (chain, draw, element)."""
        draws = self.values[rv]
        return draws.reshape(*draws.shape[:2], -1).astype(float)

    def spread_out(self, count: int) -> Indices:
        """The numbers of at most so many draws, evenly spread over the chains."""
        return np.unique(np.linspace(0, self.count - 1, count).astype(int))

    def points(self, numbers: Indices) -> Points:
        """The free variables at these draws."""
        chain, draw = np.divmod(numbers, self.group.sizes["draw"])
        return {
            rv: draws[chain, draw].reshape(len(numbers), -1).astype(float)
            for rv, draws in self.values.items()
        }

    def function(self, outputs: Sequence[Form]) -> Callable[[Points], list[Array]]:
        """Results of `evaluate`, as a function of points. A variable that they lack is set to 0."""
        run = self.evaluate.tape.compile(outputs)

        def at(points: Points) -> list[Array]:
            count = len(next(iter(points.values())))
            columns = [
                points.get(rv, np.zeros((count, math.prod(shape))))
                for rv, shape in self.shapes.items()
            ]
            return run(np.hstack(columns))

        return at

    def _stored(self, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
        """A variable's draws, with its dims and labels in the model's order, if of this shape."""
        if name not in self.group or not has_draws(self.group[name]):
            return None
        array = self.group[name]
        dims = [dim for dim in self.model.named_vars_to_dims.get(name) or () if dim in array.dims]
        array = array.transpose(*SAMPLE_DIMS, *dims, ...)
        if array.shape[2:] != shape:
            return None
        for dim in array.indexes.keys() & dims:
            stored = array.indexes[dim]
            in_model = pd.Index(self.model.coords.get(dim) or [], tupleize_cols=False)
            if len(stored) == len(in_model) and not stored.equals(in_model):
                order = label_positions(stored, in_model)
                if order is not None:
                    array = array.isel({dim: order})
        return array.values

    def _recover(self, z: Variable) -> None:
        """Bambi drops the z of a non-centred effect, but the effect, mean + sd z, gives it back."""
        free = set(self.model.free_RVs)
        for effect in self.model.deterministics:
            parents = free.intersection(upstream([effect], free))
            if parents - self.values.keys() != {z}:
                continue
            effect_draws = self._stored(effect.name, self.shapes[z])
            if effect_draws is None:
                continue
            z_draws = self._solve(effect, effect_draws.reshape(self.count, -1), z, parents - {z})
            if z_draws is not None:
                self.values[z] = z_draws.reshape(effect_draws.shape).astype(effect_draws.dtype)
                return

    def _solve(
        self, effect: Variable, target: Array, z: Variable, others: set[Variable]
    ) -> Array | None:
        """The z at which the effect is the (draws, elements) target, if it is linear in z."""
        function = self.function([self.evaluate(effect)])
        known = {rv: self.flat(rv).reshape(self.count, -1) for rv in others}

        def effect_at(z_values: Array) -> Array:
            return function(known | {z: z_values})[0].reshape(target.shape)

        mean = effect_at(np.zeros(target.shape))
        sd = effect_at(np.ones(target.shape)) - mean
        solution = (target - mean) / sd
        is_linear = np.allclose(effect_at(solution), target, rtol=RECOVERY_TOLERANCE)
        return solution if is_linear else None
