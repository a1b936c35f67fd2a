"""Sample a tempered model with PyMC's own step methods, as ``pm.sample`` would choose them.

``pm.sample`` itself compiles several functions at each call, which can take longer than the run.
It also swallows an interrupt, and goes on to the next chain. So the steps are driven from here.
"""

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.sampling.parallel import ParallelSampler

from unbiased_loo._core.sampling import SamplerSettings, Tempering
from unbiased_loo._readers.pymc.sampling.tempered import Chains, TemperedModel

MAX_CORES = 4  # as in pm.sample, which also takes half of the processors for hyperthreads
# The jitter's reach in each attempt at a starting point. The first is that of pm.sample.
JITTERS = 0.5 ** np.arange(12)

Point = dict[str, np.ndarray]  # the values on the sampler's scale, by name
StepMethod = Any


class Transition(NamedTuple):
    """One step of one chain. It has the fields of PyMC's ``Draw`` that are needed."""

    chain: int
    tuning: bool
    point: Point
    stats: list[dict[str, Any]]


class PymcSampler:
    """The model, compiled once for any fold and power."""

    def __init__(self, tempered: TemperedModel) -> None:
        model = tempered.model
        self._tempered = tempered
        _, self._step_classes = assign_step_methods(model)
        self._steps: dict[tuple[float, int], tuple[StepMethod, Any]] = {}

        self._initial_point = model.initial_point(random_seed=0)
        self._log_density = model.compile_logp()
        self._recorded_values = model.compile_fn(
            model.replace_rvs_by_values(tempered.recorded),
            inputs=model.value_vars,
            on_unused_input="ignore",
        )

    def sample(
        self, tempering: Tempering, settings: SamplerSettings, rng: np.random.Generator
    ) -> Chains:
        """One run."""
        self._tempered.in_fold.set_value(tempering.in_fold)
        self._tempered.power.set_value(np.array(tempering.power))
        starts = [self._start(rng) for _ in range(settings.chains)]
        kept: list[list[Any]] = [[] for _ in starts]
        divergences = 0
        for transition in self._transitions(starts, rng.spawn(settings.chains), settings):
            if not transition.tuning:
                kept[transition.chain].append(self._recorded_values(transition.point))
                divergences += any(stats.get("diverging") for stats in transition.stats)

        draws = {}
        for place, variable in enumerate(self._tempered.recorded):
            draws[variable.name] = np.array([[values[place] for values in chain] for chain in kept])
        return Chains(draws=draws, divergences=divergences)

    def _start(self, rng: np.random.Generator) -> Point:
        """The model's initial point, jittered so that the chains can show a lack of convergence."""
        for reach in JITTERS:
            point = {name: _jittered(x, reach, rng) for name, x in self._initial_point.items()}
            if np.isfinite(self._log_density(point)):
                return point
        raise ValueError("The model has no density at its initial point. Give initvals in refit.")

    def _untuned_step(self, settings: SamplerSettings, start: Point) -> StepMethod:
        """The step method, with no memory of any earlier chain."""
        key = (settings.target_accept, settings.max_treedepth)
        if key not in self._steps:
            nuts = {
                "target_accept": settings.target_accept,
                "max_treedepth": settings.max_treedepth,
            }
            step = instantiate_steppers(
                self._tempered.model,
                steps=[],
                selected_steps=self._step_classes,
                step_kwargs={"nuts": nuts} if pm.NUTS in self._step_classes else {},
                initial_point=start,
            )
            if isinstance(step, list):
                step = pm.CompoundStep(step)
            self._steps[key] = step, step.sampling_state
        step, untuned = self._steps[key]
        step.sampling_state = untuned
        return step

    def _transitions(
        self, starts: list[Point], rngs: list[np.random.Generator], settings: SamplerSettings
    ) -> Iterator[Transition]:
        """The steps of all the chains. They are the same on any number of cores."""
        cores = settings.cores or min(MAX_CORES, (os.cpu_count() or 1) // 2)
        if min(cores, settings.chains) <= 1:
            for chain, start in enumerate(starts):
                step = self._untuned_step(settings, start)
                yield from _one_chain(step, chain, start, rngs[chain], settings)
            return
        with ParallelSampler(
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=cores,
            rngs=rngs,
            start_points=starts,
            step_method=self._untuned_step(settings, starts[0]),
            progressbar=False,
        ) as processes:
            yield from processes


def _jittered(value: np.ndarray, reach: float, rng: np.random.Generator) -> np.ndarray:
    if value.dtype.kind != "f":
        return value.copy()
    return np.asarray(value + rng.uniform(-reach, reach, value.shape), value.dtype)


def _one_chain(
    step: StepMethod, chain: int, point: Point, rng: np.random.Generator, settings: SamplerSettings
) -> Iterator[Transition]:
    if hasattr(step, "setup_chain"):
        step.setup_chain(rng, settings.tune, settings.draws)
    else:  # PyMC 5
        step.set_rng(rng)
    for number in range(settings.tune + settings.draws):
        if number == settings.tune:
            step.stop_tuning()
        point, stats = step.step(point)
        yield Transition(chain=chain, tuning=number < settings.tune, point=point, stats=stats)
