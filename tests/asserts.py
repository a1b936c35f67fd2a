"""NumPy's assertions, without their blind spot: there, NaN equals NaN."""

from functools import partial

from numpy import testing

# Where NaN is the expected value, say so with equal_nan=True.
assert_allclose = partial(testing.assert_allclose, equal_nan=False)
