"""Simulated samples of measurements, from which confidence limits are read."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import openturns as ot

from .._typing import Array

BOOTSTRAPS = 2000
#: No simulated sample is larger. Beyond, an estimate's error shrinks as the root of the size.
LARGEST_SIMULATED = 2000


def uniform_rows(size: int, count: int) -> Iterator[Array]:
    """From a fixed stream, so that the same data give the same box on every machine."""
    rng, size = np.random.default_rng(0), min(size, LARGEST_SIMULATED)
    for rows in np.array_split(np.arange(count), -(-size * count // 500_000)):
        yield rng.random((len(rows), size))


def simulate(law: ot.Distribution, size: int, count: int) -> Iterator[Array]:
    for block in uniform_rows(size, count):
        yield from np.array(law.computeQuantile(block.ravel().tolist())).reshape(block.shape)


def shrinkage(size: int) -> float:
    return min(LARGEST_SIMULATED / size, 1) ** 0.5
