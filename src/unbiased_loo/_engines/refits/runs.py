"""Refit one fold at a time: seed and check each run, and bridge between them."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.methods import QUADRATURE
from unbiased_loo._core.problem import FittedModel, Problem
from unbiased_loo._core.sampling import RefitRequest, SamplerSettings, Tempering
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._engines.refits.accuracy import target_mcse
from unbiased_loo._engines.refits.bridge import Bridge, Rung, bridge
from unbiased_loo._engines.refits.convergence import flaw
from unbiased_loo._engines.refits.influence import rough_terms
from unbiased_loo._engines.refits.integrated import Integrated, IntegratedLikelihood
from unbiased_loo._engines.refits.ladder import RefitError, climb
from unbiased_loo._engines.refits.likelihood import FoldLikelihood
from unbiased_loo._readers.sampling import recorded_settings

# A run that fails its checks is tried once more, with smaller steps and for longer.
CAREFUL_ACCEPTANCE = 0.98
CAREFUL_LENGTH = 2  # times the first run's


class RefittedFold(NamedTuple):
    """What the runs give for one fold.

    Attributes
    ----------
    fold : int
    bridge : Bridge
    uses_fit : bool
        Whether the bridge's top rung is the fit's own draws.
    losses : (2, folds) array
        What each term loses without this fold, from each half of the draws.
    """

    fold: int
    bridge: Bridge
    uses_fit: bool
    losses: Array


class CheckedRun(NamedTuple):
    """A run that has passed its checks: the model with its draws, and the fold's rung."""

    fitted: FittedModel
    rung: Rung


class FoldRefitter:
    """The refits of one result. ``runs`` counts those made so far."""

    def __init__(
        self, problem: Problem, scores: FoldScores, request: RefitRequest, progress: Progress
    ) -> None:
        assert problem.fitted is not None
        self.runs = 0
        self.settings = replace(recorded_settings(problem.container), **request.given)
        self._careful_settings = replace(_more_careful(self.settings), **request.given)
        self._fitted = problem.fitted
        self._fit_is_of_model = problem.mismatch is None
        self._has_local_effects = scores.method is QUADRATURE
        self._doubtful = scores.diagnostics.doubtful
        self._progress = progress
        self._likelihood = FoldLikelihood(scores.folds, problem.units.size)
        self._sampler = problem.fitted.sampler(problem.units.size, self.settings)

    def refit(self, fold: int) -> RefittedFold:
        """Sample without the fold, and bridge to the fit. It raises a RefitError if that fails."""
        # Each fold has seeds of its own, so its term is the same whatever becomes of the others.
        seeds = np.random.SeedSequence([self.settings.random_seed, fold])

        def run_at(power: float) -> CheckedRun:
            return self._checked_run(fold, power, seed=seeds.spawn(1)[0])

        without = run_at(0.0)
        whole = self._fit_as_run(fold) or run_at(1.0)
        losses = self._rough_terms(whole.fitted) - self._rough_terms(without.fitted)

        result = None
        ends = self._integrated_ends(without.fitted, whole.fitted)
        if ends is not None:
            result = _integrated_bridge(*ends, fold)
            losses = self._integrated_losses(*ends, fold, plain_losses=losses)
        if result is None:
            target = target_mcse(self.settings.chains * self.settings.draws)
            result = climb(without.rung, whole.rung, lambda power: run_at(power).rung, target)
        uses_fit = whole.fitted is self._fitted
        return RefittedFold(fold=fold, bridge=result, uses_fit=uses_fit, losses=losses)

    def _fit_as_run(self, fold: int) -> CheckedRun | None:
        """The fit's own draws, unless they may not be the model's, or are too few or incomplete."""
        if not (self._fit_is_of_model and self._fitted.is_complete):
            return None
        log_likelihood = self._likelihood.of_fold(self._fitted, fold)
        is_finite = np.isfinite(log_likelihood).all()
        if not is_finite or flaw(log_likelihood, parameters={}, divergences=0) is not None:
            return None
        return CheckedRun(self._fitted, Rung(1.0, log_likelihood))

    def _checked_run(self, fold: int, power: float, seed: np.random.SeedSequence) -> CheckedRun:
        tempering = Tempering(in_fold=self._likelihood.fold_of_row == fold, power=power)
        attempts = [self.settings]
        if self._careful_settings != self.settings:
            attempts.append(self._careful_settings)
        for settings in attempts:
            self.runs += 1
            self._progress.advance(0)
            # Both attempts start from the same points. New ones might hide a second mode.
            rng = np.random.default_rng(seed.generate_state(4))
            try:
                run = self._sampler.run(tempering, settings, rng)
            except Exception as error:  # whatever the user's model or its sampler may raise
                raise RefitError(f"the sampler failed with {_first_line(error)}") from error
            parameters = {str(name): draws.values for name, draws in run.posterior.items()}
            reason = flaw(run.log_likelihood, parameters, run.divergences)
            if reason is None:
                fitted = self._fitted.with_draws(run.posterior)
                return CheckedRun(fitted, Rung(power, run.log_likelihood))
        raise RefitError(reason)

    def _rough_terms(self, fitted: FittedModel) -> Array:
        if fitted is self._fitted:
            return self._rough_terms_of_fit
        return rough_terms(self._likelihood.of_all_folds(fitted), self._doubtful)

    @cached_property
    def _rough_terms_of_fit(self) -> Array:
        return rough_terms(self._likelihood.of_all_folds(self._fitted), self._doubtful)

    @cached_property
    def _integrated(self) -> IntegratedLikelihood:
        return IntegratedLikelihood(self._fitted, self._likelihood.fold_of_row)

    def _integrated_ends(
        self, without: FittedModel, whole: FittedModel
    ) -> tuple[Integrated, Integrated] | None:
        """The integrated log-likelihood at both ends of the bridge, if the engine has one."""
        if not self._has_local_effects:
            return None
        lower = self._integrated.at(without)
        upper = self._integrated.at(whole)
        return None if lower is None or upper is None else (lower, upper)

    def _integrated_losses(
        self, without: Integrated, whole: Integrated, fold: int, plain_losses: Array
    ) -> Array:
        """The losses from the integrated log-likelihood, wherever it does not hold the fold."""
        losses = rough_terms(whole.log_likelihood, self._doubtful)
        losses -= rough_terms(without.log_likelihood, self._doubtful)
        return np.where(self._integrated.share_a_level(fold), plain_losses, losses)


def _integrated_bridge(without: Integrated, whole: Integrated, fold: int) -> Bridge | None:
    """The bridge of a single link, if it can be trusted."""
    if not (without.is_accurate[fold] and whole.is_accurate[fold]):
        return None
    lower = Rung(0.0, without.log_likelihood[..., fold])
    upper = Rung(1.0, whole.log_likelihood[..., fold])
    result = bridge([lower, upper])
    return result if result.holds else None


def _more_careful(settings: SamplerSettings) -> SamplerSettings:
    return replace(
        settings,
        draws=CAREFUL_LENGTH * settings.draws,
        tune=CAREFUL_LENGTH * settings.tune,
        target_accept=max(settings.target_accept, CAREFUL_ACCEPTANCE),
    )


def _first_line(error: Exception) -> str:
    line, *_ = str(error).strip().split("\n")
    return f"{type(error).__name__}: {line.removesuffix('.')}"
