"""The search for each level's mode, against a root finder."""

import numpy as np
from scipy import optimize

from asserts import assert_allclose
from unbiased_loo._engines.local_effects.frames import find_frame


def test_the_mode_is_found_from_anywhere_in_the_prior():
    """So start the effects of a refit. This level has three counts, which sum to 73."""

    def log_posterior(z):
        return 73 * z[0] - 3 * np.exp(z[0]) - (z[0] - 2) ** 2 / (2 * 1.2**2)

    mode = optimize.brentq(lambda z: 73 - 3 * np.exp(z) - (z - 2) / 1.2**2, 0, 5)
    sd = (3 * np.exp(mode) + 1 / 1.2**2) ** -0.5
    start = np.linspace(-3, 7, 41).reshape(1, 1, -1)
    frame = find_frame(log_posterior, start, log_posterior(start), spread=np.array(1.2))
    assert_allclose(frame.centre, mode, atol=sd)
    assert_allclose(frame.axes, sd, rtol=0.3)
