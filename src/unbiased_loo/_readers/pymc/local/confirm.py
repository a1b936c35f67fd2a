"""Hold local effects against the model's own density, so that a misread graph gives no number.

The quadrature moves all the levels at once, and takes each change to be due to one level. If that
is right, it can foretell the model's density at a point where only some of the levels have moved.
"""

from collections.abc import Callable

import numpy as np

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._core.feedback import listing
from unbiased_loo._core.local_effects import NO_LEVEL, LocalEffects
from unbiased_loo._readers.pymc.affine.algebra import total
from unbiased_loo._readers.pymc.affine.forms import Form, add
from unbiased_loo._readers.pymc.density import own_log_density
from unbiased_loo._readers.pymc.local.conditional import ConditionalDensity
from unbiased_loo._readers.pymc.local.terms import DensityTape

# Each trial moves a random half of the levels. A tie between two shows in half of the trials.
TRIALS = 16
STEP = 0.3  # of the way to another draw's effects, so that the point stays a likely one
TOLERANCE = 1e-7  # relative; the two sides add the same numbers in another order


def confirm(effects: LocalEffects, conditional: ConditionalDensity) -> None:
    """Raise a ValueError unless they agree."""
    density = conditional.density
    with_effects = conditional.with_effects
    numbers = density.posterior.spread_out(TRIALS)
    given = effects.given(numbers)
    drawn = given.effects
    steps = STEP * (np.roll(drawn, 1, axis=-1) - drawn)
    moved = drawn + np.where(conditional.is_real[..., None], steps, 0)
    is_moved = np.random.default_rng(0).random(drawn.shape[1:]) < 1 / 2

    prior_before, rows_before = map(np.array, given.log_densities(drawn))
    prior_after, rows_after = given.log_densities(moved)
    row_is_moved = is_moved[effects.level_of_row] & (effects.level_of_row != NO_LEVEL)[:, None]
    rows = np.where(row_is_moved, rows_after, rows_before)
    change = np.sum(prior_after - prior_before, axis=0, where=is_moved)

    own_density = _own_density(density)
    _, rest_before = own_density(numbers, with_effects(numbers, drawn))
    own_rows, rest = own_density(numbers, with_effects(numbers, np.where(is_moved, moved, drawn)))

    # Where one row's parameters are not valid, the model's own density is zero for all of them.
    valid = np.isfinite(own_rows.sum(axis=0) + rest)
    if not valid.any():
        raise ValueError("the model's density is zero or not a number at the fit's draws")
    rows_agree = _agree(rows[:, valid], own_rows[:, valid])
    if not (rows_agree and _agree((rest_before + change)[valid], rest[valid])):
        raise ValueError(
            f"the graph shows {listing(effects.names)} to be local, but the model's own density "
            "does not bear that out"
        )


def _agree(ours: Array, own: Array) -> bool:
    return np.allclose(ours, own, rtol=TOLERANCE, atol=TOLERANCE * (1 + np.abs(own).max()))


def _own_density(density: DensityTape) -> Callable[[Indices, Array], tuple[Array, Array]]:
    """From draws and the tape's unknowns to the (rows, draws) log-likelihood, and the other terms.

    It uses the plain evaluator, with which the fit was checked against the model.
    """
    posterior = density.posterior
    evaluate = posterior.evaluate
    likelihood, *others = (
        own_log_density(evaluate, variable, posterior.model) for variable in density.variables
    )
    for rv, transform in density.transforms.items():
        if transform is not None:
            log_jacobian = transform.log_jac_det(density.forward(rv), *rv.owner.inputs)
            others.append(Form.of(evaluate(log_jacobian)))
    function = posterior.function([likelihood, add(*map(total, others))])
    on_own_scales = density.tape.compile(list(density.values.values()))

    def at(numbers: Indices, nodes: Array) -> tuple[Array, Array]:
        points = posterior.points(numbers)
        for rv, values in zip(density.values, on_own_scales(nodes), strict=True):
            points[rv] = values.reshape(len(numbers), -1)
        rows, rest = function(points)
        return rows.reshape(len(numbers), -1).T, rest

    return at
