"""What a call asks of an engine, beyond the problem and the folds."""

from dataclasses import dataclass, field

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.feedback import Progress
from unbiased_loo._core.sampling import RefitRequest
from unbiased_loo._core.variances import Assumptions


@dataclass(frozen=True)
class Options:
    """The arguments of `loo`, checked, and with their rows in the order of the observations.

    Attributes
    ----------
    progress : Progress
        The bar to advance during long work.
    pointwise : bool
        Whether the terms are wanted, and not only their sum.
    log_jacobian : (rows,) array or None
        What to add to each row's log density.
    mean_design : (rows, columns) array or None
        Further columns that the true mean may depend on.
    assumptions : Assumptions
        What the variance estimates may assume of the noise.
    mean_log_likelihood : bool
        Whether to find each fold's posterior mean log-likelihood too, as `check_psis` needs.
    refit : RefitRequest or None
        Whether to sample the doubtful folds again, and how.
    """

    progress: Progress
    pointwise: bool = True
    log_jacobian: Array | None = None
    mean_design: Array | None = None
    assumptions: Assumptions = field(default_factory=Assumptions)
    mean_log_likelihood: bool = False
    refit: RefitRequest | None = None
