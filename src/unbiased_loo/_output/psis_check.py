"""What `check_psis` returns, and how it explains itself."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.labels import is_default_index, labels_at
from unbiased_loo._output.results import LooResult
from unbiased_loo._output.text import wrap

Verdict = Literal["agree", "psis_unreliable", "model_mismatch"]


@dataclass(frozen=True, repr=False, eq=False)
class PsisCheck:
    """PSIS-LOO held against the exact terms.

    Attributes
    ----------
    verdict : {"agree", "psis_unreliable", "model_mismatch"}
        What the check found.
    exact, psis : ELPDData
        The results of ``ul.loo`` and of ``az.loo``.
    pointwise : Dataset
        By fold: ``exact``, ``psis``, ``error`` (psis minus exact), its Monte Carlo standard
        error ``mcse``, ``pareto_k``, and ``flagged``, true for those behind the verdict.
    """

    verdict: Verdict
    exact: LooResult
    psis: _arviz.ELPDData
    pointwise: xr.Dataset

    def __repr__(self) -> str:
        lines = [f"PSIS check: {self.verdict}", "", self._sums(), self._extremes(), ""]
        if "rule" in self.pointwise.attrs:
            lines.append(wrap(f"Why: {self.pointwise.attrs['rule']}."))
        lines.append(wrap(f"Next: {self._advice()}"))
        if self.exact.warning:
            lines.append(wrap("Our own integration failed at some folds, which were not judged."))
        return "\n".join(lines)

    def _column(self, name: str) -> np.ndarray:
        return self.pointwise[name].values.ravel()

    def _sums(self) -> str:
        name = "exact" if self.exact._scores.is_exact else "ul.loo"
        ours = f"{name} {self.exact.elpd:.2f}"
        if self.exact.mcse:
            ours += f" (mcse {self.exact.mcse:.2g})"
        return f"elpd_loo: {ours}, PSIS {self.exact.elpd + self._column('error').sum():.2f}"

    def _extremes(self) -> str:
        worst = self._worst_first()[0]
        error = self._column("error")[worst]
        mcse = self._column("mcse")[worst]
        pareto_k = np.fmax.reduce(self._column("pareto_k"))
        return (
            f"Largest pointwise error {error:+.3f} (mcse {mcse:.3f}), "
            f"largest Pareto k {pareto_k:.2f}"
        )

    def _worst_first(self) -> np.ndarray:
        return np.argsort(-np.abs(self._column("error")))

    def _advice(self) -> str:
        unit = "group" if self.exact._scores.folds.grouped else "observation"
        if self.verdict == "agree":
            return (
                f"PSIS-LOO is within Monte Carlo error of our terms at every {unit}. You can use "
                "either."
            )
        if self.verdict == "model_mismatch":
            return (
                f"The fit is not of {self.exact.model}, or has not converged. Check the settings "
                "and r_hat, undo any pm.set_data, or pass the model that was fitted: "
                "ul.check_psis(idata, pymc_model)."
            )
        return self._advice_on_failures(unit)

    def _advice_on_failures(self, unit: str) -> str:
        template = self.pointwise["error"]
        order = self._worst_first()
        flagged = order[self._column("flagged")[order]]
        unlabelled = all(is_default_index(template.get_index(dim)) for dim in template.dims)
        known_by = "position(s)" if unlabelled else "label(s)"

        if unit == "group" and len(flagged) > template.size / 2:
            share = f"{len(flagged)} of the {template.size} groups"
            ending = f"since PSIS often fails, here for {share}, where each has its own effect."
        else:
            ending = f"and look at those {unit}s: they sway the fit."
        return (
            f"The fit matches the model, but PSIS cannot be trusted at {len(flagged)} {unit}(s), "
            f"with these {known_by}, worst first: {listing(labels_at(template, flagged))}. Use our "
            f"result (.exact) in place of az.loo's, {ending}"
        )
