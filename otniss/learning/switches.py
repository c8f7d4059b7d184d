"""A jump that one input sets off, as where an accidental load acts once that input is large.

A step in that input becomes a further feature, and the output is smooth in the features again.
"""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..kriging.features import Features
from .calls import EventCalls

#: In deviations, the widest gap that may be left for the step.
_GAP = 0.03


class SwitchSearch:
    """For a jump between the close calls `high` and `low`."""

    def __init__(self, calls: EventCalls, high: int, low: int) -> None:
        self._calls, self._drop = calls, calls.margins[high] - calls.margins[low]
        self._high, gaps = calls.margins[high], calls.x[low] - calls.x[high]
        self._middle = calls.x[high] + gaps / 2
        self._halves = np.copysign(np.maximum(abs(gaps) / 2, 0.01 * calls.features.spread), gaps)

    def _rows(self, points: Array) -> Array:
        calls = self._calls
        return cdist(calls.scaled(points), calls.scaled(calls.x)).argmin(axis=1)

    def _groups(self) -> Array:
        """Each point takes across the inputs whose number has one binary digit. So the points that
        jump spell the number of the input that makes them."""
        numbers = np.arange(1, len(self._middle) + 1)
        crossing = numbers >> np.arange(len(numbers).bit_length())[:, None] & 1
        return self._calls.possible(self._middle + (2 * crossing - 1) * self._halves)

    def _trial(self, variable: int) -> Array:
        """That input alone: five points across the jump, and two with every other input far off."""
        features, size = self._calls.features, len(self._middle)
        sides = np.where(self._middle > features.centre, -1, 1) * np.linspace(0.7, 1.3, size)
        points = np.repeat(
            [self._middle, features.centre + sides * features.spread], [5, 2], axis=0
        )
        shares = np.r_[np.linspace(-1, 1, 5), -1, 1]
        points[:, variable] = self._middle[variable] + shares * self._halves[variable]
        return self._calls.possible(points)

    def step(self) -> tuple[Array, Features | None]:
        """The calls that are due; or none, and the features with the switch if there is one."""
        calls, points = self._calls, self._groups()
        if calls.is_new(points).any():
            return calls.distinct(points[calls.is_new(points)]), None
        jumped = calls.margins[self._rows(points)] < self._high - self._drop / 2
        if not 0 <= (variable := int(jumped @ 2 ** np.arange(len(jumped))) - 1) < points.shape[1]:
            return points[:0], None
        if calls.is_new(points := self._trial(variable)).any():
            return calls.distinct(points[calls.is_new(points)]), None
        rows = self._rows(points)
        falls = -np.diff(calls.margins[rows])
        ends = rows[np.argmax(falls[:4]) :][:2]
        sharp = np.linalg.norm(np.diff(calls.standard[ends], axis=0)) < _GAP
        if not (sharp and falls[:4].max() > self._drop / 2 and falls[-1] > self._drop / 4):
            return points[:0], None
        calls.aside -= {point.tobytes() for point in calls.x[np.r_[ends, rows[-2:]]]}
        return points[:0], calls.features.with_switch(variable, *calls.x[ends, variable].tolist())
