"""Everything that differs between ArviZ 0.23 and 1.x.

Patch releases of arviz-stats change behaviour under one ``az.__version__``, so this module
looks for features and never at version numbers.
"""

import copy
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

LEGACY = issubclass(az.ELPDData, pd.Series)
ELPDData = az.ELPDData
CONTAINERS = (xr.DataTree, az.InferenceData) if LEGACY else (xr.DataTree,)


def group(container: Any, name: str) -> xr.Dataset | None:
    """A group of an InferenceData or a DataTree, unless it is absent or empty."""
    if isinstance(container, xr.DataTree):
        found = container.children[name].dataset if name in container.children else None
    else:
        found = getattr(container, name, None)
    return found if found is not None and len(found.data_vars) else None


def container_of(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container."""
    return az.InferenceData(**groups) if LEGACY else xr.DataTree.from_dict(dict(groups))


def with_group(container: Any, name: str, dataset: xr.Dataset) -> Any:
    """A deep copy of the container, with this group put in."""
    if isinstance(container, xr.DataTree):
        tree = container.copy(deep=True)
        children = tree[name].children if name in tree.children else None
        tree[name] = xr.DataTree(dataset, children)
        return tree
    data = container.copy()
    if name in data.groups():
        delattr(data, name)
    data.add_groups({name: dataset})
    return data


class _SeriesBase(az.ELPDData):
    """ArviZ 0.23's result is a Series, which reads its kind from its first key."""

    _metadata = ["_name", "_details"]  # noqa: RUF012

    @classmethod
    def _build(cls, shared: dict[str, Any], own: dict[str, Any], details: Any) -> Self:
        renamed = {"elpd": "elpd_loo", "p": "p_loo", "elpd_i": "loo_i"}
        fields = {renamed.get(key, key): value for key, value in shared.items()}
        if shared["elpd_i"] is None:
            del fields["loo_i"], fields["pareto_k"]
        fields |= {key: shared[key] for key in renamed} | own
        values = np.fromiter(fields.values(), dtype=object, count=len(fields))
        result = cls(values, index=list(fields), dtype=object)
        result._details = details
        return result

    def copy(self, deep: bool = True) -> Self:
        """A copy of the same class, which ArviZ's own method would not give."""
        values = copy.deepcopy(self.to_numpy()) if deep else self.to_numpy().copy()
        result = type(self)(values, index=self.index, dtype=object)
        result._details = self._details
        return result

    def _repr_html_(self) -> None:
        return None


class _DataclassBase(getattr(az, "ELPDDataLOO", ELPDData)):  # type: ignore[misc]
    """ArviZ 1.x's result is a dataclass, whose kind is a subclass or, earlier, an argument."""

    @classmethod
    def _build(cls, shared: dict[str, Any], own: dict[str, Any], details: Any) -> Self:
        kind = {"kind": "loo"} if "kind" in cls.__dataclass_fields__ else {}
        result = cls(**kind, **shared)
        result.__dict__.update(own, _details=details)
        return result

    def copy(self, deep: bool = True) -> Self:
        """A copy, as on ArviZ 0.23."""
        return copy.deepcopy(self) if deep else copy.copy(self)


ResultBase: Any = _SeriesBase if LEGACY else _DataclassBase


def shared_fields(
    elpd: float, se: float, p: float, n: int, elpd_i: xr.DataArray | None, warning: bool
) -> dict[str, Any]:
    """ArviZ's own fields, for a result that has no draws and so no Pareto k."""
    # Some versions of az.compare need pareto_k to be an array.
    no_k = None if elpd_i is None else elpd_i.copy(deep=False, data=np.full(elpd_i.shape, np.nan))
    return {
        "elpd": elpd,
        "se": se,
        "p": p,
        "n_samples": 0,
        "n_data_points": n,
        "warning": warning,
        "elpd_i": elpd_i,
        "pareto_k": no_k,
        "scale": "log",
        "good_k": 0.7,
    }


def pointwise_terms(result: Any) -> Any:
    """The pointwise terms of any LOO result, or None."""
    return result.get("loo_i") if LEGACY else result.elpd_i


def with_terms(result: Any, terms: np.ndarray) -> Any:
    """A shallow copy of a result, with other pointwise terms."""
    array = xr.DataArray(terms, dims="observation")
    if LEGACY:
        fields = dict(result) | {"loo_i": array}
        return ELPDData(np.fromiter(fields.values(), dtype=object), index=list(fields))
    return dataclasses.replace(result, elpd_i=array)


def psis_loo(posterior: xr.Dataset | None, log_likelihood: xr.DataArray) -> Any:
    """Pointwise ``az.loo``, without its warning on Pareto k. The chain and draw come first."""
    # A term that no draw moves has no tail to fit: 0.23 gives it k = inf, and 1.x fails.
    constant = np.ptp(log_likelihood.values, axis=(0, 1)) == 0
    if constant.any():
        jitter = np.random.default_rng(0).uniform(-1e-9, 1e-9, log_likelihood.shape)
        log_likelihood = log_likelihood + constant * jitter
    groups = {"log_likelihood": log_likelihood.to_dataset()}
    options: dict[str, Any] = {"scale": "log"} if LEGACY else {}
    if posterior is None:
        options["reff"] = 1.0
    else:
        groups["posterior"] = posterior.copy()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        return az.loo(container_of(groups), pointwise=True, **options)


def mcse_of_mean(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of the mean of each column of (chain, draw, column) draws."""
    dataset = xr.Dataset({"x": (("chain", "draw", "column"), draws)})
    with np.errstate(all="ignore"):
        mcse = az.mcse(dataset, method="mean")["x"].values
    return np.fmax(mcse, 1e-12)  # constant draws give 0 or NaN


def compare(results: Mapping[Any, Any], method: str) -> pd.DataFrame:
    """``az.compare``, unrounded."""
    options = {"ic": "loo", "seed": 0} if LEGACY else {"round_to": "none"}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=DeprecationWarning)  # of pandas, within ArviZ
        # Under their positions, since ArviZ would take a tuple for a row and a column.
        table = az.compare(
            {str(i): x for i, x in enumerate(results.values())}, method=method, **options
        )
    table.index = pd.Index([list(results)[int(i)] for i in table.index], tupleize_cols=False)
    return table
