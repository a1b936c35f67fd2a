"""Store a model's settings beside its data."""

import os

from unbiased_loo import _arviz
from unbiased_loo._comparison.mismatch import warn_of_mismatch
from unbiased_loo._core import limits
from unbiased_loo._core.conditional import ConditionalGaussian
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.problem import Container, Problem
from unbiased_loo._readers.observations import UserData, is_container, open_if_path
from unbiased_loo._readers.problem import is_graph, read
from unbiased_loo._storage.attachment import in_arviz_container, with_model


def attach(data: UserData, model: object) -> Container:
    """Copy the data, with the model's settings stored beside them.

    `loo`, `check_psis`, `compare` and the command then need no model, also after the copy has
    been saved as netCDF or zarr. Settings attached earlier are replaced. They go into
    ``constant_data``, or into a group of their own if a variable there has a setting's name: your
    variables are never touched. See :doc:`/formats`.

    Parameters
    ----------
    data : InferenceData, DataTree, path, DataArray, Series or array-like
        The observations, or a fit that holds them. It is not changed.
    model : NormalMean, LinearModel, pymc.Model or bambi.Model
        A model whose scales are all known, with one observed variable.

    Returns
    -------
    InferenceData or DataTree
        Of the same type as ``data``, or else the installed ArviZ's own.

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> idata = ul.attach([1, 2, 4, 7, -3], ul.NormalMean(sigma=1.2, prior_sd=2))
    >>> round(ul.loo(idata).elpd, 2)
    -29.46
    """
    if model is None:
        raise TypeError("attach needs a model to store, such as ul.NormalMean(...), got None.")
    problem = _read_any_variable(_opened(data), model)
    _require_storable(problem)
    warn_of_mismatch(problem)
    return with_model(problem, model)


def _opened(data: UserData) -> UserData:
    """The data, or all of the file that they name, since the result is a copy of the whole."""
    if not isinstance(data, str | os.PathLike):
        return data
    opened = open_if_path(data, whole=True)
    return in_arviz_container(opened) if is_container(opened) else opened


def _read_any_variable(data: UserData, model: object) -> Problem:
    """The settings name no variable, so any observed one with the right rows will do."""
    observed = _arviz.group(data, "observed_data") if is_container(data) else None
    if observed is None or is_graph(model):
        return read(data, model, var_name=None)
    errors = []
    for name in observed:
        try:
            return read(data, model, var_name=str(name))
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _require_storable(problem: Problem) -> None:
    advice = "Pass this model to each call instead, as in ul.loo(data, model)."
    if isinstance(problem.model, ConditionalGaussian):
        raise ValueError(
            f"Only known scales can be stored, but got {problem.description}. {advice}"
        )
    if not problem.is_plain:
        raise ValueError(
            "Only a Normal likelihood with no other observed variable can be stored, but got "
            f"{problem.description}. {advice}"
        )
    if isinstance(problem.model, Gaussian):
        limits.limit_design(*problem.model.design.shape)  # It is stored as a dense array.
