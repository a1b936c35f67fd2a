"""The coefficients' posterior, by eliminating the levels of the largest factor first.

With y = W u + Σ^½ ε and u standard normal, the posterior precision is A = I + W'Σ⁻¹W. The corner of
A that belongs to the levels is block diagonal, and its Schur complement has only the q shared
columns. lme4 and MixedModels.jl factor the same matrix. With the parts drawn in `equations`:

        [within  across]            [L₁    ]      L₁ L₁' = within, which is J blocks of k × k
    A = [across' corner] = L L',  L=[C'  L₂]      C      = L₁⁻¹ across
                                                  L₂ L₂' = corner - C'C, the Schur complement

The data ride along as a last column of `across` and `corner`, so the same steps reduce the
right-hand side W'Σ⁻¹r. Arrays have the nodes last. In the subscripts of einsum, a and b are places
in a level, l is the level, q a shared coefficient, n the node, and v one of several vectors.
"""

from functools import cached_property

import numpy as np

from unbiased_loo._core.arrays import Array
from unbiased_loo._engines.gaussian.solvers.batched import (
    cholesky,
    diagonals,
    gram,
    product,
    transposed,
)
from unbiased_loo._engines.gaussian.solvers.equations import NormalEquations


class SchurPosterior:
    """The solved equations, for factors of shape (factors, nodes) and weights of (classes, nodes).

    Attributes
    ----------
    log_determinant : (nodes,) array
        Of A.
    penalty : (nodes,) array
        The sum of squares of the posterior means of the coefficients that are not flat.
    residual : (rows, nodes) array
        The data minus their posterior mean.
    """

    def __init__(self, equations: NormalEquations, factors: Array, weights: Array) -> None:
        self._equations = equations
        self._levels = equations.levels
        self._column_factors = factors[equations.factor]
        self._nodes = factors.shape[1]
        parts = equations.assemble(factors, weights)

        self._blocks = cholesky(parts.within)  # L₁
        white = np.einsum("abln,blqn->alqn", self._blocks.inverse, parts.across)
        self._coupling = white[:, :, :-1]  # C, of shape (k, J, q, nodes)
        schur = parts.corner - gram(white.reshape(self._levels.n_blocked, *white.shape[2:]))
        self._shared = cholesky(schur[:-1, :-1], scale=diagonals(parts.corner)[:-1])  # L₂
        of_blocks = self._blocks.log_determinant.sum(axis=0)
        self.log_determinant = of_blocks + self._shared.log_determinant

        mean = self._back_substitute(white_data=white[:, :, -1], reduced_data=schur[-1, :-1])
        self.penalty = equations.prior_precision @ mean**2
        by_slot = np.vstack([-mean, np.ones(self._nodes)])  # r - W u = [W r] @ [-u, 1]
        self.residual = equations.quick_design @ (self._column_factors * by_slot[equations.slot])

    def _back_substitute(self, white_data: Array, reduced_data: Array) -> Array:
        """The posterior mean, as (Jk + q, nodes): first the shared part, then the levels'."""
        shared = self._shared.solve(reduced_data)
        unexplained = white_data - np.einsum("alqn,qn->aln", self._coupling, shared)
        in_levels = np.einsum("abln,aln->bln", self._blocks.inverse, unexplained)
        return np.vstack([in_levels.reshape(-1, self._nodes), shared])

    def solve(self, x: Array) -> Array:
        """A⁻¹ x at the first node, for x of shape (Jk + q, vectors)."""
        levels = self._levels
        block_inverse = self._blocks.inverse[..., 0]
        shared_inverse = self._shared.inverse[..., 0]
        coupling = self._coupling[..., 0].reshape(levels.n_blocked, levels.n_shared)
        by_level = levels.block_size, levels.n_levels, x.shape[1]
        by_slot = levels.n_blocked, x.shape[1]

        x_levels, x_shared = np.split(x, [levels.n_blocked])
        white = np.einsum("abl,blv->alv", block_inverse, x_levels.reshape(by_level))
        white = white.reshape(by_slot)
        shared = shared_inverse.T @ (shared_inverse @ (x_shared - coupling.T @ white))
        unexplained = (white - coupling @ shared).reshape(by_level)
        in_levels = np.einsum("abl,alv->blv", block_inverse, unexplained)
        return np.vstack([in_levels.reshape(by_slot), shared])

    @cached_property
    def covariance_root(self) -> Array:
        """R, of shape (the design's columns, k + q, nodes), from which leverages come.

        A⁻¹ = L⁻ᵀ L⁻¹, and L⁻ᵀ has Jk + q columns. But a row of the design touches one level, and so
        only k of the first Jk. The levels' blocks can therefore be packed into the same k columns:

                    [B₀          G₀]              [B₀  G₀]       B = L₁⁻ᵀ
            L⁻ᵀ  =  [    B₁      G₁]        R  =  [B₁  G₁]       S = L₂⁻ᵀ
                    [        B₂  G₂]              [B₂  G₂]       G = -B C S
                    [            S ]              [    S ]

        For rows x and z of the design, their fitted values have the covariance (xR)·(zR), but the
        first k entries count only if the two rows are of the same level.
        """
        levels = self._levels
        k = levels.block_size
        blocked = levels.n_blocked
        block_inverse = self._blocks.inverse
        shared_root = transposed(self._shared.inverse)

        # The last slot is the data's, which have no posterior variance.
        root = np.zeros((self._equations.data_slot + 1, levels.width, self._nodes))
        root[:blocked, :k] = np.einsum("abln->blan", block_inverse).reshape(blocked, k, self._nodes)
        root[blocked:-1, k:] = shared_root
        if blocked and levels.n_shared:
            slopes = np.einsum("abln,alqn->blqn", -block_inverse, self._coupling)
            root[:blocked, k:] = product(slopes.reshape(blocked, -1, self._nodes), shared_root)

        by_column = root[self._equations.slot]
        by_column *= self._column_factors[:, None]
        return by_column
