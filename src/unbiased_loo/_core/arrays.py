"""The array types, and the constants that the formulas share."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(np.float64).eps)
LOG_2PI = float(np.log(2 * np.pi))
