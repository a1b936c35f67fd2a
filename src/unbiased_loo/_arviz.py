"""Everything that differs between ArviZ 0.23 and 1.x.

Patch releases of arviz-stats change behaviour under one ``az.__version__``, so this module
looks for features and never at version numbers.
"""

import copy
import dataclasses
import inspect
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
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
        data.add_groups({name: dataset})
    return data


class _SeriesBase(az.ELPDData):
    """ArviZ 0.23's result is a Series, which reads its kind from its first key."""

    _metadata = ["_name", "_details"]  # noqa: RUF012

    @classmethod
    def _build(cls, shared: dict[str, Any], own: dict[str, Any], details: Any, _: Any) -> Self:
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


def _dataclass_base() -> type:
    @dataclasses.dataclass(kw_only=True, repr=False, eq=False)
    class DataclassBase(getattr(az, "ELPDDataLOO", ELPDData)):  # type: ignore[misc]
        """ArviZ 1.x's result is a dataclass, whose kind is a subclass or, earlier, an argument."""

        _details: Any = None  # a field, so that dataclasses.replace hands it on

        @classmethod
        def _build(
            cls, shared: dict[str, Any], own: dict[str, Any], details: Any, log_jacobian: Any
        ) -> Self:
            kind = {"kind": "loo"} if "kind" in cls.__dataclass_fields__ else {}
            result = cls(**kind, **shared)
            result.__dict__.update(own, _details=details, log_jacobian=log_jacobian)
            return result

        def __post_init__(self) -> None:
            if self._details is not None:
                self._after_replace()

        def copy(self, deep: bool = True) -> Self:
            """A copy, as on ArviZ 0.23."""
            return copy.deepcopy(self) if deep else copy.copy(self)

        # By default a copy would go through the saved form, and lose what the user has added.
        def __copy__(self) -> Self:
            twin = object.__new__(type(self))
            twin.__dict__.update(vars(self))
            return twin

        def __deepcopy__(self, memo: dict[int, Any]) -> Self:
            twin = object.__new__(type(self))
            twin.__dict__.update(copy.deepcopy(vars(self), memo))
            return twin

    return DataclassBase


ResultBase: Any = _SeriesBase if LEGACY else _dataclass_base()


def shared_fields(
    elpd: float,
    se: float,
    p: float,
    n: int,
    elpd_i: xr.DataArray | None,
    warning: bool,
    pareto_k: np.ndarray | None,
) -> dict[str, Any]:
    """ArviZ's own fields."""
    k = None
    if elpd_i is not None:
        # Some versions of az.compare need an array, even where nothing was sampled.
        values = np.full(elpd_i.size, np.nan) if pareto_k is None else np.array(pareto_k)
        k = elpd_i.copy(deep=False, data=values.reshape(elpd_i.shape))
    return {
        "elpd": elpd,
        "se": se,
        "p": p,
        "n_samples": 0,
        "n_data_points": n,
        "warning": warning,
        "elpd_i": elpd_i,
        "pareto_k": k,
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


def compare(results: Mapping[Any, Any], method: str, reference: Any) -> tuple[pd.DataFrame, bool]:
    """``az.compare``, unrounded, and whether its ``elpd_diff`` is positive for a worse model."""
    options: dict[str, Any] = {"ic": "loo", "seed": 0} if LEGACY else {"round_to": "none"}
    if reference is not None and "reference" in inspect.signature(az.compare).parameters:
        options["reference"] = str(list(results).index(reference))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=DeprecationWarning)  # of pandas, within ArviZ
        # Under their positions, since ArviZ would take a tuple for a row and a column.
        table = az.compare(
            {str(i): x for i, x in enumerate(results.values())}, method=method, **options
        )
    table.index = pd.Index([list(results)[int(i)] for i in table.index], tupleize_cols=False)
    if reference is not None and "reference" not in options:  # these are about the best model
        table = table.drop(columns=["p_worse", "diag_diff"], errors="ignore")
    best, worst = table["elpd_diff"].iloc[[0, -1]]
    return table, LEGACY or bool(worst > best)
