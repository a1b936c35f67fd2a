"""The kernel solver: factor the covariance of y itself, in O(n³) a node.

It takes correlated noise, and is the quickest where columns outnumber rows. The model is split as

    y ~ N(mean + X b, K),       K = noise + W W' = L L'

where X holds the columns that no hyperparameter multiplies. They stay out of K, where a wide prior
would cost digits and a flat one is impossible. Multiplying by L⁻¹ leaves a plain regression on
L⁻¹X. If its posterior precision is M M', the precision of y is

    P = L⁻ᵀ L⁻¹ - V V',         V = K⁻¹ X M⁻ᵀ.

The n × n matrices have the nodes first, for LAPACK. The small ones have them last, for `batched`.
In the subscripts of einsum, n is the node, i and k are rows, and j is a column of X.
"""

from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from unbiased_loo._core.arrays import LOG_2PI, Array, Indices
from unbiased_loo._core.conditional import MEAN, ConditionalGaussian, Parameters
from unbiased_loo._core.folds import Folds
from unbiased_loo._engines.gaussian.solvers.batched import (
    Cholesky,
    cholesky,
    gram,
    product,
    transposed,
)
from unbiased_loo._engines.gaussian.solvers.columns import orthogonalised, split_off, whitened
from unbiased_loo._engines.gaussian.solvers.folds import (
    EqualFolds,
    GroupPredictives,
    RowPredictives,
    identities,
)
from unbiased_loo._engines.gaussian.solvers.protocol import (
    CANCELLED,
    Cost,
    Predictives,
    SolvedNodes,
)

# With more constant columns than this share of the rows, the regression on them would cost as much
# as K itself. Then only the flat ones stay out of K.
MAX_REGRESSION_SHARE = 0.5

# Nanoseconds, for the cost of a node. `protocol.Cost` says how to measure them.
NS_PER_NODE = 1e4  # for the calls of LAPACK
NS_PER_PRODUCT = 1 / 30  # for each of the n²(n + p) that make, factor and invert K
NS_PER_CELL = 15  # to fill and move each entry of K
NS_PER_DESIGN_ENTRY = 5  # to make W
NS_PER_FOLD_CUBE = 1 / 5  # for each of the m³ products in a fold of m rows
NS_PER_FOLD_CELL = 50  # and for each of its m² entries


class KernelParts(NamedTuple):
    """The `whitened` model, split into K and X."""

    data: Array
    varying: ConditionalGaussian  # the model without X
    columns: Array  # X
    prior_precision: Array  # of b: 0 where it is flat, and otherwise 1
    to_loadings: sparse.csc_array  # times a node's factors, it gives W, flattened


class Regression(NamedTuple):
    """The regression of L⁻¹(y - mean) on L⁻¹X."""

    design: Array  # (rows, columns, nodes)
    precision: Cholesky  # M
    residual: Array  # (rows, nodes)
    squares: Array  # (nodes,): of the residual, plus the prior's penalty


class DataPrecision(NamedTuple):
    """P, in pieces. The last axis of each runs over the rows of the data."""

    inverse_root: Array  # L⁻¹, as (nodes, rows, rows)
    explained: Array  # V', as (nodes, columns, rows)
    gradient: Array  # g = P(y - mean), as (nodes, rows)
    noise_inverse_root: Array | None  # L⁻¹ for the noise alone, if that is correlated


