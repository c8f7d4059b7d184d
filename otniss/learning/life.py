"""Learning along a life: every period is called, and each span has bounds of its own."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..kriging.features import Features
from ..kriging.observations import HUGE
from ..kriging.warps import typical_sizes
from .calls import EventCalls


def spans(count: int) -> list[slice]:
    """Of up to a tenth of the periods. They are short at first, since decay may start steeply."""
    ends, longest = [0], math.ceil(count / 10)
    while ends[-1] < count:
        ends.append(ends[-1] + min(max(ends[-1], 1), longest))
    return [slice(*pair) for pair in zip(ends, ends[1:])]


class Sweep:
    """Calls at every time, with the other inputs held still. What the outputs do along it becomes
    a feature of the time, so a process follows a weak spell as smoothly as any decay."""

    def __init__(self, calls: EventCalls, time: int, times: Array) -> None:
        self._calls, self._time, self.times = calls, time, times

    def _rows(self) -> Array:
        """The calls of a whole sweep in the order of the times, if there is one, however old."""
        calls = self._calls
        rows = np.flatnonzero(np.isin(calls.x[:, self._time], self.times))
        others = np.delete(calls.x[rows], self._time, axis=1)
        _, groups = np.unique(others + 0.0, axis=0, return_inverse=True)
        rows = rows[groups.ravel() == np.bincount(groups.ravel(), minlength=1).argmax()]
        rows = rows[np.unique(calls.x[rows, self._time], return_index=True)[1]]
        return rows if len(rows) == len(self.times) else rows[:0]

    def points(self) -> Array:
        """Through the safe call that lies nearest to failure: a failed one may give no margin."""
        calls = self._calls
        own = [point.tobytes() not in calls.aside for point in calls.x]
        order = np.lexsort([abs(calls.margins), calls.margins <= 0, ~np.array(own)])
        points = np.repeat(calls.x[order[:1]], len(self.times), axis=0)
        points[:, self._time] = self.times
        return points[cdist(calls.scaled(points), calls.scaled(calls.x)).min(axis=1) > 0]

    def features(self) -> Features | None:
        """None until it has been called. Only a few of its calls are left to be fitted."""
        calls = self._calls
        if not len(rows := self._rows()):
            return None
        others = np.nan_to_num(np.delete(calls.table, rows[1:], axis=0))
        sizes = typical_sizes(np.where(abs(others) < HUGE, others, 0))
        table = np.clip(np.nan_to_num(calls.table[rows]), -1e200, 1e200) / sizes
        # An output counts by how much it changes, beside its distance from the threshold.
        table = np.arcsinh(table / (1 + abs(np.median(table, axis=0))))
        profiles, strengths, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
        profiles = profiles[:, strengths > max(0.01 * strengths[0], 1e-9)][:, :3]
        profiles = 4 * profiles / np.ptp(profiles, axis=0)
        places = np.c_[calls.scaled(calls.x[rows])[:, self._time], profiles]
        fitted = [0]
        while len(fitted) < 6 and (gaps := cdist(places, places[fitted]).min(axis=1)).any():
            gaps[cdist(table, table[fitted]).min(axis=1) == 0] = 0  # A repeat reads as a sentinel.
            fitted.append(int(gaps.argmax()))
        calls.swept = rows
        calls.aside |= {point.tobytes() for point in np.delete(calls.x[rows], fitted, axis=0)}
        if not profiles.size:
            return calls.features
        return replace(calls.features, time=self._time, profiles=np.c_[self.times, profiles])
