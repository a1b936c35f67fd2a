"""Everything that differs between ArviZ 0.23 and 1.x.

Patch releases of arviz-stats change behaviour under one ``az.__version__``, so this module looks
for features and never at version numbers.

                ArviZ 0.23                         ArviZ 1.x
    A fit       InferenceData                      DataTree
    A result    a pandas Series                    a dataclass
    Its fields  elpd_loo, p_loo, loo_i             elpd, p, elpd_i
    elpd_diff   the best model minus each one      each model minus the best, in recent releases
"""

import copy
import dataclasses
import inspect
import math
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import arviz as az

LEGACY = issubclass(az.ELPDData, pd.Series)
ELPDData: TypeAlias = az.ELPDData
CONTAINERS = (xr.DataTree, az.InferenceData) if LEGACY else (xr.DataTree,)

LEGACY_NAMES = {"elpd": "elpd_loo", "p": "p_loo", "elpd_i": "loo_i"}
JITTER = 1e-9  # far below any Monte Carlo error, and far above rounding
MAX_ESS_PARAMETERS = 500  # ArviZ takes about a millisecond for each
SMALLEST_MCSE = 1e-12  # in place of the 0 or NaN that constant draws give


# Fits


def group(container: Any, name: str) -> xr.Dataset | None:
    """A group of an InferenceData or a DataTree, unless it is absent or empty."""
    if not isinstance(container, xr.DataTree):
        dataset = getattr(container, name, None)
    elif name in container.children:
        dataset = container.children[name].dataset
    else:
        return None
    if dataset is None or not len(dataset.data_vars):
        return None
    return dataset


def container_of(groups: Mapping[str, xr.Dataset]) -> Any:
    """The installed ArviZ's own container."""
    if LEGACY:
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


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


# The base class of our results


class ArvizFields(NamedTuple):
    """The fields that ArviZ's own functions read from a result, under their names in 1.x."""

    elpd: float
    se: float
    p: float
    n_samples: int
    n_data_points: int
    warning: bool
    elpd_i: xr.DataArray | None
    pareto_k: xr.DataArray | None
    scale: str
    good_k: float


class _SeriesResult(az.ELPDData):
    """ArviZ 0.23's result is a Series, which reads its kind from its first key."""

    _metadata = ["_name", "_scores"]  # noqa: RUF012 (the attributes that pandas hands on)

    @classmethod
    def _build(
        cls, fields: ArvizFields, added: dict[str, Any], scores: Any, log_jacobian: Any
    ) -> Self:
        """A result with the fields under both their names. This ArviZ has no log_jacobian."""
        current = fields._asdict()
        entries = {LEGACY_NAMES.get(name, name): value for name, value in current.items()}
        if fields.elpd_i is None:
            del entries["loo_i"]
            del entries["pareto_k"]
        entries |= {name: current[name] for name in LEGACY_NAMES}
        entries |= added
        result = _series(cls, entries)
        result._scores = scores
        return result

    def copy(self, deep: bool = True) -> Self:
        """A copy of the same class, which ArviZ's own method would not give."""
        values = copy.deepcopy(self.to_numpy()) if deep else self.to_numpy().copy()
        result = type(self)(values, index=self.index, dtype=object)
        result._scores = self._scores
        return result

    def _repr_html_(self) -> None:
        """Have notebooks print the text, and not a table of the Series."""


def _series(cls: Any, entries: dict[str, Any]) -> Any:
    """A Series of these entries. Given a list, NumPy would try to unpack those that are arrays."""
    values = np.fromiter(entries.values(), dtype=object, count=len(entries))
    return cls(values, index=list(entries), dtype=object)


def _dataclass_result() -> type:
    """The base class on ArviZ 1.x. It is made on demand, since a Series cannot be a dataclass."""

    @dataclasses.dataclass(kw_only=True, repr=False, eq=False)
    class DataclassResult(getattr(az, "ELPDDataLOO", ELPDData)):  # type: ignore[misc]
        _scores: Any = None  # a field, so that dataclasses.replace hands it on

        @classmethod
        def _build(
            cls, fields: ArvizFields, added: dict[str, Any], scores: Any, log_jacobian: Any
        ) -> Self:
            arguments = fields._asdict()
            if "kind" in cls.__dataclass_fields__:  # later releases have a subclass for each kind
                arguments["kind"] = "loo"
            result = cls(**arguments)
            result.__dict__.update(added, _scores=scores, log_jacobian=log_jacobian)
            return result

        def __post_init__(self) -> None:
            if self._scores is not None:
                self._after_replace()

        def copy(self, deep: bool = True) -> Self:
            """A copy, as on ArviZ 0.23."""
            return copy.deepcopy(self) if deep else copy.copy(self)

        # By default a copy would go through the stored form, and lose what the user has added.
        def __copy__(self) -> Self:
            twin = object.__new__(type(self))
            twin.__dict__.update(vars(self))
            return twin

        def __deepcopy__(self, memo: dict[int, Any]) -> Self:
            # The scores are never changed, and may be large, so the copy shares them.
            fields = {name: value for name, value in vars(self).items() if name != "_scores"}
            twin = self.__copy__()
            twin.__dict__.update(copy.deepcopy(fields, memo))
            return twin

    return DataclassResult


ResultBase: Any = _SeriesResult if LEGACY else _dataclass_result()


# Any result, ours or ArviZ's


def kind_of(result: ELPDData) -> str:
    """How a result was computed: "loo", "loo_kfold", "lfo_cv" or "waic"."""
    if LEGACY:
        return str(result.index[0]).removeprefix("elpd_")
    return str(result.kind)


