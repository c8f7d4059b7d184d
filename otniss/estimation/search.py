"""A global search for the extremes of a reweighted statistic over a box of θ."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from .._arrays import Array, placed, tensor
from ..densities.density import fixed_points
from ..laws.space import Constraint
from ..laws.structure import Structure
from .weights import Statistic, Weights

#: The sign by which a statistic is multiplied, so that the bound is a minimum.
LOWER, UPPER = 1, -1
#: Up to this number of parameters, every corner of the box is tried.
_FEW_PARAMETERS = 6
#: The number of trial points inside the box.
_TRIALS = 32
#: The same where a constraint will reject some.
_CONSTRAINED_TRIALS = 256
#: How far each scan of the axes reaches, as a share of the range.
_SCANS = (1.0,) * 6
#: The same with rough parameters. Only scans move those, so the last ones zoom in, each about as
#: wide as a step of the one before.
_ROUGH_SCANS = (1.0, 1.0, 1.0, 0.12, 0.015)
#: The step of a finite difference, as a share of the range.
_STEP = 1e-5
#: The same for a rough parameter. It must span many jumps.
_ROUGH_STEP = 0.03
#: Up to this number of combinations of families, each gets a search of its own.
_MAX_COMBINATIONS = 9
#: With more, the largest number of rounds of searching and then changing families.
_MAX_ROUNDS = 8
#: The largest number of trial points for the parameters of one family.
_FAMILY_TRIALS = 81


def gradient(
    weights: Weights,
    statistic: Statistic,
    theta: Array,
    low: Array,
    high: Array,
    rough: Collection[int],
) -> Array:
    """By central differences that stay in the box. `rough` parameters make the statistic jump."""
    steps = (high - low) * [_ROUGH_STEP if i in rough else _STEP for i in range(len(theta))]
    ends = np.clip([theta - steps, theta + steps], np.minimum(low, theta), np.maximum(high, theta))
    moves = [(i, ends[:, i]) for i in np.flatnonzero(high > low).tolist()]
    slopes = np.zeros(len(theta))
    for (i, points), values in zip(moves, weights.along(statistic, theta, moves)):
        slopes[i] = (values[1] - values[0]) / ((points[1] - points[0]) or 1.0)
    return slopes


class Search:
    """Samples the box, descends from the best points, then scans each axis for a better valley.

    A *point* lies in the unit cube of the parameters that can move, and its *cost* is sign ·
    statistic. `rough` parameters make the statistic jump, so that only the scans move them.
    """

    def __init__(
        self,
        weights: Weights,
        statistic: Statistic,
        low: Array,
        high: Array,
        constraint: Constraint | None = None,
        rough: Collection[int] = (),
    ) -> None:
        self._weights = weights
        self._statistic = statistic
        self._low, self._high = low, high
        self._constraint = constraint
        self._moving = np.flatnonzero(high > low).tolist()
        self._rough = set(rough) & set(self._moving)
        self._width = (high - low)[self._moving]

    def rough_extremes(self) -> Array:
        """Rows of θ near the least and the greatest value, at a fraction of the cost."""
        points, values = self._trials
        found = []
        for sign in (LOWER, UPPER):
            best = np.argmin(sign * values)
            found.append(self._scan(sign, points[best], sign * values[best])[1])
        return self._thetas(np.array(found))

    def extreme(self, sign: int, starts: int = 3, hint: Array | None = None) -> Array:
        """The θ that minimises sign · statistic, from `hint` and the best `starts` trial points."""
        points = np.empty((0, len(self._moving)))
        if hint is not None:
            points = self._points(hint[None])
            points = points[self._allowed(points)]
        if starts or not len(points):
            trials, values = self._trials
            best_trials = trials[np.argsort(sign * values, kind="stable")[: starts or 1]]
            points = np.vstack([points, best_trials])
        if not self._moving:
            return self._low.copy()
        if len(self._moving) > _FEW_PARAMETERS and self._constraint is None:
            # Among many parameters a scan reaches the right corner at once; a descent creeps.
            points = np.array([self._scan(sign, p, self._cost(sign, p))[1] for p in points[:2]])
        descents = (self._descend(sign, point) for point in np.unique(points, axis=0))
        cost, best = min(descents, key=lambda pair: pair[0])
        for reach in _ROUGH_SCANS if self._rough else _SCANS:
            scanned_cost, point = self._scan(sign, best, cost, reach)
            if scanned_cost < cost:
                cost, best = self._descend(sign, point)
            elif not self._rough:
                break
        return self._thetas(best[None])[0]

    def _thetas(self, points: Array) -> Array:
        inside = self._low[self._moving] + points * self._width
        # Rounding must not move the upper end.
        values = np.where(points < 1, inside, self._high[self._moving])
        return placed(self._low, self._moving, values)

    def _points(self, thetas: Array) -> Array:
        return np.clip((thetas - self._low)[:, self._moving] / self._width, 0, 1)

    def _values(self, points: Array) -> Array:
        return self._weights.evaluate(self._statistic, self._thetas(points))

    def _cost(self, sign: int, point: Array) -> float:
        return sign * self._values(point[None])[0]

    def _allowed(self, points: Array) -> Array:
        if self._constraint is None:
            return np.ones(len(points), bool)
        return self._constraint.holds(self._thetas(points))

    @cached_property
    def _trials(self) -> tuple[Array, Array]:
        """The centre, corners and well-spread inner points, with the statistic at each."""
        size = len(self._moving)
        count = _TRIALS if self._constraint is None else _CONSTRAINED_TRIALS
        # Whichever parameters are fixed, the others take the same values, so that caches hit.
        inside = fixed_points(count, len(self._low))[:, self._moving]
        corners = tensor([np.arange(2)] * size) if size <= _FEW_PARAMETERS else inside[:16].round()
        points = np.vstack([np.full(size, 0.5), corners, inside])
        if self._constraint is not None:
            inner = self._constraint.inner_point(self._low, self._high)
            if inner is None:
                raise ValueError("no point of this part of the box satisfies the constraint")
            points = np.vstack([self._points(inner[None]), points[self._allowed(points)]])
        values = self._values(points)
        best = self._thetas(points[[values.argmin(), values.argmax()]])
        further = self._points(self._weights.leads(best))
        if len(further):
            further = further[self._allowed(further)]
        if len(further):
            return np.vstack([points, further]), np.r_[values, self._values(further)]
        return points, values

    def _best_of(self, sign: int, candidates: list[Array]) -> tuple[float, Array]:
        points = np.array(candidates)
        costs = np.where(self._allowed(points), sign * self._values(points), np.inf)
        return costs.min(), points[costs.argmin()]

    def _scan(self, sign: int, point: Array, cost: float, reach: float = 1) -> tuple[float, Array]:
        """Try a grid along each axis; take all the best moves together, or the single best."""
        if not self._moving:
            return cost, point
        count = 9 if len(point) <= _FEW_PARAMETERS else 5
        if self._rough:
            count = 17
        grids = np.linspace(np.maximum(point - reach, 0), np.minimum(point + reach, 1), count)
        moves = zip(self._moving, self._thetas(grids)[:, self._moving].T)
        theta = self._thetas(point[None])[0]
        costs = sign * np.array(list(self._weights.along(self._statistic, theta, moves)))
        if self._constraint is not None:
            for axis, row in enumerate(costs):
                row[~self._allowed(placed(point, [axis], grids[:, [axis]]))] = np.inf
        least = costs.min(axis=1)
        better = least < cost - 1e-9 * abs(cost)
        if not better.any():
            return cost, point
        axes = np.arange(len(point))
        together = np.where(better, grids[costs.argmin(axis=1), axes], point)
        alone = np.where(axes == least.argmin(), together, point)
        return self._best_of(sign, [together, alone])

    def _descend(self, sign: int, start: Array) -> tuple[float, Array]:
        """A local minimum, by L-BFGS-B, or by SLSQP under a constraint."""
        start_cost, constraint = self._cost(sign, start), self._constraint
        if self._rough and constraint is None:
            return start_cost, start
        scale = 0.0

        def cost_and_slope(point: Array) -> tuple[float, Array]:
            nonlocal scale
            point = np.clip(point, 0, 1)
            theta = self._thetas(point[None])[0]
            slope = gradient(
                self._weights, self._statistic, theta, self._low, self._high, self._rough
            )
            slope = sign * slope[self._moving] * self._width
            # The optimisers' tolerances are absolute, and the statistic can have any unit.
            scale = scale or float(abs(slope).max()) or 1.0
            return (self._cost(sign, point) - start_cost) / scale, slope / scale

        if constraint is None:
            slope = cost_and_slope(start)[1]
            if (np.clip(start - slope, 0, 1) == start).all():  # A corner that every slope leads to.
                return start_cost, start
            settings: dict = {"method": "L-BFGS-B", "options": {"maxfun": 60, "maxiter": 40}}
            steps = [0.0, 1.0]
        else:
            slack = {"type": "ineq", "fun": lambda p: constraint.slack(self._thetas(p[None]))}
            settings = {"method": "SLSQP", "constraints": slack, "options": {"ftol": 1e-9}}
            # SLSQP may end a little outside the set, so points just short of its end are tried.
            steps = [0.0, 0.9, 0.99, 0.999, 0.99999, 1.0]
        found = minimize(cost_and_slope, start, jac=True, bounds=[(0, 1)] * len(start), **settings)
        end = np.clip(np.nan_to_num(found.x), 0, 1)
        return self._best_of(sign, [(1 - step) * start + step * end for step in steps])


class RivalSearch:
    """As `Search`, where θ also chooses among rival families for some inputs.

    Few combinations of families are all searched. Among many it alternates: it searches under the
    present families, and then tries every family for each input, over that family's parameters.
    """

    def __init__(
        self, structure: Structure, weights: Weights, statistic: Statistic, low: Array, high: Array
    ) -> None:
        self._weights = weights
        self._statistic = statistic
        self._low, self._high = low, high
        self._space = structure.space
        self._rough = structure.rough
        self._center = np.clip(self._space.center, low, high)
        self._choices = list(self._space.choices)
        self._families = [range(round(low[i]), round(high[i]) + 1) for i in self._choices]

    def rough_extremes(self) -> Array:
        """As `Search.rough_extremes`."""
        return self._rough_extremes.copy()

    def extreme(self, sign: int, starts: int = 3, hint: Array | None = None) -> Array:
        """As `Search.extreme`."""
        if math.prod(map(len, self._families)) <= _MAX_COMBINATIONS:
            combinations = np.array(list(itertools.product(*self._families)))
            thetas = placed(self._low, self._choices, combinations)
            return self._best(sign, [self._under(t).extreme(sign, starts, hint) for t in thetas])
        candidates = [] if hint is None else [np.clip(hint, self._low, self._high)]
        if starts or not candidates:
            candidates.append(self._rough_extremes[0 if sign == LOWER else 1])
        theta = self._best(sign, candidates)
        for _ in range(_MAX_ROUNDS):
            best = self._under(theta).extreme(sign, min(starts, 1), theta)
            theta = self._best_families(sign, best, 5)
            if np.array_equal(theta[self._choices], best[self._choices]):
                return best
        return self._under(theta).extreme(sign, 0, theta)

    @cached_property
    def _rough_extremes(self) -> Array:
        found = []
        for row, sign in enumerate((LOWER, UPPER)):
            theta = self._under(self._best_families(sign, self._center, 2)).rough_extremes()[row]
            found.append(self._best_families(sign, theta, 2))
        return np.array(found)

    def _under(self, theta: Array) -> Search:
        """The search under the families of θ. Other families' parameters stay at the centre."""
        held = self._choices + self._space.idle(theta)
        values = self._center.copy()
        values[self._choices] = theta[self._choices]
        low, high = self._low.copy(), self._high.copy()
        low[held] = high[held] = values[held]
        return Search(self._weights, self._statistic, low, high, None, self._rough)

    def _best(self, sign: int, thetas: list[Array]) -> Array:
        return thetas[np.argmin(sign * self._weights.evaluate(self._statistic, np.array(thetas)))]

    def _best_families(self, sign: int, theta: Array, levels: int) -> Array:
        """θ with the best family for each input in turn. Each parameter takes `levels` values."""
        for choice, families in zip(self._choices, self._families):
            if len(families) > 1:
                grids = [self._family_grid(theta, choice, family, levels) for family in families]
                trials = np.vstack([theta, *grids])
                values = next(self._weights.along(self._statistic, theta, [(choice, trials)]))
                theta = trials[np.argmin(sign * values)]
        return theta

    def _family_grid(self, theta: Array, choice: int, family: int, levels: int) -> Array:
        """Rows of θ with this family for one input, on a grid of its parameters."""
        width = self._high - self._low
        moving = [i for i in self._space.choices[choice][family] if width[i] > 0]
        if levels ** len(moving) <= _FAMILY_TRIALS:
            points = tensor([np.linspace(0, 1, levels)] * len(moving))
        else:
            points = np.clip(2 * fixed_points(_FAMILY_TRIALS, len(moving)) - 0.5, 0, 1)
        thetas = placed(theta, moving, self._low[moving] + points * width[moving])
        thetas[:, choice] = family
        return thetas


def search_of(
    structure: Structure,
    weights: Weights,
    statistic: Statistic,
    ends: tuple[Array, Array] | None = None,
    constraint: Constraint | None = None,
) -> Search | RivalSearch:
    """The search over the whole box, or between the `ends` of a part of it."""
    low, high = ends or (structure.space.low, structure.space.high)
    if structure.space.choices:
        return RivalSearch(structure, weights, statistic, low, high)
    return Search(weights, statistic, low, high, constraint, structure.rough)
