"""The model's log density at a fit's draws, and what the sampler stored of it."""

from typing import Any

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core.arrays import Array
from unbiased_loo._readers.draws import SAMPLE_DIMS
from unbiased_loo._readers.pymc.affine.algebra import total
from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.hyperparameters import log_density
from unbiased_loo._readers.pymc.posterior import Posterior

# With any of these, another step has moved the draw since its log density was stored.
OTHER_STEPS = {"accept", "accepted", "nstep_out", "p_jump", "scaling", "variable_inclusion"}


def _statistics(container: Any) -> tuple[Any, str | None]:
    """The sampler's statistics, and the name that it has for the log density."""
    stats: Any = _arviz.group(container, "sample_stats") or {}
    return stats, next((name for name in ("lp", "logp") if name in stats), None)


def dimension(container: Any) -> tuple[float, float]:
    """How many parameters were sampled, and the error: twice the kinetic energy is their χ²."""
    stats, name = _statistics(container)
    if name is None or "energy" not in stats or stats[name].dims != SAMPLE_DIMS:
        return np.nan, np.nan
    squares = min((2 * (stats["energy"] + s * stats[name]).values for s in (1, -1)), key=np.var)
    if name == "logp":  # nutpie may add a constant to the energy of each chain
        squares = (squares - squares.mean(axis=1, keepdims=True)) ** 2 / 2
    return squares.mean(), squares.std() / np.sqrt(squares.size) + 0.02


class Density:
    """A term for each variable, on the sampler's scale. ``picks`` count through the chains."""

    def __init__(self, posterior: Posterior, container: Any) -> None:
        self.posterior, self.container, model = posterior, container, posterior.model
        self.variables = list(dict.fromkeys([*model.observed_RVs, *model.free_RVs]))
        evaluate, terms = posterior.evaluate, []
        for rv in self.variables:
            term, inputs = total(Form.of(log_density(evaluate, rv, evaluate(rv)))), rv.owner.inputs
            if (transform := model.rvs_to_transforms.get(rv)) is not None:
                slope = transform.log_jac_det(transform.forward(rv, *inputs), *inputs)
                term = add(term, total(Form.of(evaluate(slope))))
            terms.append(term)
        self.function = posterior.function(terms)
        self.count = int(np.prod(next(iter(posterior.values.values())).shape[:2]))
        floats = [x.dtype for x in posterior.values.values() if x.dtype.kind == "f"]
        self.eps = max([1e-15, *(float(np.finfo(dtype).eps) for dtype in floats)])

    def spaced(self, count: int) -> np.ndarray:
        """So many picks, spread over the chains."""
        return np.unique(np.linspace(0, self.count - 1, count).astype(int))

    def values(self, picks: np.ndarray) -> dict[Any, Array]:
        """Each free variable, as (draw, element)."""
        return {
            rv: x[np.divmod(picks, x.shape[1])].reshape(len(picks), -1).astype(float)
            for rv, x in self.posterior.values.items()
        }

    def terms(self, picks: np.ndarray) -> tuple[Array, Array]:
        """The terms as (variable, draw), and how much rounding can change each variable's."""
        values, rng = self.values(picks), np.random.default_rng(0)
        moved = {
            rv: x * (1 + self.eps * rng.normal(size=x.shape) * rv.dtype.startswith("float"))
            for rv, x in values.items()
        }
        terms, others = np.array(self.function(values)), np.array(self.function(moved))
        rounding = np.abs(terms - others) + 1e-7 * np.abs(terms)
        return terms, 10 * np.nan_to_num(rounding, posinf=0).max(axis=1)

    def stored(self) -> Array | None:
        """The sampler's log density at every draw, if it kept one."""
        stats, name = _statistics(self.container)
        array = None if name is None or OTHER_STEPS & set(stats) else self._aligned(stats[name])
        if array is None or array.ndim > 2 or self.count < 4 or not np.isfinite(array.values).all():
            return None
        return array.values.ravel()

    def stored_likelihood(self, rv: Any, picks: np.ndarray) -> Array | None:
        """The fit's log-likelihood of an observed variable, if it has one."""
        group: Any = _arviz.group(self.container, "log_likelihood") or {}
        if rv.name not in group or (array := self._aligned(group[rv.name])) is None:
            return None
        return np.array([array[divmod(i, array.shape[1])].values.sum(dtype=float) for i in picks])

    def _aligned(self, array: xr.DataArray) -> xr.DataArray | None:
        """The array at the posterior's draws, which may have been thinned."""
        for dim in SAMPLE_DIMS:
            if dim not in array.dims:
                return None
            own, wanted = array.get_index(dim), self.posterior.draws.get_index(dim)
            if not own.equals(wanted):
                if not (own.is_unique and wanted.isin(own).all()):
                    return None
                array = array.isel({dim: own.get_indexer(wanted)})
        return array.transpose(*SAMPLE_DIMS, ...)
