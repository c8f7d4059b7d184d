"""A global search for the extremes of a reweighted statistic over a box."""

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

LOWER, UPPER = 1, -1
_ALL_CORNERS = 6
#: Trial points inside the box, and how many where a constraint will reject some.
_TRIALS, _CONSTRAINED_TRIALS = 32, 256
#: How far each scan of the axes reaches, as a share of the box. Only scans move a rough
#: parameter, so the last ones zoom in, each about as wide as a step of the one before.
_SCANS, _ROUGH_SCANS = (1.0,) * 6, (1.0, 1.0, 1.0, 0.12, 0.015)
#: The step of a finite difference, as a share of the range; a rough one must span many jumps.
_SMOOTH_STEP, _ROUGH_STEP = 1e-5, 0.03


def difference_points(
    theta: Array, index: int, low: Array, high: Array, rough: Collection[int]
) -> Array:
    """Two values for a finite difference that stay in the box, and span jumps if there are any."""
    step = (high[index] - low[index]) * (_ROUGH_STEP if index in rough else _SMOOTH_STEP)
    ends = min(low[index], theta[index]), max(high[index], theta[index])
    return np.clip([theta[index] - step, theta[index] + step], *ends)


def gradient(
    weights: Weights,
    statistic: Statistic,
    theta: Array,
    low: Array,
    high: Array,
    rough: Collection[int],
) -> Array:
    moving = np.flatnonzero(high > low).tolist()
    moves = [(i, difference_points(theta, i, low, high, rough)) for i in moving]
    slopes = np.zeros(len(theta))
    for (i, points), values in zip(moves, weights.along(statistic, theta, moves)):
        slopes[i] = (values[1] - values[0]) / ((points[1] - points[0]) or 1.0)
    return slopes


