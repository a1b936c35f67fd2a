"""The ways in which terms are computed, and how far the terms can be trusted."""

from dataclasses import dataclass, field

import numpy as np

from unbiased_loo._core import pareto
from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.folds import Folds

EXACT_BUT_FOR_REFITS = "Computed from {folds} by quadrature and refits (mcse {mcse:.2g})."
REFIT_WITH_MODEL = (
    "For a PyMC or Bambi model, refit=True mends them: ul.loo(fit, model, refit=True). For any "
    "other, refit without each of them, as az.reloo does."
)


@dataclass(frozen=True)
class Diagnostics:
    """The numerical error of the terms. The defaults are those of a closed form.

    Attributes
    ----------
    error : float
        The estimated largest error in one term.
    mcse : float
        The Monte Carlo standard error of the terms' sum.
    pareto_k : (folds,) array or None
        The shape of the tail of each fold's importance weights, if there were weights.
    doubtful : array of int
        The folds whose terms cannot be trusted. A saved result keeps only the notes on them.
    term_mcse : (folds,) array or None
        Each term's Monte Carlo standard error, where it is known. It is not saved.
    draws : int
        The number of posterior draws that PSIS has weighed; 0 for the Gaussian engines.
    term_errors : (folds,) array or None
        Each term's estimated error, of which ``error`` is the largest. It is not saved.
    suspect : array of int
        Folds that have effects of their own, which were not integrated out. It is not saved.
    refitted : array of int
        The folds that were sampled again.
    """

    error: float = 0.0
    mcse: float = 0.0
    pareto_k: Array | None = None
    doubtful: Indices = field(default_factory=lambda: np.empty(0, int))
    term_mcse: Array | None = None
    draws: int = 0
    term_errors: Array | None = None
    suspect: Indices = field(default_factory=lambda: np.empty(0, int))
    refitted: Indices = field(default_factory=lambda: np.empty(0, int))

    @property
    def good_k(self) -> float:
        """The largest Pareto k at which a term can be trusted."""
        return pareto.good_k(self.draws) if self.draws else pareto.MAX_GOOD_K


@dataclass(frozen=True)
class Method:
    """One way to compute the terms, with the words that describe it.

    Attributes
    ----------
    name : str
        What a result's field ``integration`` holds. It is stored, so it must never change.
    exact : bool
        Whether the terms are free of Monte Carlo error.
    all_known : bool
        Whether the model has no unknown hyperparameters.
    trusted, doubted : str
        How a printed result says that it was computed, without and with doubtful folds.
    doubt : str
        The warning about doubtful folds.

    The three texts are templates. They may use ``{folds}``, ``{error}`` and ``{mcse}``.
    """

    name: str
    exact: bool
    all_known: bool
    trusted: str
    doubted: str
    doubt: str

    def describe(self, folds: str, diagnostics: Diagnostics, warning: bool) -> str:
        """How a result was computed. ``folds`` counts them, as in "8 observations"."""
        if warning:
            template = self.doubted
        elif self.exact and diagnostics.mcse:
            template = EXACT_BUT_FOR_REFITS
        else:
            template = self.trusted
        return template.format(folds=folds, error=diagnostics.error, mcse=diagnostics.mcse)

    def doubt_about(self, folds: Folds, diagnostics: Diagnostics) -> str | None:
        """Why some terms cannot be trusted, if any cannot."""
        if not len(diagnostics.doubtful):
            return None
        names = folds.names(diagnostics.doubtful)
        return self.doubt.format(folds=names, error=diagnostics.error, mcse=diagnostics.mcse)


CLOSED_FORM = Method(
    name="none",
    exact=True,
    all_known=True,
    trusted="Computed exactly from {folds}.",
    doubted="Computed from {folds} in closed form, but the terms CANNOT be trusted.",
    doubt="The terms of {folds} cannot be trusted.",
)
LATTICE = Method(
    name="lattice",
    exact=True,
    all_known=False,
    trusted="Computed exactly from {folds}.",
    doubted="Computed from {folds} by quadrature, which did NOT converge "
    "(pointwise error {error:.0e}).",
    doubt="The quadrature did not converge: the terms of {folds} may be off by {error:.0e}. "
    "A prior with a jump or a kink, a very steep mean or an extreme outlier can cause this.",
)
SOBOL = Method(
    name="sobol",
    exact=False,
    all_known=False,
    trusted="Computed from {folds} with Sobol points (mcse {mcse:.2g}).",
    doubted="Computed from {folds} with Sobol points, which CANNOT be trusted (mcse {mcse:.2g}).",
    doubt="The Sobol points do not cover the posterior without {folds}: those terms, and mcse, "
    "cannot be trusted. Several modes or very vague priors can cause this.",
)
DRAWS = Method(
    name="draws",
    exact=False,
    all_known=False,
    trusted="Computed from {folds} with the fit's draws (mcse {mcse:.2g}).",
    doubted="Computed from {folds} with the fit's draws, which CANNOT be trusted "
    "(mcse {mcse:.2g}).",
    doubt="Pareto k is too high at {folds}, even with the coefficients integrated out: "
    "those terms cannot be trusted.",
)
PSIS = Method(
    name="psis",
    exact=False,
    all_known=False,
    trusted="Computed from {folds} by PSIS (mcse {mcse:.2g}).",
    doubted="Computed from {folds} by PSIS, which CANNOT be trusted (mcse {mcse:.2g}).",
    doubt="Pareto k is too high, or too few draws carry the weight, at {folds}: those terms cannot "
    "be trusted, and are probably too high. If they are outliers, try a likelihood with heavier "
    "tails.",
)
QUADRATURE = Method(
    name="quadrature",
    exact=False,
    all_known=False,
    trusted="Computed from {folds} by PSIS, with local effects integrated out (mcse {mcse:.2g}).",
    doubted="Computed from {folds} by PSIS, with local effects integrated out, but it CANNOT be "
    "trusted (mcse {mcse:.2g}).",
    doubt="Even with the local effects integrated out, Pareto k, the Monte Carlo error or the "
    "quadrature's error is too high at {folds}: those terms cannot be trusted.",
)

METHODS = {method.name: method for method in (CLOSED_FORM, LATTICE, SOBOL, DRAWS, PSIS, QUADRATURE)}