class KernelSolver:
    """A node costs O(n²(n + p)), for n rows and p coefficients."""

    def __init__(self, y: Array, model: ConditionalGaussian, folds: Folds) -> None:
        self._y = y
        self._model = model
        self._folds = folds
        self._sigma = model.sigma[: folds.rows]
        self.cost = _cost(model, folds)

    @staticmethod
    def takes(model: ConditionalGaussian) -> bool:
        """Whether every flat coefficient can stay out of K."""
        return bool(model.constant[model.flat].all())

    @cached_property
    def _parts(self) -> KernelParts:
        data, model = whitened(self._y, self._model)
        in_regression = model.constant
        if in_regression.sum() >= MAX_REGRESSION_SHARE * len(data):
            in_regression = in_regression & model.flat
        columns, varying = split_off(model, in_regression)
        columns, flat = orthogonalised(columns, model.flat[in_regression])
        return KernelParts(
            data=data,
            varying=varying,
            columns=columns,
            prior_precision=np.where(flat, 0.0, 1.0),
            to_loadings=_map_to_loadings(varying),
        )

    def solve(self, at: Parameters) -> SolvedNodes:
        """Solve a batch of nodes."""
        roots = self._covariance(at)
        log_determinant = _factor_in_place(roots)
        regression = self._regress(at, roots)
        log_determinant += regression.precision.log_determinant

        @cache  # It overwrites the roots, and so must not run twice.
        def predictives() -> Predictives:
            precision = self._data_precision(at, roots, regression)
            sds = at.sds[:, self._model.noise[: self._folds.rows]]
            if self._folds.are_rows:
                return self._row_predictives(precision, sds)
            return self._group_predictives(precision, sds)

        log_evidence = -0.5 * (log_determinant + regression.squares)
        return SolvedNodes(log_evidence, predictives)

    def _noise_covariance(self, at: Parameters) -> Array:
        n = len(self._y)
        noise = np.zeros((len(at.sds), n, n))
        np.einsum("nii->ni", noise)[:] = at.sds[:, self._model.noise] ** 2
        if at.covariance is not None:
            _, vectors, size, _ = at.covariance.shape
            for vector in range(vectors):
                rows = slice(vector * size, (vector + 1) * size)
                noise[:, rows, rows] = at.covariance[:, vector]
        return noise

    def _covariance(self, at: Parameters) -> Array:
        """K, as (nodes, rows, rows). Only its lower triangle is complete."""
        parts = self._parts
        covariances = self._noise_covariance(at)
        if not len(parts.varying.flat):
            return covariances
        used_factors = at.factors[:, : parts.varying.factor_count]
        for covariance, factors in zip(covariances, used_factors, strict=True):
            loadings = (parts.to_loadings @ factors).reshape(len(covariance), -1)
            # This adds W W'. The transposes are in Fortran's order, so BLAS works in place.
            blas.dsyrk(1.0, loadings.T, beta=1.0, c=covariance.T, trans=1, overwrite_c=True)
        return covariances

    def _regress(self, at: Parameters, roots: Array) -> Regression:
        parts = self._parts
        n_rows, n_columns = parts.columns.shape
        white = np.empty((len(roots), n_rows, n_columns + 1))  # [X, y - mean], then L⁻¹ times it
        white[..., :-1] = parts.columns
        white[..., -1] = parts.data - parts.varying.means(at.factors)
        for node, root in enumerate(roots):
            white[node], _ = lapack.dtrtrs(root.T, white[node], trans=1)
        design = np.moveaxis(white[..., :-1], 0, -1)
        response = white[..., -1].T

        precision = cholesky(gram(design) + np.diag(parts.prior_precision)[..., None])
        mean = precision.solve(np.einsum("ijn,in->jn", design, response))
        residual = response - np.einsum("ijn,jn->in", design, mean)
        squares = np.sum(residual**2, axis=0) + parts.prior_precision @ mean**2
        squares[squares * CANCELLED > 1] = np.nan  # Its rounding would swamp any one fold's share.
        return Regression(design=design, precision=precision, residual=residual, squares=squares)

    def _data_precision(
        self, at: Parameters, roots: Array, regression: Regression
    ) -> DataPrecision:
        """P. The roots are inverted in place."""
        for root in roots:
            lapack.dtrtri(root.T, overwrite_c=True)
        basis = product(regression.design, transposed(regression.precision.inverse))
        return DataPrecision(
            inverse_root=roots,
            explained=np.einsum("ijn->nji", basis) @ roots,
            gradient=(regression.residual.T[:, None] @ roots)[:, 0],
            noise_inverse_root=self._noise_inverse_root(at, roots),
        )

    def _noise_inverse_root(self, at: Parameters, inverse_root: Array) -> Array | None:
        if not self._model.correlated:
            return None
        if not len(self._parts.varying.flat):
            return inverse_root  # K is the noise alone.
        noise = np.moveaxis(self._noise_covariance(at), 0, -1)
        return np.moveaxis(cholesky(noise).inverse, -1, 0)

    # The formulas of `folds` are in units of the noise. Where that is correlated, the unit is a
    # fold's noise given the other rows' noise, whose precision is a block of the noise's precision.

    def _row_predictives(self, precision: DataPrecision, sds: Array) -> RowPredictives:
        scored = slice(self._folds.rows)
        before_regression = _column_squares(precision.inverse_root)[:, scored]
        diagonal = before_regression - _column_squares(precision.explained)[:, scored]
        diagonal[diagonal < CANCELLED * before_regression] = np.nan
        if precision.noise_inverse_root is not None:
            sds = _column_squares(precision.noise_inverse_root)[:, scored] ** -0.5
        return RowPredictives(
            residual=precision.gradient[:, scored] * sds,
            complement=diagonal * sds**2,
            sigma=sds * self._sigma,
        )

    def _group_predictives(self, precision: DataPrecision, sds: Array) -> GroupPredictives:
        log_sigma = self._folds.sum(np.log(self._sigma) + 0.5 * LOG_2PI)
        normaliser = np.tile(-log_sigma, (len(sds), 1))
        stacks = []
        units = []
        for folds, rows in self._folds.by_size:
            if precision.noise_inverse_root is None:
                unit = cholesky(identities(len(rows)) / sds.T[rows] ** 2)
            else:
                unit = cholesky(_fold_blocks(precision.noise_inverse_root, rows))
            blocks = _fold_blocks(precision.inverse_root, rows)
            blocks = blocks - _fold_blocks(precision.explained, rows)
            in_units = product(product(unit.inverse, blocks), transposed(unit.inverse))
            residual = unit.whiten(precision.gradient.T[rows])

            stacks.append(EqualFolds(folds, rows, residual=residual, precision=in_units))
            units.append(unit)
            normaliser[:, folds] += 0.5 * unit.log_determinant.T
        return GroupPredictives(stacks, normaliser, partial(self._predict_rows, stacks, units))

    def _predict_rows(self, stacks: list[EqualFolds], units: list[Cholesky]) -> tuple[Array, Array]:
        """P_FF⁻¹ g_F and the diagonal of P_FF⁻¹, in the data's units."""
        nodes = stacks[0].residual.shape[-1]
        residual = np.empty((self._folds.rows, nodes))
        variance = np.empty_like(residual)
        for stack, unit in zip(stacks, units, strict=True):
            root = product(stack.root.inverse, unit.inverse)  # P_FF⁻¹ = root' root
            white = stack.root.whiten(stack.residual)
            residual[stack.rows] = np.einsum("ki...,k...->i...", root, white)
            variance[stack.rows] = np.sum(root**2, axis=0)
        return residual.T * self._sigma, variance.T * self._sigma**2


