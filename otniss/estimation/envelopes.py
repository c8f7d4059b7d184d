"""A bound as a function of one parameter, and what the bounds become if that one is known.

Along one parameter, the worst values of the others seldom change. So they are searched at a few
nodes and reused in between. Further nodes go only where a search did better than that prediction.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array, placed
from ..model.control import watched
from .bounds import ParametricEstimate
from .estimates import Estimate

#: With more parameters than this, each search only descends from the best known point.
_MAX_PARAMETERS_FOR_RESTARTS = 12
#: The gain that is worth no search: a share of a probability, or of the range of anything else.
_TOLERANCE = 0.005
#: The number of times that the step between nodes may be halved.
_HALVINGS = 3


class Envelope:
    """One bound along the parameter `index`, over all the other parameters.

    A *cost* is the objective with the sign that makes this bound its minimum.
    """

    def __init__(self, estimate: ParametricEstimate, index: int, side: str) -> None:
        self._estimate = estimate
        self._space = estimate.space
        self._index = index
        self._bound = estimate.bounds[side]
        self._is_choice = index in self._space.choices
        #: The best θ at each value that was searched.
        self._nodes: dict[float, Array] = {}
        self._has_initial_nodes = False
        lower, upper = self._costs(np.array([bound.theta for bound in estimate.bounds.values()]))
        self._least_cost = upper if side == "upper" else lower
        self._tolerance = _TOLERANCE * (
            1.0 if estimate.quantity.logarithmic else abs(upper - lower)
        )

    def _costs(self, thetas: Array) -> Array:
        quantity = self._estimate.quantity
        return self._bound.sign * quantity.weights.evaluate(quantity.objective, thetas)

    def _slice(self, value: float) -> tuple[Array, Array]:
        """The ends of the box with the parameter at this value."""
        return self._space.held([self._index], np.array([value]))

    def is_possible(self, value: float) -> bool:
        constraint = self._estimate.constraint
        return constraint is None or constraint.inner_point(*self._slice(value)) is not None

    @cached_property
    def extent(self) -> Array:
        """The least and the greatest value of the parameter that any constraint allows."""
        low, high = self._space.low, self._space.high
        if self._estimate.constraint is None:
            return np.array([low[self._index], high[self._index]])
        return self._estimate.constraint.extent(self._index, low, high)

    def grid(self) -> Array:
        """The possible values among those that a curve is drawn through."""
        count = 41 if self._index in self._estimate.quantity.fitted_along else 13
        values = self._space.parameters[self._index].grid(count)
        return values[[self.is_possible(value) for value in values]]

    def _predict(self, values: Array) -> tuple[Array, Array]:
        """For each value, the best θ that the nodes suggest, and its cost."""
        known, index = sorted(self._nodes), self._index
        rows = placed(self._bound.theta, [index], np.zeros((1, 1)))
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

    def _add_node(self, value: float) -> bool:
        """Search at this value, and return whether that did better than the prediction."""
        if value in self._nodes or not self.is_possible(value):
            return False
        (theta,), (cost,) = self._predict(np.array([value]))
        self._nodes[value] = theta
        if cost <= self._least_cost + self._tolerance:  # The bound of the whole box is reached.
            return False
        if self._estimate.negligible_at(theta, self._bound.sign) is not None:
            return False
        starts = 1 if len(self._space.imprecise) <= _MAX_PARAMETERS_FOR_RESTARTS else 0
        search = self._estimate.search(*self._slice(value))
        self._nodes[value] = search.extreme(self._bound.sign, starts, theta)
        return bool(self._costs(self._nodes[value][None])[0] < cost - 2 * self._tolerance)

    def _bisect(self, low: float, high: float, halvings: int) -> None:
        middle = (low + high) / 2
        if (middle in self._nodes or self._add_node(middle)) and halvings:
            self._bisect(low, middle, halvings - 1)
            self._bisect(middle, high, halvings - 1)

    def _add_initial_nodes(self) -> None:
        if self._is_choice:
            for family in self._space.parameters[self._index].grid(0):
                self._add_node(family)
        else:
            low, high = self.extent
            self._add_node(low)
            self._add_node(high)
            self._bisect(low, high, _HALVINGS)
        self._has_initial_nodes = True

    def _best_thetas(self, values: Array) -> tuple[Array, Array]:
        """As `_predict`, after adding the nodes that it needs."""
        if not self._has_initial_nodes:
            self._add_initial_nodes()
        if self._estimate.constraint:
            for value in values[np.isinf(self._predict(values)[1])]:
                self._add_node(value)
        return self._predict(values)

    def _searched(self, theta: Array, value: float) -> Estimate:
        return self._estimate.searched(theta, self._bound.sign, *self._slice(value))

    def at(self, value: float) -> Estimate:
        """The bound at a possible value."""
        self._add_node(value)
        theta = self._nodes[value]
        negligible = self._estimate.negligible_at(theta, self._bound.sign)
        return self._searched(theta, value) if negligible is None else negligible

    def along(self, values: Array) -> list[Estimate]:
        """The bound at possible values. Its diagnostics are interpolated between a few of them."""
        thetas = self._best_thetas(values)[0]
        if self._is_choice:
            return [self._searched(theta, value) for theta, value in zip(thetas, values)]
        rows = np.unique(np.linspace(0, len(values) - 1, len(values) // 10 + 2).round().astype(int))
        full = [self._searched(thetas[row], values[row]) for row in rows]
        columns = zip(
            abs(values[:, None] - values[rows]).argmin(axis=1),
            thetas,
            self._estimate.values(thetas),
            self._estimate.errors(thetas),
            np.interp(values, values[rows], [own.bias for own in full]),
            np.interp(values, values[rows], [own.reach for own in full]),
        )
        return [
            full[nearest]._replace(theta=theta, value=value, error=error, bias=bias, reach=reach)
            for nearest, theta, value, error, bias, reach in columns
        ]

    def least_extreme(self, values: Array) -> float:
        """The least value of an upper bound at any of these; the greatest of a lower bound."""
        for _ in values:
            thetas, costs = self._best_thetas(values)
            row = costs.argmax()
            if not self._add_node(values[row]):
                break
        return float(self._estimate.values(thetas[[row]])[0])


def envelope(estimate: ParametricEstimate, index: int, side: str) -> Envelope:
    """The cached envelope of one bound along one parameter."""
    return estimate.cached(lambda: Envelope(estimate, index, side), "envelope", index, side)


class Pinned(NamedTuple):
    """The bounds if one parameter is known to have this value."""

    value: float
    lower: Estimate
    upper: Estimate
    #: The least upper bound that any value of the parameter gives.
    least: float


def default_pins(estimate: ParametricEstimate) -> Array:
    """The centre; for a parameter that a constraint keeps from it, the middle of what is left."""
    pins = estimate.space.center.copy()
    if estimate.constraint is None:
        return pins
    for i, centre in enumerate(pins):
        upper = envelope(estimate, i, "upper")
        if not upper.is_possible(centre):
            middle = upper.extent.mean()
            pins[i] = middle if upper.is_possible(middle) else estimate.constraint.inner[i]
    return pins


def pinned_bounds(
    lower: ParametricEstimate, upper: ParametricEstimate, pins: Array
) -> list[Pinned]:
    """The bounds with each parameter in turn at its pin. The two may come from separate runs."""
    rows = []
    for i, pin in watched(list(enumerate(pins)), "pinning each parameter"):
        below = envelope(lower, i, "lower")
        above = envelope(upper, i, "upper")
        if not above.is_possible(pin):
            raise ValueError(
                f"the constraint allows no theta with {upper.space.describe(pins, [i])}"
            )
        values = np.union1d(above.grid(), [pin, upper.bounds["lower"].theta[i], *above.extent])
        least = above.least_extreme(values[[above.is_possible(value) for value in values]])
        at_pin = above.at(pin)
        rows.append(Pinned(pin, below.at(pin), at_pin, min(least, at_pin.value)))
    return rows
