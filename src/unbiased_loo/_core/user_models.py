"""The two model classes: immutable settings, checked when they are made."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo._core import checks, limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.labels import labelled, reorder


def is_distribution(value: Any) -> bool:
    """Whether the value is a frozen ``scipy.stats`` distribution."""
    return hasattr(value, "dist") and hasattr(value, "kwds")


def describe(value: Any) -> str:
    """A setting, in a few characters."""
    if is_distribution(value):
        named = [f"{key}={describe(item)}" for key, item in value.kwds.items()]
        return f"{value.dist.name}({', '.join([*map(describe, value.args), *named])})"
    if np.ndim(value) == 0:
        return f"{float(value):.10g}"
    if np.ndim(value) == 1 and len(value) <= 4:
        return f"[{', '.join(map(describe, value))}]"
    return f"<{' × '.join(map(str, np.shape(value)))} array>"


@dataclass(frozen=True, kw_only=True, repr=False)
class NormalMean:
    """Observations y ~ N(mu, sigma), with the prior mu ~ N(prior_mean, prior_sd).

    With a known sigma this is the model of Sivula, Magnusson and Vehtari (2022).

    Parameters
    ----------
    sigma : float or frozen scipy.stats distribution
        The noise's standard deviation, or its prior when it is unknown.
    prior_sd : float
        The prior's standard deviation. ``inf`` is a flat prior.
    prior_mean : float, default 0.0
        The prior's mean.

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> ul.NormalMean(sigma=1.2, prior_sd=2)
    NormalMean(sigma=1.2, prior_sd=2, prior_mean=0)
    """

    sigma: Any
    prior_sd: float
    prior_mean: float = 0.0

    def __post_init__(self) -> None:
        for name, value in _common_settings(self).items():
            if np.size(value) != 1:
                raise ValueError(
                    f"{name} must be one number, got shape {np.shape(value)}. For a value per row "
                    "or per coefficient, use LinearModel."
                )
            object.__setattr__(self, name, _frozen(value))

    def __repr__(self) -> str:
        return _signature(self, "sigma", "prior_sd", "prior_mean")


@dataclass(frozen=True, repr=False, eq=False)
class LinearModel:
    """Observations y ~ N(offset + X beta, sigma), with a normal or flat prior on beta.

    Where the observations and ``X``, ``sigma`` or ``offset`` both carry labels, rows are matched
    by label. So are a prior's labels and the columns of ``X``.

    Parameters
    ----------
    X : array, DataFrame or DataArray
        A row per observation and a column per coefficient. No intercept is added. Columns may be
        collinear, and may outnumber the rows.
    sigma : float, vector or frozen scipy.stats distribution
        The noise's standard deviation, one known value per row, or its prior when it is unknown.
    prior_sd : float or vector, optional
        Standard deviations of independent priors. ``inf`` is a flat prior.
    prior_cov : matrix, optional
        The prior's covariance. Give either this or ``prior_sd``.
    prior_mean : float or vector, default 0.0
        The prior's mean.
    offset : float or vector, default 0.0
        A known part of each row's mean.

    Examples
    --------
    >>> import unbiased_loo as ul
    >>> ul.LinearModel([[1, 0.5], [1, 1.5], [1, 4.0]], sigma=2, prior_sd=[10, 1])
    LinearModel(X=<3 × 2 array>, sigma=2, prior_sd=[10, 1], prior_mean=0, offset=0)
    """

    X: Any
    _: KW_ONLY
    sigma: Any
    prior_sd: Any = None
    prior_cov: Any = None
    prior_mean: Any = 0.0
    offset: Any = 0.0

    def __post_init__(self) -> None:
        if (self.prior_sd is None) == (self.prior_cov is None):
            raise ValueError(
                "Give exactly one of prior_sd and prior_cov. For a flat prior, use prior_sd=np.inf."
            )
        design = _design(self.X)
        columns = design.indexes.get(design.dims[-1])
        values = _common_settings(self) | {"offset": checks.finite(self.offset, "offset")}
        if self.prior_cov is not None:
            values["prior_cov"] = _covariance(self.prior_cov, design.shape[-1])
        for name in values.keys() & {"prior_sd", "prior_mean", "prior_cov"}:
            given = labelled(getattr(self, name), values[name])
            values[name] = _by_column(given, name, columns, design.shape[-1])

        for name, value in values.items():
            value = _frozen(value)
            if name in ("sigma", "offset") and np.ndim(value):
                value = _as_given(
                    getattr(self, name), _by_row(labelled(getattr(self, name), value), name, design)
                )
            object.__setattr__(self, name, value)
        object.__setattr__(self, "X", _as_given(self.X, design))

    def __repr__(self) -> str:
        prior = "prior_sd" if self.prior_cov is None else "prior_cov"
        return _signature(self, "X", "sigma", prior, "prior_mean", "offset")


def known_normal_mean(model: Any, caller: str) -> NormalMean:
    """The model, if it is the paper's."""
    if not isinstance(model, NormalMean):
        raise TypeError(f"{caller} needs a ul.NormalMean as its model, got {type(model).__name__}.")
    if is_distribution(model.sigma):
        raise ValueError(f"{caller} needs a known sigma, got {model}. Give sigma as a number.")
    return model


