"""What `loo` and `difference` return."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core.arrays import EPS, Array
from unbiased_loo._core.gaussian import Gaussian
from unbiased_loo._core.problem import as_gaussian
from unbiased_loo._core.user_models import NormalMean
from unbiased_loo._engines.gaussian.uncertainty.validation import Validation
from unbiased_loo._output.report import Report, wrap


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
    description: str
    terms: xr.DataArray | None = None  # those that the source gives
    integration: str = "none"
    quadrature_error: float = 0.0
    mcse: float = 0.0
    notes: tuple[str, ...] = ()  # on the integration, a line each
    grouped: bool = False  # whether a term is that of a group, and not of one observation

    def scalars(self) -> dict[str, Any]:
        """The numbers that ArviZ's result lacks, and ``se``."""
        return self.report.fields() | {"quadrature_error": self.quadrature_error, "mcse": self.mcse}

    def fields(self) -> dict[str, Any]:
        """All the fields that ArviZ's result lacks, and ``se``."""
        notes = (*self.report.notes(), *self.notes)
        text = {"integration": self.integration, "model": self.description, "notes": notes}
        return self.scalars() | text

    def validation(self) -> Validation:
        """What the uncertainty is estimated from. It needs the source."""
        assert self.source is not None
        assert self.terms is not None
        x, terms, known = self.source, self.terms.values.ravel(), self.integration == "none"
        error = max(self.mcse, self.quadrature_error * len(terms), 8 * EPS * np.abs(terms).sum())
        model = as_gaussian(x.model, len(x.y))
        return Validation(terms, x.y, model, known, x.log_jacobian, x.folds, x.scores, error=error)

    def log_jacobian(self) -> xr.DataArray | None:
        """The part of each term that is a log-Jacobian."""
        if self.source is None or self.source.log_jacobian is None or self.terms is None:
            return None
        values, folds = self.source.log_jacobian.copy(), self.source.folds
        if folds is not None:
            folds = folds[: len(values)]
            values = np.bincount(folds + 1, values, self.terms.size + 1)[1:].astype(float)
        return self.terms.copy(deep=False, data=values.reshape(self.terms.shape))


class LooResult(_arviz.ResultBase):
    """An ``az.ELPDData`` with exact terms. The manual lists its fields."""

    @classmethod
    def _of(
        cls, details: Details, p: float, n: int, warning: bool, pareto_k: Array | None = None
    ) -> "LooResult":
        """The result of ``n`` terms. ``pareto_k`` has a value for each, in their order."""
        own, elpd = details.fields(), details.report.estimate
        shared = _arviz.shared_fields(elpd, own.pop("se"), p, n, details.terms, warning, pareto_k)
        return cls._build(shared, own, details, details.log_jacobian())

    def _after_replace(self) -> None:
        """Drop what no longer follows from the fields that ``dataclasses.replace`` changed."""
        details = self._details
        if (self.elpd, self.se) != (details.report.estimate, details.scalars()["se"]):
            report = Report.without_model(self.elpd, self.se**2, self.n_data_points)
            details = replace(details, report=report, source=None)
        if details.terms is None or not details.terms.equals(self.elpd_i):
            details = replace(details, source=None, terms=self.elpd_i)
        self.__dict__.update(details.fields(), se=self.se, _details=details)

    def interval(self, prob: float = 0.9, *, fixed_design: bool = False) -> tuple[float, float]:
        """An interval for the true elpd.

        Parameters
        ----------
        prob : float, default 0.9
            The coverage aimed for. See :doc:`/intervals` for that measured.
        fixed_design : bool, default False
            By default the interval is for new rows (or groups) drawn as the observed ones were,
            and holds the naive one. If true, it is for new responses at the same rows, and mostly
            narrower. Where ``se_total`` is NaN there is no such interval, and the default is given.

        Returns
        -------
        lower, upper : float
            NaN with fewer than 4 folds.
        """
        return self._details.report.interval(prob, fixed_design)

    def _scalars(self) -> dict[str, Any]:
        names = ["elpd", "p", "n_data_points", *self._details.scalars()]
        return {name: self[name] for name in names}

    def summary(self) -> pd.DataFrame:
        """The numeric fields as a one-row DataFrame."""
        return pd.DataFrame([self._scalars()])

    def to_dataset(self) -> xr.Dataset:
        """The result as plain arrays, which save to netCDF or zarr.

        `compare` and `difference` take the Dataset, or its path, in place of the result. It holds
        the observations and the design: see :doc:`/formats`.
        """
        from unbiased_loo._storage.datasets import to_dataset

        return to_dataset(self)

    def __str__(self) -> str:
        details = self._details
        text = [self._how(), f"Model: {self.model}", *details.report.notes(True), *details.notes]
        return "\n".join([*details.report.table("elpd_loo", self.p), "", *map(wrap, text)])

    def _how(self) -> str:
        terms = f"{self.n_data_points} {'groups' if self._details.grouped else 'observations'}"
        if self.integration in ("none", "lattice") and not self.warning:
            return f"Computed exactly from {terms}."
        if self.integration in ("none", "lattice"):
            return (
                f"Computed from {terms} by quadrature, which did NOT converge "
                f"(pointwise error {self.quadrature_error:.0e})."
            )
        points = "Sobol points" if self.integration == "sobol" else "the fit's draws"
        doubt = ", which CANNOT be trusted" if self.warning else ""
        return f"Computed from {terms} with {points}{doubt} (mcse {self.mcse:.2g})."

    __repr__ = __str__


@dataclass(frozen=True, repr=False)
class Difference:
    """One model's elpd_loo minus another's. Its fields mean what they do for one model."""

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

    @classmethod
    def _of(cls, report: Report) -> "Difference":
        return cls(report.estimate, **report.fields(), notes=report.notes(), _report=report)

    def interval(self, prob: float = 0.9, *, fixed_design: bool = False) -> tuple[float, float]:
        """An interval for the true difference.

        Parameters
        ----------
        prob : float, default 0.9
            The coverage aimed for. See :doc:`/intervals` for that measured.
        fixed_design : bool, default False
            By default the interval is for new rows (or groups) drawn as the observed ones were,
            and holds the naive one. If true, it is for new responses at the same rows, and mostly
            narrower. Where ``se_total`` is NaN there is no such interval, and the default is given.

        Returns
        -------
        lower, upper : float
            NaN with fewer than 4 folds.
        """
        return self._report.interval(prob, fixed_design)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __repr__(self) -> str:
        table, notes = self._report.table("elpd_diff"), self._report.notes(brief=True)
        return "\n".join([*table, "", *map(wrap, notes)]).rstrip()
