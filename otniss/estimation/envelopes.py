"""The bounds along one parameter, and what they become if it is pinned down.

One bound along one parameter, over all the others.

The others' worst values seldom change along it. So they are searched at a few nodes, and further
nodes go only where a search has gained on what the earlier ones foretold.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, placed
from ..model.control import watched
from .bounds import ParametricEstimate
from .estimates import Estimate

#: With more parameters, each search only descends from the best point that is known.
_MOST_FOR_FRESH_STARTS = 12
#: A gain of this share of a probability, or of the range of anything else, is worth no search.
_SLIGHT = 0.005
_HALVINGS = 3


class Envelope:
    def __init__(self, estimate: ParametricEstimate, index: int, side: str) -> None:
        self._estimate, self._index, self._space = estimate, index, estimate.space
        self._whole = estimate.bounds[side]
        self._choice, self._surveyed = index in self._space.choices, False
        self._nodes: dict[float, Array] = {}
        ends = self._costs(np.array([bound.theta for bound in estimate.bounds.values()]))
        self._best = ends[int(side == "upper")]
        self._slight = _SLIGHT * (1.0 if estimate.quantity.logarithmic else np.ptp(ends))

    def _costs(self, thetas: Array) -> Array:
        quantity = self._estimate.quantity
        return self._whole.sign * quantity.weights.evaluate(quantity.objective, thetas)

    def is_possible(self, value: float) -> bool:
        ends = self._space.held([self._index], np.array([value]))
        constraint = self._estimate.constraint
        return constraint is None or constraint.inner_point(*ends) is not None

    @cached_property
    def extent(self) -> Array:
        """The least and the greatest value of the parameter that any constraint allows."""
        space, constraint, index = self._space, self._estimate.constraint, self._index
        ends = np.array([space.low[index], space.high[index]])
        return ends if constraint is None else constraint.extent(index, space.low, space.high)

    def _foretold(self, values: Array) -> tuple[Array, Array]:
        """The best θ that the nodes suggest for each value, and its cost."""
        known, index = sorted(self._nodes), self._index
        rows = placed(self._whole.theta, [index], np.zeros((1, 1)))
        if known:
            nodes = np.array([self._nodes[value] for value in known])
            rows = np.vstack([rows, nodes * (np.arange(self._space.size) != index)])
        thetas = np.repeat(np.unique(rows, axis=0)[None], len(values), axis=0)
        if known and thetas.shape[1] > 1:
            between = np.column_stack([np.interp(values, known, column) for column in nodes.T])
            between[:, list(self._space.choices)] = nodes[0, list(self._space.choices)]
            thetas = np.hstack([thetas, between[:, None]])
        thetas[:, :, index] = values[:, None]
        flat = thetas.reshape(-1, self._space.size)
        costs = np.where(self._estimate.allowed(flat), self._costs(flat), np.inf)
        costs = costs.reshape(len(values), -1)
        return thetas[np.arange(len(values)), costs.argmin(axis=1)], costs.min(axis=1)

    def _search(self, value: float) -> bool:
        """Whether that gained. Nothing can where the whole bound is as good as reached."""
        if value in self._nodes or not self.is_possible(value):
            return False
        (theta,), (cost,) = self._foretold(np.array([value]))
        self._nodes[value] = theta
        if cost <= self._best + self._slight:
            return False
        if self._estimate.negligible_at(theta, self._whole.sign) is not None:
            return False
        search = self._estimate.search(*self._space.held([self._index], np.array([value])))
        starts = int(len(self._space.imprecise) <= _MOST_FOR_FRESH_STARTS)
        self._nodes[value] = search.extreme(self._whole.sign, starts, theta)
        return bool(self._costs(self._nodes[value][None])[0] < cost - 2 * self._slight)

    def _between(self, low: float, high: float, halvings: int) -> None:
        middle = (low + high) / 2
        known = middle in self._nodes
        if (self._search(middle) or known) and halvings:
            self._between(low, middle, halvings - 1)
            self._between(middle, high, halvings - 1)

    def _survey(self) -> None:
        if self._surveyed:
            return
        for value in self._space.parameters[self._index].grid(0) if self._choice else self.extent:
            self._search(value)
        if not self._choice:
            self._between(self.extent[0], self.extent[1], _HALVINGS)
        self._surveyed = True

    def at(self, value: float) -> Estimate:
        """At a possible value."""
        self._search(value)
        if (
            bound := self._estimate.negligible_at(self._nodes[value], self._whole.sign)
        ) is not None:
            return bound
        ends = self._space.held([self._index], np.array([value]))
        return self._estimate.searched(self._nodes[value], self._whole.sign, *ends)

    def _thetas(self, values: Array) -> tuple[Array, Array]:
        self._survey()
        for value in (
            values[np.isinf(self._foretold(values)[1])] if self._estimate.constraint else ()
        ):
            self._search(value)
        return self._foretold(values)

    def along(self, values: Array) -> list[Estimate]:
        """At possible values. What a search may have gained or missed is judged at a few."""
        thetas, estimate = self._thetas(values)[0], self._estimate
        rows = np.unique(np.linspace(0, len(values) - 1, len(values) // 10 + 2).round().astype(int))
        judged = [
            estimate.searched(
                theta, self._whole.sign, *self._space.held([self._index], theta[[self._index]])
            )
            for theta in (thetas if self._choice else thetas[rows])
        ]
        if self._choice:
            return judged
        biases, reaches = (
            np.interp(values, values[rows], [getattr(own, name) for own in judged])
            for name in ("bias", "reach")
        )
        nearest = abs(values[:, None] - values[rows]).argmin(axis=1)
        columns = zip(
            nearest, thetas, estimate.values(thetas), estimate.errors(thetas), biases, reaches
        )
        return [
            judged[row]._replace(theta=theta, value=value, error=error, bias=bias, reach=reach)
            for row, theta, value, error, bias, reach in columns
        ]

    def mildest(self, values: Array) -> float:
        """Its least value at any of these, if it is an upper bound."""
        for _ in values:
            thetas, costs = self._thetas(values)
            if not self._search(values[(row := costs.argmax())]):
                break
        return float(self._estimate.values(thetas[[row]])[0])

    def grid(self) -> Array:
        """The possible values among those that a curve is drawn through."""
        count = 41 if self._index in self._estimate.quantity.stationed else 13
        values = self._space.parameters[self._index].grid(count)
        return values[[self.is_possible(value) for value in values]]


def envelope(estimate: ParametricEstimate, index: int, side: str) -> Envelope:
    """It is remembered."""
    if (index, side) not in estimate.memory:
        estimate.memory[index, side] = Envelope(estimate, index, side)
    return estimate.memory[index, side]


class Pinned(NamedTuple):
    """`least` is the least upper bound that any value of the parameter gives."""

    value: float
    lower: Estimate
    upper: Estimate
    least: float


def default_pins(estimate: ParametricEstimate) -> Array:
    """The centre; for a parameter that a constraint keeps from it, the middle of what is left."""
    pins = estimate.space.center.copy()
    for i, centre in enumerate(pins):
        if estimate.constraint and not (along := envelope(estimate, i, "upper")).is_possible(
            centre
        ):
            middle = along.extent.mean()
            pins[i] = middle if along.is_possible(middle) else estimate.constraint.inner[i]
    return pins


def pinned_bounds(
    lower: ParametricEstimate, upper: ParametricEstimate, pins: Array
) -> list[Pinned]:
    """For each parameter. The two bounds may be of separate runs."""
    rows = []
    for i, pin in watched(list(enumerate(pins)), "pinning each parameter"):
        below, above = envelope(lower, i, "lower"), envelope(upper, i, "upper")
        if not above.is_possible(pin):
            raise ValueError(
                f"the constraint allows no theta with {upper.space.describe(pins, [i])}"
            )
        values = np.union1d(above.grid(), [pin, upper.bounds["lower"].theta[i], *above.extent])
        least, there = above.mildest(values[[above.is_possible(v) for v in values]]), above.at(pin)
        rows.append(Pinned(pin, below.at(pin), there, min(least, there.value)))
    return rows
