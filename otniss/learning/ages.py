"""Learning along a life: each time has bounds of its own, and the late ones dwarf the others."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .. import _clock
from .._typing import Array
from ..densities.predictive import Predictive
from ..laws.stations import at_times
from ..model.lifetime import Schedule
from .learner import Learner
from .misclassification import AT_THE_STOP

#: The longest span of a life that is judged as one, as a share of it.
_LONGEST = 0.1


def _spans(count: int) -> list[slice]:
    """They are short at first, since decay may start steeply."""
    ends, longest = [0], math.ceil(_LONGEST * count)
    while ends[-1] < count:
        ends.append(ends[-1] + min(max(ends[-1], 1), longest))
    return [slice(*pair) for pair in zip(ends, ends[1:])]


def along_a_life(learner: Learner, schedule: Schedule, rng: np.random.Generator) -> Array:
    """Go on learning until the surrogate holds in each span of the life by itself. A call in one
    span may show a kink that casts doubt on another, so it ends with a round of no call. It
    returns, for each period, the relative error that is left; 1 if time ran out first."""
    time, times = schedule.time, schedule.times
    if time is None or len(times) == 1:
        return np.zeros(len(times))
    spans, doubts = _spans(len(times))[::-1], np.ones(len(times))
    laws = [Predictive(at_times(learner.structure, time, times[s], True), rng) for s in spans]
    turns, judged = itertools.cycle(zip(spans, laws)), 0
    while judged < len(spans) and _clock.left() > 0:
        (span, density), before = next(turns), learner.control.calls
        risk = learner.focus(density, time=time)
        doubts[span] = 0.0 if risk is None else AT_THE_STOP * min(risk.ratio, 10)
        judged = judged + 1 if learner.control.calls == before else 1
    return doubts
