"""The coefficients' posterior, by eliminating the levels of the largest factor first.

With y = W u + D^½ ε and u standard normal, the posterior precision is A = I + W'D⁻¹W. The corner of
A that belongs to the levels is block diagonal, and its Schur complement has only the q other
columns. lme4 and MixedModels.jl factor the same matrix. Arrays here have the nodes last.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian
from unbiased_loo._engines.gaussian.solvers.batched import cholesky, gram, product
from unbiased_loo._engines.gaussian.solvers.columns import Multiplier, orthogonal, without
from unbiased_loo._engines.gaussian.solvers.levels import Levels

MAX_FLAT = 500  # more flat columns than this are left sparse, and must not be collinear


class Equations:
    """The normal equations, as a constant sparse map from products of the factors.

    ``data`` and ``model`` are `whitened`. The rows of one class share a weight.
    """

    def __init__(
        self, data: Array, model: ConditionalGaussian, levels: Levels, classes: np.ndarray
    ) -> None:
        self.levels, self.k = levels.n_levels, levels.k
        blocked, level = levels.n_levels * levels.k, levels.of_coefficient
        entries = np.bincount(model.design.indices, minlength=len(model.factor))
        filled = np.isin(np.arange(len(level)), model.coefficient[5 * entries > len(data)])
        fixed = model.constant & (level < 0) & (filled | model.flat & (model.flat.sum() < MAX_FLAT))
        columns, rest = without(model, fixed)
        columns, flat = orthogonal(columns, model.flat[fixed])
        level, flat = np.append(level[~fixed], np.full(len(flat), -1)), np.append(rest.flat, flat)

        # Coefficients are numbered by place in the block and then by level. The others follow,
        # and last comes the residual from the prior mean, as if it were one more column.
        order = np.argsort(level, kind="stable")
        place = np.empty(len(level), int)
        place[order] = np.arange(len(level)) - np.searchsorted(level[order], level[order])
        self.q = int((level < 0).sum())
        number = np.append(np.where(level < 0, blocked + place, place * self.levels + level), 0)
        number[MEAN] = blocked + self.q
        added = np.arange(len(rest.flat), len(flat))
        self.coefficient = number[np.concatenate([rest.coefficient, added, [MEAN]])]
        self.factor = np.append(rest.factor, np.zeros(len(added) + 1, int))
        signed = rest.design @ sparse.diags_array(np.where(rest.coefficient == MEAN, -1.0, 1.0))
        dense = sparse.csr_array(np.column_stack([columns, data]))
        self.design = sparse.csr_array(sparse.hstack([signed, dense]))
        self.multiplier = Multiplier(self.design)
        self.proper = np.ones(blocked + self.q)
        self.proper[number[:-1][flat]] = 0
        self._map(classes)

    def _map(self, classes: np.ndarray) -> None:
        design, blocked, width = self.design, self.levels * self.k, self.q + 1
        # Give each class its own copy of the columns, and one product makes all their Gram entries.
        keys = np.repeat(classes, np.diff(design.indptr)) * design.shape[1] + design.indices
        keys, indices = np.unique(keys, return_inverse=True)
        apart = sparse.csr_array((design.data, indices, design.indptr))
        apart.resize(design.shape[0], len(keys))
        entries = (apart.T @ apart).tocoo()
        (weight, a), b = np.divmod(keys[entries.row], design.shape[1]), keys[entries.col]
        b %= design.shape[1]
        i, j = self.coefficient[a], self.coefficient[b]
        kept = i >= j  # the lower triangle
        weight, a, b, i, j = weight[kept], a[kept], b[kept], i[kept], j[kept]

        self.ends = np.cumsum([self.k * blocked, blocked * width, width**2])
        within = i // max(self.levels, 1) * blocked + j
        across = self.ends[0] + j * width + i - blocked
        corner = self.ends[1] + (i - blocked) * width + j - blocked
        position = np.select([i < blocked, j < blocked], [within, across], corner)
        count = self.factor.max() + 1
        pair = np.sort([self.factor[a], self.factor[b]], axis=0)
        pairs, pair_index = np.unique(pair[0] * count + pair[1], return_inverse=True)
        products, column = np.unique(weight * len(pairs) + pair_index, return_inverse=True)
        self.weight, pair_index = np.divmod(products, len(pairs))
        self.left, self.right = np.divmod(pairs[pair_index], count)
        shape = self.ends[2], len(products)
        self.map = sparse.csc_array((entries.data[kept], (position, column)), shape)

    def level_of_rows(self) -> np.ndarray:
        """The level that each row touches, or -1."""
        entries, level = self.design.tocoo(), np.full(self.design.shape[0], -1)
        own = self.coefficient[entries.col] < self.levels * self.k
        level[entries.row[own]] = self.coefficient[entries.col[own]] % max(self.levels, 1)
        return level


class Posterior:
    """The solved equations, given the factors and the classes' weights, by node."""

    def __init__(self, equations: Equations, factors: Array, weights: Array) -> None:
        self.equations, self.factors = equations, factors[equations.factor]
        k, levels, q, nodes = equations.k, equations.levels, equations.q, factors.shape[1]
        products = factors[equations.left] * factors[equations.right] * weights[equations.weight]
        within, across, corner, _ = np.split(equations.map @ products, equations.ends)
        within, corner = within.reshape(k, k, levels, nodes), corner.reshape(q + 1, q + 1, nodes)
        proper = equations.proper[:, None]
        np.einsum("aa...->a...", within)[...] += proper[: k * levels].reshape(k, levels, 1)
        diagonal = np.einsum("aa...->a...", corner)[:q]
        diagonal += proper[k * levels :]

        self.blocks = cholesky(within)
        across = across.reshape(k, levels, q + 1, nodes)
        self.across = np.einsum("abln,blqn->alqn", self.blocks.inverse, across)
        schur = corner - gram(self.across.reshape(k * levels, q + 1, nodes))
        self.others = cholesky(schur[:q, :q], diagonal)
        self.log_determinant = self.blocks.log_determinant.sum(axis=0) + self.others.log_determinant

        self.mean = self._substitute(self.across[:, :, q], schur[q, :q])
        self.penalty = equations.proper @ self.mean**2
        signed = np.vstack([-self.mean, np.ones(nodes)])
        self.residual = equations.multiplier @ (self.factors * signed[equations.coefficient])

    def _substitute(self, white: Array, reduced: Array) -> Array:
        others = self.others.solve(reduced)
        white = white - np.einsum("alqn,qn->aln", self.across[:, :, :-1], others)
        blocks = np.einsum("abln,aln->bln", self.blocks.inverse, white)
        return np.vstack([blocks.reshape(-1, others.shape[1]), others])

    def solve(self, x: Array) -> Array:
        """A⁻¹ x, for a single node and any number of columns."""
        k, levels, q = self.equations.k, self.equations.levels, self.equations.q
        inverse, last = self.blocks.inverse[..., 0], self.others.inverse[..., 0]
        across, shape = self.across[:, :, :q, 0].reshape(k * levels, q), (k, levels, x.shape[1])
        white = np.einsum("abl,blm->alm", inverse, x[: k * levels].reshape(shape))
        white = white.reshape(k * levels, x.shape[1])
        others = last.T @ (last @ (x[k * levels :] - across.T @ white))
        blocks = np.einsum("abl,alm->blm", inverse, (white - across @ others).reshape(shape))
        return np.vstack([blocks.reshape(white.shape), others])

    @cached_property
    def root(self) -> Array:
        """R, with k + q entries for each column of the design.

        For rows x and z of the design, their fitted values have the covariance (xR)·(zR), but the
        first k entries count only if the two rows are of the same level.
        """
        k, levels, q = self.equations.k, self.equations.levels, self.equations.q
        nodes, blocked = self.factors.shape[1], k * levels
        root = np.zeros((blocked + q + 1, k + q, nodes))
        inverse, shared = self.blocks.inverse, self.others.inverse.swapaxes(0, 1)
        root[:blocked, :k] = inverse.transpose(1, 2, 0, 3).reshape(blocked, k, nodes)
        root[blocked:-1, k:] = shared
        if blocked and q:
            slopes = np.einsum("abln,alqn->blqn", -inverse, self.across[:, :, :q])
            root[:blocked, k:] = product(slopes.reshape(blocked, q, nodes), shared)
        root = root[self.equations.coefficient]
        root *= self.factors[:, None]
        return root