def _cost(model: ConditionalGaussian, folds: Folds) -> Cost:
    n = float(len(model.mean))
    p = len(model.flat)
    entries = model.design.size  # For a sparse design, this counts only those that are stored.
    time = NS_PER_NODE + n**2 * (NS_PER_PRODUCT * (n + p) + NS_PER_CELL)
    time += NS_PER_DESIGN_ENTRY * entries
    if not folds.are_rows:
        sizes = folds.sizes.astype(float)
        time += np.sum(NS_PER_FOLD_CUBE * sizes**3 + NS_PER_FOLD_CELL * sizes**2)
    return Cost(nanoseconds=time, cells=max(n * n, n * p, entries))


def _map_to_loadings(model: ConditionalGaussian) -> sparse.csc_array:
    """The (rows × coefficients, factors) matrix that takes the factors to the entries of W."""
    entries = model.design.tocoo()
    is_loading = model.coefficient[entries.col] != MEAN
    row = entries.row[is_loading].astype(np.int64)
    column = entries.col[is_loading]

    width = len(model.flat)
    position = row * width + model.coefficient[column]
    return sparse.csc_array(
        (entries.data[is_loading], (position, model.factor[column])),
        shape=(len(model.mean) * width, model.factor_count),
    )


def _factor_in_place(covariances: Array) -> Array:
    """Overwrite each K with L, and give log |K|. That is NaN where K is singular to rounding."""
    diagonal = np.einsum("nii->ni", covariances)  # a view, so it becomes that of L
    variances = diagonal.copy()
    failed = np.empty(len(covariances), bool)
    for node, covariance in enumerate(covariances):
        _, failed[node] = lapack.dpotrf(covariance.T, overwrite_a=True)
    is_sound = ~failed[:, None] & (diagonal**2 > CANCELLED * variances)
    return 2 * np.log(np.where(is_sound, diagonal, np.nan)).sum(axis=1)


def _column_squares(roots: Array) -> Array:
    """The diagonal of root' root, as (nodes, rows)."""
    return np.einsum("nki,nki->ni", roots, roots)


def _fold_blocks(roots: Array, rows: Indices) -> Array:
    """The blocks of root' root for rows of shape (size, folds), as (size, size, folds, nodes)."""
    return gram(np.moveaxis(roots[:, :, rows], 0, -1))
