"""Find the variances of a model's elpd_loo, or of a difference, or say why there are none."""

import numpy as np
from scipy import sparse

from unbiased_loo._core import limits
from unbiased_loo._core.arrays import Array
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.scores import Response
from unbiased_loo._core.variances import Assumptions, Variances
from unbiased_loo._engines.gaussian.influence import GaussianInfluence
from unbiased_loo._engines.gaussian.uncertainty.variances import variances


def variances_of_one(
    model: GaussianInfluence, response: Response, assumptions: Assumptions
) -> Variances:
    """The variances of one model's elpd_loo, with any estimated scales taken as known."""
    obstacle = _obstacle([model], response.mean_design)
    if obstacle is not None:
        return Variances(obstacles=(obstacle,))
    plain = variances(model.qr, None, response.mean_design, assumptions)
    if response.log_jacobian is None:
        return plain
    return plain.with_jacobian(response.log_jacobian)


def variances_of_difference(
    a: GaussianInfluence,
    b: GaussianInfluence,
    log_jacobian: Array,
    mean_design: Array,
    assumptions: Assumptions,
) -> Variances:
    """The same for a minus b, whose rows are in one order. ``log_jacobian`` is a's minus b's."""
    obstacle = _obstacle([a, b], mean_design)
    if obstacle is not None:
        return Variances(obstacles=(obstacle,))
    return variances(a.qr, b.qr, mean_design, assumptions).with_jacobian(log_jacobian)


def _obstacle(models: list[GaussianInfluence], mean_design: Array) -> Obstacle | None:
    """Why the estimate is no quadratic form in the noise that is quick to work with."""
    first, *others = models
    if first.folds.rows > first.folds.count:
        return Obstacle.GROUPS
    if any(len(model.y) > model.folds.rows for model in models):
        return Obstacle.OTHER_VARIABLES
    if not all(np.array_equal(first.y, other.y) for other in others):
        return Obstacle.RESPONSES_DIFFER
    if _is_too_large(models, mean_design):
        return Obstacle.TOO_LARGE
    return None


def _is_too_large(models: list[GaussianInfluence], mean_design: Array) -> bool:
    designs = [model.gaussian.design for model in models]
    n = len(mean_design)
    p = _distinct_columns([*designs, mean_design])

    # With a column for each row, as a Gaussian process has, the work would find no residuals.
    all_known = all(model.hyperparameter_scores is None for model in models)
    promising = all_known and all(design.shape[1] < n for design in designs)
    max_work = limits.MAX_WORK if promising else limits.MAX_QUICK_WORK
    return not limits.fits_densely(n, p, max_work)


def _distinct_columns(designs: list[Array]) -> int:
    """How many columns the designs have, if those that they share count once."""
    designs = [design for design in designs if design.shape[1]]
    if len(designs) == 1:
        return designs[0].shape[1]

    # Equal columns have equal inner products with a random vector, and others almost surely do not.
    # BLAS may round the same column differently in two matrices, which einsum does not.
    probe = np.random.default_rng(0).standard_normal(designs[0].shape[0])
    products = [
        probe @ design if sparse.issparse(design) else np.einsum("i,ij", probe, design)
        for design in designs
    ]
    return len(np.unique(np.concatenate(products)))
