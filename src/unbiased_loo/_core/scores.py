"""What every engine gives: the terms, how they were found, and what an interval needs."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from unbiased_loo._core.arrays import Array, Indices, Mask
from unbiased_loo._core.estimate import Estimate
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.influence import Influence, Order
from unbiased_loo._core.methods import Diagnostics, Method
from unbiased_loo._core.options import Options


class Response(NamedTuple):
    """The scored observations, which show whether two results can be compared.

    Attributes
    ----------
    y : (rows,) array
        The observations, on the scale on which the model describes them.
    log_jacobian : (rows,) array or None
        What takes their densities to the scale of the terms.
    mean_design : (rows, columns) array
        Further columns that their true mean may depend on. There may be none.
    default_labels : bool
        Whether labels that count from 0 may be a library's defaults, and so mean nothing.
    """

    y: Array
    log_jacobian: Array | None
    mean_design: Array
    default_labels: bool

    @classmethod
    def of(cls, y: Array, options: Options, default_labels: bool) -> "Response":
        """The observations, with what the call said about them."""
        no_columns = np.empty((len(y), 0))
        return cls(
            y=y,
            log_jacobian=options.log_jacobian,
            mean_design=no_columns if options.mean_design is None else options.mean_design,
            default_labels=default_labels,
        )

    @property
    def jacobian_or_zeros(self) -> Array:
        """The log-Jacobian, which is zero if none was given."""
        return np.zeros(len(self.y)) if self.log_jacobian is None else self.log_jacobian

    def reordered(self, rows: Indices) -> "Response":
        """The same, with the rows in this order."""
        log_jacobian = None if self.log_jacobian is None else self.log_jacobian[rows]
        return self._replace(
            y=self.y[rows], log_jacobian=log_jacobian, mean_design=self.mean_design[rows]
        )


@dataclass(frozen=True)
class FoldScores:
    """One model's cross-validation. A result is these, under ArviZ's names.

    Attributes
    ----------
    folds : Folds
        Which rows each term is of.
    terms : (folds,) array or None
        log p(y_F | y without F) for each fold F, with any log-Jacobian. None if only their sum was
        asked for.
    estimate : Estimate
        Their sum, and its uncertainty.
    p : float
        The effective number of parameters.
    method : Method
        How the terms were computed.
    diagnostics : Diagnostics
        Their numerical error.
    model : str
        The model, in words.
    influence, response : Influence, Response, or None
        What a difference from another model needs. A result of ``az.loo`` has neither, nor has one
        that was edited or kept without its terms.
    warning : bool
        Whether any term is doubtful.
    notes : tuple of str
        What to know about how the terms were computed, a line each.
    mean_log_likelihood : (folds,) array or None
        Each fold's posterior mean log-likelihood, if it was asked for.
    """

    folds: Folds
    terms: Array | None
    estimate: Estimate
    p: float
    method: Method
    model: str
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    influence: Influence | None = None
    response: Response | None = None
    warning: bool = False
    notes: tuple[str, ...] = ()
    mean_log_likelihood: Array | None = None

    @property
    def pointwise(self) -> Array:
        """The terms, in code that runs only where they were kept."""
        assert self.terms is not None
        return self.terms

    @property
    def is_exact(self) -> bool:
        """Whether the terms are free of Monte Carlo error, which a refitted one is not."""
        return self.method.exact and not self.diagnostics.mcse

    @property
    def was_refitted(self) -> Mask:
        """For each fold, whether it was sampled again."""
        return np.isin(np.arange(self.folds.count), self.diagnostics.refitted)

    @property
    def doubt(self) -> str | None:
        """Why some of the terms that an engine has just computed cannot be trusted, if so."""
        return self.method.doubt_about(self.folds, self.diagnostics)

    def fields(self) -> dict[str, float]:
        """The public fields that are numbers, in the order of a result's ``summary()``."""
        return {
            "elpd": self.estimate.value,
            "p": self.p,
            "n_data_points": self.folds.count,
            **self.estimate.fields(),
            "quadrature_error": self.diagnostics.error,
            "mcse": self.diagnostics.mcse,
        }

    def all_notes(self) -> tuple[str, ...]:
        """The public field ``notes``."""
        return (*self.estimate.notes(), *self.notes)

    def without_model(self) -> "FoldScores":
        """The same, without what a difference needs."""
        return replace(self, influence=None, response=None)

    def without_terms(self) -> "FoldScores":
        """The sums alone, which take no memory to speak of."""
        return replace(
            self.without_model(),
            folds=Folds(self.folds.count, grouped=self.folds.grouped),
            terms=None,
            diagnostics=replace(
                self.diagnostics,
                pareto_k=None,
                doubtful=np.empty(0, int),
                term_mcse=None,
                term_errors=None,
                refitted=np.empty(0, int),
            ),
        )

    def compact(self) -> "FoldScores":
        """A copy whose influence holds no work arrays."""
        if self.influence is None:
            return self
        return replace(self, influence=self.influence.compact())

    def reordered(self, order: Order) -> "FoldScores":
        """What a difference needs, in another result's order. The folds lose their labels."""
        return replace(
            self,
            folds=self.folds.reordered(order.folds, order.rows),
            terms=self.pointwise[order.folds],
            influence=None if self.influence is None else self.influence.reordered(order),
            response=None if self.response is None else self.response.reordered(order.rows),
        )
