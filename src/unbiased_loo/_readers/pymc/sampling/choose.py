"""Sample a model with any fold and power, by the best sampler that can take it."""

import importlib.util
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from unbiased_loo._core.feedback import listing
from unbiased_loo._core.sampling import Run, SamplerSettings, Tempering
from unbiased_loo._readers.draws import SAMPLE_DIMS
from unbiased_loo._readers.pymc.sampling.tempered import FOLD_LOG_LIKELIHOOD, tempered
from unbiased_loo._readers.pymc.sampling.with_nutpie import NutpieSampler
from unbiased_loo._readers.pymc.sampling.with_pymc import PymcSampler


class GraphSampler:
    """The `Sampler` of a model. It compiles at its first run, and never changes the model."""

    def __init__(
        self, model: pm.Model, scored: Variable, observations: int, settings: SamplerSettings
    ) -> None:
        self._model = model
        self._scored = scored
        self._observations = observations
        self._settings = settings
        self._check_settings()

    def _check_settings(self) -> None:
        names = [rv.name for rv in self._model.free_RVs]
        unknown = [str(key) for key in self._settings.initvals or {} if str(key) not in names]
        if unknown:
            raise ValueError(
                f"In refit, initvals must name free variables of the model, {listing(names)}, got "
                f"{listing(unknown)}."
            )
        if self._settings.nuts_sampler == "nutpie" and not self._suits_nutpie:
            raise ValueError(
                "refit asks for nutpie, which must be installed, and takes no discrete parameters. "
                "Leave nuts_sampler out, and PyMC's own samplers are used where they are needed."
            )

    @property
    def _suits_nutpie(self) -> bool:
        is_installed = importlib.util.find_spec("nutpie") is not None
        return is_installed and not self._model.discrete_value_vars

    @cached_property
    def _sampler(self) -> NutpieSampler | PymcSampler:
        chosen = self._settings.nuts_sampler
        copy = tempered(self._model, self._scored, self._observations, self._settings.initvals)
        if chosen != "pymc" and self._suits_nutpie:
            try:
                return NutpieSampler(copy)
            except Exception:  # An op may lack a gradient, or Numba may not compile it.
                if chosen == "nutpie":
                    raise
        return PymcSampler(copy)

    def run(self, tempering: Tempering, settings: SamplerSettings, rng: np.random.Generator) -> Run:
        """One run."""
        with _quietly():
            chains = self._sampler.sample(tempering, settings, rng)
        log_likelihood = chains.draws.pop(FOLD_LOG_LIKELIHOOD).astype(float)
        log_likelihood[np.isnan(log_likelihood)] = -np.inf  # A formula has overflowed.
        group = xr.Dataset()
        for name, draws in chains.draws.items():
            own_dims = [f"{name}_axis_{axis}" for axis in range(draws.ndim - len(SAMPLE_DIMS))]
            group[name] = (*SAMPLE_DIMS, *own_dims), draws
        return Run(posterior=group, log_likelihood=log_likelihood, divergences=chains.divergences)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence PyMC and its compilers. The user has seen it all once, and each run is checked."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logger.setLevel(level)
