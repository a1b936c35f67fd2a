"""Why an estimate does not exist."""

from enum import Enum, auto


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
