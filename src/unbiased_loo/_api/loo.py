"""Leave-one-out cross-validation of one model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from unbiased_loo import _arviz
from unbiased_loo._comparison.entries import scores_with_interval
from unbiased_loo._comparison.mismatch import warn_of_mismatch
from unbiased_loo._core.estimate import NEGATIVE_VARIANCE
from unbiased_loo._core.feedback import Progress, warn
from unbiased_loo._core.intervals import MIN_FOLDS
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.options import Options
from unbiased_loo._core.problem import Problem
from unbiased_loo._core.sampling import refit_request
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.choose import cross_validate
from unbiased_loo._engines.refits.engine import NEEDS_MODEL
from unbiased_loo._output.results import LooResult
from unbiased_loo._readers.fits import read_any
from unbiased_loo._readers.groups import partition


def loo(
    data: Any,
    model: Any = None,
    *,
    var_name: str | None = None,
    pointwise: bool = True,
    log_jacobian: Any = None,
    zero_skewness: bool = False,
    zero_excess_kurtosis: bool = False,
    mean_design: Any = None,
    groups: Any = None,
    refit: bool | Mapping[str, Any] = False,
    progressbar: bool | None = None,
) -> LooResult:
    """Compute LOO by the best method that applies, with an interval for the elpd.

    A model that is Gaussian given up to 16 hyperparameters needs no fit: it is integrated. For any
    other PyMC or Bambi model, effects for each row or group are integrated out at each of the
    fit's draws. Any other fit, from any library, gets PSIS. The field ``integration`` says which
    was used.

    Parameters
    ----------
    data : InferenceData, DataTree, path, DataArray, Series, array-like or model
        A fit, the observations, or a PyMC or Bambi model alone. A fit needs its ``log_likelihood``
        group, or else its posterior and the model, against which it is checked. It may also be a
        pointwise result of ``az.loo``, which then gets our interval.
    model : NormalMean, LinearModel, pymc.Model or bambi.Model, optional
        By default, any settings in ``constant_data`` are the model. See `attach`.
    var_name : str, optional
        The observed variable, where there are several.
    pointwise : bool, default True
        Whether to keep the pointwise terms, which `difference` and `compare` need.
    log_jacobian : float or array-like, optional
        If the observations are a transform z(y), ``log |dz/dy|`` for each. Adding it to the terms
        puts the result on the scale of y. For z = log y, it is ``-np.log(y)``.
    zero_skewness, zero_excess_kurtosis : bool, default False
        Assume this of the noise instead of estimating it (Remark 1 of Sivula, Magnusson and
        Vehtari, 2022). The variance estimates get steadier, and biased if the assumption fails.
    mean_design : array-like, optional
        Further columns that the true mean may depend on, a row per observation. The variance
        estimates are unbiased if the true mean lies in the span of these and the model's columns.
    groups : array-like, str or list of str, optional
        Leave out a whole group at a time. It is a label for each observation, or the name of a
        coordinate of the observations, of a level of their MultiIndex, of a variable in
        ``constant_data`` or ``pm.Data``, or of a column of the data frame. A list of names gives a
        group for each combination that occurs. ``elpd_i`` then has one joint term for each group.
    refit : bool or dict, default False
        Sample the doubtful folds again, which needs the fit and its PyMC or Bambi model. A dict has
        arguments for the sampler, such as ``{"draws": 2000, "random_seed": 1}``. By default the
        runs are as long as the fit's. See :doc:`/refits`.
    progressbar : bool, optional
        By default, a bar appears for long work on a terminal or in a notebook.

    Returns
    -------
    ELPDData
        With ``se_unbiased``, ``se_total``, ``interval()`` and the other :doc:`fields </results>`.

    Warns
    -----
    UnbiasedLooWarning
        If ``var_unbiased`` is negative, there are fewer than 4 observations, some terms
        cannot be trusted, or the fit in ``data`` is not of the model.

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> result = ul.loo([1, 2, 4, 7, -3], ul.NormalMean(sigma=1.2, prior_sd=2))
    >>> round(result.elpd, 2), round(result.se, 2), round(result.se_unbiased, 2)
    (-29.46, 12.29, 14.75)
    """
    progress = Progress(progressbar)
    request = refit_request(refit)
    assumptions = Assumptions(bool(zero_skewness), bool(zero_excess_kurtosis))
    options = Options(progress, pointwise=pointwise, assumptions=assumptions, refit=request)
    if isinstance(data, _arviz.ELPDData):
        too_late = {
            "model": model,
            "var_name": var_name,
            "log_jacobian": log_jacobian,
            "mean_design": mean_design,
            "groups": groups,
        }
        return _from_result(data, options, too_late)

    problem = read_any(data, model, var_name)
    folds = partition(problem, groups)
    options = _with_rows(options, problem, log_jacobian, mean_design)
    scores = cross_validate(problem, folds, options)
    _warn_of_missing_variance(scores, problem)
    warn_of_mismatch(problem, from_draws=scores.diagnostics.draws > 0)
    return LooResult._from_scores(scores)


def _from_result(result: _arviz.ELPDData, options: Options, too_late: dict[str, Any]) -> LooResult:
    """A result with our interval. ``too_late`` are the arguments that only its fit could take."""
    if options.refit is not None:
        raise ValueError(NEEDS_MODEL)
    given = [name for name, value in too_late.items() if value is not None]
    if options.assumptions != Assumptions():
        given.append("assumptions about the noise")
    if given:
        raise ValueError(
            f"A result cannot be computed again with {' and '.join(given)}. Pass its fit instead."
        )
    scores = scores_with_interval(result)
    return LooResult._from_scores(scores if options.pointwise else scores.without_terms())


def _with_rows(options: Options, problem: Problem, log_jacobian: Any, mean_design: Any) -> Options:
    """The options, with the arguments that have a row for each observation put in its order."""
    if log_jacobian is not None:
        options = replace(options, log_jacobian=problem.rows(log_jacobian, "log_jacobian"))
    if mean_design is not None:
        columns = problem.rows(mean_design, "mean_design", columns=True)
        options = replace(options, mean_design=columns)
    return options


def _warn_of_missing_variance(scores: FoldScores, problem: Problem) -> None:
    var_unbiased = scores.estimate.variances.var_unbiased
    if problem.units.size < MIN_FOLDS:
        warn(Obstacle.TOO_FEW_OBSERVATIONS.reason)
    elif var_unbiased < 0:
        warn(NEGATIVE_VARIANCE.format(var_unbiased))
