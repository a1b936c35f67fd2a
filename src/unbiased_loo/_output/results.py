"""What `loo` and `difference` return."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .. import _arviz
from .._input.labels import storable
from .._input.models import NormalMean
from .._maths import Array
from .._maths.gaussian import Gaussian
from .._maths.integrators.lattice import TOLERANCE
from .report import Report, wrap


@dataclass(frozen=True)
class Source:
    """What a pointwise result came from, which `difference` needs.

    The scored observations come first in ``y`` and ``model``, in their flattened order. Any further
    rows belong to other observed variables. ``log_jacobian`` and ``mean_design`` have the scored
    rows only.
    """

    y: Array  # on the scale on which it is normal
    model: NormalMean | Gaussian  # with estimates in place of any unknown hyperparameters
    log_jacobian: Array | None
    mean_design: Array
    default_labels: bool
    folds: np.ndarray | None = None  # each row's term, or -1; None if every row is its own
    # A row for each term. Times its transpose, it is the covariance that the hyperparameters'
    # posterior gives to the terms log p(y_F | y_-F, θ). None if they are known, or it was not kept.
    scores: Array | None = None


@dataclass(frozen=True)
class Details:
    """What a `LooResult` holds beyond its fields."""

    report: Report
    source: Source | None


class LooResult(_arviz.ResultBase):
    """An ``az.ELPDData`` with exact terms. The manual lists its fields."""

    @classmethod
    def _of(
        cls,
        details: Details,
        description: str,
        p: float,
        n: int,
        elpd_i: xr.DataArray | None,
        quadrature_error: float,
    ) -> "LooResult":
        report = details.report
        own = report.fields()
        warning = not quadrature_error < TOLERANCE
        shared = _arviz.shared_fields(report.estimate, own.pop("se"), p, n, elpd_i, warning)
        own |= {"quadrature_error": quadrature_error, "model": description, "notes": report.notes()}
        return cls._build(shared, own, details)

    def interval(self, prob: float = 0.9) -> tuple[float, float]:
        """An interval for the true elpd, which never is narrower than the naive one.

        Parameters
        ----------
        prob : float, default 0.9
            The coverage aimed for.

        Returns
        -------
        lower, upper : float
            NaN where ``se_total`` is.
        """
        return self._details.report.interval(prob)

    def _scalars(self) -> dict[str, Any]:
        names = ["elpd", "p", "n_data_points", *self._details.report.fields(), "quadrature_error"]
        return {name: self[name] for name in names}

    def summary(self) -> pd.DataFrame:
        """The scalar fields as a one-row DataFrame."""
        return pd.DataFrame([self._scalars()])

    def to_dataset(self) -> xr.Dataset:
        """The fields as a Dataset that saves to netCDF, with the model and notes as attributes."""
        dataset = xr.Dataset(attrs={"model": self.model, "notes": "\n".join(self.notes)})
        scalars = self._scalars()
        if self.elpd_i is not None:
            dataset["elpd_i"] = self.elpd_i
            taken = scalars.keys() & {*dataset.coords, *dataset.dims}
            dataset = dataset.rename({name: f"{name}_coord" for name in taken})
        return storable(dataset.assign(scalars))

    def __str__(self) -> str:
        report, n = self._details.report, self.n_data_points
        how = f"Computed exactly from {n} observations."
        if self.approximate:
            state = "did NOT converge" if self.warning else "converged"
            how = (
                f"Computed from {n} observations by quadrature, which {state} "
                f"(pointwise error {self.quadrature_error:.0e})."
            )
        table = [*report.table("elpd_loo"), f"{'p_loo':9} {self.p:9.2f} {'-':>8} {'-':>12}"]
        return "\n".join(
            [how, wrap(f"Model: {self.model}"), "", *table, "", *report.footer("elpd")]
        )

    __repr__ = __str__


@dataclass(frozen=True, repr=False)
class Difference:
    """One model's elpd_loo less another's. Its fields mean what they do for one model."""

    elpd_diff: float
    var_naive: float
    se: float
    var_unbiased: float
    se_unbiased: float
    var_error: float
    bias: float
    se_total: float
    approximate: bool
    notes: tuple[str, ...]
    _report: Report

    def interval(self, prob: float = 0.9) -> tuple[float, float]:
        """An interval for the true difference, which never is narrower than the naive one.

        Parameters
        ----------
        prob : float, default 0.9
            The coverage aimed for.

        Returns
        -------
        lower, upper : float
            NaN where ``se_total`` is.
        """
        return self._report.interval(prob)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __repr__(self) -> str:
        return "\n".join([*self._report.table("elpd_diff"), "", *self._report.footer("difference")])
