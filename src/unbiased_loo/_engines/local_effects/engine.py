"""Score the folds of a multilevel fit: integrate its local effects out, and let PSIS do the rest.

It is known as integrated LOO (Li, Qiu, Zhang and Feng, 2016; Merkle, Furr and Rabe-Hesketh, 2019).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.feedback import ImproperPosteriorError, Progress, listing
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.local_effects import LocalEffects, NoLocalEffectsError
from unbiased_loo._core.methods import QUADRATURE, Diagnostics
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._engines.local_effects import pilot
from unbiased_loo._engines.local_effects.influence import with_levels
from unbiased_loo._engines.local_effects.pilot import CheckedRule
from unbiased_loo._engines.local_effects.quadrature import Quadrature
from unbiased_loo._engines.local_effects.rules import Rule
from unbiased_loo._engines.psis import engine as psis
from unbiased_loo._engines.psis.influence import DrawInfluence
from unbiased_loo._engines.psis.weights import log_sum_exp
from unbiased_loo._readers.draws import SAMPLE_DIMS

# If no fold takes this share of any level's rows, none moves an effect enough to trouble PSIS.
MIN_SHARE = 1 / 500

# Beyond these errors of the quadrature, a term is doubted, or all that miss the tolerance are.
MAX_TERM_ERROR = 0.05
MAX_SUM_ERROR = 0.5

# A larger log-likelihood is held as float32. Its folds are then many and small, so that will do.
FLOAT64_CELLS = 2**24


class PlainMeans(NamedTuple):
    """For each fold, means over the draws with the effects as they were drawn."""

    log_predictive: Array  # log p(y_F | y), which p_loo is measured from
    mean_log_likelihood: Array


def score(problem: Problem, folds: Folds, options: Options) -> FoldScores:
    """The terms of a PyMC or Bambi model and its fit. It is a ValueError if this cannot be done."""
    assert problem.fitted is not None
    return score_effects(problem.fitted.local_effects(), problem, folds, options)


def score_effects(
    factors: Sequence[LocalEffects], problem: Problem, folds: Folds, options: Options
) -> FoldScores:
    """The terms, with the effects of one of these factors integrated out."""
    # An observation that is a vector has several rows, all in one fold, and one density.
    fold_of_row = folds.of_row[:: folds.rows // problem.units.size]
    candidates = [Quadrature(effects, fold_of_row) for effects in factors]
    for candidate in candidates:
        _check_terms_exist(candidate, folds)
    quadrature = choose_quadrature(candidates)
    checked = pilot.choose_rule(quadrature)
    integrated, plain = _at_all_draws(quadrature, checked.rule, options.progress)

    by_chain = integrated.T.reshape(quadrature.effects.chains, -1, folds.count)
    draws = xr.DataArray(by_chain, dims=(*SAMPLE_DIMS, "fold"))
    scores = psis.score_draws(draws, np.arange(folds.count), problem, folds, options, QUADRATURE)

    diagnostics = _with_quadrature_error(scores.diagnostics, checked)
    assert isinstance(scores.influence, DrawInfluence)
    return replace(
        scores,
        p=float(np.sum(plain.log_predictive - scores.influence.terms)),
        diagnostics=replace(diagnostics, suspect=_with_own_effects(candidates, quadrature)),
        influence=with_levels(scores.influence, quadrature, checked.rule, integrated),
        mean_log_likelihood=plain.mean_log_likelihood,
        notes=(*_notes(quadrature.effects, factors, checked, folds), *scores.notes),
    )


def _with_own_effects(candidates: list[Quadrature], chosen: Quadrature) -> Indices:
    """The folds that take all the rows of a level whose effects stayed as drawn."""
    others = [each.parts for each in candidates if each is not chosen]
    folds = [fold for parts in others for fold in parts.fold[parts.share == 1]]
    return np.unique(np.array(folds, int))


def _check_terms_exist(quadrature: Quadrature, folds: Folds) -> None:
    parts = quadrature.parts
    unknowable = (parts.share == 1) & np.isin(parts.level, quadrature.effects.improper)
    if unknowable.any():
        raise ImproperPosteriorError(
            f"The posterior is improper without {folds.names(np.unique(parts.fold[unknowable]))}, "
            f"so no term exists: an effect in {listing(quadrature.effects.names)} is then left "
            "with only its flat prior. Give it a proper prior, and sample again."
        )


def choose_quadrature(candidates: list[Quadrature]) -> Quadrature:
    """The integrals over the factor that helps most."""
    return pilot.most_helpful(_worth_trying(candidates))


def _worth_trying(candidates: list[Quadrature]) -> list[Quadrature]:
    """The factors that the folds could move, and that can be afforded."""
    candidates = [each for each in candidates if each.parts.share.max() >= MIN_SHARE]
    if not candidates:
        raise NoLocalEffectsError(
            f"no fold takes 1 in {1 / MIN_SHARE:.0f} of any level's rows, so it would not help"
        )
    work = [pilot.work(each, Rule(each.dimensions)) for each in candidates]
    if min(work) > pilot.MAX_WORK:
        raise ValueError(
            f"it would take {min(work):.1e} evaluations of a row's density, above the limit of "
            f"{pilot.MAX_WORK:.0e}; a fit that is thinned to fewer draws would take fewer"
        )
    return [each for each, needed in zip(candidates, work, strict=True) if needed <= pilot.MAX_WORK]


def _at_all_draws(
    quadrature: Quadrature, rule: Rule, progress: Progress
) -> tuple[np.ndarray, PlainMeans]:
    """The integrated log-likelihood, as (folds, draws), and what is needed of the plain one."""
    folds = quadrature.parts.folds
    draws = quadrature.effects.draws
    integrated = np.empty((folds, draws), np.float32 if folds * draws > FLOAT64_CELLS else float)
    log_sum = np.full(folds, -np.inf)
    sum_of_logs = np.zeros(folds)
    progress.rename("Integrating", "draws")
    progress.begin(draws)
    for batch in quadrature.batches(np.arange(draws), [rule]):
        pilot.check_finite(batch.plain + batch.integrated[0])
        integrated[:, batch.numbers] = batch.integrated[0]
        log_sum = np.logaddexp(log_sum, log_sum_exp(batch.plain))
        sum_of_logs += batch.plain.sum(axis=1)
        progress.advance(len(batch.numbers))

    # Where θ does not bear on a fold, only the quadrature's error varies. Its tail means nothing.
    is_level = np.ptp(integrated, axis=1) < pilot.TERM_TOLERANCE
    integrated[is_level] = integrated[is_level].mean(axis=1, keepdims=True)
    plain = PlainMeans(
        log_predictive=log_sum - np.log(draws), mean_log_likelihood=sum_of_logs / draws
    )
    return integrated, plain


def _inaccurate(checked: CheckedRule) -> Indices:
    """The folds that the quadrature's own error puts in doubt."""
    limit = MAX_TERM_ERROR
    if checked.sum_error > MAX_SUM_ERROR:
        limit = min(limit, MAX_SUM_ERROR / len(checked.term_errors))
    return np.flatnonzero(checked.term_errors > limit)


