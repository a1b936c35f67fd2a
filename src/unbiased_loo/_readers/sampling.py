"""What a fit records of how it was sampled."""

from dataclasses import replace

import numpy as np

from unbiased_loo import _arviz
from unbiased_loo._core.problem import Container
from unbiased_loo._core.sampling import SamplerSettings
from unbiased_loo._readers.draws import sampled_group

ACCEPTANCE_NAMES = ("acceptance_rate", "mean_tree_accept")  # PyMC's, and nutpie's
# A fit does not record its target_accept. The default of 0.8 gives a mean acceptance below this.
RAISED_ACCEPTANCE = 0.9
MAX_ACCEPTANCE = 0.99


def recorded_settings(container: Container) -> SamplerSettings:
    """The fit's own chains, draws, tuning and acceptance, and PyMC's defaults for the rest."""
    settings = SamplerSettings()
    posterior = sampled_group(container, "posterior")
    if posterior is not None:
        settings = replace(settings, chains=posterior.sizes["chain"], draws=posterior.sizes["draw"])
    tune = _recorded_number(container, "tuning_steps")
    if tune:
        settings = replace(settings, tune=int(tune))

    stats = _arviz.group(container, "sample_stats")
    for name in ACCEPTANCE_NAMES:
        if stats is not None and name in stats:
            acceptance = round(float(stats[name].mean()), 2)
            if acceptance > RAISED_ACCEPTANCE:
                settings = replace(settings, target_accept=min(acceptance, MAX_ACCEPTANCE))
    return settings


def sampling_seconds(container: Container) -> float | None:
    """How long the fit took to sample, if it says."""
    return _recorded_number(container, "sampling_time")


def _recorded_number(container: Container, name: str) -> float | None:
    for group_name in ("posterior", "sample_stats"):
        group = _arviz.group(container, group_name)
        value = None if group is None else group.attrs.get(name)
        if isinstance(value, int | float | np.number) and 0 < value < np.inf:
            return float(value)
    return None
