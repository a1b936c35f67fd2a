import os
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

TESTS = Path(__file__).parent

# These folders test formulas. A file there gives the same answers beside either generation of
# ArviZ and PyMC, unless it names one of them, a helper that uses them, or a stored file.
FORMULA_FOLDERS = [TESTS / "engines", TESTS / "intervals"]
LIBRARY_WORDS = re.compile(
    r"arviz|pymc|bambi|pickle|to_dataset|(from|import) (fits|families|real_models)"
)

# The workers of pytest -n inherit this, and would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
plt.switch_backend("agg")
settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")


def needs_arrays_only(path):
    tests_formulas = any(path.is_relative_to(folder) for folder in FORMULA_FOLDERS)
    return tests_formulas and not LIBRARY_WORDS.search(path.read_text("utf-8"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    plain_files = {path for path in {item.path for item in items} if needs_arrays_only(path)}
    for item in items:
        if item.path in plain_files:
            item.add_marker("arrays_only")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
