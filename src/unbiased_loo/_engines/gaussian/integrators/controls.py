"""Control variates, in the form of weights that serve every function at once.

A control c is a function whose integral is 0. Subtracting β'c from a function f leaves its integral
as it is, and lessens the Monte Carlo error if β is the regression of f on the controls. With C for
the controls at the nodes, replicate r then estimates

    Σ_{i in r} f_i - (Σ_{i in r} c_i)' (C'C)⁻¹ C'f,

which is linear in f. So the correction can be put into the nodes' weights before any f is known.

The regression for a replicate uses only the other replicates' nodes. Otherwise it would bias the
estimate and hide a part of its error.
"""

import numpy as np
from scipy import special

from unbiased_loo._core.arrays import Array, Indices
from unbiased_loo._engines.gaussian.integrators.proposal import INFLATION, MappedNodes, Proposal

DEGREES = (1, 2, 3, 4)  # of the polynomials in each axis
RIDGE = 1e-8  # times the mean of the diagonal of C'C, which may be singular

# The correction is scaled down if it would take more than this share from a node's weight. That
# keeps the weights positive, and guards against a regression that extrapolates wildly.
MAX_CORRECTION = 0.9


def hermite_controls(proposal: Proposal, mapped: MappedNodes, log_weights: Array) -> Array:
    """The controls at the nodes, times the nodes' weights: (nodes, controls).

    They are Hermite polynomials times the normal density that the proposal was fitted to.
    """
    t, log_slope = proposal.standardise(mapped)
    x = t * np.sqrt(INFLATION)
    first, second = np.triu_indices(len(x), 1)
    powers = [special.eval_hermitenorm(degree, x) for degree in DEGREES]
    polynomials = np.vstack([*powers, x[first] * x[second]])
    log_normal = log_weights + log_slope - np.sum(x**2, axis=0) / 2
    return (polynomials * np.exp(log_normal - log_normal.max())).T


def corrected_membership(replicate: Indices, controls: Array) -> Array:
    """The weight of each node in each replicate's estimate: (nodes, replicates)."""
    belongs = replicate[:, None] == np.arange(replicate.max() + 1)
    by_replicate = [controls[members] for members in belongs.T]
    grams = np.array([rows.T @ rows for rows in by_replicate])
    sums = np.array([rows.sum(axis=0) for rows in by_replicate])

    gram = grams.sum(axis=0)
    gram += RIDGE * np.diag(gram).mean() * np.eye(len(gram))
    coefficients = np.linalg.solve(gram - grams, sums[..., None])[..., 0]
    correction = np.where(belongs, 0, controls @ coefficients.T)

    largest = max(correction.sum(axis=1).max(), MAX_CORRECTION)
    return belongs - correction * (MAX_CORRECTION / largest)
