"""Sample a tempered model with nutpie."""

import importlib

import numpy as np

from unbiased_loo._core.sampling import SamplerSettings, Tempering
from unbiased_loo._readers.pymc.sampling.tempered import IN_FOLD, POWER, Chains, TemperedModel


class NutpieSampler:
    """The model, compiled once for any fold and power."""

    def __init__(self, tempered: TemperedModel) -> None:
        self._nutpie = importlib.import_module("nutpie")  # It is optional.
        self._compiled = self._nutpie.compile_pymc_model(tempered.model)
        self._names = [variable.name for variable in tempered.recorded]

    def sample(
        self, tempering: Tempering, settings: SamplerSettings, rng: np.random.Generator
    ) -> Chains:
        """One run."""
        # Were it to block, nutpie would swallow an interrupt, and return a short run.
        running = self._nutpie.sample(
            self._compiled.with_data(**{IN_FOLD: tempering.in_fold, POWER: tempering.power}),
            draws=settings.draws,
            tune=max(settings.tune, 1),  # with none, nutpie crashes
            chains=settings.chains,
            cores=settings.cores,
            target_accept=settings.target_accept,
            maxdepth=settings.max_treedepth,
            seed=int(rng.integers(2**63)),
            save_warmup=False,
            progress_bar=False,
            blocking=False,
        )
        try:
            fit = running.wait()
        except KeyboardInterrupt:
            running.cancel()
            raise
        return Chains(
            draws={name: fit["posterior"][name].values for name in self._names},
            divergences=int(fit["sample_stats"]["diverging"].sum()),
        )
