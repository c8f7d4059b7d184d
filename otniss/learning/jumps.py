"""The search for a jump in an output that a process takes to be smooth.

A jump that one input sets off, as where an accidental load acts once that input is large.

A step in that input becomes a further feature, and the output is smooth in the features again.

The search for a jump in an output that a process takes to be smooth.

A process rounds a jump off, and states too small an error for the failures behind it, as behind a
rare switch. So a fall between two calls that looks odd is bisected. A smooth fall soon splits into
two like halves, but a jump stays whole.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from ..kriging.coordinates import Features
from ..kriging.signs import HUGE
from ..kriging.system_surrogate import Surrogate
from .calls import EventCalls
from .scouting import surprises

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


#: A jump is a fall by this share of the margin at the centre, within so many deviations.
_FALL, _WIDTH = 0.15, 0.05
#: So many falls that no surrogate foresaw are bisected.
_MOST = 2


class _Fall(NamedTuple):
    """From one call to another; less what a surrogate had `expected`, if there was one."""

    high: int
    low: int
    expected: Surrogate | None = None


class Jumps:
    """If it `may_switch`, the input that sets off the first jump is sought."""

    def __init__(self, calls: EventCalls, may_switch: bool) -> None:
        self._calls, self._noted, self._may_switch = calls, 0, may_switch
        self._search: SwitchSearch | None = None
        self._switched: Features | None = None
        self._unforeseen: list[_Fall] = []
        self._steep: dict[int, list[_Fall]] = {}
        self._jumps: list[_Fall] = []
        #: Whether a bisection is under way.
        self._begun = False

    @property
    def _centre(self) -> int:
        return int(np.argmin((self._calls.scaled(self._calls.x) ** 2).sum(axis=1)))

    @property
    def _least_fall(self) -> float:
        return _FALL * abs(self._calls.margins[self._centre])

    def _steps(self, rows: Array) -> Array:
        """On which side of the switch these calls lie, if there is one."""
        return 0 * rows if self._switched is None else self._switched(self._calls.x[rows])[:, -1]

    def switch_points(self) -> Array:
        return self._search.step()[0] if self._may_switch and self._search else self._calls.x[:0]

    def new_switch(self) -> Features | None:
        """The features with it, once. From then on, only another jump counts."""
        if not self._may_switch or self._search is None:
            return None
        if (features := self._search.step()[1]) is not None:
            self._switched, self._may_switch = features, False
            self._unforeseen, self._steep, self._jumps = [], {}, []
        return features

    def note(self, surrogate: Surrogate, fitted: Array) -> None:
        """Of new calls that lie far below what this surrogate, which has not seen them, expects."""
        rows = np.setdiff1d(np.arange(self._noted, len(self._calls)), fitted)
        self._noted = len(self._calls)
        if len(rows):
            falls = surrogate.margins(self._calls.x[rows]) - self._calls.margins[rows]
            odd = rows[(falls > self._least_fall) & surprises(surrogate, self._calls, rows)[1]]
            self._unforeseen += [_Fall(self._centre, row, surrogate) for row in odd.tolist()]

    def ruled_out(self, surrogate: Surrogate, fitted: Array) -> bool:
        """Whether one smooth margin foretells each fitted call from the others, and each odd
        scout, far more closely than a jump would let it."""
        if len(surrogate.columns) > 1:
            return False
        calls, fit = self._calls, surrogate.pieces[0]
        odd = [fall.low for fall in self._unforeseen]
        rows = np.union1d(fitted, odd).astype(int)
        expected = fit.warps.inverse(fit.forecast(calls.x[rows])[0])[:, 0]
        errors = abs(expected / surrogate.column_scales - calls.margins[rows])
        return bool(errors.max() < self._least_fall / 3)

    @property
    def _plain(self) -> Array:
        """The calls that gave no sentinel."""
        margins = self._calls.margins
        return (abs(margins) < HUGE) & ((margins[:, None] == margins).sum(axis=1) == 1)

    def _valued(self, surrogate: Surrogate) -> Array:
        """The calls that count by their value. A failure that the surrogate reads as a sign needs
        no smoothness."""
        margins, expected = self._calls.margins, surrogate.margins(self._calls.x)
        fitted = abs(expected - margins) < self._least_fall
        return self._plain & (fitted | (margins > 0) | (expected > 0))

    def _steepest(self, rows: Array) -> list[_Fall]:
        z, margins = self._calls.scaled(self._calls.x[rows]), self._calls.margins[rows]
        falls = margins[:, None] - margins
        # Failure is found from the safe side, so a jump elsewhere does not matter.
        large = (falls > 2 * self._least_fall) & (margins > 0)[:, None]
        large &= self._steps(rows)[:, None] == self._steps(rows)
        gaps = cdist(z, z)
        slopes = np.where(large & (gaps > 0), falls, 0) / np.maximum(gaps, 1e-300)
        if not slopes.any():
            return []
        high, low = np.unravel_index(slopes.argmax(), slopes.shape)
        return [_Fall(int(rows[high]), int(rows[low]))]

    def _nearest(self, point: Array) -> int:
        return int(cdist(self._calls.scaled(point), self._calls.scaled(self._calls.x)).argmin())

    def _on_a_steep_mode(self, fall: _Fall, surrogate: Surrogate) -> bool:
        """Whether the mode at its foot would make that fall within a third of the way."""
        if not surrogate.modes:
            return False
        high, low = self._calls.x[[fall.high, fall.low]]
        here, onwards = surrogate.margins(
            self._calls.possible(low + np.outer([0, 0.01], low - high))
        )
        drop = self._calls.margins[fall.high] - self._calls.margins[fall.low]
        return bool((here - onwards) / 0.01 > 3 * drop)

    def _bisect(self, fall: _Fall, room: int) -> Array:
        """The next point, unless the calls so far settle whether it is a jump; and those of as many
        further steps as there is `room` for, whichever way they go."""
        calls, (high, low, expected) = self._calls, fall
        values = calls.margins - (0 if expected is None else expected.margins(calls.x))
        # In the standard space, a pole at the end of an input's range is a smooth fall.
        z = calls.standard
        for _ in range(12):
            if values[high] - values[low] < self._least_fall or calls.margins[high] <= 0:
                break
            point = calls.physical(z[[high, low]].mean(axis=0)[None])
            middle, new = self._nearest(point), calls.is_new(point)[0]
            ends = z[[high, low]]
            if not new and middle in (high, low):  # Calls cannot be told apart any closer.
                ends = calls.scaled(calls.x[[high, low]])
            if np.linalg.norm(ends[0] - ends[1]) < _WIDTH:
                return self._beyond(fall, high, low)
            if new:
                shares = np.linspace(0, 1, 2 ** int(np.log2(room + 1)) + 1)[1:-1, None]
                points = calls.physical(z[high] * (1 - shares) + z[low] * shares)
                return points[calls.is_new(points)]
            first, second = values[high] - values[middle], values[middle] - values[low]
            if not abs(calls.margins[middle]) < HUGE or min(first, second) > (first + second) / 3:
                break
            high, low = (high, middle) if first > second else (middle, low)
        return calls.x[:0]

    def _beyond(self, fall: _Fall, high: int, low: int) -> Array:
        """One more step tells a jump from the kink before a steep mode, which goes on falling."""
        calls = self._calls
        point = calls.physical(2 * calls.standard[[low]] - calls.standard[[high]])
        if calls.is_new(point)[0]:
            return point
        after, drop = self._nearest(point), calls.margins[high] - calls.margins[low]
        ends = not calls.margins[low] - calls.margins[after] > drop / 2
        if drop > self._least_fall / 2 and ends and not np.ptp(self._steps(np.r_[high, low])):
            self._jumps.append(fall)
            self._search = self._search or SwitchSearch(calls, high, low)
        return point[:0]

    def points(
        self, surrogate: Surrogate, fitted: Array, learned: bool, settled: bool, batch: int
    ) -> Array:
        """Those that are due, once the surrogate is roughly `learned` or has had many calls.

        A jump that the first design met has surprised no surrogate. So after many calls the
        steepest fall among them is odd too: each time they double while learning drags on, and once
        when it is `settled`. Until then, most of a batch is left to learning.
        """
        points, enough = self._calls.x[:0], 3 * self._calls.x.shape[1] + 24
        many = len(fitted) > enough
        if any(fit.noisy or fit.signs_only for fit in surrogate.pieces) or self.found(surrogate):
            return points
        if not (learned or many or self._begun) or self.ruled_out(surrogate, fitted):
            return points
        valued = self._valued(surrogate)
        stage = -1 if settled else int(np.log2(len(fitted) / enough + 1e-9))
        if many and (settled or not (learned or surrogate.modes)) and not self._steep.get(stage):
            self._steep[stage] = self._steepest(
                fitted[(valued if settled else self._plain)[fitted]]
            )
        falls = [fall for fall in self._unforeseen if valued[fall.low]][:_MOST]
        falls += [fall for steep in self._steep.values() for fall in steep]
        falls = [own for own in falls if not self._on_a_steep_mode(own, surrogate)]
        falls = [own for own in falls if len(self._bisect(own, 1))]
        room = batch if settled else batch // 2
        due = [self._bisect(own, max(room // len(falls), 1)) for own in falls]
        self._begun = bool(due)
        return self._calls.distinct(np.vstack([points, *due]))[:batch]

    def found(self, surrogate: Surrogate) -> bool:
        """Whether a jump lies between values that this surrogate takes for one smooth margin."""
        return any(self._valued(surrogate)[fall.low] for fall in self._jumps)
