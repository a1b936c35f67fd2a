"""The uncertainty of elpd_loo, for any model or for the difference of two."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.obstacles import Obstacle
from unbiased_loo._core.subspace import power_sum_costs
from unbiased_loo._core.variances import Assumptions
from unbiased_loo._engines.gaussian.solvers.qr import fit
from unbiased_loo._engines.gaussian.uncertainty.new_rows import new_rows
from unbiased_loo._engines.gaussian.uncertainty.result import MIN_FOLDS, Uncertainty
from unbiased_loo._engines.gaussian.uncertainty.validation import Validation
from unbiased_loo._engines.gaussian.uncertainty.variances import variances

MAX_CELLS = 20_000_000  # of the mean design
MAX_WORK = 2e12  # operations to spend on the unbiased variance: a minute or two
MAX_QUICK_WORK = 2e10  # and where there will be none: about a second


def uncertainty(
    a: Validation, b: Validation | None, columns: Array, assume: Assumptions
) -> Uncertainty:
    """The uncertainty of ``a``, or of ``a`` minus ``b``. ``columns`` widen the mean design."""
    sides = [a] if b is None else [a, b]
    known = all(side.known for side in sides)
    if obstacle := _obstacle(sides, columns, known):
        found = Uncertainty(obstacles=(obstacle,))
    else:
        a, b = _fitted(a), b and _fitted(b)
        assert a.fit is not None
        found = variances(a.fit, b.fit if b else None, columns, assume)
        found = found.plus(_jacobian(a) - (0 if b is None else _jacobian(b)))
    if len(a.terms) >= MIN_FOLDS:
        found = found._replace(new_rows=new_rows(a, b))
    elif Obstacle.TOO_FEW_OBSERVATIONS not in found.obstacles:
        found = found._replace(obstacles=(Obstacle.TOO_FEW_OBSERVATIONS, *found.obstacles))
    same = b is not None and np.array_equal(a.terms, b.terms)
    return found if known or same else found.approximate()


def _obstacle(sides: list[Validation], columns: Array, known: bool) -> Obstacle | None:
    """Why the estimate is no quadratic form in the noise that is quick to work with."""
    a, b = sides[0], sides[-1]
    if a.scored > len(a.terms):
        return Obstacle.GROUPS
    if any(len(side.y) > side.scored for side in sides):
        return Obstacle.OTHER_VARIABLES
    if b is not a and not a.same_response(b):
        return Obstacle.RESPONSES_DIFFER
    designs = [side.model.design for side in sides]

    n, p = len(a.y), columns.shape[1] + sum(x.shape[1] for x in designs)
    if len(sides) > 1 or columns.size:  # the columns that they share count once
        probe = np.random.default_rng(0).standard_normal(n)
        sums = [probe @ x if sparse.issparse(x) else np.einsum("i,ij", probe, x) for x in designs]
        p = len(np.unique(np.concatenate([probe @ columns, *sums])))
    work = max(50.0 * n * p * min(n, p), min(power_sum_costs(n, min(n, p))))
    # With a column for each row, as a Gaussian process has, the work would find no residuals.
    promising = known and all(x.shape[1] < n for x in designs)
    if n * p > MAX_CELLS or work > (MAX_WORK if promising else MAX_QUICK_WORK):
        return Obstacle.TOO_LARGE
    return None


def _fitted(side: Validation) -> Validation:
    model = side.model
    if sparse.issparse(model.design):
        model = replace(model, design=model.design.toarray())
    return side._replace(fit=side.fit or fit(side.y, model))


def _jacobian(side: Validation) -> Array:
    return np.zeros(len(side.y)) if side.log_jacobian is None else side.log_jacobian
