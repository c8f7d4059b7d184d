"""What a reliability algorithm is asked: an event, perhaps over a lifetime or given a condition."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._names import unknown_name
from ..estimation.derived import worded
from ..estimation.records import Subject
from ..laws.imprecise_inputs import Inputs
from ..model import events
from ..model.lifetime import LifetimeEvent, Schedule, Survival, named_schedule
from ..model.limit_state import LimitState


def _schedule(lifetime: LifetimeEvent, inputs: Inputs, survived: int) -> Schedule:
    """Check the lifetime against the inputs, and replace its names by their positions."""
    times, time, renewed = named_schedule(lifetime)
    names, structure = inputs.variables, inputs.structure
    for name in [time, *renewed]:
        if name is not None and name not in names:
            raise unknown_name(name, names, "input in the LifetimeEvent:")
    time_index = None if time is None else names.index(time)
    renewed_indices = [i for i, name in enumerate(names) if name in renewed and name != time]
    dependent = [group.variables for group in structure.groups]
    dependent += [p.variables for p in structure.source.pieces if p.kind == "conditioned"]
    for variables in dependent:
        roles = {(i == time_index, i in renewed_indices) for i in variables}
        if len(roles) > 1:
            raise ValueError(
                f"{', '.join(names[i] for i in variables)} depend on each other, so a "
                "LifetimeEvent must renew all of them or none, and none can be its time"
            )
    if any(group.parameters and group.variables[0] == time_index for group in structure.groups):
        raise ValueError(f"the time {time!r} takes the LifetimeEvent's values: give it no interval")
    return Schedule(times, time_index, renewed_indices, survived)


def _listed(condition: Any) -> list[Any]:
    if isinstance(condition, Sequence) and not isinstance(condition, (Survival, str)):
        return list(condition)
    return [] if condition is None else [condition]


class Question:
    """The user's event and condition, checked and parsed."""

    def __init__(self, event: Any, condition: Any, inputs: Inputs) -> None:
        lifetime = event if isinstance(event, LifetimeEvent) else None
        given = _listed(condition)
        survivals = [item for item in given if isinstance(item, Survival)]
        if any(survival.lifetime is not lifetime for survival in survivals):
            raise ValueError("a survival must come from the algorithm's own LifetimeEvent")
        if any(isinstance(item, LifetimeEvent) for item in given):
            raise TypeError("a LifetimeEvent is no condition; its getSurvival(t) is one")
        #: The OpenTURNS events: of failure, and then of the conditions.
        self.events = [event.getEvent() if lifetime else event]
        self.events += [item for item in given if not isinstance(item, Survival)]
        self.failure, *conditions = map(events.parse, self.events)
        self.condition = None
        #: What the samplers take for failure: with a condition, both together.
        self.node = self.failure
        if conditions:
            several = len(conditions) > 1
            self.condition = events.System(False, conditions) if several else conditions[0]
            events.label_ambiguous_outputs(self.failure, self.condition)
            self.node = events.System(False, [self.failure, self.condition])
        survived = max((survival.periods for survival in survivals), default=0)
        self.schedule = _schedule(lifetime, inputs, survived) if lifetime else None
        self._names = inputs.variables

    @property
    def is_plain(self) -> bool:
        """Whether it has neither a lifetime nor a condition."""
        return not self.schedule and not self.condition

    @property
    def features(self) -> str:
        """What it has beyond a plain event, in words for an error message."""
        if self.schedule and self.condition:
            return "a LifetimeEvent with a condition"
        return "a LifetimeEvent" if self.schedule else "a condition"

    def subject(self) -> Subject:
        subject: Subject = {"event": str(self.failure)}
        if self.condition:
            subject["condition"] = str(self.condition)
        if schedule := self.schedule:
            subject["times"] = schedule.times.tolist()
            subject["renewed"] = [self._names[i] for i in schedule.renewed]
        if not self.is_plain:
            subject["failure"] = subject["event"]
            window = (schedule.survived, len(schedule.times)) if schedule else None
            subject["event"] = worded(subject, window)
        return subject

    def check_condition_is_constant(self, limit: LimitState, inputs: Inputs) -> None:
        """Refuse a condition that depends on the time or on a renewed input. It takes two calls."""
        if not (self.schedule and self.condition) or isinstance(limit.tree, int):
            return
        times, time, renewed, _ = self.schedule
        # Two arbitrary points, which differ only in those inputs.
        u = np.repeat(0.3 * np.cos(np.arange(len(self._names)))[None], 2, axis=0)
        u[1, renewed] += 1 + np.sqrt(np.arange(len(renewed)) + 2) % 1
        x = inputs.structure.from_normal(u, inputs.space.center[None])
        if time is not None:
            x[:, time] = times[[0, -1]]
        columns = events.leaves(limit.tree[1][1])
        early, late = limit.by_condition(*columns)(x)[:, columns]
        if not np.allclose(early, late, rtol=1e-9, atol=0):
            raise ValueError(
                "the condition changes with the time or a renewed input of the LifetimeEvent. Give "
                "it inputs of its own, or use the LifetimeEvent's getSurvival(t)"
            )
