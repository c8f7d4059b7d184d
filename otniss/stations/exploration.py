"""Where first-order estimates go: over corners and interior alike, then where they tell most."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from .._arrays import Array, resample
from ..densities.density import Local, fixed_points
from ..estimation.parts import Part
from ..estimation.records import Record, Survey
from ..estimation.search import LOWER, UPPER
from ..estimation.weights import Weights
from ..laws.replaced import pinned
from ..sampling.design_points import DesignPoint
from ..sampling.problem import Problem
from .first_order import FIRST_CALLS, NODES, FirstOrder, sweep
from .guide import Guide
from .guide_fit import fitted

#: A deviation of the guide's index that is not worth a further place.
_CLOSE = 0.01

Ends = tuple[Array, Array]


def _candidates(guide: Guide, ends: Ends, rng: np.random.Generator) -> Array:
    """The known places; others inside, on faces and at corners; and some near the extremes."""
    low, high = ends
    inner = rng.random((768, len(low)))
    inner[256:] = np.clip(2 * inner[256:] - 0.5, 0, 1)
    inner[512:] = inner[512:].round()
    best = np.clip(guide.extremes()[0][[0, 0, 1, 1, -2, -1]], low, high).repeat(40, axis=0)
    moves = rng.normal(size=best.shape) * 0.15 * (rng.random(best.shape) < 0.6)
    return np.clip(np.vstack([guide.places, low + inner * (high - low), best + moves]), low, high)


def _extreme(guide: Guide, start: Array, sign: int, ends: Ends) -> Array:
    def cost_and_slope(t: Array) -> tuple[float, Array]:
        costs = sign * guide(t + np.eye(len(t) + 1, len(t), -1) * 1e-5).extreme(sign)
        return costs[0], (costs[1:] - costs[0]) / 1e-5

    bounds = list(zip(*ends))
    return minimize(cost_and_slope, start, jac=True, bounds=bounds, options={"maxfun": 20}).x


def next_places(
    guide: Guide, ends: Ends, signs: tuple[int, ...], count: int, rng: np.random.Generator
) -> Array:
    """The guide's extremes of these signs. Then, up to `count` in all, and in turn: where an
    extreme may hide, and where the guide is poorest."""
    guess = guide(t := _candidates(guide, ends, rng))
    errors, possible = np.hypot(guess.errors, guess.shift_errors / 2), ~guess.zero
    costs = {sign: sign * guess.extreme(sign) for sign in (UPPER, LOWER, 0)}
    factors, turns = guide.shapes(t) * errors[:, None], (*signs, 0, signs[0], 0)
    picks = [_extreme(guide, t[costs[sign].argmin()], sign, ends) for sign in signs]
    # An error matters less where Pf is negligible beside the upper bound.
    below = (guess.levels + 2 * errors - guess.levels.max()).clip(-9, 0)
    matters = np.where(possible, np.exp(below / 3), 0.02)
    for turn in range(count - len(picks)):
        errors, sign = np.linalg.norm(factors, axis=1), turns[turn % len(turns)]
        gains = np.minimum(2.5 * errors - costs[sign] + costs[sign].min(), errors) * possible
        scores = gains if sign and gains.max() > _CLOSE else errors * matters
        if scores[(row := scores.argmax())] > _CLOSE:
            picks.append(t[row])
            factors -= np.outer(factors @ factors[row], factors[row]) / errors[row] ** 2
    return np.array(picks)


#: Places this near, in the unit cube, are one.
_SAME = 0.002
#: The most places: so many for each parameter and so many more, but never over so many.
_PLACES = 22, 18, 150
#: The share of the places, and of the calls, that is spread evenly; the others come in rounds.
_SPREAD, _ROUNDS = 0.55, 4
#: The guide's kernel is searched again once the places have grown by this factor.
_GROWTH = 1.15
#: The steps of the search for the worst place, at one call each.
_POLISH = np.geomspace(0.15, 0.004, 9)
#: The failures of a station that may lead to a mode; and the corners of the other parameters.
_LEADS, _OTHERS = 16, 6


class Exploration:
    """Of the parameters `indices`, with the others at `theta`. It may pass `calls` by a round."""

    def __init__(self, problem: Problem, indices: list[int], theta: Array, calls: float) -> None:
        self._problem, self._indices, self._theta = problem, indices, theta
        self._structure, self._control = problem.inputs.structure, problem.control
        whole = problem.explored is None
        self._margin = problem.margin if whole else problem.margin.of(problem.explored)
        self._first_order = FirstOrder(self._structure, indices, theta, self._margins, problem.rng)
        self._calls, self._spent, self._size = calls, 0, len(indices)
        self._most = min(_PLACES[0] * self._size + _PLACES[1], _PLACES[2])
        self._profiles = np.empty((0, self._size, NODES))
        space = self._structure.space
        others = [i for i in space.imprecise if i not in indices]
        inner = space.quantiles(fixed_points(2, len(space.imprecise)))
        self._others = np.vstack([space.corners(others, _OTHERS), inner]) if others else inner[:0]
        self._earlier: Array | None = None
        #: The places and the profiles when the kernel was last searched.
        self._searched = 0, 0
        self._fit: tuple[bytes, Survey] = b"", {}

    def _margins(self, x: Array) -> Array:
        before = self._control.calls
        with self._control.scouting():
            margins = self._margin(x)
        self._spent += self._control.calls - before
        return margins

    @classmethod
    def resumed(cls, problem: Problem, record: Record) -> Exploration:
        """From a record that has a guide. It may add no place until it is allowed."""
        survey = record.stations.survey
        resumed = cls(problem, record.stations.indices, survey["explored_at"][0], np.inf)
        vars(resumed).update(_earlier=survey["explored"], _profiles=survey["profiles"], _most=0)
        resumed._first_order.ways = [DesignPoint(way, 3.0) for way in survey["explored_ways"]]
        return resumed

    def allow(self, places: int) -> None:
        self._most = len(self._first_order.places) + places

    @property
    def _known(self) -> Array:
        earlier = [] if self._earlier is None else [self._earlier[:, : self._size]]
        return np.vstack(
            [np.empty((0, self._size)), *earlier, *(p.t for p in self._first_order.places)]
        )

    def survey(self) -> Survey:
        """It holds a guide once there are places enough, of which some have met a boundary."""
        places, ways = self._first_order.places, self._first_order.ways
        profiles = self._profiles if len(self._profiles) else np.zeros((1, self._size, NODES))
        betas = np.array([place.beta for place in places])
        if self._earlier is None and (len(betas) < 4 or np.isinf(betas).all()):
            return {"profiles": profiles}
        if (key := betas.tobytes() + profiles.tobytes()) != self._fit[0]:
            rows = zip(places, self._first_order.indices(self._others))
            table = [
                np.r_[place.t, np.clip(place.origin, -1e100, 1e100), row] for place, row in rows
            ]
            explored = np.array(table if self._earlier is None else [*self._earlier, *table])
            size, shapes = self._searched
            kept = len(explored) < _GROWTH * size and shapes == len(profiles)
            self._searched = self._searched if kept else (len(explored), len(profiles))
            kernel = self._fit[1]["guide_kernel"] if kept else None
            self._fit = key, fitted(explored, profiles, self._problem.blank.event.threshold, kernel)
        directions = np.array([way.direction for way in ways])
        return {
            "profiles": profiles,
            "explored_at": np.vstack([self._theta, self._others]),
            "explored_ways": directions,
            **self._fit[1],
        }

    def visit(self, ts: Array) -> None:
        new = np.empty((0, self._size))
        for t in ts:
            if abs(np.vstack([self._known, new]) - t).max(axis=1).min(initial=1) > _SAME:
                new = np.vstack([new, t])
        with self._control.stoppable():
            self._first_order.add(new)
            self._first_order.catch_up()

    def learn_from(self, t: Array, part: Part) -> None:
        """A station has searched for every mode, and its failures show them."""
        self.visit(t[None])
        theta, place = self._first_order.thetas(t[None])[0], self._first_order.nearest(t)
        if place is None or abs(place.t - t).max() > _SAME or place.origin <= 0:
            return
        if not len(part.sample):
            return
        there = pinned(self._structure, self._indices, theta[self._indices])
        logs = Weights(there.blocks, part.sample).at(theta[None])[0]
        rows = resample(np.exp(logs - logs.max()), self._problem.rng)[0]
        x = part.sample.points[rows[:: len(rows) // _LEADS + 1]]
        with self._control.stoppable():
            self._first_order.follow(place, Local(there, theta).standard(x))

    def sweep(self, t: Array) -> None:
        """Through the leading design point nearest to `t`; then to the extremes of that sweep."""
        place = self._first_order.nearest(t, True)
        z = np.zeros(len(self._structure.variables))
        if place is not None:
            point, t = min(place.points, key=lambda own: own.beta), place.t
            z = self._first_order.scores(point.beta * point.direction[None])[0]
        with self._control.stoppable():
            theta = self._first_order.thetas(t[None])[0]
            new = sweep(self._structure, self._indices, z, theta, self._margins)
            self._profiles = np.vstack([self._profiles, new])
            self.visit(np.array([new[0].argmin(axis=1), new[0].argmax(axis=1)]) / (NODES - 1))

    def polish(self, t: Array, low: Array, high: Array) -> None:
        """Where the margin at a design point is least, Pf is greatest to first order. So a random
        search on that margin climbs a crease that the guide rounds off, at one call a trial."""
        if (place := self._first_order.nearest(t, True)) is None:
            return
        point, rng = min(place.points, key=lambda own: own.beta), self._problem.rng
        z, count = self._first_order.scores(point.beta * point.direction[None]), 4 + 3 * self._size
        trials, margins = np.clip(place.t, low, high)[None], np.zeros(1)
        with self._control.stoppable():
            for step in _POLISH:
                best = trials[np.argsort(margins, kind="stable")[:4]]
                moves = step * rng.normal(size=(count, self._size))
                moves *= rng.random(moves.shape) < max(0.5, 1 / self._size)
                # The best few lie along any crease, so their differences lead along it.
                along = rng.normal(size=(len(moves[::2]), len(best))) @ (best - best[0])
                moves[::2] = moves[::2] / 8 + along
                new = np.unique(np.clip(best[0] + moves, low, high), axis=0)
                x = self._structure.from_normal(
                    z.repeat(len(new), axis=0), self._first_order.thetas(new)
                )
                trials, margins = np.vstack([trials, new]), np.r_[margins, self._margins(x)]
        self.visit(trials[[np.nanargmin(margins)]])

    def _affordable(self, share: float) -> int:
        """The places that may be added, up to that share of all."""
        count = len(self._first_order.places)
        each = (self._spent - len(self._profiles) * self._size * FIRST_CALLS) / max(count, 1)
        paid = (share * self._calls - self._spent) / max(each, 1)
        return 0 if self._control.reason else int(min(share * self._most - count, paid))

    def spread(self) -> None:
        """Each place is the corner, or in turn the inner point, that lies farthest from all."""
        inner = fixed_points(512, self._size)
        for step in range(self._most):
            if (count := min(self._affordable(_SPREAD), max(2 * step, 2))) <= 0:
                if len(self._known) > 2 * self._size + 2 or self._control.reason:
                    return
                count = 2
            chosen = self._known
            for turn in range(count):
                for candidates in (inner.round(), inner)[turn % 2 :]:
                    gaps = cdist(candidates, chosen).min(axis=1, initial=np.inf)
                    if gaps.max() > _SAME:
                        chosen = np.vstack([chosen, candidates[gaps.argmax()]])
                        break
            self.visit(chosen[len(self._known) :])

    def refine(self, low: Array, high: Array, signs: tuple[int, ...] = (UPPER, LOWER)) -> None:
        """Between these ends in the cube: towards the extremes, and where the guide is poorest."""
        for left in range(_ROUNDS, 0, -1):
            if "guide" not in (survey := self.survey()) or self._control.reason:
                return
            count = len(self._known)
            due, rng = self._affordable(1) // left, self._problem.rng
            self.visit(next_places(Guide(survey), (low, high), signs, due, rng))
            if len(self._known) == count:
                break
        if (high > low).any():
            guide = Guide(self.survey())
            known = np.clip(guide.places, low, high)
            self.polish(known[guide(known).extreme(UPPER).argmax()], low, high)
