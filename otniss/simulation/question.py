"""What a reliability algorithm is asked: an event, any lifetime or condition, and a precision.

What a reliability algorithm is asked: an event, perhaps over a lifetime, perhaps given a
condition.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._names import unknown_name
from ..estimation.derived import worded
from ..estimation.estimates import FEWEST_UNITS, NEGLIGIBLE, support_at
from ..estimation.hdmr.decomposition import decompose
from ..estimation.parts import Part
from ..estimation.records import Subject
from ..estimation.search import search_of
from ..laws.imprecise_inputs import Inputs
from ..laws.structure import Structure
from ..model import events
from ..model.lifetime import LifetimeEvent, Schedule, Survival, named_schedule
from ..model.limit_state import LimitState


def _schedule(lifetime: LifetimeEvent, inputs: Inputs, survived: int) -> Schedule:
    (times, time, renewed), names = named_schedule(lifetime), inputs.variables
    for name in {time or names[0], *renewed} - set(names):
        raise unknown_name(name, names, "input in the LifetimeEvent:")
    kinds = np.array([2 if name == time else int(name in renewed) for name in names])
    structure = inputs.structure
    joined = [group.variables for group in structure.groups]
    joined += [piece.variables for piece in structure.source.pieces if piece.kind == "conditioned"]
    for variables in (own for own in joined if np.ptp(kinds[own])):
        raise ValueError(
            f"{', '.join(names[i] for i in variables)} depend on each other, so a LifetimeEvent "
            "must renew all of them or none, and none can be its time"
        )
    for group in structure.groups:
        if group.parameters and kinds[group.variables[0]] == 2:
            raise ValueError(
                f"the time {time!r} takes the LifetimeEvent's values: give it no interval"
            )
    index = None if time is None else names.index(time)
    return Schedule(times, index, np.flatnonzero(kinds == 1).tolist(), survived)


class Question:
    """`node` is what the samplers take for failure: with a condition, both together."""

    def __init__(self, event: Any, condition: Any, inputs: Inputs) -> None:
        lifetime = event if isinstance(event, LifetimeEvent) else None
        several = isinstance(condition, Sequence) and not isinstance(condition, (Survival, str))
        given = list(condition) if several else [] if condition is None else [condition]
        survivals = [own for own in given if isinstance(own, Survival)]
        if any(survival.lifetime is not lifetime for survival in survivals):
            raise ValueError("a survival must come from the algorithm's own LifetimeEvent")
        if any(isinstance(own, LifetimeEvent) for own in given):
            raise TypeError("a LifetimeEvent is no condition; its getSurvival(t) is one")
        #: The OpenTURNS events: of failure, and then of the conditions.
        self.events = [event.getEvent() if lifetime else event]
        self.events += [own for own in given if not isinstance(own, Survival)]
        self.failure, *others = map(events.parse, self.events)
        self.condition = (
            events.System(False, others) if len(others) > 1 else next(iter(others), None)
        )
        if self.condition:
            events.tell_apart(self.failure, self.condition)
        self.node = (
            events.System(False, [self.failure, self.condition]) if self.condition else self.failure
        )
        survived = max((survival.periods for survival in survivals), default=0)
        self.schedule = _schedule(lifetime, inputs, survived) if lifetime else None
        self._names = inputs.variables

    @property
    def feature(self) -> str:
        """What it has beyond a plain event, for a refusal."""
        return " with ".join(
            ["a LifetimeEvent"] * bool(self.schedule) + ["a condition"] * bool(self.condition)
        )

    def subject(self) -> Subject:
        subject: Subject = {"event": str(self.failure)}
        if self.condition:
            subject["condition"] = str(self.condition)
        if schedule := self.schedule:
            subject["times"] = schedule.times.tolist()
            subject["renewed"] = [self._names[i] for i in schedule.renewed]
        if self.feature:
            subject["failure"] = subject["event"]
            subject["event"] = worded(
                subject, schedule and (schedule.survived, len(schedule.times))
            )
        return subject

    def check_lasting(self, limit: LimitState, inputs: Inputs) -> None:
        """Over a lifetime, a condition has no time or period of its own. It takes two calls."""
        if not (self.schedule and self.condition) or isinstance(limit.tree, int):
            return
        times, time, renewed, _ = self.schedule
        u = np.repeat(0.3 * np.cos(np.arange(len(self._names)))[None], 2, axis=0)
        u[1, renewed] += 1 + np.sqrt(np.arange(len(renewed)) + 2) % 1
        x = inputs.structure.from_normal(u, inputs.space.center[None])
        if time is not None:
            x[:, time] = times[[0, -1]]
        margins = limit.by_condition(*events.leaves(limit.tree[1][1]))(x)
        early, late = margins[:, events.leaves(limit.tree[1][1])]
        if not np.allclose(early, late, rtol=1e-9, atol=0):
            raise ValueError(
                "the condition changes with the time or a renewed input of the LifetimeEvent. Give "
                "it inputs of its own, or use the LifetimeEvent's getSurvival(t)"
            )


def constant_variation(structure: Structure, part: Part) -> float:
    """Infinite while too few points have failed for the error itself to be known."""
    quantity, space = part.probability(structure), structure.space
    theta = space.center if part.expansion is None else part.expansion
    if not quantity.offset and support_at(quantity, theta).effective_size < FEWEST_UNITS:
        return math.inf
    hdmr = decompose(quantity, space, structure.rough, part.expansion, part.relaxation)
    error = quantity.error(hdmr.constant, hdmr.unit_count)[0]
    return float(error / quantity.complete(hdmr.constant.sum()))


def estimate_variation(structure: Structure, part: Part) -> float:
    """The greater of the constant's and the upper bound's, where a result's estimate is that."""
    variation = constant_variation(structure, part)
    if math.isinf(variation) or structure.space.all_random:
        return variation
    return max(variation, float(_at_the_bounds(structure, part)[1][1]))


def bound_variation(structure: Structure, part: Part) -> float:
    values, variations = _at_the_bounds(structure, part)
    return float(variations[values >= NEGLIGIBLE * values[1]].max())


def _at_the_bounds(structure: Structure, part: Part) -> tuple[Array, Array]:
    """The lower and the upper bound, roughly, and their coefficients of variation."""
    quantity = part.probability(structure)
    thinned = replace(
        part, sample=part.sample.take(slice(None, None, len(part.sample) // 5000 + 1))
    )
    coarse = thinned.probability(structure)
    search = search_of(structure, coarse.weights, coarse.objective)
    log_weights = quantity.weights.at(search.rough_extremes())
    errors, values = quantity.standard_error(log_weights), quantity.value(log_weights)
    return values, errors / np.maximum(values, 1e-300)
