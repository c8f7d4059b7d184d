"""An event that may occur at any of several times, as the user describes it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from .. import _checks
from .._arrays import Array, Values
from .._names import short_event
from . import events

#: Largest number of times in a life.
_MAX_TIMES = 2000
#: Largest ratio of two periods that count as equal. It admits the months of a calendar.
_MAX_PERIOD_RATIO = 1.12


class LifetimeEvent:
    """An event that occurs if it does at any of several times, such as the years of a service life.

    Give it to :class:`ImpreciseSubsetSimulation` or :class:`ImpreciseMonteCarlo`. The result is of
    a failure by the last time, and has those of every other time and period.

    Parameters
    ----------
    event : event
        Failure at one time.
    timeName : str or None
        The input that takes the values `times`, whatever its distribution was. None if nothing
        changes with time.
    times : sequence of float
        Up to 2,000, in rising order. Each ends a period. With `renewed` inputs, they must be
        evenly spaced.
    renewed : sequence of str
        The inputs that are drawn afresh for each period, under the same θ, such as a yearly peak
        load. All others keep their values for life.

    Examples
    --------
    >>> import openturns as ot
    >>> import otniss
    >>> ot.RandomGenerator.SetSeed(0)
    >>> inputs = ot.Normal([10.0, 5.0, 0.0], [1.0, 1.0, 1.0])
    >>> inputs.setDescription(["R", "Q", "t"])
    >>> margin = ot.SymbolicFunction(["R", "Q", "t"], ["R - 0.1 * t - Q"])
    >>> output = ot.CompositeRandomVector(margin, ot.RandomVector(inputs))
    >>> event = ot.ThresholdEvent(output, ot.Less(), 0.0)
    >>> life = otniss.LifetimeEvent(event, "t", range(1, 11), renewed=["Q"])
    >>> box = otniss.ImpreciseDistribution(inputs, {"R.mu": (10, 11)})
    >>> algo = otniss.ImpreciseSubsetSimulation(life, box)
    >>> algo.run()
    >>> algo.getResult().computeServiceLife(5e-4)
    1.0
    """

    def __init__(
        self, event: Any, timeName: str | None, times: Values, renewed: Sequence[str] = ()
    ) -> None:
        self._event = event
        self._node = events.parse(event)
        self._time = timeName
        self._renewed = [renewed] if isinstance(renewed, str) else list(renewed)
        if not all(isinstance(name, str) for name in [timeName or "", *self._renewed]):
            raise TypeError("timeName and renewed take the names of inputs")
        if timeName in self._renewed or len(set(self._renewed)) < len(self._renewed):
            raise ValueError("an input is named twice, among timeName and renewed")
        if np.ndim(times) == 0:
            raise TypeError(f"times must list every time, such as range(1, 51), got {times!r}")
        self._times = _checks.rows(times, "times").ravel()
        if not 0 < len(self._times) <= _MAX_TIMES or (np.diff(self._times) <= 0).any():
            raise ValueError(f"times must hold 1 to {_MAX_TIMES:,} values, in rising order")
        periods = np.diff(self._times)
        if self._renewed and len(periods) and periods.max() > _MAX_PERIOD_RATIO * periods.min():
            raise ValueError(
                f"the periods last from {periods.min():g} to {periods.max():g}, but one "
                f"distribution of {self._renewed[0]!r} is that of one length of period: list "
                "every time at that spacing, such as range(1, 51) for a yearly peak"
            )
        if timeName is None and not self._renewed:
            raise ValueError("nothing would change with time: give a timeName, or renewed inputs")

    def getEvent(self) -> Any:
        """Return the event at one time."""
        return self._event

    def getTimes(self) -> ot.Point:
        """Return the times."""
        return ot.Point(self._times.tolist())

    def getSurvival(self, t: float) -> Survival:
        """Return the condition that it has not occurred by the time `t`, for ``setCondition``."""
        periods = position(self._times, t) + 1
        if periods == len(self._times):
            raise ValueError(f"no time is left after {t:g}: let the times go on beyond today")
        return Survival(self, periods)

    def __repr__(self) -> str:
        renewed = f", with {', '.join(self._renewed)} renewed" if self._renewed else ""
        first, last = self._times[[0, -1]]
        event = short_event(str(self._node))
        return f"{event} at any of {len(self._times)} times from {first:g} to {last:g}{renewed}"


class Survival(NamedTuple):
    """The condition that the event has not occurred in its first `periods`."""

    lifetime: LifetimeEvent
    periods: int


class Schedule(NamedTuple):
    """The times of a life, with the indices of the time input and of the renewed inputs.

    The first `survived` periods are known to have passed safely.
    """

    times: Array
    time: int | None
    renewed: list[int]
    survived: int = 0


def position(times: Array, t: Any) -> int:
    """The index of the time `t`."""
    gaps = abs(times - _checks.number(t, "the time"))
    if gaps.min() > 1e-9 * abs(times).max():
        raise ValueError(f"{t:g} is not one of the times; the nearest is {times[gaps.argmin()]:g}")
    return int(gaps.argmin())


def named_schedule(lifetime: LifetimeEvent) -> tuple[Array, str | None, list[str]]:
    """The times, the name of the time input, and the names of the renewed inputs."""
    return lifetime._times, lifetime._time, lifetime._renewed  # noqa: SLF001
