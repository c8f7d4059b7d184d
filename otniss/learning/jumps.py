"""The search for a jump in an output that the surrogate takes to be smooth.

A process rounds a jump off, and states too small an error for the failures behind it. So a
suspicious fall between two calls is bisected: a smooth fall soon splits into two like halves, but a
jump stays whole.

A *switch* is a jump that one input sets off, as where an accidental load acts once that input is
large. A step in that input becomes a further feature, in which the output is smooth again.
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
from .event_fit import surprises

#: Least height of a jump, as a share of the margin at the centre.
_JUMP_HEIGHT = 0.15
#: Greatest width of a jump, in standard deviations.
_JUMP_WIDTH = 0.05
#: Greatest width of the step that stands for a switch, in standard deviations.
_SWITCH_WIDTH = 0.03
#: Largest number of unpredicted falls that are bisected.
_MOST_FALLS = 2
#: Largest number of steps of one bisection.
_MOST_BISECTIONS = 12


class SwitchSearch:
    """Finds the input that sets off the jump between the close calls `high` and `low`."""

    def __init__(self, calls: EventCalls, high: int, low: int) -> None:
        self._calls = calls
        self._top = calls.margins[high]
        self._height = calls.margins[high] - calls.margins[low]
        gaps = calls.x[low] - calls.x[high]
        self._middle = calls.x[high] + gaps / 2
        self._halves = np.copysign(np.maximum(abs(gaps) / 2, 0.01 * calls.features.spread), gaps)

    def _group_tests(self) -> Array:
        """Point k takes across the jump those inputs whose number has the binary digit k. So the
        points that jump spell the number of the input that makes them."""
        numbers = np.arange(1, len(self._middle) + 1)
        crossing = numbers >> np.arange(len(numbers).bit_length())[:, None] & 1
        return self._calls.feasible(self._middle + (2 * crossing - 1) * self._halves)

    def _single_tests(self, variable: int) -> Array:
        """Five points that take this input alone across the jump, and two more that do so with
        every other input far off."""
        features = self._calls.features
        sides = np.where(self._middle > features.centre, -1, 1)
        far = features.centre + sides * np.linspace(0.7, 1.3, len(sides)) * features.spread
        points = np.repeat([self._middle, far], [5, 2], axis=0)
        shares = np.r_[np.linspace(-1, 1, 5), -1, 1]
        points[:, variable] = self._middle[variable] + shares * self._halves[variable]
        return self._calls.feasible(points)

    def step(self) -> tuple[Array, Features | None]:
        """The points that are due; or none, and the features with the switch if there is one."""
        calls = self._calls
        points = self._group_tests()
        if len(due := calls.new(points)):
            return calls.distinct(due), None
        rows = calls.distances(points).argmin(axis=1)
        jumped = calls.margins[rows] < self._top - self._height / 2
        variable = int(jumped @ 2 ** np.arange(len(jumped))) - 1
        if not 0 <= variable < points.shape[1]:
            return calls.no_points, None
        points = self._single_tests(variable)
        if len(due := calls.new(points)):
            return calls.distinct(due), None
        rows = calls.distances(points).argmin(axis=1)
        falls = -np.diff(calls.margins[rows])
        near_falls, far_fall = falls[:4], falls[-1]
        ends = rows[np.argmax(near_falls) :][:2]
        sharp = np.linalg.norm(np.diff(calls.standard[ends], axis=0)) < _SWITCH_WIDTH
        if not (sharp and near_falls.max() > self._height / 2 and far_fall > self._height / 4):
            return calls.no_points, None
        calls.admit(calls.x[np.r_[ends, rows[-2:]]])
        before, behind = calls.x[ends, variable].tolist()
        return calls.no_points, calls.features.with_switch(variable, before, behind)


class _Fall(NamedTuple):
    """A fall of the margin between two calls; less what the surrogate `expected`, if one is set."""

    high: int
    low: int
    expected: Surrogate | None = None


class JumpSearch:
    """Bisects suspicious falls. If it `may_switch`, it also seeks the input behind the first jump.

    In its methods, `fitted` are the rows of the calls that the surrogate rests on.
    """

    def __init__(self, calls: EventCalls, may_switch: bool) -> None:
        self._calls = calls
        self._may_switch = may_switch
        #: The number of calls that `note` has seen.
        self._noted = 0
        self._switch_search: SwitchSearch | None = None
        self._switch_features: Features | None = None
        self._unpredicted: list[_Fall] = []
        #: The steepest fall at each stage of learning.
        self._steep: dict[int, list[_Fall]] = {}
        self._jumps: list[_Fall] = []
        self._bisecting = False

    def note(self, surrogate: Surrogate, fitted: Array) -> None:
        """Note the new calls that lie far below this surrogate, which has not seen them."""
        calls = self._calls
        rows = np.setdiff1d(np.arange(self._noted, len(calls)), fitted)
        self._noted = len(calls)
        if len(rows):
            falls = surrogate.margins(calls.x[rows]) - calls.margins[rows]
            low = rows[(falls > self._least_height) & surprises(surrogate, calls, rows).too_low]
            self._unpredicted += [_Fall(self._centre, row, surrogate) for row in low.tolist()]

    def points(
        self, surrogate: Surrogate, fitted: Array, learned: bool, converged: bool, batch: int
    ) -> Array:
        """The points that are due, once the surrogate is nearly `learned` or has had many calls.

        A jump that the initial design met has surprised no surrogate. So after many calls the
        steepest fall among them is bisected too: each time they double while learning drags on, and
        once when it has `converged`. Until then, most of a batch is left to learning.
        """
        calls = self._calls
        enough = 3 * calls.x.shape[1] + 24
        many = len(fitted) > enough
        if not surrogate.exact or self.found(surrogate):
            return calls.no_points
        if not (learned or many or self._bisecting) or self.ruled_out(surrogate, fitted):
            return calls.no_points
        by_value = self._read_by_value(surrogate)
        stage = -1 if converged else int(np.log2(len(fitted) / enough + 1e-9))
        if many and (converged or not (learned or surrogate.modes)) and not self._steep.get(stage):
            usable = by_value if converged else self._ordinary
            self._steep[stage] = self._steepest(fitted[usable[fitted]])
        falls = [fall for fall in self._unpredicted if by_value[fall.low]][:_MOST_FALLS]
        falls += [fall for steep in self._steep.values() for fall in steep]
        falls = [fall for fall in falls if not self._on_a_steep_mode(fall, surrogate)]
        falls = [fall for fall in falls if len(self._bisect(fall, 1))]
        room = batch if converged else batch // 2
        due = [self._bisect(fall, max(room // len(falls), 1)) for fall in falls]
        self._bisecting = bool(due)
        return calls.distinct(np.vstack([calls.no_points, *due]))[:batch]

    def found(self, surrogate: Surrogate) -> bool:
        """Whether a jump lies between values that this surrogate takes for one smooth margin."""
        return any(self._read_by_value(surrogate)[fall.low] for fall in self._jumps)

    def ruled_out(self, surrogate: Surrogate, fitted: Array) -> bool:
        """Whether one smooth margin predicts each fitted call from the others, and each low scout,
        far more closely than a jump would let it."""
        if len(surrogate.columns) > 1:
            return False
        calls, fit = self._calls, surrogate.used_fits[0]
        rows = np.union1d(fitted, [fall.low for fall in self._unpredicted]).astype(int)
        expected = fit.warps.inverse(fit.predict_calls(calls.x[rows])[0])[:, 0]
        errors = abs(expected / surrogate.column_scales - calls.margins[rows])
        return bool(errors.max() < self._least_height / 3)

    def switch_points(self) -> Array:
        """The points that the search for a switch needs next."""
        if not self._may_switch or self._switch_search is None:
            return self._calls.no_points
        return self._switch_search.step()[0]

    def new_switch(self) -> Features | None:
        """The features with a switch, once it is found. From then on, only another jump counts."""
        if not self._may_switch or self._switch_search is None:
            return None
        if (features := self._switch_search.step()[1]) is not None:
            self._switch_features = features
            self._may_switch = False
            self._unpredicted.clear()
            self._steep.clear()
            self._jumps.clear()
        return features

    @property
    def _centre(self) -> int:
        """The row of the call that lies nearest to the centre."""
        return int(np.argmin((self._calls.scaled(self._calls.x) ** 2).sum(axis=1)))

    @property
    def _least_height(self) -> float:
        return _JUMP_HEIGHT * abs(self._calls.margins[self._centre])

    @property
    def _ordinary(self) -> Array:
        """Which calls gave no sentinel."""
        return (abs(self._calls.margins) < HUGE) & ~self._calls.repeated

    def _read_by_value(self, surrogate: Surrogate) -> Array:
        """Which calls count by their value. A failure that the surrogate reads as a sign needs no
        smoothness."""
        margins = self._calls.margins
        expected = surrogate.margins(self._calls.x)
        matched = abs(expected - margins) < self._least_height
        return self._ordinary & (matched | (margins > 0) | (expected > 0))

    def _sides(self, rows: Array) -> Array:
        """On which side of the switch these calls lie, if there is one."""
        if self._switch_features is None:
            return np.zeros(len(rows))
        return self._switch_features(self._calls.x[rows])[:, -1]

    def _steepest(self, rows: Array) -> list[_Fall]:
        """The steepest large fall between these calls, if there is one."""
        margins = self._calls.margins[rows]
        falls = margins[:, None] - margins
        # Failure is found from the safe side, so a jump elsewhere does not matter.
        large = (falls > 2 * self._least_height) & (margins > 0)[:, None]
        large &= self._sides(rows)[:, None] == self._sides(rows)
        z = self._calls.scaled(self._calls.x[rows])
        gaps = cdist(z, z)
        slopes = np.where(large & (gaps > 0), falls, 0) / np.maximum(gaps, 1e-300)
        if not slopes.any():
            return []
        high, low = np.unravel_index(slopes.argmax(), slopes.shape)
        return [_Fall(int(rows[high]), int(rows[low]))]

    def _on_a_steep_mode(self, fall: _Fall, surrogate: Surrogate) -> bool:
        """Whether the mode at its foot would make that fall within a third of the way."""
        if not surrogate.modes:
            return False
        calls = self._calls
        high, low = calls.x[[fall.high, fall.low]]
        here, onwards = surrogate.margins(calls.feasible(low + np.outer([0, 0.01], low - high)))
        height = calls.margins[fall.high] - calls.margins[fall.low]
        return bool((here - onwards) / 0.01 > 3 * height)

    def _bisect(self, fall: _Fall, room: int) -> Array:
        """The next point of a bisection, and those of as many further steps as there is `room` for,
        whichever way they go. There is none once the calls settle whether the fall is a jump."""
        calls = self._calls
        high, low, expected = fall
        values = calls.margins - (0 if expected is None else expected.margins(calls.x))
        # In the standard space, a pole at the end of an input's range is a smooth fall.
        z = calls.standard
        for _ in range(_MOST_BISECTIONS):
            if values[high] - values[low] < self._least_height or calls.margins[high] <= 0:
                break
            ends = z[[high, low]]
            point = calls.physical(ends.mean(axis=0)[None])
            middle = int(calls.distances(point).argmin())
            new = calls.is_new(point)[0]
            if not new and middle in (high, low):  # Calls cannot be told apart any closer.
                ends = calls.scaled(calls.x[[high, low]])
            if np.linalg.norm(ends[0] - ends[1]) < _JUMP_WIDTH:
                return self._step_beyond(fall, high, low)
            if new:
                shares = np.linspace(0, 1, 2 ** int(np.log2(room + 1)) + 1)[1:-1, None]
                return calls.new(calls.physical(z[high] * (1 - shares) + z[low] * shares))
            first, second = values[high] - values[middle], values[middle] - values[low]
            if not abs(calls.margins[middle]) < HUGE or min(first, second) > (first + second) / 3:
                break
            high, low = (high, middle) if first > second else (middle, low)
        return calls.no_points

    def _step_beyond(self, fall: _Fall, high: int, low: int) -> Array:
        """One more point, which tells a jump from the kink before a steep mode: that goes on
        falling. Once it has been called, any jump is recorded instead."""
        calls = self._calls
        point = calls.physical(2 * calls.standard[[low]] - calls.standard[[high]])
        if calls.is_new(point)[0]:
            return point
        height = calls.margins[high] - calls.margins[low]
        goes_on = calls.margins[low] - calls.margins[calls.distances(point).argmin()] > height / 2
        across_switch = np.ptp(self._sides(np.r_[high, low])) > 0
        if height > self._least_height / 2 and not goes_on and not across_switch:
            self._jumps.append(fall)
            if self._switch_search is None:
                self._switch_search = SwitchSearch(calls, high, low)
        return calls.no_points
