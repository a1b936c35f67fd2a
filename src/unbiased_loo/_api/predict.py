"""What the model predicts for each observation, without having seen it."""

from typing import Any

import numpy as np
import xarray as xr

from unbiased_loo._comparison.mismatch import warn_of_mismatch
from unbiased_loo._core import checks
from unbiased_loo._core.feedback import Progress, listing, warn
from unbiased_loo._core.labels import labels_at
from unbiased_loo._engines.gaussian.solve import solve
from unbiased_loo._readers.groups import partition
from unbiased_loo._readers.problem import read


def loo_predict(
    data: Any,
    model: Any = None,
    *,
    var_name: str | None = None,
    groups: Any = None,
    prob: float = 0.9,
) -> xr.Dataset:
    """Predict each observation from all the rows outside its fold.

    Parameters
    ----------
    data, model, var_name, groups
        As for `loo`.
    prob : float, default 0.9
        The probability of each central interval.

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
    prob, problem = checks.probability(prob), read(data, model, var_name, predict=True)
    folds, like = partition(problem, groups), problem.observations
    with Progress() as progress, np.errstate(all="ignore"):
        solution = solve(problem, folds, progress, in_sample=False)
        summary = solution.summarise(problem.y[: like.size], prob, problem.is_lognormal)
        observed = like.values.ravel()
        error = observed - summary.mean
        scalars = {
            "rmse": np.sqrt(np.mean(error**2)),
            "mae": np.mean(np.abs(error)),
            "r2": 1 - error.var() / observed.var(),
        }
    if doubt := solution.method.doubt_about(folds, solution.diagnostics):
        warn(doubt)
    if len(heavy := np.flatnonzero(np.isnan(summary.sd))):
        moments = "mean or sd" if np.isnan(summary.mean).any() else "sd"
        warn(
            f"The predictive of row(s) {listing(labels_at(like, heavy))} has tails so heavy "
            f"that its {moments} is infinite or ruled by them, and is given as NaN. The intervals "
            "and the PIT hold. Priors on the scales with lighter tails would help."
        )
    warn_of_mismatch(problem)

    rows = {"observed": observed.copy(), **summary._asdict()}
    taken = (rows.keys() | scalars.keys()) & {*like.coords, *like.dims}
    frame = like.to_dataset(name="_").rename({name: f"{name}_coord" for name in taken})["_"]
    variables = {name: (frame.dims, x.reshape(like.shape)) for name, x in rows.items()}
    attrs = {
        "prob": prob,
        "var_name": str(like.name),
        "folds": "groups" if folds.grouped else "rows",
        "integration": solution.method.name,
    }
    return xr.Dataset(variables | scalars, frame.coords, attrs)
