"""Shared by the tests and the docstring examples."""

import importlib.util

import openturns as ot
import pytest

collect_ignore = [] if importlib.util.find_spec("skfem") else ["otniss/usecases/dam.py"]


@pytest.fixture(autouse=True)
def _seeded():
    ot.RandomGenerator.SetSeed(0)
