"""The argument ``refit``, checked, and what a refit asks of a sampler."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array, Mask
from unbiased_loo._core.feedback import listing

SAMPLERS = ("pymc", "nutpie")
# The whole numbers among the arguments, and the least that each may be. A chain is split in two to
# judge it, and each half needs a variance.
LEAST = {"draws": 4, "tune": 0, "chains": 1, "cores": 1, "max_treedepth": 1}
ARGUMENTS = (*LEAST, "random_seed", "target_accept", "nuts_sampler", "initvals")
# These do not bear on the draws. They are let through, so that the fit's own arguments can be used.
WITHOUT_EFFECT = (
    "progressbar",
    "quiet",
    "compute_convergence_checks",
    "return_inferencedata",
    "idata_kwargs",
)


@dataclass(frozen=True, kw_only=True)
class SamplerSettings:
    """How to sample, under the names of ``pm.sample``. The defaults are PyMC's."""

    draws: int = 1000
    tune: int = 1000
    chains: int = 4
    cores: int | None = None
    target_accept: float = 0.8
    max_treedepth: int = 10
    random_seed: int = 0
    nuts_sampler: str | None = None
    initvals: Mapping[Any, Any] | None = None


class Tempering(NamedTuple):
    """A fold, as a mask over the flattened observations, and the power of its likelihood."""

    in_fold: Mask
    power: float


class Run(NamedTuple):
    """What one run of a sampler gives.

    Attributes
    ----------
    posterior : Dataset
        The draws of the free variables.
    log_likelihood : (chain, draw) array
        The fold's, without its power. It is -inf where the model gives the fold no density.
    divergences : int
    """

    posterior: xr.Dataset
    log_likelihood: Array
    divergences: int


class Sampler(Protocol):
    """It samples from p(θ | y without F) p(y_F | θ)^β, for any fold F and any power β."""

    def run(self, tempering: Tempering, settings: SamplerSettings, rng: np.random.Generator) -> Run:
        """One run."""


@dataclass
class RefitRequest:
    """One call's wish for refits. All the models of a comparison share it.

    Attributes
    ----------
    given : dict
        The `SamplerSettings` that the user has chosen.
    interrupted : bool
        Whether the user has stopped a refit. Then no further one starts.
    """

    given: dict[str, Any]
    interrupted: bool = False


def refit_request(refit: object) -> RefitRequest | None:
    """What the argument ``refit`` asks for, if anything."""
    if refit is None or isinstance(refit, RefitRequest):
        return refit
    if isinstance(refit, bool | np.bool_):
        return RefitRequest({}) if refit else None
    if not isinstance(refit, Mapping):
        raise TypeError(
            "refit must be True, False or a dict of arguments for the sampler, such as "
            f'{{"draws": 2000}}, got {refit!r}.'
        )
    given = {name: value for name, value in refit.items() if name not in WITHOUT_EFFECT}
    if isinstance(given.get("nuts"), Mapping):  # pm.sample takes target_accept either way
        given.update(given.pop("nuts"))
    unknown = [name for name in given if name not in ARGUMENTS]
    if unknown:
        raise ValueError(
            f"refit takes the sampler's arguments {listing(ARGUMENTS, len(ARGUMENTS))}, got "
            f"{listing(unknown)}. Leave out the others."
        )
    return RefitRequest({name: _checked(name, x) for name, x in given.items() if x is not None})


def _checked(name: str, value: Any) -> Any:
    if name == "random_seed":
        return _seed(value)
    if name in LEAST:
        expected = f"a whole number of at least {LEAST[name]}"
        if isinstance(value, numbers.Integral) and int(value) >= LEAST[name]:
            return int(value)
    elif name == "target_accept":
        expected = "a number between 0 and 1"
        if isinstance(value, numbers.Real) and 0 < float(value) < 1:
            return float(value)
    elif name == "nuts_sampler":
        expected = f"one of {listing(SAMPLERS)}"
        if value in SAMPLERS:
            return value
    else:
        expected = "a dict of variables' names to their values"
        if isinstance(value, Mapping):
            return value
    raise ValueError(f"In refit, {name} must be {expected}, got {value!r}.")


def _seed(value: Any) -> int:
    """One number from anything that PyMC takes for a seed."""
    try:
        return int(np.random.default_rng(value).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            "In refit, random_seed must be a whole number of at least 0, or a NumPy Generator, "
            f"got {value!r}."
        ) from None
