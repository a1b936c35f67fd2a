"""The two model classes that users make: immutable settings, checked when they are made.

A model keeps its own read-only copy of each array, and a single number as a float. The priors are
put in the order of X's columns at once. The rows keep their labels, since the observations that
they must be matched to come later.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from unbiased_loo._core import checks, limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.labels import label_order, labelled

# A number or an array in any form, or for sigma a frozen scipy.stats distribution. Once a model is
# made, it is a float, an ndarray, a DataArray or that distribution.
Setting = Any

MAX_LISTED = 4  # elements of a vector in a model's repr
SUPPORT_ROUNDING = 1e-12  # of a bound of a prior, relative to the prior's median
SYMMETRY_ROUNDING = 1e-7  # of a correlation that was computed in float32
EIGENVALUE_ROUNDING = 1e-12  # of a correlation matrix, for each of its rows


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

    sigma: Setting
    prior_sd: Setting
    prior_mean: Setting = 0.0

    def __post_init__(self) -> None:
        settings = {
            "sigma": _noise(self.sigma),
            "prior_mean": checks.finite(self.prior_mean, "prior_mean"),
            "prior_sd": checks.scale(self.prior_sd, "prior_sd", flat=True),
        }
        for name, value in settings.items():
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

    X: Setting
    _: KW_ONLY
    sigma: Setting
    prior_sd: Setting = None
    prior_cov: Setting = None
    prior_mean: Setting = 0.0
    offset: Setting = 0.0

    def __post_init__(self) -> None:
        if (self.prior_sd is None) == (self.prior_cov is None):
            raise ValueError(
                "Give exactly one of prior_sd and prior_cov. For a flat prior, use prior_sd=np.inf."
            )
        design = _design(self.X)
        by_row = {"sigma": _noise(self.sigma), "offset": checks.finite(self.offset, "offset")}
        by_column = {"prior_mean": checks.finite(self.prior_mean, "prior_mean")}
        if self.prior_cov is None:
            by_column["prior_sd"] = checks.scale(self.prior_sd, "prior_sd", flat=True)
        else:
            by_column["prior_cov"] = _covariance(self.prior_cov, design.shape[-1])

        for name, values in by_column.items():
            object.__setattr__(self, name, _per_column(getattr(self, name), values, name, design))
        for name, values in by_row.items():
            object.__setattr__(self, name, _per_row(getattr(self, name), values, name, design))
        object.__setattr__(self, "X", _read_only(design, given=self.X))

    def __repr__(self) -> str:
        prior = "prior_sd" if self.prior_cov is None else "prior_cov"
        return _signature(self, "X", "sigma", prior, "prior_mean", "offset")


def known_normal_mean(model: object, caller: str) -> NormalMean:
    """The model, if it is the paper's: a NormalMean with a known sigma."""
    if not isinstance(model, NormalMean):
        raise TypeError(f"{caller} needs a ul.NormalMean as its model, got {type(model).__name__}.")
    if is_distribution(model.sigma):
        raise ValueError(f"{caller} needs a known sigma, got {model}. Give sigma as a number.")
    return model


def is_distribution(value: Setting) -> bool:
    """Whether the value is a frozen ``scipy.stats`` distribution."""
    return hasattr(value, "dist") and hasattr(value, "kwds")


def describe(value: Setting) -> str:
    """A setting, in a few characters."""
    if is_distribution(value):
        arguments = [describe(item) for item in value.args]
        arguments += [f"{key}={describe(item)}" for key, item in value.kwds.items()]
        return f"{value.dist.name}({', '.join(arguments)})"
    if np.ndim(value) == 0:
        return f"{float(value):.10g}"
    if np.ndim(value) == 1 and len(value) <= MAX_LISTED:
        return f"[{', '.join(map(describe, value))}]"
    return f"<{' × '.join(map(str, np.shape(value)))} array>"


def _signature(model: NormalMean | LinearModel, *names: str) -> str:
    settings = ", ".join(f"{name}={describe(getattr(model, name))}" for name in names)
    return f"{type(model).__name__}({settings})"


def _noise(sigma: Setting) -> Setting:
    """Known sds as an array, or the prior of an unknown one."""
    if is_distribution(sigma):
        if not _is_prior_of_a_scale(sigma):
            raise ValueError(
                "The prior of sigma must be one continuous distribution on positive values, such "
                f"as stats.halfnorm(scale=10), got {describe(sigma)}."
            )
        return sigma
    is_unfrozen = hasattr(sigma, "logpdf")
    is_pymc_variable = hasattr(sigma, "owner")
    if is_unfrozen or is_pymc_variable:
        raise TypeError(
            "sigma must be a number or a frozen scipy.stats distribution, such as "
            f"stats.halfnorm(scale=10), got {type(sigma).__name__}."
        )
    return checks.scale(sigma, "sigma")


