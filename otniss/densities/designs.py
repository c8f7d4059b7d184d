"""Designs in the standard normal space, cut into independent units.

Stratified points are not independent, so they come in independent replicates, and errors come
from the spread between those.
"""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .._typing import Array

#: (generator, replicates, points in each, dimension) -> uniform values, in that shape.
Scheme = Callable[[np.random.Generator, int, int, int], Array]


def drawn_seed() -> list[int]:
    """The seed of a fast stream, which ``ot.RandomGenerator.SetSeed`` reproduces."""
    return list(ot.RandomGenerator.IntegerGenerate(4, 2**31 - 1))


def latin_hypercube(rng: np.random.Generator, replicates: int, size: int, dimension: int) -> Array:
    shape = (replicates, size, dimension)
    return (np.argsort(rng.random(shape), axis=1) + rng.random(shape)) / size


def scrambled_sobol(rng: np.random.Generator, replicates: int, size: int, dimension: int) -> Array:
    """Sobol' points under Owen's nested scrambling.

    OpenTURNS randomises by a shift, which loses the strata; SciPy's engine needs SciPy 1.7.
    """
    if size == 1 or not 1 < dimension <= ot.SobolSequence.MaximumDimension:
        return latin_hypercube(rng, replicates, size, dimension)
    digits = (size - 1).bit_length()
    # OpenTURNS leaves out the origin, without which 2^k points are no net.
    net = np.vstack([np.zeros(dimension), ot.SobolSequence(dimension).generate(size - 1)])
    image = np.zeros((replicates, 1, dimension), dtype=np.int32)
    for _ in range(digits):
        left = 2 * image + rng.integers(2, size=image.shape, dtype=np.int32)
        image = np.stack([left, left ^ 1], axis=2).reshape(replicates, -1, dimension)
    cells = image[:, (net * 2**digits).astype(int), np.arange(dimension)]
    return (cells + rng.random(cells.shape)) / 2**digits


def fixed_points(size: int, dimension: int, seed: int = 0) -> Array:
    """Well-spread uniform points that draw nothing from the user's random stream."""
    return scrambled_sobol(np.random.default_rng(seed), 1, size, dimension)[0]


def _shifted(
    name: str, rng: np.random.Generator, replicates: int, size: int, dimension: int
) -> Array:
    points = getattr(ot, name)(dimension).generate(size) if dimension else np.empty((size, 0))
    return (np.array(points) + rng.random((replicates, 1, dimension))) % 1


def scheme_of(experiment: Any) -> Scheme | None:
    """How an OpenTURNS experiment places its points; None is independent sampling."""
    if isinstance(experiment, ot.WeightedExperiment):
        experiment = experiment.getImplementation()
    if isinstance(experiment, ot.MonteCarloExperiment):
        return None
    if isinstance(experiment, ot.LHSExperiment):
        return latin_hypercube
    if isinstance(experiment, ot.LowDiscrepancyExperiment):
        name = experiment.getSequence().getImplementation().getClassName()
        return scrambled_sobol if name == "SobolSequence" else partial(_shifted, name)
    raise TypeError(
        "the experiment must be an ot.MonteCarloExperiment, ot.LHSExperiment or "
        f"ot.LowDiscrepancyExperiment, got {type(experiment).__name__}"
    )


class Design:
    """Hands out points in stages. Any leading part of them is a valid design.

    Strata leave their error in the outermost points, where it is large, and too skewed for a
    Student interval. In up to `widened` dimensions, where it costs little, Sobol' points are
    therefore drawn wider, and `narrowing` weighs the outer ones down.
    """

    def __init__(
        self,
        scheme: Scheme | None,
        dimension: int,
        size: int,
        rng: np.random.Generator,
        widened: int = 0,
    ) -> None:
        self._scheme, self._dimension, self._rng = scheme, dimension, rng
        # More replicates pin the error down better, and fewer keep more of the strata.
        self._replicates = 8 if size < 400 else 16 if size < 8192 else 32
        wide = scheme is scrambled_sobol and 0 < dimension <= widened
        self._spread = 1 + 0.5 / dimension if wide else 1.0

    def narrowing(self, u: Array) -> Array:
        """The logarithm of the standard normal density over the one that was drawn from."""
        squares = (u * u).sum(axis=1)
        return 0.5 * (self._spread**-2 - 1) * squares + self._dimension * np.log(self._spread)

    def draw(self, count: int) -> Array:
        if self._scheme is None:
            return self._rng.standard_normal((count, self._dimension))
        replicates = self._replicates
        uniform = self._scheme(self._rng, replicates, -(-count // replicates), self._dimension)
        # Point i of the whole design belongs to replicate i modulo their number.
        interleaved = uniform.transpose(1, 0, 2).reshape(
            uniform.shape[1] * replicates, self._dimension
        )
        return self._spread * ndtri(np.clip(interleaved[:count], 1e-300, 1 - 2.0**-53))

    def units(self, count: int, rows: Array | None = None) -> tuple[Array, int, Array]:
        """For the first `count` points, or `rows` of them: units, their count, log-factors."""
        total = count if self._scheme is None else min(self._replicates, count)
        units = (np.arange(count) if rows is None else rows) % total
        return units, total, -np.log(total * (count // total + (units < count % total)))
