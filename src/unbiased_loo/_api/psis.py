"""Check PSIS-LOO against our own terms."""

from collections.abc import Mapping
from typing import Any

from unbiased_loo._comparison.psis import draws_by_fold, judge
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.options import Options
from unbiased_loo._core.sampling import refit_request
from unbiased_loo._engines.choose import cross_validate
from unbiased_loo._output.psis_check import PsisCheck
from unbiased_loo._readers.fits import read_any
from unbiased_loo._readers.groups import partition
from unbiased_loo._readers.problem import read


def check_psis(
    data: Any,
    model: Any = None,
    *,
    var_name: str | None = None,
    groups: Any = None,
    refit: bool | Mapping[str, Any] = False,
    progressbar: bool | None = None,
) -> PsisCheck:
    """Run ArviZ's PSIS-LOO on a fit, and hold it against the terms of `loo`, point by point.

    Those are exact for most Gaussian models. For a multilevel one they come from the same draws,
    with the local effects integrated out. For any other they are PSIS too, so that only the
    diagnostics are checked, and the printed check says so.

    The verdict is ``"model_mismatch"`` if the posterior mean of the log-likelihood, which needs no
    importance weights, is not the model's. Else it is ``"psis_unreliable"`` if a term is off by
    more than Monte Carlo error allows, or by more than 0.2 (0.05 where Pareto k is high), or if a
    k is above 1, or if the draws serve neither of us at some fold. Else it is ``"agree"``. Our own
    numerical error is allowed for.

    Parameters
    ----------
    data : InferenceData, DataTree or path
        A fit with a pointwise ``log_likelihood``, or with a posterior beside its PyMC or Bambi
        model.
    model : NormalMean, LinearModel, pymc.Model or bambi.Model, optional
        By default, the settings are read from ``constant_data``.
    var_name : str, optional
        The observed variable, where there are several.
    groups : array-like or str, optional
        As for `loo`. PSIS is then run on the log-likelihood summed within the groups.
    refit : bool or dict, default False
        As for `loo`. Without it, the folds that we doubt ourselves are not judged.
    progressbar : bool, optional
        As for `loo`.

    Returns
    -------
    PsisCheck
        With ``verdict``, ``exact``, ``psis`` and ``pointwise``. Print it to see what to do next.

    Examples
    --------
    >>> import pymc as pm
    >>> import unbiased_loo as ul
    >>> y = [0.3, -1.1, 0.8, 1.9, 0.1, -0.4]
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mu", 0, 2), 1.2, observed=y)
    ...     idata = pm.sample(random_seed=1, progressbar=False)
    ...     _ = pm.compute_log_likelihood(idata, progressbar=False)
    >>> ul.check_psis(idata, model).verdict
    'agree'
    """
    progress = Progress(progressbar)
    # With neither a model nor its settings there would be nothing to check, which `read` says.
    reader = read if model is None else read_any
    problem = reader(data, model, var_name)
    folds = partition(problem, groups)
    draws, labelled_draws = draws_by_fold(problem, folds)
    options = Options(progress, mean_log_likelihood=True, refit=refit_request(refit))
    ours = cross_validate(problem, folds, options)
    return judge(problem, ours, draws, labelled_draws)
