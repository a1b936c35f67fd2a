"""Take folds of many rows out of a grouped fit.

A cell is the rows that share a fold, a level and a noise sd. However many they are, their design
has a low rank: two, for a county with an intercept and a slope. So each cell is rotated once to
that many rows, and the rest of it is pure noise.
"""

from typing import Any

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._core.folds import Folds
from unbiased_loo._engines.gaussian.solvers.batched import gram
from unbiased_loo._engines.gaussian.solvers.columns import Multiplier
from unbiased_loo._engines.gaussian.solvers.folds import Block, GroupPredictives
from unbiased_loo._engines.gaussian.solvers.levels import Levels
from unbiased_loo._engines.gaussian.solvers.protocol import Cost
from unbiased_loo._engines.gaussian.solvers.schur import Equations, Posterior


def _cell_of_rows(folds: Folds, level: np.ndarray, noise: np.ndarray) -> np.ndarray:
    keys = [x[: folds.rows] for x in (folds.of_row, level, noise)]
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def cells_cost(pattern: Any, levels: Levels, noise: np.ndarray, folds: Folds) -> Cost:
    """What the folds add to a node, if each cell's rank is as high as it can be."""
    entries, level = pattern.tocoo(), np.full(len(noise), -1)
    np.maximum.at(level, entries.row, levels.of_coefficient[entries.col])
    cell = _cell_of_rows(folds, level, noise)
    members = sparse.csr_array((np.ones(folds.rows), (cell, np.arange(folds.rows))))
    columns = np.diff(sparse.csr_array(members @ sparse.csr_array(pattern)[: folds.rows]).indptr)
    sizes = np.bincount(cell)
    ranks = np.bincount(folds.of_row, (np.minimum(columns, sizes) / sizes)[cell])
    width = levels.k + levels.q
    time = np.sum(ranks**3 / 10 + ranks**2 * (20 + width / 10) + 4 * ranks * width)
    return Cost(time, ranks @ (ranks + width))


class Cells:
    """The rotated rows of every fold."""

    def __init__(self, equations: Equations, folds: Folds, noise: np.ndarray, sigma: Array) -> None:
        self.folds, self.k = folds, equations.k
        self.noise, self.sigma = noise[: folds.rows], sigma[: folds.rows]
        level, last = equations.level_of_rows(), equations.coefficient.max()
        own = sparse.diags_array((equations.coefficient < last).astype(float))
        design = sparse.csr_array(equations.design[: folds.rows] @ own)
        self.rotation, source = _rotation(design, _cell_of_rows(folds, level, noise))
        self.design = Multiplier(sparse.csr_array(self.rotation @ design))
        self.rotated, self.rotated_noise = Folds.of(folds.of_row[source]), noise[source]
        self.same_level = [
            level[source][rows][:, None] == level[source][rows] for _, rows in self.rotated.by_size
        ]
        self.members = sparse.csr_array(
            (np.ones(folds.rows), (folds.of_row, np.arange(folds.rows)))
        )
        self.counts = sparse.csr_array((np.ones(folds.rows), (folds.of_row, self.noise)))
        self.constant = self.members @ (np.log(self.sigma) + 0.5 * LOG_2PI)

    def predictives(self, posterior: Posterior, residual: Array, sds: Array) -> GroupPredictives:
        """The folds' predictives. ``residual`` is in units of the noise, by node."""
        residual, sds = residual[:, : self.folds.rows].T.copy(), sds.T
        rotated = self.rotation @ residual
        roots = (self.design @ posterior.root) / sds[self.rotated_noise, None]
        outside = self.members @ residual**2
        blocks = []
        for (folds, rows), same in zip(self.rotated.by_size, self.same_level, strict=True):
            part = roots[rows].transpose(2, 0, 1, 3)
            hat = gram(part[self.k :]) + gram(part[: self.k]) * same[..., None]
            blocks.append(Block(folds, rotated[rows], np.eye(len(rows))[..., None, None] - hat))
            outside[folds] -= np.sum(rotated[rows] ** 2, axis=0)
        log_sds = self.counts @ np.log(sds[: self.counts.shape[1]])
        normaliser = -self.constant[:, None] - log_sds - 0.5 * outside

        def predict() -> tuple[Array, Array]:
            change, variance = np.empty_like(rotated), np.ones_like(residual)
            for block, (_, rows) in zip(blocks, self.rotated.by_size, strict=True):
                change[rows] = block.root.solve(block.residual) - block.residual
                # A row q of the rotation has the variance 1 + q'((I - H)⁻¹ - I)q.
                back = sparse.csr_array(self.rotation[rows.ravel()].T)
                own = np.flatnonzero(np.diff(back.indptr))
                back, inverse = back[own], np.moveaxis(block.root.inverse, 0, 2)
                white = (back @ inverse.reshape(rows.size, -1)).reshape(len(own), len(rows), -1)
                variance[own] += np.einsum("ikn,ikn->in", white, white)
                variance[own] -= (back * back).sum(axis=1)[:, None]
            scale = self.sigma[:, None] * sds[self.noise]
            return ((residual + self.rotation.T @ change) * scale).T, (variance * scale**2).T

        return GroupPredictives(blocks, normaliser.T, predict)


def _rotation(design: Any, cell: np.ndarray) -> tuple[Any, np.ndarray]:
    """Orthonormal rows that span each cell's columns, and for each a row of its cell."""
    order, sizes = np.argsort(cell, kind="stable"), np.bincount(cell)
    design, ends = design[order], np.cumsum(sizes)
    row_of_entry = np.repeat(np.arange(len(cell)), np.diff(design.indptr))
    alone = order[ends[sizes == 1] - 1]
    values, columns, lengths = [np.ones(len(alone))], [alone], [1] * len(alone)
    for end, size in zip(ends[sizes > 1].tolist(), sizes[sizes > 1].tolist(), strict=True):
        entries = slice(design.indptr[end - size], design.indptr[end])
        used, column = np.unique(design.indices[entries], return_inverse=True)
        block = np.zeros((size, len(used) + 1))
        block[row_of_entry[entries] - end + size, column] = design.data[entries]
        block /= np.maximum(np.abs(block).max(axis=0), 1e-300)
        basis, spread, _ = np.linalg.svd(block, full_matrices=False)
        rank = max(1, int((spread > 1e-12 * spread[0]).sum()))
        values.append(basis[:, :rank].T.ravel())
        columns += [order[end - size : end]] * rank
        lengths += [size] * rank
    bounds, indices = np.cumsum([0, *lengths]), np.concatenate(columns)
    rotation = sparse.csr_array(
        (np.concatenate(values), indices, bounds), (len(lengths), len(cell))
    )
    return rotation, indices[bounds[:-1]]
