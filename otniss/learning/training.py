"""The model calls that Kriging learns from, and the first of them."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..kriging.fitting import distinct_rows
from ..kriging.scaling import input_scalings
from ..model.control import Stop
from ..model.limit_state import LimitState
from ..sampling.density import Density

#: The first design lies between these radii, where failure usually begins. From 16 inputs on they
#: grow, so that each input still moves by about a deviation.
_RADII, _MANY_INPUTS = (3.0, 4.5), 16
#: Its directions repel each other: so many pushes, each of this length, softened at close range.
_PUSHES, _PUSH, _SOFTENING = 50, 0.1, 0.05
#: In scaled inputs: a point nearer to a call is not new, and calls nearer together are a crowd.
_NEW, _CROWD = 1e-3, 0.5


def initial_design(size: int, dimension: int, rng: np.random.Generator) -> Array:
    """The origin, and points in well-spread directions."""
    directions = rng.standard_normal((size - 1, dimension))
    for _ in range(_PUSHES):
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        gaps = directions[:, None] - directions
        push = (gaps / ((gaps**2).sum(axis=2, keepdims=True) + _SOFTENING) ** 2).sum(axis=1)
        directions += _PUSH * push / max(abs(push).max(), 1e-9)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.linspace(*_RADII, size - 1) * max(1, np.sqrt(dimension) / np.sqrt(_MANY_INPUTS))
    return np.vstack([np.zeros(dimension), directions * radii[:, None]])


class TrainingSet:
    """Points `x` with their `margins`. `density` covers the whole box."""

    def __init__(self, limit: LimitState, density: Density) -> None:
        self._limit, self.density, self.scalings = limit, density, input_scalings(density)
        self.scaled = self.scalings[0]
        self.x, self.margins = np.empty((0, density.inputs)), np.empty(0)
        #: Every point that went to the model, and whether one without a value may be left out.
        self.asked, self.lenient = self.x, False

    def give(self, x: Array, margins: Array) -> None:
        self.x, self.margins = np.vstack([self.x, x]), np.r_[self.margins, margins]

    def __len__(self) -> int:
        return len(self.x)

    @property
    def failures(self) -> Array:
        return self.x[self.margins <= 0]

    def physical(self, z: Array) -> Array:
        return self.density.physical(self.density.padded(z))

    def is_new(self, x: Array) -> Array:
        return (
            cdist(self.scaled(x), self.scaled(np.vstack([self.x, self.asked]))).min(axis=1) > _NEW
        )

    def distinct(self, x: Array) -> Array:
        return x[distinct_rows(self.scaled(x))]

    def add(self, points: Array, tolerant: bool = False) -> Array:
        """Call the model. If `tolerant`, a point without a value is left out."""
        self.asked = np.vstack([self.asked, points])
        margins = self._limit.some(points, tolerant or self.lenient)
        known = np.flatnonzero(~np.isnan(margins))
        self.give(points[known], margins[known])
        if len(margins) < len(points):
            raise Stop
        return margins

    def start(self, size: int, rng: np.random.Generator) -> None:
        """Given runs replace the points of the first design that they lie near, or nearest."""
        points = self.distinct(self.physical(initial_design(size, self.density.inputs, rng)))
        if len(self):
            given = self.scaled(self.x)
            gaps = cdist(self.scaled(points), given).min(axis=1)
            # Runs that crowd together, as those of a FORM search do, stand for few points.
            apart = ~np.triu(cdist(given, given) < _CROWD, 1).any(axis=0)
            points = points[np.argsort(gaps)[apart.sum() :]]
        self.add(points)
        if not len(self):
            self._limit.control.halt("the model gave no value at any point")
            raise Stop
