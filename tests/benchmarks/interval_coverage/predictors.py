"""What the populations' designs are made of."""

import numpy as np

BINARY_SHARE = 0.3
LOG_NORMAL_SD = 2.161  # the root of e (e - 1)


def _binary(rng, shape):
    sd = np.sqrt(BINARY_SHARE * (1 - BINARY_SHARE))
    return (rng.binomial(1, BINARY_SHARE, shape) - BINARY_SHARE) / sd


# Each has a mean of 0 and a variance of 1.
PREDICTORS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "uniform": lambda rng, shape: rng.uniform(-np.sqrt(3), np.sqrt(3), shape),
    "binary": _binary,
    "t(8)": lambda rng, shape: rng.standard_t(8, shape) * np.sqrt(6 / 8),
    "log-normal": lambda rng, shape: (rng.lognormal(size=shape) - np.exp(0.5)) / LOG_NORMAL_SD,
}


def with_ones(x):
    return np.column_stack([np.ones(len(x)), x])


def standardised(columns):
    columns = np.asarray(columns, float)
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)


def group_effects(groups, sd):
    """The same effects for every sample, with exactly this sd."""
    effects = np.random.default_rng(groups).normal(size=groups)
    return sd * effects / effects.std()


def group_shares(groups):
    """The largest group is four times as common as the smallest."""
    sizes = np.linspace(1, 4, groups)
    return sizes / sizes.sum()
