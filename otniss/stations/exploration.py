"""Where the first-order estimates go: first evenly over the cube, then where they tell most.

An `Exploration` collects them, with sweeps of the model, into the survey that a `Guide` follows.
"""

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
from .first_order import FIRST_CALLS, NODES, FirstOrder, Place, sweep
from .guide import Guide
from .guide_fit import fit_guide

#: The most places is `_BASE_PLACES` plus `_PLACES_PER_PARAMETER` for each, up to `_MAX_PLACES`.
_BASE_PLACES = 18
_PLACES_PER_PARAMETER = 22
_MAX_PLACES = 150
#: The share of the places, and of the calls, that is spread evenly.
_SPREAD_SHARE = 0.55
#: The number of rounds in which the other places are added.
_ROUNDS = 4
#: Places within this distance in the unit cube count as one.
_SAME_PLACE = 0.002
#: A standard error of the guide's β below this is not worth a further place.
_SMALL_ERROR = 0.01
#: The guide's kernel is trained again once the number of places has grown by this factor.
_RETRAIN_GROWTH = 1.15
#: The step sizes of the random search for the worst place, in the unit cube.
_POLISH_STEPS = np.geomspace(0.15, 0.004, 9)
#: The most failures of a station that are followed to their failure modes.
_FOLLOWED_FAILURES = 16
#: The most corners of the other parameters at which β is also estimated.
_OTHER_CORNERS = 6


def _candidates(guide: Guide, low: Array, high: Array, rng: np.random.Generator) -> Array:
    """The known places; random ones inside, on faces and at corners; and some near the extremes."""
    t = rng.random((768, len(low)))
    t[256:] = np.clip(2 * t[256:] - 0.5, 0, 1)
    t[512:] = t[512:].round()
    best = np.clip(guide.extremes()[0][[0, 0, 1, 1, -2, -1]], low, high).repeat(40, axis=0)
    moves = rng.normal(size=best.shape) * 0.15 * (rng.random(best.shape) < 0.6)
    return np.clip(np.vstack([guide.places, low + t * (high - low), best + moves]), low, high)


def _local_extreme(guide: Guide, start: Array, sign: int, low: Array, high: Array) -> Array:
    def cost_and_gradient(t: Array) -> tuple[float, Array]:
        costs = sign * guide(t + np.eye(len(t) + 1, len(t), -1) * 1e-5).extreme(sign)
        return costs[0], (costs[1:] - costs[0]) / 1e-5

    bounds = list(zip(low, high))
    return minimize(cost_and_gradient, start, jac=True, bounds=bounds, options={"maxfun": 20}).x


def _next_places(
    guide: Guide,
    low: Array,
    high: Array,
    signs: tuple[int, ...],
    count: int,
    rng: np.random.Generator,
) -> Array:
    """The guide's extremes of these signs. Then, up to `count` in all, and in turn: where an
    extreme may hide, and where the guide is poorest."""
    t = _candidates(guide, low, high, rng)
    guided = guide(t)
    errors = np.hypot(guided.errors, guided.shift_errors / 2)
    costs = {sign: sign * guided.extreme(sign) for sign in signs}
    picks = [_local_extreme(guide, t[costs[sign].argmin()], sign, low, high) for sign in signs]
    # An error matters less where Pf is negligible beside the upper bound.
    below_the_top = (guided.levels + 2 * errors - guided.levels.max()).clip(-9, 0)
    importance = np.where(guided.zero, 0.02, np.exp(below_the_top / 3))
    factors = guide.error_shapes(t) * errors[:, None]
    turns = (*signs, None, signs[0], None)
    for turn in range(count - len(picks)):
        errors = np.linalg.norm(factors, axis=1)
        scores = errors * importance
        if (sign := turns[turn % len(turns)]) is not None:
            gains = np.minimum(2.5 * errors - costs[sign] + costs[sign].min(), errors)
            gains[guided.zero] = 0
            if gains.max() > _SMALL_ERROR:
                scores = gains
        row = scores.argmax()
        if scores[row] > _SMALL_ERROR:
            picks.append(t[row])
            # Condition the errors on this pick, so that the next goes elsewhere.
            factors -= np.outer(factors @ factors[row], factors[row]) / errors[row] ** 2
    return np.array(picks)


