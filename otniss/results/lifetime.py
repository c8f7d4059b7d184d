"""Both bounds against time, and the service life."""

from __future__ import annotations

import numpy as np
import openturns as ot

from .._caveats import announce, concerning
from ..drawing import canvas, curves
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.estimate import Estimate
from ..estimation.search import UPPER
from ..estimation.windows import in_window, window_of
from ..model.lifetime import position
from ..model.watching import watched
from .graphs import as_curves

_DRAWN_TIMES = 9


class Lifetime:
    """Of an estimate over a window of periods. It remembers the estimates of other windows."""

    def __init__(self, estimate: ProbabilityEstimate) -> None:
        if (window := window_of(estimate.record)) is None:
            raise ValueError("this result has no lifetime: its event must be a LifetimeEvent")
        self._estimate, (self._first, self._end) = estimate, window
        self._times = np.array(estimate.record.subject["times"])

    def over(self, first: int, end: int) -> ProbabilityEstimate:
        if (first, end) == (self._first, self._end):
            return self._estimate
        if (key := ("window", first, end)) not in (memory := self._estimate.memory):
            memory[key] = ProbabilityEstimate(in_window(self._estimate.record, first, end))
        return memory[key]

    def at(self, t: float, period: bool) -> ProbabilityEstimate:
        if (index := position(self._times, t)) < self._first:
            raise ValueError(f"the structure is known to have survived the time {t:g}")
        return self.over(index if period else self._first, index + 1)

    def _upper(self, first: int, end: int) -> Estimate:
        estimate, hint = self.over(first, end), self._estimate.bounds["upper"].theta
        if estimate is self._estimate:
            return estimate.bounds["upper"]
        return estimate.bound_within(estimate.space.low, estimate.space.high, UPPER, 2, hint)

    def _cumulative_life(self, target: float) -> int:
        """The periods, by bisection. The earliest may be too safe for the sample to say so, but a
        failure by then is no likelier than one by a later time."""
        met, missed = self._first, self._end + 1
        while missed - met > 1:
            middle = end = (met + missed) // 2
            while (bound := self._upper(self._first, end)).fault and end + 1 < missed:
                if bound.interval()[1] <= target:
                    break
                end += 1
            met, missed = (end, missed) if bound.interval()[1] <= target else (met, middle)
        return met

    def service_life(self, target: float, per_period: bool) -> float:
        """A failure in a period is no likelier than one by its end."""
        met = self._cumulative_life(target)
        decisive = [self._upper(self._first, met)] if met > self._first else []
        for period in watched(range(met, self._end), "trying each period") if per_period else ():
            if (bound := self._upper(period, period + 1)).interval()[1] > target:
                break
            met, decisive = period + 1, [*decisive, bound]
        if met == self._first:
            bound = self._upper(met, met + 1)
            raise ValueError(
                f"the target of {target:.3g} is not met even by the time {self._times[met]:g}: the "
                f"upper confidence limit is {bound.interval()[1]:.3g}"
                + f", and {bound.fault}"
                * bool(bound.fault)
            )
        doubts = [
            c for b in decisive for c in self._estimate.verdict(b, "for this life, the upper bound")
        ]
        announce(concerning(["upper"], self._estimate.record.caveats) + doubts[:1])
        return float(self._times[met - 1])

    def graph(self, target: float | None, per_period: bool) -> ot.Graph:
        count = self._end - self._first
        steps = np.linspace(0, 1, _DRAWN_TIMES) ** 1.7
        indices = self._first + np.unique(np.round(steps * (count - 1)).astype(int))
        estimates = (
            self.at(self._times[i], per_period)
            for i in watched(indices.tolist(), "drawing the lifetime")
        )
        pair = as_curves("time", self._times[indices], [list(e.bounds.values()) for e in estimates])
        name = "Pf in the period, given none before" if per_period else "Pf by that time"
        return canvas.titled(
            curves.bounded(name, [pair], target)[0], "Bounds over the lifetime, with 95 % bands"
        )
