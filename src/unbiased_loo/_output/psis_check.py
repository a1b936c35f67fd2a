"""What `check_psis` returns, and how it explains itself."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from unbiased_loo import _arviz
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.labels import is_default_index, labels_at
from unbiased_loo._core.methods import PSIS, QUADRATURE
from unbiased_loo._output.results import LooResult
from unbiased_loo._output.text import wrap

Verdict = Literal["agree", "psis_unreliable", "model_mismatch"]


@dataclass(frozen=True, repr=False, eq=False)
class PsisCheck:
    """PSIS-LOO held against our own terms.

    Attributes
    ----------
    verdict : {"agree", "psis_unreliable", "model_mismatch"}
        What the check found.
    exact, psis : ELPDData
        The results of ``ul.loo`` and of ``az.loo``. Despite its name, ours is exact only if its
        ``integration`` is ``"none"`` or ``"lattice"``.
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
        lines += map(wrap, self._caveats())
        return "\n".join(lines)

    @property
    def _ours_is_psis(self) -> bool:
        return self.exact._scores.method is PSIS

    @property
    def _refitted(self) -> int:
        return len(self.exact._scores.diagnostics.refitted)

    def _caveats(self) -> list[str]:
        """What this check could not see."""
        diagnostics = self.exact._scores.diagnostics
        caveats = []
        if self._ours_is_psis:
            refitted = self._refitted
            but = f", except at the {refitted} fold(s) that were refitted" if refitted else ""
            caveats.append(f"This is no independent check: our own terms are PSIS too{but}.")
        elif diagnostics.draws:
            caveats.append(
                "Our terms come from the same draws, with the local effects integrated out. So a "
                "fault in the draws themselves may not show."
            )
        if self.exact.warning and not self._ours_is_psis:
            caveats.append("Our own terms are in doubt at some folds, which were not judged.")
        return caveats

    def _column(self, name: str) -> np.ndarray:
        return self.pointwise[name].values.ravel()

    def _sums(self) -> str:
        name = "exact" if self.exact._scores.is_exact else "ul.loo"
        ours = f"{name} {self.exact.elpd:.2f}"
        if self.exact.mcse:
            ours += f" (mcse {self.exact.mcse:.2g})"
        return f"elpd_loo: {ours}, PSIS {self.exact.elpd + self._column('error').sum():.2f}"

    def _extremes(self) -> str:
        pareto_k = np.fmax.reduce(self._column("pareto_k"))
        if self._ours_is_psis and not self._refitted:  # There is then no error to see.
            return f"Largest Pareto k {pareto_k:.2f}"
        worst = np.argmax(np.abs(self._column("error")))
        error = self._column("error")[worst]
        mcse = self._column("mcse")[worst]
        return (
            f"Largest pointwise error {error:+.3f} (mcse {mcse:.3f}), "
            f"largest Pareto k {pareto_k:.2f}"
        )

    def _flagged_worst_first(self) -> np.ndarray:
        # If both sides are PSIS, the errors say nothing at the folds that were not refitted.
        badness = self._column("pareto_k") if self._ours_is_psis else np.abs(self._column("error"))
        order = np.argsort(-badness)
        return order[self._column("flagged")[order]]

    def _advice(self) -> str:
        unit = "group" if self.exact._scores.folds.grouped else "observation"
        if self.verdict == "model_mismatch":
            return self._advice_on_mismatch()
        if self.verdict == "psis_unreliable":
            return self._advice_on_failures(unit)
        if self._ours_is_psis:
            return f"By its own diagnostics, PSIS-LOO can be used at every {unit}."
        if self.exact.warning:
            return f"PSIS-LOO is within Monte Carlo error of our terms at every {unit} judged."
        return (
            f"PSIS-LOO is within Monte Carlo error of our terms at every {unit}. You can use "
            "either."
        )

    def _advice_on_mismatch(self) -> str:
        start = f"The fit is not of {self.exact.model}"
        call = "pass the model that was fitted: ul.check_psis(idata, pymc_model)."
        excuse = self.pointwise.attrs.get("excuse", "it has not converged")
        if not excuse:
            return f"{start}. Undo any pm.set_data or change of prior since, or {call}"
        return (
            f"{start}, or else {excuse}. PSIS needs draws from the model's own posterior, so "
            "sample it with NUTS, keep all its variables, and check r_hat. If it is another model, "
            f"{call}"
        )

    def _advice_on_failures(self, unit: str) -> str:
        template = self.pointwise["error"]
        flagged = self._flagged_worst_first()
        unlabelled = all(is_default_index(template.get_index(dim)) for dim in template.dims)
        known_by = "position(s)" if unlabelled else "label(s)"

        if unit == "group" and len(flagged) > template.size / 2:
            share = f"{len(flagged)} of the {template.size} groups"
            ending = f"since PSIS often fails, here for {share}, where each has its own effect."
        elif self.exact.integration == QUADRATURE.name:
            ending = "since PSIS often fails where an effect rests on few rows."
        else:
            ending = f"and look at those {unit}s: they sway the fit."
        from_draws = self.exact._scores.diagnostics.draws > 0
        remedy = f"Use our result (.exact) in place of az.loo's, {ending}"
        if from_draws and self.exact.warning:
            remedy = "Our result (.exact) has doubtful terms too, and its notes say what to do."
        # Only terms that do not come from the draws can show that those are the model's.
        start = "PSIS" if from_draws else "The fit matches the model, but PSIS"
        return (
            f"{start} cannot be trusted at {len(flagged)} {unit}(s), with these {known_by}, worst "
            f"first: {listing(labels_at(template, flagged))}. {remedy}"
        )
