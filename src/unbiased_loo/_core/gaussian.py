"""A Gaussian linear model whose hyperparameters are known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from unbiased_loo._core.arrays import Array


@dataclass(frozen=True)
class Gaussian:
    """y = mean + design @ b + sigma * noise, with a zero-mean prior on b.

    ``root`` holds the prior sds (inf where flat), or is a matrix root of the prior covariance.
    A large design that is mostly zeros is a ``csr_array``, and its ``root`` is then a vector.
    """

    mean: Array
    design: Any
    root: Array
    sigma: Array

    @property
    def flat(self) -> np.ndarray:
        """Which coefficients have a flat prior."""
        return np.isinf(self.root).reshape(len(self.root), -1).any(axis=1)

    @property
    def loadings(self) -> Any:
        """The columns that multiply standard normal coefficients; zero where flat."""
        if self.root.ndim == 2:
            return self.design @ self.root
        scaled = self.design * np.where(self.flat, 0.0, self.root)
        return sparse.csr_array(scaled) if sparse.issparse(scaled) else scaled

    def take(self, rows: np.ndarray) -> "Gaussian":
        """The model of the chosen rows."""
        return Gaussian(self.mean[rows], self.design[rows], self.root, self.sigma[rows])
