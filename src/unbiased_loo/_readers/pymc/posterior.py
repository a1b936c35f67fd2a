"""A fit's draws of a model's free variables, and the model's graph evaluated at them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.draws import SAMPLE_DIMS
from unbiased_loo._readers.pymc.graphs.evaluate import Evaluator, Placeholders
from unbiased_loo._readers.pymc.graphs.nodes import upstream
from unbiased_loo._readers.pymc.observed import observed_values


class Posterior:
    """``values`` has the draws of each free variable that the fit holds, as (chain, draw, ...)."""

    def __init__(self, model: Any, draws: xr.Dataset) -> None:
        self.model, self.draws = model, draws
        data = observed_values(model)
        self.shapes = {rv: Placeholders(data).shape(rv) for rv in model.free_RVs}
        found = {rv: self.stored(rv.name) for rv in model.free_RVs}
        self.values = {
            rv: x for rv, x in found.items() if x is not None and x.shape[2:] == self.shapes[rv]
        }
        self.evaluate = Evaluator(data)
        for rv, shape in self.shapes.items():
            self.evaluate.values[rv] = self.evaluate.tape.unknown(shape)
        for rv in model.free_RVs:
            if rv.name not in draws and self.values:
                self._recover(rv)

    def stored(self, name: str) -> np.ndarray | None:
        """A variable's draws, with their dims and labels in the model's order."""
        if name not in self.draws or not set(SAMPLE_DIMS) <= set(self.draws[name].dims):
            return None
        array, dims = self.draws[name], self.model.named_vars_to_dims.get(name) or ()
        array = array.transpose(*SAMPLE_DIMS, *(dim for dim in dims if dim in array.dims), ...)
        for dim in array.indexes.keys() & dims:
            own, labels = (
                array.indexes[dim],
                pd.Index(self.model.coords.get(dim) or [], tupleize_cols=False),
            )
            if own.is_unique and len(own) == len(labels) and not own.equals(labels):
                order = own.get_indexer(labels)
                array = array.isel({dim: order}) if (order >= 0).all() else array
        return array.values

    def free_size(self, rv: Any) -> int:
        """The number of the variable's elements that a sampler moves."""
        transform = self.model.rvs_to_transforms[rv]
        free = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        return int(Placeholders(observed_values(self.model))(free).size)

    def flat(self, rv: Any) -> Array:
        """The draws as (chain, draw, element)."""
        return self.values[rv].reshape(*self.values[rv].shape[:2], -1).astype(float)

    def function(self, outputs: Sequence[Any]) -> Callable[[dict[Any, Array]], list[Array]]:
        """Forms of `evaluate` as a function of each variable's (draw, element); 0 if left out."""
        run = self.evaluate.tape.compile(outputs)

        def at(values: dict[Any, Array]) -> list[Array]:
            count = len(next(iter(values.values())))
            parts = (
                values.get(rv, np.zeros((count, np.prod(x, dtype=int))))
                for rv, x in self.shapes.items()
            )
            return run(np.hstack(list(parts)))

        return at

    def _recover(self, rv: Any) -> None:
        """Bambi drops the z of a non-centred effect, but the effect, mean + sd z, gives it back."""
        free = set(self.model.free_RVs)
        for effect in self.model.deterministics:
            parents, draws = free.intersection(upstream([effect], free)), self.stored(effect.name)
            if (
                draws is None
                or draws.shape[2:] != self.shapes[rv]
                or parents - self.values.keys() != {rv}
            ):
                continue
            function, target = (
                self.function([self.evaluate(effect)]),
                draws.reshape(-1, draws[0, 0].size),
            )
            known = {x: self.flat(x).reshape(len(target), -1) for x in parents - {rv}}
            zero, one = (
                function(known | {rv: np.full(target.shape, z)})[0].reshape(target.shape)
                for z in (0, 1)
            )
            z = (target - zero) / (one - zero)
            if np.allclose(function(known | {rv: z})[0].reshape(target.shape), target, rtol=1e-6):
                self.values[rv] = z.reshape(draws.shape).astype(draws.dtype)
                return
