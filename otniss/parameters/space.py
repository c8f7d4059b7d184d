"""The set in which θ lies."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import placed
from .._names import unknown_name
from .._typing import Array, Values
from .kinds import Parameter
from .quadrature import Measure

MAXIMUM_PARAMETERS = 1000
_ROUNDING = 1e-9


class ParameterSpace:
    """The box of θ. A parameter is *free* if its range has some width."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping) or not all(isinstance(k, str) for k in parameters):
            raise TypeError(
                'parameters must map names to values, such as {"x1.mu": (-0.2, 0.2)}, '
                f"got {parameters!r}"
            )
        if len(parameters) > MAXIMUM_PARAMETERS:
            raise ValueError(
                f"{len(parameters)} imprecise parameters pass the limit of {MAXIMUM_PARAMETERS}"
            )
        self.parameters = [Parameter(name, value) for name, value in parameters.items()]
        self.names = list(parameters)
        self.size = len(self.names)
        self.low = np.array([p.low for p in self.parameters])
        self.high = np.array([p.high for p in self.parameters])
        self.center = np.array([p.center for p in self.parameters])
        self.width = self.high - self.low
        #: Which parameters HDMR averages with a uniform measure.
        self.flat = np.array([p.kind != "distribution" for p in self.parameters], dtype=bool)
        self.free = np.flatnonzero(self.width > 0).tolist()

    @cached_property
    def measures(self) -> dict[int, Measure]:
        return {i: Measure(self.parameters[i]) for i in self.free}

    def index(self, name: str | int) -> int:
        if isinstance(name, numbers.Integral) and 0 <= int(name) < self.size:
            return int(name)
        if name not in self.names:
            raise unknown_name(name, self.names)
        return self.names.index(name)

    def indices(self, names: str | int | Sequence[str | int] | None) -> list[int]:
        """Positions of one name, of several, or of all."""
        if names is None:
            return list(range(self.size))
        several = [names] if isinstance(names, (str, int, np.integer)) else list(names)
        found = [self.index(name) for name in several]
        if len(set(found)) < len(found):
            raise ValueError(f"a parameter is named twice in {several}")
        return found

    def outside(self, thetas: Array) -> Array:
        slack = _ROUNDING * self.width + 1e-14 * np.maximum(abs(self.low), abs(self.high))
        return (thetas < self.low - slack) | (thetas > self.high + slack)

    def vector(self, theta: Values, what: str = "θ") -> Array:
        """θ from a sequence, or from a mapping whose missing names stay at the centre."""
        if isinstance(theta, Mapping):
            values = _checks.rows(list(theta.values()), what, len(theta))
            return placed(self.center, self.indices(list(theta)), values)[0]
        given = _checks.rows(theta, f"{what} ({', '.join(self.names[:8])})", self.size)
        if len(given) != 1:
            raise ValueError(f"{what} must be one point, got {len(given)}")
        return given[0]

    def point(self, theta: Values, what: str = "θ") -> Array:
        """A point that must lie in the box."""
        vector = self.vector(theta, what)
        for i in np.flatnonzero(self.outside(vector)):
            raise ValueError(
                f"{what} lies outside the box: {self.names[i]} = {vector[i]:g} is not in "
                f"[{self.low[i]:g}, {self.high[i]:g}]"
            )
        return np.clip(vector, self.low, self.high)

    def sub_box(self, within: Mapping[str, Any] | ot.Interval | None) -> tuple[Array, Array]:
        """The ends of a part of the box: narrower values for some parameters, or an interval."""
        low, high = self.low.copy(), self.high.copy()
        if isinstance(within, ot.Interval):
            ends = zip(self.vector(within.getLowerBound()), self.vector(within.getUpperBound()))
            within = dict(zip(self.names, ends))
        if not isinstance(within, (Mapping, type(None))):
            raise TypeError("within must map names to (low, high), or be an ot.Interval")
        for name, value in (within or {}).items():
            narrower = Parameter(name, (value, value) if np.isscalar(value) else value)
            low[self.index(name)], high[self.index(name)] = narrower.low, narrower.high
        return self.point(low, "the sub-box"), self.point(high, "the sub-box")

    def held(self, indices: Sequence[int], values: Array) -> tuple[Array, Array]:
        """The ends of the box with some parameters held at these values."""
        return placed(self.low, indices, values[None])[0], placed(self.high, indices, values[None])[
            0
        ]

    def quantiles(self, probabilities: Array) -> Array:
        """Full rows of θ from one column of probabilities for each free parameter."""
        thetas = np.repeat(self.center[None], len(probabilities), axis=0)
        for i, column in zip(self.free, probabilities.T):
            thetas[:, i] = self.parameters[i].quantile(column)
        return thetas

    def corners(self, indices: Sequence[int], most: int) -> Array:
        """The corners in some parameters: all, or a fixed choice if there are over `most`."""
        indices = list(indices)
        if 2 ** len(indices) <= most:
            sides = np.array(list(itertools.product([0, 1], repeat=len(indices))))
        else:
            sides = np.random.default_rng(0).integers(2, size=(most, len(indices)))
            sides[0], sides[1] = 0, 1
        return placed(self.center, indices, np.where(sides, self.high[indices], self.low[indices]))

    def probes(self, most: int = 32) -> Array:
        """The centre and some corners: where a check of the whole box looks."""
        return np.vstack([self.center, self.corners(self.free, most)])

    def describe(self, theta: Array, indices: Sequence[int] | None = None) -> str:
        return describe(self.names, theta, indices)


def describe(names: Sequence[str], theta: Array, indices: Sequence[int] | None = None) -> str:
    chosen = range(len(names)) if indices is None else indices
    return ", ".join(f"{names[i]} = {theta[i]:.4g}" for i in chosen)
