"""What the model predicts for each observation, without having seen it."""

from typing import Any

import xarray as xr

from unbiased_loo._comparison.mismatch import warn_of_mismatch
from unbiased_loo._core import checks
from unbiased_loo._core.feedback import Progress
from unbiased_loo._engines.gaussian.predictions import predictions
from unbiased_loo._readers.fits import read_for_predictions
from unbiased_loo._readers.groups import partition


def loo_predict(
    data: Any,
    model: Any = None,
    *,
    var_name: str | None = None,
    groups: Any = None,
    prob: float = 0.9,
    progressbar: bool | None = None,
) -> xr.Dataset:
    """Predict each observation from all the rows outside its fold.

    Parameters
    ----------
    data, model, var_name, groups
        As for `loo`.
    prob : float, default 0.9
        The probability of each central interval.
    progressbar : bool, optional
        As for `loo`.

    Returns
    -------
    Dataset
        Over the observations' dims, and on their own scale: ``observed``, the predictive ``mean``
        and ``sd``, the interval from ``lower`` to ``upper``, and ``pit``, the predictive
        probability of a lower value, which is uniform if the model is calibrated. The scalars
        ``rmse``, ``mae`` and ``r2`` = 1 - Var(observed - mean) / Var(observed) judge the means.

    Warns
    -----
    UnbiasedLooWarning
        If the integration cannot be trusted, if the fit in ``data`` is not of the model, or if a
        predictive has tails too heavy for a mean or an sd, which is then NaN.

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> predictions = ul.loo_predict([1, 2, 4, 7, -3], ul.NormalMean(sigma=3, prior_sd=10))
    >>> predictions["pit"].values.round(2)
    array([0.33, 0.48, 0.75, 0.96, 0.03])
    >>> round(float(predictions["rmse"]), 2)
    4.12
    """
    prob = checks.probability(prob)
    progress = Progress(progressbar)
    problem = read_for_predictions(data, model, var_name)
    folds = partition(problem, groups)
    dataset = predictions(problem, folds, prob, progress)
    warn_of_mismatch(problem)
    return dataset