def _signature(model: NormalMean | LinearModel, *names: str) -> str:
    settings = ", ".join(f"{name}={describe(getattr(model, name))}" for name in names)
    return f"{type(model).__name__}({settings})"


def _common_settings(model: NormalMean | LinearModel) -> dict[str, Any]:
    values = {
        "sigma": _noise(model.sigma),
        "prior_mean": checks.finite(model.prior_mean, "prior_mean"),
    }
    if getattr(model, "prior_cov", None) is None:
        values["prior_sd"] = checks.scale(model.prior_sd, "prior_sd", flat=True)
    return values


def _frozen(value: Any) -> Any:
    """A float for a single number, else a read-only copy."""
    if is_distribution(value):
        return value
    if value.size == 1:
        return value.item()
    value = value.copy()
    value.flags.writeable = False
    return value


def _noise(sigma: Any) -> Any:
    if not is_distribution(sigma):
        if hasattr(sigma, "logpdf") or hasattr(sigma, "owner"):
            raise TypeError(
                "sigma must be a number or a frozen scipy.stats distribution, such as "
                f"stats.halfnorm(scale=10), got {type(sigma).__name__}."
            )
        return checks.scale(sigma, "sigma")
    low = sigma.support()[0]
    if not hasattr(sigma, "logpdf") or np.ndim(low) or not _starts_at_zero_or_above(sigma):
        raise ValueError(
            "The prior of sigma must be one continuous distribution on positive values, such as "
            f"stats.halfnorm(scale=10), got {describe(sigma)}."
        )
    return sigma


def _starts_at_zero_or_above(prior: Any) -> bool:
    """SciPy computes a bound as loc + a * scale, which can round to just below zero."""
    low = prior.support()[0]
    return bool(low >= 0 or low >= -1e-12 * prior.median())


def _design(X: Any) -> xr.DataArray:
    limits.limit_shape(X, "X")
    values = checks.finite(X, "X")
    if values.ndim == 0:
        raise ValueError(f"X must have a row per observation, got the single number {X}.")
    limits.limit_shape(values, "X")
    design = labelled(X, values.copy())
    return design if design.ndim > 1 else design.expand_dims("X_column", axis=1)


def _as_given(given: Any, array: xr.DataArray) -> Any:
    """The array, read-only, with labels only if it came with some."""
    array.values.flags.writeable = False
    return array if isinstance(given, xr.DataArray | pd.Series | pd.DataFrame) else array.values


def _by_row(value: xr.DataArray, name: str, design: xr.DataArray) -> xr.DataArray:
    rows = design.size // design.shape[-1]
    spans_some_dims = design.ndim > 2 and set(value.dims) < set(design.dims[:-1])
    if value.size != rows and not spans_some_dims:
        raise ValueError(
            f"{name} must be one number or one per row of X ({rows}), got shape {value.shape}."
        )
    if value.ndim > 1 or design.ndim > 2:
        return value
    own, target = value.indexes.get(value.dims[0]), design.indexes.get(design.dims[0])
    return value[reorder(own, target, name, "X")]


def _by_column(value: xr.DataArray, name: str, columns: pd.Index | None, size: int) -> Array:
    if name != "prior_cov" and value.size != 1 and value.shape != (size,):
        raise ValueError(
            f"{name} must be one number or one per column of X ({size}), got shape {value.shape}."
        )
    if value.size == 1:
        return value.values
    orders = {
        dim: reorder(value.indexes.get(dim), columns, name, "X's columns") for dim in value.dims
    }
    return value.isel(orders).values


def _covariance(value: Any, size: int) -> Array:
    limits.limit_cells(size, size, "prior_cov")
    cov = checks.finite(value, "prior_cov")
    if cov.shape != (size, size) and not cov.size == size == 1:
        raise ValueError(
            f"prior_cov must be {size} × {size}, as X has {size} column(s), got shape {cov.shape}. "
            "For independent priors, use prior_sd."
        )
    cov = cov.reshape(size, size)
    if not (np.diag(cov) > 0).all():
        flaw = "a variance is not positive"
    else:
        sd = np.sqrt(np.diag(cov))
        correlation = cov / sd / sd[:, None]
        if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-7):
            flaw = "it is not symmetric"
        elif np.linalg.eigvalsh(correlation)[0] < -1e-12 * size:
            flaw = "it has a negative eigenvalue"
        else:
            return cov
    raise ValueError(f"prior_cov must be a covariance matrix, but {flaw}. Check its entries.")