def _with_quadrature_error(diagnostics: Diagnostics, checked: CheckedRule) -> Diagnostics:
    return replace(
        diagnostics,
        error=float(checked.term_errors.max()),
        term_errors=checked.term_errors,
        doubtful=np.union1d(diagnostics.doubtful, _inaccurate(checked)),
    )


def _notes(
    chosen: LocalEffects, factors: Sequence[LocalEffects], checked: CheckedRule, folds: Folds
) -> list[str]:
    """Which effects were integrated out, and where that did not converge."""
    note = (
        f"The effects {listing(chosen.names)} were integrated out at each draw, with "
        f"{checked.rule.size} nodes for each of their {chosen.levels} levels."
    )
    names = dict.fromkeys(name for effects in factors for name in effects.names)
    others = [name for name in names if name not in chosen.names]
    if others:
        note += f" Only one factor can be, so {listing(others)} stayed as drawn."
    inaccurate = _inaccurate(checked)
    if not len(inaccurate):
        return [note]
    return [
        note,
        f"The quadrature did not converge at {folds.names(inaccurate)}: a term may be off by "
        f"{checked.term_errors.max():.2g}, and the sum by {checked.sum_error:.2g}. A density with "
        "a jump, a very vague prior, or rows of one level that conflict can cause this.",
    ]
