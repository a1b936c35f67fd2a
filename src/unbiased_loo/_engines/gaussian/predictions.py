"""Each observation's predictive distribution given the other folds, as a Dataset."""

import numpy as np
import xarray as xr

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import Progress, listing, warn
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.labels import labels_at
from unbiased_loo._core.problem import Problem
from unbiased_loo._engines.gaussian.solve import solve


def predictions(problem: Problem, folds: Folds, prob: float, progress: Progress) -> xr.Dataset:
    """What `loo_predict` returns. It warns of whatever cannot be trusted or does not exist."""
    observations = problem.observations
    observed = observations.values.flatten()
    with progress, np.errstate(all="ignore"):
        solution = solve(problem, folds, progress, in_sample=False)
        summary = solution.summarise(problem.y[: folds.rows], prob, problem.is_lognormal)
        errors = _errors(observed, summary.mean)

    doubt = solution.method.doubt_about(folds, solution.diagnostics)
    if doubt is not None:
        warn(doubt)
    _warn_of_heavy_tails(observations, summary.mean, summary.sd)

    by_row = {
        "observed": observed,
        "mean": summary.mean,
        "sd": summary.sd,
        "lower": summary.lower,
        "upper": summary.upper,
        "pit": summary.pit,
    }
    attrs = {
        "prob": prob,
        "var_name": str(observations.name),
        "folds": "groups" if folds.grouped else "rows",
        "integration": solution.method.name,
    }
    return _dataset(observations, by_row, errors).assign_attrs(attrs)


def _errors(observed: Array, predicted: Array) -> dict[str, float]:
    error = observed - predicted
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "mae": np.mean(np.abs(error)),
        "r2": 1 - error.var() / observed.var(),
    }


def _warn_of_heavy_tails(observations: xr.DataArray, mean: Array, sd: Array) -> None:
    heavy = np.flatnonzero(np.isnan(sd))
    if not len(heavy):
        return
    moments = "mean or sd" if np.isnan(mean).any() else "sd"
    warn(
        f"The predictive of row(s) {listing(labels_at(observations, heavy))} has tails so heavy "
        f"that its {moments} is infinite or ruled by them, and is given as NaN. The intervals and "
        "the PIT hold. Priors on the scales with lighter tails would help."
    )


def _dataset(
    observations: xr.DataArray, by_row: dict[str, Array], scalars: dict[str, float]
) -> xr.Dataset:
    """The values under the observations' labels. A label with a variable's name gets a suffix."""
    clashes = {*by_row, *scalars} & {*observations.coords, *observations.dims}
    renamed = {name: f"{name}_coord" for name in clashes}
    template = observations.to_dataset(name="_").rename(renamed)["_"]
    variables = {
        name: (template.dims, values.reshape(template.shape)) for name, values in by_row.items()
    }
    return xr.Dataset({**variables, **scalars}, template.coords)
