"""A PyMC model together with its posterior draws."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from pytensor.graph.basic import Variable

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.local_effects import LocalEffects, NoLocalEffectsError
from unbiased_loo._core.sampling import SamplerSettings
from unbiased_loo._readers.draws import HOW_TO_ADD, SAMPLE_DIMS
from unbiased_loo._readers.pymc.affine.forms import Form
from unbiased_loo._readers.pymc.distributions import log_density
from unbiased_loo._readers.pymc.graphs.evaluate import ShapeError, StrayDrawError
from unbiased_loo._readers.pymc.graphs.nodes import upstream
from unbiased_loo._readers.pymc.local.effects import local_effects
from unbiased_loo._readers.pymc.posterior import PosteriorDraws
from unbiased_loo._readers.pymc.sampling.choose import GraphSampler

DRAWS_AT_A_TIME = 250  # so that the copies of the draws stay small beside the result


@dataclass(frozen=True)
class FittedGraph:
    """The `FittedModel` of a PyMC or Bambi model.

    Attributes
    ----------
    posterior : PosteriorDraws
        The model and its draws.
    scored : Variable
        The observed variable that is left out.
    """

    posterior: PosteriorDraws
    scored: Variable

    def log_likelihood(self) -> xr.DataArray:
        """The model's own log density of each observation, as (chain, draw, ...), unlabelled."""
        self._check_parents_were_kept()
        try:
            values = self._evaluate()
        except ShapeError as error:
            raise error.explained(self.scored.name) from None
        except (StrayDrawError, NotImplementedError) as error:
            raise ValueError(
                f"The fit has no log-likelihood of {self.scored.name!r}, and it cannot be computed "
                f"from the model here ({error}). {HOW_TO_ADD}"
            ) from None
        shape = [self.posterior.group.sizes[dim] for dim in SAMPLE_DIMS]
        dims = [f"{self.scored.name}_axis_{axis}" for axis in range(values.ndim - 1)]
        values = values.reshape(*shape, *values.shape[1:])
        return xr.DataArray(values, dims=[*SAMPLE_DIMS, *dims], name=self.scored.name)

    def local_effects(self) -> list[LocalEffects]:
        """The effects of each factor that could be integrated out."""
        try:
            return local_effects(self.posterior, self.scored)
        except (StrayDrawError, NotImplementedError) as error:
            reason = str(error) or "it holds a draw that is no variable of the model"
            raise NoLocalEffectsError(
                f"the model's density cannot be computed here ({reason})"
            ) from None
        except (AttributeError, LookupError, TypeError) as error:  # PSIS may yet do without it.
            raise ValueError(f"the model's graph could not be followed ({error!r})") from error

    @property
    def draws(self) -> xr.Dataset:
        """The posterior group, in the model's own variables."""
        return self.posterior.group

    @property
    def is_complete(self) -> bool:
        """Whether there are draws of all the free variables."""
        return not self.posterior.absent

    @property
    def event_dims(self) -> int:
        """How many of the observations' last axes have one joint density."""
        return int(self.scored.owner.op.ndim_supp)

    def with_draws(self, draws: xr.Dataset) -> "FittedGraph":
        """The same model, with other draws."""
        return FittedGraph(PosteriorDraws(self.posterior.model, draws), self.scored)

    def sampler(self, observations: int, settings: SamplerSettings) -> GraphSampler:
        """What samples the model again."""
        return GraphSampler(self.posterior.model, self.scored, observations, settings)

    def _check_parents_were_kept(self) -> None:
        parents = set(upstream(self.scored.owner.inputs, stop=self.posterior.model.basic_RVs))
        absent = [rv.name for rv in self.posterior.absent if rv in parents]
        if absent:
            raise ValueError(
                f"The fit has no log-likelihood of {self.scored.name!r}, and lacks the draws of "
                f"{listing(absent)} that it would be computed from. Check that the fit is of this "
                "model. If it is, sample again, and keep them."
            )

    def _evaluate(self) -> Array:
        evaluate = self.posterior.evaluate
        density = Form.of(log_density(evaluate, self.scored, evaluate(self.scored)))
        function = self.posterior.function([density])
        count = self.posterior.count
        values = np.empty((count, *density.shape))
        for start in range(0, count, DRAWS_AT_A_TIME):
            numbers = np.arange(start, min(start + DRAWS_AT_A_TIME, count))
            values[numbers] = function(self.posterior.points(numbers))[0]
        return values
