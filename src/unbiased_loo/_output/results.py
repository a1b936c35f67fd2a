"""What `loo` and `difference` return."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core import checks
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.scores import FoldScores
from unbiased_loo._core.variances import Variances
from unbiased_loo._intervals.bounds import bounds
from unbiased_loo._intervals.new_rows import with_naive_interval
from unbiased_loo._output.text import estimate_table, pareto_summary, printed_notes, wrap
from unbiased_loo._storage.datasets import to_dataset


class LooResult(_arviz.ResultBase):
    """An ``az.ELPDData`` with an interval. The manual lists its :doc:`fields </results>`."""

    _scores: FoldScores

    @classmethod
    def _from_scores(cls, scores: FoldScores) -> "LooResult":
        """The scores, under ArviZ's names and our own."""
        elpd_i = None
        pareto_k = None
        if scores.terms is not None:
            elpd_i = scores.folds.labelled(scores.terms.copy())  # so that an edit shows
            pareto_k = scores.folds.labelled(_pareto_k(scores))
        arviz_fields = _arviz.ArvizFields(
            elpd=scores.estimate.value,
            se=scores.estimate.se,
            p=scores.p,
            n_samples=scores.diagnostics.draws,
            n_data_points=scores.folds.count,
            warning=scores.warning,
            elpd_i=elpd_i,
            pareto_k=pareto_k,
            scale="log",
            good_k=scores.diagnostics.good_k,
        )
        return cls._build(arviz_fields, _own_fields(scores), scores, _log_jacobian(scores))

    def _current_scores(self) -> FoldScores:
        """The scores, with whatever the user has changed in the result's fields since."""
        scores = replace(self._scores, p=self.p, warning=bool(self.warning), model=self.model)
        if (self.elpd, self.se) != (scores.estimate.value, scores.estimate.se):
            estimate = Estimate(self.elpd, self.se**2, Variances(obstacles=(Obstacle.NO_MODEL,)))
            estimate = with_naive_interval(estimate, self.n_data_points)
            scores = replace(scores.without_model(), estimate=estimate)
        if self.elpd_i is None:
            return scores.without_terms()
        if scores.terms is None or not scores.folds.labelled(scores.terms).equals(self.elpd_i):
            folds = Folds(self.elpd_i.size, template=self.elpd_i, grouped=scores.folds.grouped)
            scores = replace(scores.without_terms(), folds=folds, terms=self.elpd_i.values.ravel())
        return scores

    def _after_replace(self) -> None:
        """Drop what no longer follows from the fields that ``dataclasses.replace`` changed."""
        self.model = self._scores.model
        self._scores = self._current_scores()
        self.__dict__.update(_own_fields(self._scores))

    def interval(self, prob: float = 0.9, *, fixed_design: bool = False) -> tuple[float, float]:
        """An interval for the true elpd.

        Parameters
        ----------
        prob : float, default 0.9
            The coverage aimed for. See :doc:`/intervals` for that measured.
        fixed_design : bool, default False
            By default the interval is for new rows (or groups) drawn as the observed ones were.
            If true, it is for new responses at the same rows, and mostly narrower. Where
            ``se_total`` is NaN there is no such interval, and the default is given.

        Returns
        -------
        lower, upper : float
            NaN with fewer than 4 folds.
        """
        return bounds(self._scores.estimate, checks.probability(prob), fixed_design)

    def summary(self) -> pd.DataFrame:
        """The numeric fields as a one-row DataFrame."""
        return pd.DataFrame([{name: self[name] for name in self._scores.fields()}])

    def to_dataset(self) -> xr.Dataset:
        """The result as plain arrays, which save to netCDF or zarr.

        `compare` and `difference` take the Dataset, or its path, in place of the result. It holds
        the observations and the design: see :doc:`/formats`.
        """
        return to_dataset(self._current_scores())

    def __str__(self) -> str:
        scores = self._scores
        unit = "groups" if scores.folds.grouped else "observations"
        how = scores.method.describe(
            f"{self.n_data_points} {unit}", scores.diagnostics, self.warning
        )
        paragraphs = [how, *scores.notes, *pareto_summary(scores.diagnostics)]
        paragraphs += [f"Model: {self.model}", *printed_notes(scores.estimate)]
        table = estimate_table("elpd_loo", scores.estimate, self.p)
        return "\n".join([table, "", *map(wrap, paragraphs)])

    __repr__ = __str__


def _own_fields(scores: FoldScores) -> dict[str, Any]:
    """The fields that ArviZ's results lack."""
    numbers = scores.fields()
    fields: dict[str, Any] = {
        name: value for name, value in numbers.items() if name not in _arviz.ArvizFields._fields
    }
    fields["integration"] = scores.method.name
    fields["refitted"] = None
    if scores.terms is not None:
        fields["refitted"] = scores.folds.labelled(scores.was_refitted)
    fields["model"] = scores.model
    fields["notes"] = scores.all_notes()
    return fields


def _pareto_k(scores: FoldScores) -> np.ndarray:
    """Some versions of az.compare need an array, even where nothing was sampled."""
    if scores.diagnostics.pareto_k is None:
        return np.full(scores.folds.count, np.nan)
    return scores.diagnostics.pareto_k.copy()


def _log_jacobian(scores: FoldScores) -> xr.DataArray | None:
    """The part of each term that is a log-Jacobian."""
    if scores.response is None or scores.response.log_jacobian is None:
        return None
    return scores.folds.labelled(scores.folds.sum(scores.response.log_jacobian).copy())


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
    _estimate: Estimate

    @classmethod
    def _from_estimate(cls, estimate: Estimate) -> "Difference":
        fields: dict[str, Any] = estimate.fields()
        return cls(elpd_diff=estimate.value, notes=estimate.notes(), _estimate=estimate, **fields)

    def interval(self, prob: float = 0.9, *, fixed_design: bool = False) -> tuple[float, float]:
        """An interval for the true difference.

        Parameters
        ----------
        prob : float, default 0.9
            The coverage aimed for. See :doc:`/intervals` for that measured.
        fixed_design : bool, default False
            By default the interval is for new rows (or groups) drawn as the observed ones were.
            If true, it is for new responses at the same rows, and mostly narrower. Where
            ``se_total`` is NaN there is no such interval, and the default is given.

        Returns
        -------
        lower, upper : float
            NaN with fewer than 4 folds.
        """
        return bounds(self._estimate, checks.probability(prob), fixed_design)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def __repr__(self) -> str:
        table = estimate_table("elpd_diff", self._estimate)
        notes = map(wrap, printed_notes(self._estimate))
        return "\n".join([table, "", *notes]).rstrip()
