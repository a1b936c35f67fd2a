"""Take folds of many rows out of a multilevel fit.

The formulas of `folds` take the cube of a fold's size, so the folds are first made small. A *cell*
is the rows that share a fold, a level and a noise sd. However many they are, their design has a
low rank: two, for a county with an intercept and a slope. So each cell is rotated once to that
many rows, and the rest of it is pure noise:

    [1  x₁]             [*  *]   the rotated rows, which go into the formulas
    [1  x₂]     →       [*  *]
    [1  x₃]             [0  0]   pure noise, which only adds its squares to the deviance
    [1  x₄]             [0  0]

The rotation keeps the noise independent, as its sd is the same throughout a cell.
"""

from functools import partial

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import LOG_2PI, Array, Indices
from unbiased_loo._core.folds import Folds
from unbiased_loo._core.matrices import indicators
from unbiased_loo._core.subspace import equilibrate
from unbiased_loo._engines.gaussian.solvers.batched import gram
from unbiased_loo._engines.gaussian.solvers.columns import PartlyDense
from unbiased_loo._engines.gaussian.solvers.equations import NormalEquations
from unbiased_loo._engines.gaussian.solvers.folds import EqualFolds, GroupPredictives, identities
from unbiased_loo._engines.gaussian.solvers.levels import Levels
from unbiased_loo._engines.gaussian.solvers.pairs import distinct_pairs
from unbiased_loo._engines.gaussian.solvers.protocol import Cost
from unbiased_loo._engines.gaussian.solvers.schur import SchurPosterior

RANK_ROUNDING = 1e-12  # a singular value below this share of a cell's largest is rounding

# Nanoseconds, for a fold of m rotated rows. `protocol.Cost` says how to measure them.
NS_PER_BLAS_PRODUCT = 1 / 10  # for the m²(k + q) that make H_FF, and the m³ that factor it
NS_PER_HAT_CELL = 20  # to fill and move each of its m² entries
NS_PER_ROOT_CELL = 4  # and each of the m(k + q) entries of its root


def cell_of_rows(folds: Folds, level: Indices, noise: Indices) -> Indices:
    """Each scored row's cell, given each one's level and the number of its noise sd."""
    fold_and_level = distinct_pairs(folds.of_row, level).number
    return distinct_pairs(fold_and_level, noise).number


def cells_cost(pattern: sparse.csc_array, levels: Levels, folds: Folds, cell: Indices) -> Cost:
    """What the folds add to a node, if each cell's rank is as high as it can be."""
    sizes = np.bincount(cell)
    cell_pattern = indicators(cell, len(sizes)).T @ sparse.csr_array(pattern)[: folds.rows]
    columns_reached = np.diff(sparse.csr_array(cell_pattern).indptr)
    rank_per_row = np.minimum(columns_reached, sizes) / sizes
    ranks = folds.sum(rank_per_row[cell])

    hat_cells = ranks**2
    root_cells = ranks * levels.width
    products = hat_cells * (ranks + levels.width)
    time = (
        NS_PER_BLAS_PRODUCT * products + NS_PER_HAT_CELL * hat_cells + NS_PER_ROOT_CELL * root_cells
    )
    return Cost(nanoseconds=time.sum(), cells=np.sum(hat_cells + root_cells))


