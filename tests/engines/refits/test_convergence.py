"""The checks of one run."""

import numpy as np
import pytest

from unbiased_loo._engines.refits.convergence import flaw

rng = np.random.default_rng(0)
MIXED = rng.normal(size=(4, 500))
ONE_CHAIN_APART = MIXED + np.array([[0], [0], [0], [1]])


def test_a_sound_run_passes_with_heavy_tails_constants_and_many_parameters():
    parameters = {
        "heavy": rng.standard_cauchy(size=(4, 500)),
        "constant": np.ones((4, 500), int),
        "many": rng.normal(size=(4, 500, 30, 20)),
    }
    assert flaw(np.where(MIXED < -1, -np.inf, MIXED), parameters, divergences=0) is None


@pytest.mark.parametrize(
    ("log_likelihood", "parameters", "divergences", "words"),
    [
        (MIXED, {}, 1, "diverged in 1 of 2000 draws"),
        (ONE_CHAIN_APART, {}, 0, "for the fold's log-likelihood"),
        (MIXED, {"a": MIXED, "b": np.stack([MIXED, ONE_CHAIN_APART], axis=-1)}, 0, "for 'b'"),
        (MIXED, {"stuck": np.arange(4.0)[:, None] * np.ones(500)}, 0, "for 'stuck'"),
        (MIXED[:1] + np.linspace(0, 2, 500), {}, 0, "did not converge"),
        (np.tile([0.0, 1.0], (2, 10)), {}, 0, "too short"),
    ],
)
def test_each_flaw_is_named(log_likelihood, parameters, divergences, words):
    assert words in flaw(log_likelihood, parameters, divergences)
