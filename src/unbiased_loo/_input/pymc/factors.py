"""Find how the unknown scales multiply the design's columns and sigma, and that they do no more.

The graph has shown the mean to be smooth in the scales, so probes can tell the rest. They reach
far to both sides of each prior's mode, since a dependence may set in only there.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..._maths import Array
from ..._maths.scales import Factors, Mixture
from .latent import T, U
from .linearise import ORIGIN, Linearised
from .structure import refuse

OverNodes = Callable[[Array], Array]
SHIFTS = (0.7, -40.0, 40.0)  # of one scale, to see which columns it multiplies
REACHES = (0.5, 1.5, 4.0, 10.0, 25.0, 50.0)  # of all scales at once, to check the form


def mixture(model: Linearised) -> Mixture:
    """The model with its scales unknown."""
    latent, spread = model.latent, _spread(model)
    sigma = _tabulated(model.sigma_at, latent.axes_of(latent.structure.sigma))
    priors = [_log_prior(model, terms) for terms in latent.log_priors]
    at_origin = model.sigma_at(model.origin)

    def factors(nodes: Array) -> Factors:
        log_prior = np.sum([prior(nodes) for prior in priors], axis=0)
        return Factors(log_prior, spread(nodes), sigma(nodes) / at_origin)

    rng, size = np.random.default_rng(0), len(model.origin)
    for reach in REACHES if latent.structure.scales_in_mean else ():
        direction = rng.uniform(0.5, 1, size) * rng.choice([-1, 1], size)
        for t in model.origin + reach * np.array([direction, -direction]):
            _check_form(model, t, spread(t[None])[0], rng)
    return Mixture(model.base, size, factors)


def _log_prior(model: Linearised, terms: list[Any]) -> OverNodes:
    program = model.latent.program(terms).given({U: model.zeros})
    axes = model.latent.axes_of(*terms)
    return _tabulated(lambda t: sum(term.sum() for term in program({T: t})), axes)


def _spread(model: Linearised) -> OverNodes:
    """The factor by which t multiplies each column."""
    if not model.latent.structure.scales_in_mean or not len(model.zeros):
        return lambda nodes: _ones(nodes)[:, None]
    # Each column is followed at its largest entry.
    design = model.base.design
    rows = np.abs(design).argmax(axis=0)

    def factors(columns: list[int], t: Array) -> list[float]:
        effect, entries = model.effect_at(t), design[rows[columns], columns]
        moved = [effect(model.unit(j))[rows[j]] for j in columns]
        return list(np.where(entries != 0, moved / entries, 1.0))

    every, axes = list(range(len(rows))), np.eye(len(model.origin))
    moves = [[factors(every, model.origin + shift * axis) for shift in SHIFTS] for axis in axes]
    signatures = np.nan_to_num(np.log(np.abs(moves)).round(9), nan=1).transpose(2, 0, 1)
    if (scaled := model.base.flat & signatures.any(axis=(1, 2))).any():
        names = {model.latent.coefficient_names[j] for j in np.flatnonzero(scaled)}
        refuse(names, "it has a flat prior, but is multiplied by a scale")

    # Columns that move alike share the work.
    kinds, firsts, members = np.unique(signatures, axis=0, return_index=True, return_inverse=True)
    functions = [
        _tabulated(partial(factors, [column]), matters) if matters.any() else _ones
        for matters, column in zip(kinds.any(axis=2), firsts, strict=True)
    ]
    return lambda nodes: np.column_stack([f(nodes) for f in functions])[:, members.ravel()]


def _check_form(model: Linearised, t: Array, factors: Array, rng: np.random.Generator) -> None:
    if not np.isfinite(factors).all():
        return  # float64 has run out, which the quadrature notices if it matters
    scales, design = model.latent.structure.scales_in_mean, model.base.design

    def moves_mean(t: Array) -> bool:
        return _differ(model.mean_at(t)(model.zeros), model.mean, np.abs(model.mean))

    if moves_mean(t):
        alone = np.where(np.eye(len(t)), t, ORIGIN)
        culprits = {
            rv for rv, x in zip(model.latent.scale_names, alone, strict=True) if moves_mean(x)
        }
        refuse(
            culprits or scales,
            "it moves the mean, so it is a constrained or non-normal coefficient, or lies behind "
            "a link, and is no scale",
        )
    # Weighted so that every column counts, whatever its unit.
    largest = np.abs(design).max(axis=0) * np.abs(factors)
    u = rng.normal(size=len(largest)) / np.where(largest > 0, largest, 1)
    found = model.effect_at(t)(u[: len(model.zeros)])
    if _differ(found, design @ (factors * u), len(u)):
        refuse(scales, "it changes how the effects are correlated, not just their size")


def _tabulated(function: Callable[[Array], Any], axes: np.ndarray) -> OverNodes:
    """The function over many nodes. Only these axes matter, and a lattice repeats their values."""
    cached = lru_cache(256)(lambda t: function(np.array(t)))
    return lambda nodes: np.array(
        [cached(tuple(t)) for t in np.where(axes, nodes, ORIGIN).tolist()]
    )


def _ones(nodes: Array) -> Array:
    return np.ones(len(nodes))


def _differ(a: Array, b: Array, size: Array | int) -> bool:
    return not (np.abs(a - b) <= 1e-10 * size).all()
