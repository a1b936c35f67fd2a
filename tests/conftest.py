import os

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

# The workers of pytest -n inherit this, and would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
plt.switch_backend("agg")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
