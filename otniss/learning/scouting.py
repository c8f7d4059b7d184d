"""The search for failure modes, with a surrogate for what is known of failure."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._typing import Array
from ..estimation.record import Scouting
from ..kriging.surrogate import Surrogate, joined
from ..samplers.modes.scouts import Scouts
from .calls import EventCalls
from .goal import Finding

#: The share of the directions that may stay unseen.
_UNSEEN = 0.005
#: The shares of its length at which the surrogate is asked about a ray.
_STEPS = np.arange(0.4, 1.2, 0.075)


class SurrogateScouts:
    """Every safe call counts for what it sees."""

    def __init__(self, calls: EventCalls, most: int | None, rng: np.random.Generator) -> None:
        self._calls, self._most, self._rng = calls, 60 if most is None else most, rng
        self._scouts, self._counted = Scouts(calls.density, rng), 0
        #: Whether the last `plan` has left nothing worth seeing.
        self.ended = False
        #: Where they went, in the standard space: a discrete input's value would not tell.
        self.paths = self._lost = np.empty((0, calls.density.inputs))

    def returned(self, z: Array) -> None:
        """Take note of scouts that have been called."""
        calls, self.paths = self._calls, np.vstack([self.paths, z])
        gaps = abs(calls.scaled(calls.physical(z))[:, None] - calls.scaled(calls.x)).max(axis=2)
        answered, margins = gaps.min(axis=1) < 1e-6, calls.margins[gaps.argmin(axis=1)]
        self._scouts.saw_safe(z[answered & (margins > 0)])
        self._scouts.unanswered += int((~answered).sum())
        self._lost = np.vstack([self._lost, z[~answered]])

    def aim(self, finding: Finding) -> None:
        calls, start, self._counted = self._calls, self._counted, len(self._calls)
        self._scouts.saw_safe(calls.standard[start:][calls.margins[start:] > 0])
        if (rows := finding.stress > 0).any():
            self._scouts.aim(finding.thetas[rows], finding.judged.probabilities[rows])
        else:
            self._scouts.aim(calls.density.structure.space.center[None], np.array([1e-16]))

    def reach(self, directions: Array) -> Array:
        return self._scouts.reach(directions)

    def _clear(self, surrogate: Surrogate, z: Array, wary: bool = False) -> Array:
        """For each ray, the steps up to which the surrogate is safe. If `wary`, it must be so by
        four deviations, or by a third of its margin at the centre: a failed scout sees nothing."""
        x = self._calls.physical((z[:, None] * _STEPS[:, None]).reshape(-1, z.shape[1]))
        if wary:
            means, sigmas = surrogate.predictions(np.vstack([self._calls.features.centre, x]))
            rooms = np.minimum(4 * np.hypot(sigmas, surrogate.noise()), abs(means[0]) / 3)
            margins = joined(surrogate.column_tree, means - rooms)[1:]
        else:
            margins = surrogate.mean(x)
        return np.cumprod((margins > 0).reshape(len(z), len(_STEPS)), axis=1).sum(axis=1)

    def _account_for(self, surrogate: Surrogate, directions: Array, reach: Array) -> Array:
        return self._clear(surrogate, directions * reach[:, None]) < len(_STEPS)

    def _avoided(self, surrogate: Surrogate, z: Array, box: Array) -> Array:
        """Short of the known failures; and of a scout that got no value, by a fifth of its way."""
        beyond = z @ self._lost.T / (0.8 * (self._lost**2).sum(axis=1))
        z = z / beyond.max(axis=1, initial=1)[:, None]
        clear = self._clear(surrogate, z, wary=True)
        z = (z * np.minimum(_STEPS[clear - 1] / _STEPS[-2], 1)[:, None])[clear > 0]
        return z[self._calls.is_new(self._calls.physical(z))] if len(z) else z

    def plan(self, finding: Finding, count: int) -> Array:
        """Up to `count` scouts that are due, in the standard space. No two share an input's value,
        or a model that ignores the others would repeat itself, as a sentinel does."""
        z = self._due(finding, min(count, self._most - len(self.paths)))
        return z + 0.01 * np.where(z < 0, -1, 1) * self._rng.random(z.shape)

    def _due(self, finding: Finding, count: int) -> Array:
        surrogate, none, inputs = finding.surrogate, self.paths[:0], self.paths.shape[1]
        self.ended = True
        if count <= 0:
            return none
        # Few inputs have too few corners, so scouts first try each input alone.
        if inputs <= 4 and len(ends := self._scouts.untried_axes()):
            # One that has to stop short of its end is near a failure that is known.
            clear = self._avoided(surrogate, ends, none)
            if len(whole := clear[(clear[:, None] == ends).all(axis=2).any(axis=1)]):
                self.ended = False
                return whole[:count]
        unseen, shares = self._scouts.unseen(partial(self._account_for, surrogate), none)
        # An output that has shown several curved modes is likely to hide more.
        due = 12 * inputs - len(self.paths) if surrogate.modes and not surrogate.flat else 0
        if shares.max() <= _UNSEEN and due <= 0:
            return none
        z, useful = self._scouts.plan(unseen, count, partial(self._avoided, surrogate))
        # Directions beside a known mode stay unseen by any scout that is likely to be safe.
        sees = z[:useful] @ unseen.T >= self.reach(unseen)
        gains = np.diff(np.r_[0, np.logical_or.accumulate(sees).sum(axis=1)])
        worthy = int((gains * shares.sum() > _UNSEEN * len(unseen) / 2).sum())
        self.ended = max(worthy, due) < count
        # A batch has room for the others anyway.
        return z if worthy else z[: max(due, 0)]

    def report(self, finding: Finding) -> Scouting:
        self.aim(finding)
        seen = self._scouts.report(partial(self._account_for, finding.surrogate))
        return {**seen, "calls": len(self.paths)}