class Search:
    """Samples the box, descends from the best points, then scans each axis for a better valley.

    It works on the unit cube of the parameters that can move. `rough` ones make the statistic
    jump, so that only the scans move them.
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
        self._weights, self._statistic = weights, statistic
        self._low, self._high, self._constraint = low, high, constraint
        self._moving = np.flatnonzero(high > low).tolist()
        self._rough = set(rough) & set(self._moving)
        self._width = (high - low)[self._moving]

    def _thetas(self, units: Array) -> Array:
        values = np.where(
            units < 1, self._low[self._moving] + units * self._width, self._high[self._moving]
        )
        return placed(self._low, self._moving, values)

    def _units(self, thetas: Array) -> Array:
        return np.clip((thetas - self._low)[:, self._moving] / self._width, 0, 1)

    def _values(self, units: Array) -> Array:
        return self._weights.evaluate(self._statistic, self._thetas(units))

    def _allowed(self, units: Array) -> Array:
        if self._constraint is None:
            return np.ones(len(units), bool)
        return self._constraint.holds(self._thetas(units))

    @cached_property
    def _trials(self) -> tuple[Array, Array]:
        size = len(self._moving)
        count = _TRIALS if self._constraint is None else _CONSTRAINED_TRIALS
        # Whatever is held still, the others take the same values, which may be remembered.
        inside = fixed_points(count, len(self._low))[:, self._moving]
        corners = tensor([np.arange(2)] * size) if size <= _ALL_CORNERS else inside[:16].round()
        units = np.vstack([np.full(size, 0.5), corners, inside])
        if self._constraint is not None:
            inner = self._constraint.inner_point(self._low, self._high)
            if inner is None:
                raise ValueError("no point of this part of the box satisfies the constraint")
            units = np.vstack([self._units(inner[None]), units[self._allowed(units)]])
        values = self._values(units)
        leads = self._units(
            self._weights.leads(self._thetas(units[[values.argmin(), values.argmax()]]))
        )
        if len(leads) and len(leads := leads[self._allowed(leads)]):
            return np.vstack([units, leads]), np.r_[values, self._values(leads)]
        return units, values

    def rough_extremes(self) -> Array:
        """Rows of θ near the least and the greatest value, at a fraction of the cost."""
        units, values = self._trials
        best = [
            (sign, units[np.argmin(sign * values)], (sign * values).min())
            for sign in (LOWER, UPPER)
        ]
        return self._thetas(
            np.array([self._scan(*b, 1.0)[1] if self._moving else b[1] for b in best])
        )

    def extreme(self, sign: int, starts: int = 3, hint: Array | None = None) -> Array:
        """The θ that minimises sign · statistic. With no `starts`, only descend from `hint`."""
        units = np.empty((0, len(self._moving))) if hint is None else self._units(hint[None])
        units = units[self._allowed(units)] if len(units) else units
        if starts or not len(units):
            trials, values = self._trials
            units = np.vstack(
                [units, trials[np.argsort(sign * values, kind="stable")[: starts or 1]]]
            )
        if not self._moving:
            return self._low.copy()
        if len(self._moving) > _ALL_CORNERS and self._constraint is None:
            # Among many parameters a scan reaches the right corner at once; a descent creeps.
            units = np.array([self._scan(sign, u, self._cost(sign, u), 1.0)[1] for u in units[:2]])
        ends = (self._descend(sign, unit) for unit in np.unique(units, axis=0))
        cost, best = min(ends, key=lambda pair: pair[0])
        for reach in _ROUGH_SCANS if self._rough else _SCANS:
            lower, unit = self._scan(sign, best, cost, reach)
            if lower < cost:
                cost, best = self._descend(sign, unit)
            elif not self._rough:
                break
        return self._thetas(best[None])[0]

    def _cost(self, sign: int, unit: Array) -> float:
        return sign * self._values(unit[None])[0]

    def _scan(self, sign: int, unit: Array, cost: float, reach: float) -> tuple[float, Array]:
        """Try a grid along each axis; take all the best moves together, or the single best."""
        count = 17 if self._rough else 9 if len(unit) <= _ALL_CORNERS else 5
        grids = np.linspace(np.maximum(unit - reach, 0), np.minimum(unit + reach, 1), count)
        moves = zip(self._moving, self._thetas(grids)[:, self._moving].T)
        theta = self._thetas(unit[None])[0]
        costs = sign * np.array(list(self._weights.along(self._statistic, theta, moves)))
        if self._constraint is not None:
            for axis, row in enumerate(costs):
                row[~self._allowed(placed(unit, [axis], grids[:, [axis]]))] = np.inf
        better = costs.min(axis=1) < cost - 1e-9 * abs(cost)
        if not better.any():
            return cost, unit
        together = np.where(better, grids[costs.argmin(axis=1), np.arange(len(unit))], unit)
        alone = np.where(np.arange(len(unit)) == costs.min(axis=1).argmin(), together, unit)
        return self._best_of(sign, [together, alone])

    def _best_of(self, sign: int, candidates: list[Array]) -> tuple[float, Array]:
        units = np.array(candidates)
        costs = np.where(self._allowed(units), sign * self._values(units), np.inf)
        return costs.min(), units[costs.argmin()]

    def _descend(self, sign: int, start: Array) -> tuple[float, Array]:
        first = self._cost(sign, start)
        if self._rough and self._constraint is None:
            return first, start
        scale = 0.0

        def cost_and_slope(unit: Array) -> tuple[float, Array]:
            nonlocal scale
            theta = self._thetas(np.clip(unit, 0, 1)[None])[0]
            slope = gradient(
                self._weights, self._statistic, theta, self._low, self._high, self._rough
            )
            slope = sign * slope[self._moving] * self._width
            # The optimisers' tolerances are absolute, and the statistic can have any unit.
            scale = scale or float(abs(slope).max()) or 1.0
            return (self._cost(sign, np.clip(unit, 0, 1)) - first) / scale, slope / scale

        if self._constraint is None:
            slope = cost_and_slope(start)[1]
            if (np.clip(start - slope, 0, 1) == start).all():  # A corner that every slope leads to.
                return first, start
        settings: dict = {"method": "L-BFGS-B", "options": {"maxfun": 60, "maxiter": 40}}
        if (constraint := self._constraint) is not None:
            slack = {"type": "ineq", "fun": lambda unit: constraint.slack(self._thetas(unit[None]))}
            settings = {"method": "SLSQP", "constraints": slack, "options": {"ftol": 1e-9}}
        found = minimize(cost_and_slope, start, jac=True, bounds=[(0, 1)] * len(start), **settings)
        end = np.clip(np.nan_to_num(found.x), 0, 1)
        # SLSQP may end a little outside the set.
        steps = [0.0, 1.0] if constraint is None else [0.0, 0.9, 0.99, 0.999, 0.99999, 1.0]
        return self._best_of(sign, [(1 - step) * start + step * end for step in steps])


#: Up to so many combinations of families, each gets a search of its own.
_MOST_COMBINATIONS = 9
_MOST_ROUNDS, _FAMILY_TRIALS = 8, 81


class RivalSearch:
    """Among many combinations it takes turns: it searches under the present families, and then
    offers each input every family, over that family's own parameters."""

    def __init__(
        self, structure: Structure, weights: Weights, statistic: Statistic, low: Array, high: Array
    ) -> None:
        self._weights, self._statistic, self._low, self._high = weights, statistic, low, high
        self._space, self._rough = structure.space, structure.rough
        self._choices = list(self._space.choices)
        self._picks = [range(round(low[i]), round(high[i]) + 1) for i in self._choices]

    def _under(self, theta: Array) -> Search:
        """With the families of θ. What idles under them is held at the centre."""
        held = self._choices + self._space.idle(theta)
        values = np.clip(self._space.center, self._low, self._high)
        values[self._choices] = theta[self._choices]
        low, high = self._low.copy(), self._high.copy()
        low[held] = high[held] = values[held]
        return Search(self._weights, self._statistic, low, high, None, self._rough)

    def _best(self, sign: int, thetas: Array) -> Array:
        return thetas[np.argmin(sign * self._weights.evaluate(self._statistic, thetas))]

    def _offers(self, choice: int, picks: range, theta: Array, levels: int) -> Array:
        """θ itself, and then θ with each family, on a grid of its parameters."""
        rows = [theta[None]]
        for pick in picks:
            moving = [i for i in self._space.choices[choice][pick] if self._high[i] > self._low[i]]
            if levels ** len(moving) <= _FAMILY_TRIALS:
                units = tensor([np.linspace(0, 1, levels)] * len(moving))
            else:
                units = np.clip(2 * fixed_points(_FAMILY_TRIALS, len(moving)) - 0.5, 0, 1)
            rows.append(
                placed(theta, moving, self._low[moving] + units * (self._high - self._low)[moving])
            )
            rows[-1][:, choice] = pick
        return np.vstack(rows)

    def _swept(self, sign: int, theta: Array, levels: int) -> Array:
        for choice, picks in zip(self._choices, self._picks):
            if len(picks) > 1:
                offers = self._offers(choice, picks, theta, levels)
                values = next(self._weights.along(self._statistic, theta, [(choice, offers)]))
                theta = offers[np.argmin(sign * values)]
        return theta

    @cached_property
    def _rough_extremes(self) -> Array:
        start, found = np.clip(self._space.center, self._low, self._high), []
        for row, sign in enumerate((LOWER, UPPER)):
            theta = self._under(self._swept(sign, start, 2)).rough_extremes()[row]
            found.append(self._swept(sign, theta, 2))
        return np.array(found)

    def rough_extremes(self) -> Array:
        return self._rough_extremes.copy()

    def extreme(self, sign: int, starts: int = 3, hint: Array | None = None) -> Array:
        """As `Search.extreme`."""
        if math.prod(map(len, self._picks)) <= _MOST_COMBINATIONS:
            families = placed(
                self._low, self._choices, np.array([*itertools.product(*self._picks)])
            )
            found = [self._under(family).extreme(sign, starts, hint) for family in families]
            return self._best(sign, np.array(found))
        first = [] if hint is None else [np.clip(hint, self._low, self._high)]
        first += [self._rough_extremes[int(sign == UPPER)]] if starts or not first else []
        theta = self._best(sign, np.array(first))
        for _ in range(_MOST_ROUNDS):
            best = self._under(theta).extreme(sign, min(starts, 1), theta)
            theta = self._swept(sign, best, 5)
            if np.array_equal(theta[self._choices], best[self._choices]):
                return best
        return self._under(theta).extreme(sign, 0, theta)


def search_of(
    structure: Structure,
    weights: Weights,
    statistic: Statistic,
    ends: tuple[Array, Array] | None = None,
    constraint: Constraint | None = None,
) -> Search | RivalSearch:
    """Over the whole box, or between the `ends` of a part of it."""
    low, high = ends or (structure.space.low, structure.space.high)
    if structure.space.choices:
        return RivalSearch(structure, weights, statistic, low, high)
    return Search(weights, statistic, low, high, constraint, structure.rough)
