"""The search of a box in which some inputs have rival families."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np

from .._arrays import placed, tensor
from .._typing import Array
from ..densities.designs import fixed_points
from ..laws.structure import Structure
from ..parameters.constraint import Constraint
from .search import LOWER, UPPER, Search
from .weights import Statistic, Weights

#: Up to so many combinations of families, each gets a search of its own.
_MOST_COMBINATIONS = 9
_MOST_ROUNDS, _TRIALS = 8, 81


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
            if levels ** len(moving) <= _TRIALS:
                units = tensor([np.linspace(0, 1, levels)] * len(moving))
            else:
                units = np.clip(2 * fixed_points(_TRIALS, len(moving)) - 0.5, 0, 1)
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
