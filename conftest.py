"""Shared by the tests and the docstring examples."""

import importlib.util
import os
import signal

import pytest

# The matrices are small: further BLAS threads only spin, which is slow on a busy machine.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

collect_ignore = [] if importlib.util.find_spec("skfem") else ["otniss/usecases/dam.py"]


@pytest.fixture(autouse=True, scope="session")
def _interruptible():
    """A background job starts with SIGINT ignored, and some tests press Ctrl-C."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def _seeded():
    import openturns as ot

    ot.RandomGenerator.SetSeed(0)


def pytest_configure(config):
    """A test that expects doubts says so. Naming the class in pyproject.toml would load NumPy
    before the threads are set."""
    config.addinivalue_line("filterwarnings", "error::otniss.TrustWarning")
