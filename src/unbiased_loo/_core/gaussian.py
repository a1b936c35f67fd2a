"""A Gaussian linear model whose hyperparameters are known."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array, Indices, Mask
from unbiased_loo._core.matrices import Matrix


@dataclass(frozen=True)
class Gaussian:
    """y = mean + design @ b + sigma * ε, where ε is standard normal and b has a prior mean of 0.

    Attributes
    ----------
    mean : (rows,) array
        The prior mean of y.
    design : (rows, coefficients) array or csr_array
        It is sparse only if it is large and mostly zeros, and `root` is then a vector.
    root : (coefficients,) or (coefficients, coefficients) array
        The prior sds of b, with inf for a flat prior; or a matrix L with Cov(b) = L L'.
    sigma : (rows,) array
        The sd of each row's noise.
    """

    mean: Array
    design: Matrix
    root: Array
    sigma: Array

    @property
    def flat(self) -> Mask:
        """Which coefficients have a flat prior."""
        if self.root.ndim == 2:
            return np.zeros(len(self.root), bool)
        return np.isinf(self.root)

    @property
    def loadings(self) -> Matrix:
        """The columns that multiply standard normal coefficients; zero where the prior is flat."""
        if self.root.ndim == 2:
            return self.design @ self.root
        scaled = self.design * np.where(self.flat, 0.0, self.root)
        if sparse.issparse(scaled):
            return sparse.csr_array(scaled)
        return scaled

    def take(self, rows: Indices) -> "Gaussian":
        """The model of the chosen rows."""
        return Gaussian(
            mean=self.mean[rows], design=self.design[rows], root=self.root, sigma=self.sigma[rows]
        )
