"""Settings shared by the tests and the docstring examples."""

import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores
gc.set_threshold(50_000)  # the default, 700 objects, spends seconds on collecting


@pytest.fixture(autouse=True)
def _close_figures() -> object:
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