class Exploration:
    """First-order estimates across the parameters `indices`, with the others held at `theta`.

    `budget` is in model calls. The last round may exceed it.
    """

    def __init__(self, problem: Problem, indices: list[int], theta: Array, budget: float) -> None:
        self._problem = problem
        self._indices = indices
        self._theta = theta
        self._budget = budget
        self._calls = 0
        self._dimension = len(indices)
        self._max_places = min(_BASE_PLACES + _PLACES_PER_PARAMETER * len(indices), _MAX_PLACES)
        self._structure = problem.inputs.structure
        self._control = problem.control
        self._margin = problem.margin
        if problem.failure_tree is not None:
            self._margin = problem.margin.of(problem.failure_tree)
        self._first_order = FirstOrder(self._structure, indices, theta, self._margins, problem.rng)
        self._profiles = np.empty((0, self._dimension, NODES))
        #: The rows of "explored" from an earlier run.
        self._earlier: list[Array] = []

        space = self._structure.space
        #: Rows of θ with other values of the reweighted parameters.
        self._other_thetas = np.empty((0, len(theta)))
        if others := [i for i in space.imprecise if i not in indices]:
            inner = space.quantiles(fixed_points(2, len(space.imprecise)))
            self._other_thetas = np.vstack([space.corners(others, _OTHER_CORNERS), inner])

        #: The last fit of the guide, and the bytes of the data that it was made from.
        self._fit: Survey = {}
        self._fit_key = b""
        #: The numbers of places and of profiles when its kernel was last trained.
        self._trained_on = 0, 0

    @classmethod
    def resumed(cls, problem: Problem, record: Record) -> Exploration:
        """Go on from a record that has a guide. Call `allow` before `refine`."""
        survey = record.stations.survey
        resumed = cls(problem, record.stations.indices, survey["explored_at"][0], np.inf)
        resumed._earlier = list(survey["explored"])
        resumed._profiles = survey["profiles"]
        resumed._first_order.ways = [DesignPoint(way, 3.0) for way in survey["explored_ways"]]
        return resumed

    def allow(self, count: int) -> None:
        """Allow this number of further places."""
        self._max_places = len(self._first_order.places) + count

    def _margins(self, x: Array) -> Array:
        before = self._control.calls
        with self._control.scouting():
            margins = self._margin(x)
        self._calls += self._control.calls - before
        return margins

    @property
    def _places(self) -> Array:
        rows = [row[: self._dimension] for row in self._earlier]
        rows += [place.t for place in self._first_order.places]
        return np.reshape(rows, (-1, self._dimension))

    def survey(self) -> Survey:
        """What is known so far. It has a guide once there are four places, and a design point."""
        profiles = self._profiles if len(self._profiles) else np.zeros((1, self._dimension, NODES))
        betas = np.array([place.beta for place in self._first_order.places])
        if not self._earlier and (len(betas) < 4 or np.isinf(betas).all()):
            return {"profiles": profiles}
        key = betas.tobytes() + profiles.tobytes()
        if key != self._fit_key:
            self._fit = self._refit(profiles)
            self._fit_key = key
        return {
            "profiles": profiles,
            "explored_at": np.vstack([self._theta, self._other_thetas]),
            "explored_ways": np.array([way.direction for way in self._first_order.ways]),
            **self._fit,
        }

    def _refit(self, profiles: Array) -> Survey:
        betas = self._first_order.indices(self._other_thetas)
        rows = [
            np.r_[place.t, np.clip(place.origin, -1e100, 1e100), row]
            for place, row in zip(self._first_order.places, betas)
        ]
        explored = np.array(self._earlier + rows)
        place_count, profile_count = self._trained_on
        kernel = None
        if len(explored) < _RETRAIN_GROWTH * place_count and len(profiles) == profile_count:
            kernel = self._fit["guide_kernel"]
        else:
            self._trained_on = len(explored), len(profiles)
        return fit_guide(explored, profiles, self._problem.blank.event.threshold, kernel)

    def guide(self) -> Guide | None:
        survey = self.survey()
        return Guide(survey) if "guide" in survey else None

    def _visit(self, rows: Array) -> None:
        """Make a first-order estimate at each of these points that is new."""
        new = np.empty((0, self._dimension))
        for t in rows:
            if abs(np.vstack([self._places, new]) - t).max(axis=1).min(initial=1) > _SAME_PLACE:
                new = np.vstack([new, t])
        with self._control.stoppable():
            self._first_order.add(new)
            self._first_order.catch_up()

    def learn_from(self, t: Array, part: Part) -> None:
        """Follow the failures of the station at `t`, whose run has searched for every mode."""
        self._visit(t[None])
        place = self._first_order.nearest(t)
        if place is None or abs(place.t - t).max() > _SAME_PLACE:
            return
        if place.origin <= 0 or not len(part.sample):
            return
        theta = self._first_order.thetas(t[None])[0]
        structure = pinned(self._structure, self._indices, theta[self._indices])
        log_weights = Weights(structure.blocks, part.sample).at(theta[None])[0]
        rows = resample(np.exp(log_weights - log_weights.max()), self._problem.rng)[0]
        x = part.sample.points[rows[:: len(rows) // _FOLLOWED_FAILURES + 1]]
        with self._control.stoppable():
            self._first_order.follow(place, Local(structure, theta).standard(x))

    def _design_point(self, place: Place) -> Array:
        """The normal scores of the inputs at the likeliest design point of a place."""
        point = min(place.points, key=lambda point: point.beta)
        return self._first_order.scores(point.beta * point.direction[None])[0]

    def sweep(self, t: Array) -> None:
        """Sweep the model through the design point nearest to `t`, and visit the extremes."""
        z = np.zeros(len(self._structure.variables))
        if (place := self._first_order.nearest(t, True)) is not None:
            z = self._design_point(place)
            t = place.t
        with self._control.stoppable():
            theta = self._first_order.thetas(t[None])[0]
            new = sweep(self._structure, self._indices, z, theta, self._margins)
            self._profiles = np.vstack([self._profiles, new])
            self._visit(np.array([new[0].argmin(axis=1), new[0].argmax(axis=1)]) / (NODES - 1))

    def _polish(self, t: Array, low: Array, high: Array) -> None:
        """Search near `t` for the worst place, at one call a trial, and visit it.

        To first order, Pf is greatest where the margin at a design point is least. A random search
        on that margin can follow a ridge that the guide rounds off.
        """
        place = self._first_order.nearest(t, True)
        if place is None:
            return
        z = self._design_point(place)
        rng = self._problem.rng
        trials = np.clip(place.t, low, high)[None]
        margins = np.zeros(1)
        with self._control.stoppable():
            for step in _POLISH_STEPS:
                best = trials[np.argsort(margins, kind="stable")[:4]]
                moves = step * rng.normal(size=(4 + 3 * self._dimension, self._dimension))
                moves *= rng.random(moves.shape) < max(0.5, 1 / self._dimension)
                # The best few lie on any ridge, so their differences lead along it.
                along = rng.normal(size=(len(moves[::2]), len(best))) @ (best - best[0])
                moves[::2] = moves[::2] / 8 + along
                new = np.unique(np.clip(best[0] + moves, low, high), axis=0)
                thetas = self._first_order.thetas(new)
                x = self._structure.from_normal(np.tile(z, (len(new), 1)), thetas)
                margins = np.r_[margins, self._margins(x)]
                trials = np.vstack([trials, new])
        self._visit(trials[[np.nanargmin(margins)]])

    def _affordable(self, share: float) -> int:
        """The number of places that can be added within this share of the places and the calls."""
        if self._control.reason:
            return 0
        count = len(self._first_order.places)
        sweep_calls = len(self._profiles) * self._dimension * FIRST_CALLS
        calls_per_place = max((self._calls - sweep_calls) / max(count, 1), 1)
        within_budget = (share * self._budget - self._calls) / calls_per_place
        return int(min(share * self._max_places - count, within_budget))

    def spread(self) -> None:
        """Add places far from all others: a corner and an inner point in turn."""
        inner = fixed_points(512, self._dimension)
        for step in range(self._max_places):
            count = min(self._affordable(_SPREAD_SHARE), max(2 * step, 2))
            if count <= 0:
                if len(self._places) > 2 * self._dimension + 2 or self._control.reason:
                    return
                count = 2  # The guide needs a few places, whatever they cost.
            chosen = self._places
            for turn in range(count):
                for candidates in [inner] if turn % 2 else [inner.round(), inner]:
                    gaps = cdist(candidates, chosen).min(axis=1, initial=np.inf)
                    if gaps.max() > _SAME_PLACE:
                        chosen = np.vstack([chosen, candidates[gaps.argmax()]])
                        break
            self._visit(chosen[len(self._places) :])

    def refine(self, low: Array, high: Array, signs: tuple[int, ...] = (UPPER, LOWER)) -> None:
        """Add places between these ends: towards the extremes, and where the guide is poorest."""
        for rounds_left in range(_ROUNDS, 0, -1):
            guide = self.guide()
            if guide is None or self._control.reason:
                return
            before = len(self._places)
            count = self._affordable(1) // rounds_left
            self._visit(_next_places(guide, low, high, signs, count, self._problem.rng))
            if len(self._places) == before:
                break
        if (high > low).any():
            guide = Guide(self.survey())
            places = np.clip(guide.places, low, high)
            self._polish(places[guide(places).extreme(UPPER).argmax()], low, high)