def forecast_settings(result: ELPDData) -> tuple[Any, Any]:
    """What two leave-future-out results must share. Other results have None for both."""
    return getattr(result, "forecast_horizon", None), getattr(result, "min_observations", None)


def pointwise_terms(result: ELPDData) -> xr.DataArray | None:
    """The pointwise terms of a result, unless it has none."""
    return result.get("loo_i") if LEGACY else result.elpd_i


def effective_parameters(result: ELPDData) -> float:
    """p_loo."""
    return float(result["p_loo"] if LEGACY else result.p)


def with_terms(result: ELPDData, terms: np.ndarray) -> ELPDData:
    """A shallow copy of a result, with other pointwise terms."""
    array = xr.DataArray(terms, dims="observation")
    if LEGACY:
        return _series(ELPDData, dict(result) | {"loo_i": array})
    return dataclasses.replace(result, elpd_i=array)


# ArviZ's functions


def relative_efficiency(posterior: xr.Dataset | None) -> float:
    """``az.loo``'s reff: the parameters' mean effective sample size, per draw.

    Beyond a few hundred parameters, evenly spaced ones stand for all.
    """
    if posterior is None or posterior.sizes["chain"] == 1:
        return 1.0
    variables = [
        variable.transpose("chain", "draw", ...)
        for variable in posterior.data_vars.values()
        if {"chain", "draw"} <= set(variable.dims) and variable.dtype.kind in "biuf"
    ]
    sizes = [math.prod(variable.shape[2:]) for variable in variables]
    step = math.ceil(sum(sizes) / MAX_ESS_PARAMETERS) or 1
    columns = []
    for variable, before in zip(variables, np.cumsum([0, *sizes]), strict=False):
        columns.append(_every_element(variable.variable, step, first=-before % step))
    draws = np.concatenate(columns, axis=2, dtype=float) if columns else np.empty((0, 0, 0))
    draws = draws[..., np.isfinite(draws).all(axis=(0, 1))]
    if not draws.size:
        return 1.0

    dataset = xr.Dataset({"x": (("chain", "draw", "column"), draws)})
    with np.errstate(all="ignore"):
        efficiency = az.ess(dataset, method="mean")["x"].values.mean() / draws[..., 0].size
    return float(efficiency) if efficiency > 0 else 1.0


def _every_element(variable: xr.Variable, step: int, first: int) -> np.ndarray:
    """Every so many elements of (chain, draw, ...) draws, without reading the rest from disk."""
    shape = variable.shape[2:]
    chosen = np.arange(first, math.prod(shape), step)
    if not shape or step == 1 or not len(chosen):
        return variable.values.reshape(*variable.shape[:2], -1)[..., chosen]
    places = zip(variable.dims[2:], np.unravel_index(chosen, shape), strict=True)
    return variable.isel({dim: xr.Variable("column", place) for dim, place in places}).values


def tail_length(draws: int, efficiency: float) -> int:
    """How many of the largest weights ``az.loo`` smooths: 3 √(draws / reff), or a fifth."""
    by_roots = 3 * math.sqrt(draws / efficiency)
    if LEGACY:
        return math.ceil(min(by_roots, draws / 5))
    return math.floor(min(by_roots, draws / 5))


def psis_loo(posterior: xr.Dataset | None, log_likelihood: xr.DataArray) -> ELPDData:
    """Pointwise ``az.loo``, without its warning on Pareto k. The chain and draw come first."""
    # A term that no draw moves has no tail to fit: 0.23 gives it k = inf, and 1.x fails.
    constant = np.ptp(log_likelihood.values, axis=(0, 1)) == 0
    if constant.any():
        jitter = np.random.default_rng(0).uniform(-JITTER, JITTER, log_likelihood.shape)
        log_likelihood = log_likelihood + np.where(constant, jitter, 0)

    groups = {"log_likelihood": log_likelihood.to_dataset()}
    options: dict[str, Any] = {"pointwise": True}
    if LEGACY:
        options["scale"] = "log"
    if posterior is None:
        options["reff"] = 1.0
    else:
        groups["posterior"] = posterior.copy()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Estimated shape parameter of Pareto")
        return az.loo(container_of(groups), **options)


def mcse_of_mean(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo error of the mean of each column of (chain, draw, column) draws."""
    dataset = xr.Dataset({"x": (("chain", "draw", "column"), draws)})
    with np.errstate(all="ignore"):
        mcse = az.mcse(dataset, method="mean")["x"].values
    return np.fmax(mcse, SMALLEST_MCSE)


def compare(
    results: Mapping[Hashable, ELPDData], method: str, reference: Hashable | None
) -> tuple[pd.DataFrame, bool]:
    """``az.compare``, unrounded, and whether its ``elpd_diff`` is positive for a worse model."""
    # The models go under their positions, since ArviZ would take a tuple for a row and a column.
    names = list(results)
    by_position = {str(position): results[name] for position, name in enumerate(names)}

    options: dict[str, Any] = {"ic": "loo", "seed": 0} if LEGACY else {"round_to": "none"}
    takes_reference = "reference" in inspect.signature(az.compare).parameters
    if reference is not None and takes_reference:
        options["reference"] = str(names.index(reference))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=DeprecationWarning)  # of pandas, within ArviZ
        warnings.filterwarnings("ignore", "Comparing LOO-CV to K-fold")  # we have said so already
        table = az.compare(by_position, method=method, **options)

    ranked = [names[int(position)] for position in table.index]
    table.index = pd.Index(ranked, tupleize_cols=False)
    if reference is not None and not takes_reference:  # then these are about the best model
        table = table.drop(columns=["p_worse", "diag_diff"], errors="ignore")
    best, worst = table["elpd_diff"].iloc[[0, -1]]
    return table, LEGACY or bool(worst > best)
