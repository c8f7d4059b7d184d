"""The queries about time: Pf by a time or in a period, and the service life."""

from __future__ import annotations

import numpy as np
import openturns as ot

from .._caveats import announce, concerning
from ..drawing import plots
from ..estimation.bounds import ProbabilityEstimate
from ..estimation.confidence_limit import confidence_limit
from ..estimation.derived import in_window, window_of
from ..estimation.estimates import Estimate
from ..estimation.search import UPPER
from ..inputs.draws import draws_of
from ..model.control import watched
from ..model.lifetime import position
from ..stations.estimates import probability_of
from .graphs import as_curves

#: The most times at which the graph evaluates the bounds.
_DRAWN_TIMES = 9


class Lifetime:
    """Derives other windows of periods from the estimate of a `LifetimeEvent`.

    The window (first, end) stands for a failure in the periods first to end - 1, given none before.
    """

    def __init__(self, estimate: ProbabilityEstimate) -> None:
        if (window := window_of(estimate.record)) is None:
            raise ValueError("this result has no lifetime: its event must be a LifetimeEvent")
        self._estimate = estimate
        self._first, self._end = window
        self._times = np.array(estimate.record.subject["times"])

    def _window(self, first: int, end: int) -> ProbabilityEstimate:
        if (first, end) == (self._first, self._end):
            return self._estimate
        memory = self._estimate.memory
        if (key := ("window", first, end)) not in memory:
            memory[key] = probability_of(in_window(self._estimate.record, first, end))
        return memory[key]

    def at(self, t: float, per_period: bool) -> ProbabilityEstimate:
        """The estimate of a failure by the time t, or in the period that ends at t."""
        if (period := position(self._times, t)) < self._first:
            raise ValueError(f"the structure is known to have survived the time {t:g}")
        return self._window(period if per_period else self._first, period + 1)

    def _upper_bound(self, first: int, end: int) -> Estimate:
        """What a verdict would rest on. Without data it is a quick search, which starts from the
        worst θ of the whole lifetime."""
        estimate = self._window(first, end)
        if (draws := draws_of(estimate.record.inputs)) is not None:
            return confidence_limit(estimate, draws)
        whole = self._estimate.bounds["upper"]
        if estimate is self._estimate:
            return whole
        return estimate.bound_within(estimate.space.low, estimate.space.high, UPPER, 2, whole.theta)

    def _last_end_meeting(self, target: float) -> int:
        """The end of the longest window from the start that meets the target, by bisection."""
        met, missed = self._first, self._end + 1
        while missed - met > 1:
            middle = (met + missed) // 2
            # An early time may have too few failures to prove anything. Pf only grows with time,
            # so a later time that meets the target proves it too.
            for end in range(middle, missed):
                bound = self._upper_bound(self._first, end)
                if not bound.fault or bound.interval()[1] <= target:
                    break
            if bound.interval()[1] <= target:
                met = end
            else:
                missed = middle
        return met

    def service_life(self, target: float, per_period: bool) -> float:
        """The last time up to which the upper confidence limit meets the target."""
        # A failure in a period is no likelier than one by its end, so this serves both targets.
        met = self._last_end_meeting(target)
        decisive = [self._upper_bound(self._first, met)] if met > self._first else []
        if per_period:
            for period in watched(range(met, self._end), "trying each period"):
                bound = self._upper_bound(period, period + 1)
                if bound.interval()[1] > target:
                    break
                met = period + 1
                decisive.append(bound)
        if met == self._first:
            bound = self._upper_bound(met, met + 1)
            fault = f", and {bound.fault}" if bound.fault else ""
            raise ValueError(
                f"the target of {target:.3g} is not met even by the time {self._times[met]:g}: "
                f"Pf may be as high as {bound.interval()[1]:.3g}{fault}"
            )
        unsupported = [
            caveat
            for bound in decisive
            for caveat in self._estimate.verdict(bound, "for this life, the upper bound")
        ]
        announce(concerning(["upper"], self._estimate.record.caveats) + unsupported[:1])
        return float(self._times[met - 1])

    def graph(self, target: float | None, per_period: bool) -> ot.Graph:
        # The times lie closer together at the start, where log(Pf) bends most.
        steps = np.linspace(0, 1, _DRAWN_TIMES) ** 1.7 * (self._end - self._first - 1)
        times = self._times[self._first + np.unique(np.round(steps).astype(int))]
        bounds = [
            list(self.at(t, per_period).bounds.values())
            for t in watched(times.tolist(), "drawing the lifetime")
        ]
        name = "Pf in the period, given none before" if per_period else "Pf by that time"
        curves = as_curves("time", times, bounds)
        title = "Bounds over the lifetime, with 95 % bands"
        return plots.probability_bounds(title, name, curves, target)
