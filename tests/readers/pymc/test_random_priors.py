"""A proper model with any of PyMC's common priors gets a number, or a true reason why not."""

import time
import warnings

import numpy as np
from hypothesis import Phase, given, settings

import unbiased_loo as ul
from random_priors import RECIPES, build

# Of processor time. It is there to catch an integral that never ends: a model takes about a second.
TIME_LIMIT = 120
OUR_FAILURES = ("integrat", "too large")  # words in the errors that a proper model may get


def outcome(recipe):
    """The result, or the message of a ValueError. Our own warnings are a fair answer."""
    model, groups = build(recipe)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ul.UnbiasedLooWarning)
        try:
            return ul.loo(model, groups=groups)
        except ValueError as error:
            return str(error)


@settings(max_examples=12, phases=[Phase.generate])
@given(RECIPES)
def test_a_proper_model_gets_a_number_or_one_of_our_errors(recipe):
    start = time.process_time()
    answer = outcome(recipe)
    assert time.process_time() - start < TIME_LIMIT
    if isinstance(answer, str):
        assert any(word in answer for word in OUR_FAILURES)
        assert "is improper" not in answer
    else:
        assert np.isfinite(answer.elpd_i).all()
