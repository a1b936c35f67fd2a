"""The trapezoid rule, for up to three hyperparameters.

For a smooth function that decays on the real line, its error falls geometrically with the step.
Finer lattices, each shifted against the last, follow one another until two agree in every term.
"""

from dataclasses import replace

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.methods import Diagnostics
from unbiased_loo._engines.gaussian.integrators.flood import Lattice, flood
from unbiased_loo._engines.gaussian.integrators.hermite import hermite
from unbiased_loo._engines.gaussian.integrators.peaks import find_peaks
from unbiased_loo._engines.gaussian.integrators.protocol import Integrals, Integrand

MAX_SIZE = 3

# By the number of hyperparameters:
TOLERANCE = {1: 1e-6, 2: 1e-6, 3: 1e-4}  # for the difference in a term between two lattices
FIRST_STEP = {1: 0.9, 2: 0.9, 3: 1.2}  # in sds; it would reach that tolerance for a normal density
FEWEST_NODES = {1: 60, 2: 200, 3: 1800}  # about, with the search for peaks
MAX_NODES = {1: 20_000, 2: 100_000, 3: 200_000}  # after which no finer lattice is begun
OVERRUN = 5  # A lattice that was begun is abandoned at so many times that.

# Nodes are left out where every function is below the tolerance by this much, in the log.
DEPTH_MARGIN = 2

# What a step is multiplied by, if it is too coarse and if it is not. The second keeps the nodes of
# successive lattices from falling into a pattern.
REFINE = 0.7
KEEP = 0.97

# Quicker nodes make a lattice so cheap that Gauss-Hermite grids are not worth a try.
HERMITE_NODE_SECONDS = 1e-5


def lattice(integrand: Integrand, scales_only: bool = True) -> Integrals:
    """Integrate. ``scales_only`` says whether each hyperparameter is an sd."""
    size = integrand.size
    tolerance = TOLERANCE[size]
    depth = DEPTH_MARGIN - np.log(tolerance)
    peaks = find_peaks(integrand, scales_only)
    if integrand.node_seconds >= HERMITE_NODE_SECONDS:
        integrals = hermite(integrand, peaks, tolerance, depth)
        if integrals is not None:
            return integrals

    # The steps are the columns of a root of the covariance, so that they follow any ridge.
    root = np.linalg.inv(np.linalg.cholesky(peaks.mode.precision)).T
    grid = Lattice(centre=peaks.mode.point, basis=FIRST_STEP[size] * root)
    integrand.progress.begin(None)
    coarse = flood(integrand, grid, peaks.points, depth, OVERRUN * MAX_NODES[size])
    nodes_left = min(MAX_NODES[size], integrand.affordable_nodes) - coarse.evaluated

    disagreements = 0
    while True:
        factors = _step_factors(coarse.coarse_errors, tolerance, disagreements)
        grid = Lattice(centre=grid.centre + grid.basis.sum(axis=1) / 2, basis=grid.basis * factors)
        integrand.progress.begin(round(coarse.evaluated / factors.prod()))
        fine = flood(integrand, grid, coarse.integrals.nodes, depth, OVERRUN * MAX_NODES[size])
        nodes_left -= fine.evaluated

        errors = np.abs(fine.integrals.log_ratios - coarse.integrals.log_ratios)
        if errors.max() < tolerance or nodes_left < 0:
            fold_errors = errors[: integrand.folds]
            diagnostics = Diagnostics(
                error=float(fold_errors.max()),
                doubtful=np.flatnonzero(~(fold_errors < tolerance)),
                term_errors=fold_errors,
            )
            return replace(fine.integrals, diagnostics=diagnostics)
        coarse = fine
        disagreements += 1


def _step_factors(coarse_errors: Array, tolerance: float, disagreements: int) -> Array:
    """What to multiply each axis's step by, given the errors that twice the steps would have.

    Halving a step at least squares its error, so an axis may be fine enough already. If lattices
    keep disagreeing all the same, ever more of the coarsest axes are refined.
    """
    too_coarse = coarse_errors >= 2 * np.sqrt(tolerance)
    if disagreements:
        too_coarse |= coarse_errors >= coarse_errors.max() / (1 + disagreements)
    return np.where(too_coarse, REFINE, KEEP)