def _is_prior_of_a_scale(prior: Setting) -> bool:
    """Whether a frozen distribution is continuous, and of one positive number."""
    lowest, _ = prior.support()
    if not hasattr(prior, "logpdf") or np.ndim(lowest) > 0:
        return False
    # SciPy computes a bound as loc + a * scale, which can round to just below zero.
    return bool(lowest >= 0 or lowest >= -SUPPORT_ROUNDING * prior.median())


def _design(X: ArrayLike) -> xr.DataArray:
    """A labelled copy of X, whose last dim is its columns."""
    limits.limit_shape(X, "X")  # An array is refused before it is converted, and a list after.
    values = checks.finite(X, "X")
    if values.ndim == 0:
        raise ValueError(f"X must have a row per observation, got the single number {values}.")
    limits.limit_shape(values, "X")
    design = labelled(X, values.copy())
    if design.ndim == 1:
        return design.expand_dims("X_column", axis=1)
    return design


def _covariance(value: ArrayLike, columns: int) -> Array:
    """A checked prior_cov, of shape (columns, columns)."""
    limits.limit_cells(columns, columns, "prior_cov")
    cov = checks.finite(value, "prior_cov")
    if cov.size == 1:
        cov = cov.reshape(1, 1)
    if cov.shape != (columns, columns):
        raise ValueError(
            f"prior_cov must be {columns} × {columns}, as X has {columns} column(s), got shape "
            f"{np.shape(value)}. For independent priors, use prior_sd."
        )
    flaw = _why_no_covariance(cov)
    if flaw is not None:
        raise ValueError(f"prior_cov must be a covariance matrix, but {flaw}. Check its entries.")
    return cov


def _why_no_covariance(matrix: Array) -> str | None:
    variances = np.diag(matrix)
    if not (variances > 0).all():
        return "a variance is not positive"
    sd = np.sqrt(variances)
    correlation = matrix / sd / sd[:, None]
    if not np.allclose(correlation, correlation.T, rtol=0, atol=SYMMETRY_ROUNDING):
        return "it is not symmetric"
    if np.linalg.eigvalsh(correlation)[0] < -EIGENVALUE_ROUNDING * len(matrix):
        return "it has a negative eigenvalue"
    return None


def _per_column(given: Setting, values: Array, name: str, design: xr.DataArray) -> Setting:
    """The checked values of a part of the prior, in the order of the design's columns."""
    if values.size == 1:
        return _frozen(values)
    columns = design.shape[-1]
    if name != "prior_cov" and values.shape != (columns,):
        raise ValueError(
            f"{name} must be one number or one per column of X ({columns}), got shape "
            f"{values.shape}."
        )
    array = labelled(given, values)
    column_labels = design.indexes.get(design.dims[-1])
    for dim in array.dims:
        order = label_order(array.indexes.get(dim), column_labels, name, "X's columns")
        array = array.isel({dim: order})
    return _frozen(array.values)


def _per_row(given: Setting, values: Setting, name: str, design: xr.DataArray) -> Setting:
    """The checked values of sigma or offset. A vector is put in the order of the design's rows."""
    if np.size(values) == 1:
        return _frozen(values)
    array = labelled(given, values.copy())
    rows = design.size // design.shape[-1]
    row_dims = design.dims[:-1]
    spans_some_dims = set(array.dims) < set(row_dims)
    if array.size != rows and not spans_some_dims:
        raise ValueError(
            f"{name} must be one number or one per row of X ({rows}), got shape {array.shape}."
        )
    if array.ndim == 1 and len(row_dims) == 1:
        labels = array.indexes.get(array.dims[0])
        array = array[label_order(labels, design.indexes.get(row_dims[0]), name, "X")]
    return _read_only(array, given=given)


def _frozen(value: Setting) -> Setting:
    """A float for a single number, and a read-only copy of an array."""
    if is_distribution(value):
        return value
    if value.size == 1:
        return value.item()
    value = value.copy()
    value.flags.writeable = False
    return value


def _read_only(array: xr.DataArray, given: Setting) -> xr.DataArray | Array:
    """The array, made read-only. It keeps labels only if it was given with some."""
    array.values.flags.writeable = False
    if isinstance(given, xr.DataArray | pd.Series | pd.DataFrame):
        return array
    return array.values
