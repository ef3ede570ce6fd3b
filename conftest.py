"""Settings shared by the tests and the docstring examples."""

import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the test workers already fill the cores


def pytest_collection_finish() -> None:
    gc.freeze()  # or each full collection goes over every module and test again


@pytest.fixture(autouse=True)
def _close_figures() -> object:
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
