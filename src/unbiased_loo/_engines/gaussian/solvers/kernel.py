"""The kernel solver: factor the covariance of y itself, in O(n³) a node.

It takes correlated noise, and is the quickest where columns outnumber rows.
"""

from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from unbiased_loo._core.arrays import LOG_2PI, Array
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian, Parameters
from unbiased_loo._core.folds import Folds
from unbiased_loo._engines.gaussian.solvers.batched import cholesky, gram, product
from unbiased_loo._engines.gaussian.solvers.columns import orthogonal, whitened, without
from unbiased_loo._engines.gaussian.solvers.folds import Block, GroupPredictives, RowPredictives
from unbiased_loo._engines.gaussian.solvers.protocol import (
    CANCELLED,
    Cost,
    Predictives,
    SolvedNodes,
)


class Kernel:
    """K = noise + W W'. Constant columns stay out of it, where wide priors would cost digits."""

    def __init__(self, y: Array, model: ConditionalGaussian, folds: Folds) -> None:
        self.y, self.model, self.folds = y, model, folds
        n, p = float(len(y)), len(model.flat)
        entries = model.design.nnz if sparse.issparse(model.design) else model.design.size
        blocks = 0 if folds.are_rows else np.sum(folds.sizes**3.0 / 5 + 50 * folds.sizes**2.0)
        time = n**2 * ((n + p) / 30 + 15) + 5 * entries + blocks + 1e4
        self.cost = Cost(time, max(n * max(n, p), entries))

    @cached_property
    def _parts(self) -> tuple[Array, ConditionalGaussian, Array, Array]:
        """The data, the model of K, the other columns, and their prior precisions."""
        data, model = whitened(self.y, self.model)
        few = 2 * model.constant.sum() < len(data)
        fixed = model.constant & (model.flat | few)
        columns, rest = without(model, fixed)
        columns, flat = orthogonal(columns, model.flat[fixed])
        return data, rest, columns, 1.0 - flat

    @cached_property
    def _scatter(self) -> sparse.csr_array:
        """The map from the factors to the entries of W."""
        model = self._parts[1]
        entries, width = model.design.tocoo(), len(model.flat)
        own = model.coefficient[entries.col] != MEAN
        row, column = entries.row[own].astype(int), entries.col[own]
        where = row * width + model.coefficient[column], model.factor[column]
        shape = len(self.y) * width, model.factor.max(initial=0) + 1
        return sparse.csc_array((entries.data[own], where), shape)

    def _noise(self, at: Parameters) -> Array:
        n = len(self.y)
        noise = np.zeros((len(at.sds), n, n))
        noise[:, range(n), range(n)] = at.sds[:, self.model.noise] ** 2
        if at.covariance is not None:
            size = at.covariance.shape[-1]
            for i, block in enumerate(at.covariance.swapaxes(0, 1)):
                noise[:, i * size : (i + 1) * size, i * size : (i + 1) * size] = block
        return noise

    def solve(self, at: Parameters) -> SolvedNodes:
        """Solve a batch of nodes."""
        data, model, columns, proper = self._parts
        n, nodes = len(data), len(at.sds)
        roots, white = self._noise(at), np.empty((nodes, n, len(proper) + 1))
        white[..., :-1], white[..., -1] = columns, data - model.means(at.factors)
        # The transposes are in Fortran's order, so the lower triangle is worked on in place.
        if len(model.flat):
            for root, factors in zip(roots, at.factors[:, : self._scatter.shape[1]], strict=True):
                loadings = (self._scatter @ factors).reshape(n, -1)
                blas.dsyrk(1.0, loadings.T, 1.0, root.T, trans=1, overwrite_c=True)
        diagonals = np.einsum("nii->ni", roots)  # a view
        variances, failed = diagonals.copy(), np.empty(nodes, bool)
        for node, root in enumerate(roots):
            failed[node] = lapack.dpotrf(root.T, overwrite_a=True)[1]
            white[node] = lapack.dtrtrs(root.T, white[node], trans=1)[0]
        sound = ~failed[:, None] & (diagonals**2 > CANCELLED * variances)
        pivots = np.where(sound, diagonals, np.nan)

        # The constant columns are a regression in the whitened data.
        design, response = white[..., :-1].transpose(1, 2, 0), white[..., -1].T
        inner = cholesky(gram(design) + np.diag(proper)[..., None])
        mean = inner.solve(np.einsum("ijn,in->jn", design, response))
        residual = response - np.einsum("ijn,jn->in", design, mean)
        squares = np.sum(residual**2, axis=0) + proper @ mean**2
        squares[squares * CANCELLED > 1] = np.nan
        log_evidence = -np.log(pivots).sum(axis=1) - 0.5 * (inner.log_determinant + squares)

        @cache  # it inverts the roots in place
        def predictives() -> Predictives:
            for root in roots:
                lapack.dtrtri(root.T, overwrite_c=True)
            basis = product(design, inner.inverse.swapaxes(0, 1)).transpose(2, 0, 1)
            # P = L⁻ᵀ L⁻¹ - V V', with a column of L⁻¹ and a row of V for each row of the data.
            explained = roots.swapaxes(1, 2) @ basis
            return self._predictives(at, roots, explained, (residual.T[:, None] @ roots)[:, 0])

        return SolvedNodes(log_evidence, predictives)

    def _noise_roots(self, at: Parameters, inverse: Array) -> Array:
        """The inverse Cholesky factors of the noise alone."""
        if not len(self._parts[1].flat):
            return inverse
        return cholesky(self._noise(at).transpose(1, 2, 0)).inverse.transpose(2, 0, 1)

    def _predictives(
        self, at: Parameters, inverse: Array, explained: Array, g: Array
    ) -> Predictives:
        # The unit is the noise of a fold given that of the other rows, whose precision is Λ_FF.
        count, sigma = self.folds.rows, self.model.sigma[: self.folds.rows]
        sds = at.sds[:, self.model.noise[:count]]
        noise = self._noise_roots(at, inverse) if self.model.correlated else None
        if self.folds.are_rows:
            total = np.einsum("nki,nki->ni", inverse, inverse)[:, :count]
            diagonal = total - np.sum(explained[:, :count] ** 2, axis=2)
            diagonal[diagonal < CANCELLED * total] = np.nan
            if noise is not None:
                sds = np.einsum("nki,nki->ni", noise, noise)[:, :count] ** -0.5
            return RowPredictives(g[:, :count] * sds, diagonal * sds**2, sds * sigma)

        def corner(roots: Array, rows: np.ndarray) -> Array:
            return gram(roots[:, :, rows].transpose(1, 2, 3, 0))

        blocks, units = [], []
        normaliser = -np.tile(self.folds.sum(np.log(sigma) + 0.5 * LOG_2PI), (len(g), 1))
        for folds, rows in self.folds.by_size:
            precision = corner(inverse, rows) - corner(explained.swapaxes(1, 2), rows)
            identity = np.eye(len(rows))[..., None, None]
            unit = cholesky(identity / sds.T[rows] ** 2 if noise is None else corner(noise, rows))
            scaled = product(product(unit.inverse, precision), unit.inverse.swapaxes(0, 1))
            blocks.append(Block(folds, unit.whiten(g.T[rows]), scaled))
            units.append(unit.inverse)
            normaliser[:, folds] += 0.5 * unit.log_determinant.T

        def predict() -> tuple[Array, Array]:
            residual, variance = np.empty((2, count, len(g)))
            for block, unit, (_, rows) in zip(blocks, units, self.folds.by_size, strict=True):
                root = product(block.root.inverse, unit)  # of P_FF⁻¹
                residual[rows] = np.einsum(
                    "ab...,a...->b...", root, block.root.whiten(block.residual)
                )
                variance[rows] = np.sum(root**2, axis=0)
            return residual.T * sigma, variance.T * sigma**2

        return GroupPredictives(blocks, normaliser, predict)
