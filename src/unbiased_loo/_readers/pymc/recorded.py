"""What a fit has recorded about the model that it was drawn from.

That is the sampler's log density and the log-likelihood at each draw, and the sampler's energy.
This is the only module that knows what the samplers call them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.labels import label_positions
from unbiased_loo._core.problem import Container
from unbiased_loo._readers.draws import SAMPLE_DIMS, has_draws, sampled_group

LOG_DENSITY_NAMES = ("lp", "logp")  # nutpie has the second
# With any of these statistics, another step has moved the draw since its log density was stored.
OTHER_STEPS = {"accept", "accepted", "nstep_out", "p_jump", "scaling", "variable_inclusion"}
SIGNS = (1, -1)  # Some samplers store the negative of the log density.

MIN_DRAWS = 4  # Densities are compared up to a constant and a sign, so fewer would show too little.
ENERGY_BIAS = 0.02  # parameters; allowed for on top of the Monte Carlo error of their count


@dataclass(frozen=True, eq=False)
class RecordedDensity:
    """A log density that the fit holds for each draw, up to a constant and a sign.

    Attributes
    ----------
    array : DataArray
        Of shape (chain, draw, ...). The density is the sum over any further dims.
    chains, draws : array of int
        Where the labels of the posterior's chains and draws are in the array.
    has_same_draws : bool
        Whether the posterior has just these draws. If it was cut or thinned alone, it may have
        been renumbered too, and its labels then point to the wrong draws.
    """

    array: xr.DataArray
    chains: Indices
    draws: Indices
    has_same_draws: bool

    def gap(self, density: Array, numbers: Indices) -> Array:
        """A density at these draws of the posterior, minus the record: a constant if they agree."""
        chain, draw = np.divmod(numbers, len(self.draws))
        cells = zip(self.chains[chain], self.draws[draw], strict=True)
        recorded = np.array([self.array[cell].values.sum(dtype=float) for cell in cells])
        return min((density - sign * recorded for sign in SIGNS), key=np.std)

    def agrees_with(self, density: Array, numbers: Indices, tolerance: float) -> bool:
        """Whether this is the density at the draws that have these draws' labels."""
        return bool(np.ptp(self.gap(density, numbers)) <= tolerance)

    def could_include(self, density: Array, tolerance: float) -> bool:
        """Whether these values could be the density at some recorded draws, whichever they are."""
        return any(_fits_among(sign * density, self._sorted, tolerance) for sign in SIGNS)

    @cached_property
    def _sorted(self) -> Array:
        by_draw = self.array.values.reshape(*self.array.shape[:2], -1).sum(axis=-1, dtype=float)
        return np.sort(by_draw.ravel())


def _fits_among(values: Array, recorded: Array, tolerance: float) -> bool:
    """Whether one shift puts every value within the tolerance of one of the sorted records."""
    shifts = recorded - values[0]
    for value in values[1:]:
        first = np.searchsorted(recorded, value + shifts - tolerance, side="left")
        last = np.searchsorted(recorded, value + shifts + tolerance, side="right")
        shifts = shifts[last > first]
    return len(shifts) > 0


def recorded_joint(container: Container, posterior: xr.Dataset) -> RecordedDensity | None:
    """The sampler's log density, if it kept one that belongs to the draws."""
    stats = sampled_group(container, "sample_stats")
    if stats is None or not OTHER_STEPS.isdisjoint(stats):
        return None
    array = _log_density(stats)
    if array is None or not np.isfinite(array.values).all():
        return None
    if posterior.sizes["chain"] * posterior.sizes["draw"] < MIN_DRAWS:
        return None
    return _paired(array, posterior)


def recorded_likelihood(
    container: Container, posterior: xr.Dataset, name: str
) -> RecordedDensity | None:
    """The log-likelihood of an observed variable, if the fit has one."""
    group = sampled_group(container, "log_likelihood")
    if group is None or name not in group or not has_draws(group[name]):
        return None
    return _paired(group[name].transpose(*SAMPLE_DIMS, ...), posterior)


def _log_density(stats: xr.Dataset) -> xr.DataArray | None:
    """The statistic that is the log density, as (chain, draw)."""
    for name in LOG_DENSITY_NAMES:
        if name in stats and set(stats[name].dims) == set(SAMPLE_DIMS):
            return stats[name].transpose(*SAMPLE_DIMS)
    return None


def _paired(array: xr.DataArray, posterior: xr.Dataset) -> RecordedDensity | None:
    """The record, unless the labels show that it lacks some of the posterior's draws."""
    positions: dict[str, Indices] = {}
    has_same_draws = True
    for dim in SAMPLE_DIMS:
        recorded = array.get_index(dim)
        wanted = posterior.get_index(dim)
        if recorded.equals(wanted):
            positions[dim] = np.arange(len(wanted))
            continue
        has_same_draws = False
        order = label_positions(recorded, wanted)
        if order is None:
            return None
        positions[dim] = order
    return RecordedDensity(
        array=array,
        chains=positions["chain"],
        draws=positions["draw"],
        has_same_draws=has_same_draws,
    )


class ParameterCount(NamedTuple):
    """An estimate of how many numbers the sampler moved."""

    estimate: float
    standard_error: float


def sampled_parameters(container: Container) -> ParameterCount | None:
    """How many parameters a Hamiltonian sampler moved, if the fit has its energy.

    The energy is the kinetic energy minus the log density. With d parameters, twice the kinetic
    energy is χ² with d degrees of freedom, whose mean is d and whose variance is 2d.
    """
    stats = sampled_group(container, "sample_stats")
    if stats is None or "energy" not in stats:
        return None
    density = _log_density(stats)
    if density is None:
        return None
    candidates = [2 * (sign * density + stats["energy"]).values for sign in SIGNS]
    estimates = min(candidates, key=np.var)  # With the wrong sign, the density adds variance.
    if density.name == "logp":  # nutpie may add a constant to each chain, so use the variance.
        estimates = (estimates - estimates.mean(axis=1, keepdims=True)) ** 2 / 2
    return ParameterCount(
        estimate=float(estimates.mean()),
        standard_error=float(estimates.std() / np.sqrt(estimates.size)) + ENERGY_BIAS,
    )