class RotatedFolds:
    """The rotated rows of every fold.

    ``level``, ``noise`` and ``sigma`` are those of the scored rows. Arrays here have the nodes
    last, until they are handed out.
    """

    def __init__(
        self, equations: NormalEquations, folds: Folds, level: Indices, noise: Indices, sigma: Array
    ) -> None:
        self._block_size = equations.levels.block_size
        self._noise = noise
        self._sigma = sigma

        without_data = sparse.diags_array(equations.has_coefficient.astype(float))
        design = sparse.csr_array(equations.design[: folds.rows] @ without_data)
        self._rotation = _rotation(design, cell_of_rows(folds, level, noise))
        self._rotated_design = PartlyDense(sparse.csr_array(self._rotation @ design))

        # A rotated row has the fold, level and noise sd of any row that goes into it.
        source = self._rotation.indices[self._rotation.indptr[:-1]]
        self._rotated_folds = Folds.of(folds.of_row[source])
        self._rotated_level = level[source]
        self._rotated_noise = noise[source]

        # With the nodes last, this product is quicker than `Folds.sum`.
        self._sum_by_fold = sparse.csr_array(indicators(folds.of_row, folds.count).T)
        self._noise_counts = self._sum_by_fold @ indicators(noise, noise.max() + 1)
        self._log_sigma = folds.sum(np.log(sigma) + 0.5 * LOG_2PI)

    def predictives(
        self, posterior: SchurPosterior, residual: Array, sds: Array
    ) -> GroupPredictives:
        """The folds' predictives.

        ``residual`` is in units of the noise, as (nodes, all rows). ``sds`` is `Parameters.sds`.
        """
        residual = residual[:, : len(self._sigma)].T.copy()
        sds = sds.T
        rotated = self._rotation @ residual
        hat_root = self._rotated_design @ posterior.covariance_root
        hat_root /= sds[self._rotated_noise, None]
        stacks = [
            EqualFolds(folds, rows, rotated[rows], self._precision(hat_root, rows))
            for folds, rows in self._rotated_folds.by_size
        ]

        pure_noise = self._sum_by_fold @ residual**2
        for stack in stacks:
            pure_noise[stack.folds] -= np.sum(stack.residual**2, axis=0)
        log_sds = self._noise_counts @ np.log(sds[: self._noise_counts.shape[1]])
        normaliser = -self._log_sigma[:, None] - log_sds - 0.5 * pure_noise
        return GroupPredictives(
            stacks=stacks,
            normaliser=normaliser.T,
            predict_rows=partial(self._predict_rows, stacks, residual, sds),
        )

    def _precision(self, hat_root: Array, rows: Indices) -> Array:
        """I - H_FF for folds of one size, by the rule in `SchurPosterior.covariance_root`."""
        root = np.einsum("ifkn->kifn", hat_root[rows])  # (k + q, size, folds, nodes)
        level = self._rotated_level[rows]
        same_level = level[:, None] == level
        through_levels = gram(root[: self._block_size]) * same_level[..., None]
        through_shared = gram(root[self._block_size :])
        return identities(len(rows)) - (through_shared + through_levels)

    def _predict_rows(
        self, stacks: list[EqualFolds], residual: Array, sds: Array
    ) -> tuple[Array, Array]:
        """Rotate the folds' predictions back to the original rows.

        With U the rotation and P = I - H_FF, the fold's covariance is I + U'(P⁻¹ - I)U, and its
        residual is that matrix times g.
        """
        nodes = residual.shape[1]
        change = np.empty((self._rotation.shape[0], nodes))
        variance = np.ones_like(residual)
        for stack in stacks:
            change[stack.rows] = stack.root.solve(stack.residual) - stack.residual

            back = sparse.csr_array(self._rotation[stack.rows.ravel()].T)  # U'
            original_rows = np.flatnonzero(np.diff(back.indptr))
            back = back[original_rows]
            root = np.einsum("abfn->bfan", stack.root.inverse)  # of P⁻¹
            rotated_back = back @ root.reshape(stack.rows.size, -1)
            rotated_back = rotated_back.reshape(len(original_rows), -1, nodes)
            variance[original_rows] += np.einsum("ian,ian->in", rotated_back, rotated_back)
            variance[original_rows] -= (back * back).sum(axis=1)[:, None]

        scale = self._sigma[:, None] * sds[self._noise]
        left_out_residual = residual + self._rotation.T @ change
        return (left_out_residual * scale).T, (variance * scale**2).T


def _rotation(design: sparse.csr_array, cell: Indices) -> sparse.csr_array:
    """U, of shape (rotated rows, rows): for each cell, orthonormal rows that span its columns."""
    sizes = np.bincount(cell)
    by_cell = np.argsort(cell, kind="stable")
    design = design[by_cell]
    starts = np.cumsum(sizes) - sizes

    # U is built as CSR's three arrays. A cell of one row needs no rotating, and there may be many.
    single_rows = by_cell[starts[sizes == 1]]
    values = [np.ones(len(single_rows))]
    indices = [single_rows]
    lengths = [1] * len(single_rows)
    for start, size in zip(starts[sizes > 1].tolist(), sizes[sizes > 1].tolist(), strict=True):
        for vector in _cell_basis(design, start, start + size).T:
            values.append(vector)
            indices.append(by_cell[start : start + size])
            lengths.append(size)
    return sparse.csr_array(
        (np.concatenate(values), np.concatenate(indices), np.cumsum([0, *lengths])),
        shape=(len(lengths), len(cell)),
    )


def _cell_basis(design: sparse.csr_array, start: int, stop: int) -> Array:
    """An orthonormal basis for the columns of these rows. It has one vector even if they are 0."""
    # Slicing the sparse matrix would take several times as long as all the rest.
    bounds = design.indptr[start : stop + 1]
    entries = slice(bounds[0], bounds[-1])
    row = np.repeat(np.arange(stop - start), bounds[1:] - bounds[:-1])
    reached, column = np.unique(design.indices[entries], return_inverse=True)
    block = np.zeros((stop - start, max(len(reached), 1)))
    block[row, column] = design.data[entries]

    basis, singular_values, _ = np.linalg.svd(equilibrate(block), full_matrices=False)
    rank = np.count_nonzero(singular_values > RANK_ROUNDING * singular_values[0])
    return basis[:, : max(rank, 1)]
