"""A level set that θ must also lie in."""

from __future__ import annotations

import numpy as np
import openturns as ot
from scipy.optimize import minimize

from .. import _checks
from .._names import check_order
from .._typing import Array
from .space import ParameterSpace

_TRIALS, _BISECTIONS = 512, 10
_TOLERANCE = 1e-7


class Constraint:
    def __init__(self, level_set: ot.LevelSet, space: ParameterSpace) -> None:
        if not isinstance(level_set, ot.LevelSet):
            raise TypeError(
                f"the constraint must be an ot.LevelSet, got {type(level_set).__name__}"
            )
        if level_set.getDimension() != space.size:
            raise ValueError(
                f"the constraint has dimension {level_set.getDimension()}, but theta has "
                f"{space.size}: {', '.join(space.names)}"
            )
        names = list(level_set.getFunction().getInputDescription())
        for message in check_order(names, space.names, "the constraint", True):
            _checks.warn(message)
        self.level_set = ot.LevelSet(level_set)
        operator = level_set.getOperator()
        if operator(0.0, 1.0) == operator(1.0, 0.0):
            raise ValueError("the constraint must be an inequality")
        self._sign = 1.0 if operator(0.0, 1.0) else -1.0
        self._scale = 1.0
        self._scale = float(np.abs(self.slack(space.probes())).mean()) or 1.0
        if (inner := self.inner_point(space.low, space.high)) is None:
            raise ValueError("no point of the box satisfies the constraint")
        self.inner = inner

    def slack(self, thetas: Array) -> Array:
        """Positive inside the set, and of order 1 across the box."""
        values = np.array(self.level_set.getFunction()(ot.Sample(thetas)))[:, 0]
        return self._sign * (self.level_set.getLevel() - values) / self._scale

    def holds(self, thetas: Array) -> Array:
        return self.slack(thetas) >= -_TOLERANCE

    def inner_point(self, low: Array, high: Array) -> Array | None:
        """A point well inside both the set and a box, if they meet."""
        trials = np.random.default_rng(0).random((_TRIALS, len(low)))
        trials[0] = 0.5

        def shortfall(unit: Array) -> float:
            return -self.slack((low + unit * (high - low))[None])[0]

        start = trials[np.argmax(self.slack(low + trials * (high - low)))]
        unit = minimize(shortfall, start, method="L-BFGS-B", bounds=[(0, 1)] * len(low)).x
        best = low + unit * (high - low)
        return best if self.holds(best[None])[0] else None

    def extent(self, index: int, low: Array, high: Array) -> Array:
        """The least and the greatest value of one parameter in the set, by bisection."""
        ends = []
        for end in (low[index], high[index]):
            inside, outside, trial = self.inner[index], end, end
            for _ in range(_BISECTIONS):
                held = (np.where(np.arange(len(low)) == index, trial, x) for x in (low, high))
                inside, outside = (
                    (inside, trial) if self.inner_point(*held) is None else (trial, outside)
                )
                if (trial := (inside + outside) / 2) == end:
                    break
            ends.append(inside)
        return np.array(ends)
