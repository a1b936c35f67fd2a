"""Array maths. It imports NumPy and SciPy only, and knows no label or message."""

from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

EPS = float(np.finfo(np.float64).eps)
LOG_2PI = float(np.log(2 * np.pi))


class Obstacle(Enum):
    """Why an estimate does not exist."""

    TOO_FEW_OBSERVATIONS = auto()
    NO_RESIDUALS = auto()
    NO_KURTOSIS = auto()
    NO_SKEWNESS = auto()
    NOISE_NOT_PROPORTIONAL = auto()
    RESPONSES_DIFFER = auto()
    VARYING_JACOBIAN = auto()
    UNKNOWN_SCALES = auto()
    NO_MODEL = auto()
    INFINITE_P = auto()
    GROUPS = auto()
    OTHER_VARIABLES = auto()
    TOO_LARGE = auto()
