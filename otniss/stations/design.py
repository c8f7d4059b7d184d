"""The cheapest values of some parameters that meet a target, whatever the others are."""

from __future__ import annotations

from typing import Any, Callable, NamedTuple

import numpy as np
import openturns as ot
from scipy.optimize import minimize

from .. import _checks
from .._arrays import Array, tensor
from ..densities.density import fixed_points
from ..estimation.bounds import ParametricEstimate
from ..estimation.estimates import Estimate
from ..estimation.search import UPPER

_SCANNED, _STEPS = 21, 20
#: The share of the target that a design may leave unused.
_CLOSE = 0.003


class Wish(NamedTuple):
    """The parameters that are designed, the greatest value that is acceptable, and any cost."""

    indices: list[int]
    target: float
    cost: Any


def checked_wish(estimate: ParametricEstimate, names: Any, target: Any, cost: Any) -> Wish:
    indices, target = estimate.space.indices(names), estimate.checked_value(target, "target")
    if estimate.quantity.probability:
        _checks.fraction(target, "target")
    if not indices or not set(indices) <= set(estimate.space.imprecise):
        raise ValueError("a design needs one or more parameters of nonzero width")
    estimate.space.continuous(indices, "a design")
    if cost is None and len(indices) > 1:
        raise ValueError("a design of several parameters needs a cost, a function of their values")
    if cost is not None and not callable(cost):
        raise TypeError(f"cost must be a function, got {type(cost).__name__}")
    return Wish(indices, target, cost)


class Designer:
    """It works on the unit cube of the design's parameters."""

    def __init__(self, estimate: ParametricEstimate, wish: Wish) -> None:
        self._estimate, (self._indices, self._target, self._cost) = estimate, wish
        self._space, self._hint = estimate.space, estimate.bounds["upper"].theta

    def at(self, values: Array) -> Estimate | None:
        """The upper bound at a design."""
        return self._worst(
            (values - self._space.low[self._indices]) / self._space.width[self._indices], 2
        )

    def meets(self, design: Estimate) -> bool:
        return bool(design.interval()[1] <= self._target)

    def _sizes(self, design: Estimate) -> Array:
        """What a share of a design is taken of: its values, unless those lie near 0."""
        return np.maximum(abs(design.theta), self._space.width / 4)[self._indices]

    def slack(self, design: Estimate) -> float:
        """By what share the design may be safer than a target probability needs."""
        slopes = self._estimate.gradient(design.theta)[self._indices] / max(design.value, 1e-300)
        room = np.log(self._target / max(design.interval()[0], 1e-300))
        return float(room / max(abs(slopes) @ self._sizes(design), 1e-100))

    def same(self, found: Estimate, design: Estimate) -> bool:
        """Whether the target leaves both free to go to one place, such as the end of a range."""
        moves = (found.theta - design.theta)[self._indices] / self._sizes(design)
        return bool(abs(moves).max() < 1e-3 and found.interval()[1] < 0.9 * self._target)

    def _values(self, t: Array) -> Array:
        return self._space.low[self._indices] + np.clip(t, 0, 1) * self._space.width[self._indices]

    def _worst(self, t: Array, starts: int = 0) -> Estimate | None:
        """None where the constraint admits no θ."""
        estimate, (low, high) = self._estimate, self._space.held(self._indices, self._values(t))
        if estimate.constraint is not None and estimate.constraint.inner_point(low, high) is None:
            return None
        return estimate.bound_within(low, high, UPPER, starts, self._hint)

    def _room(self, t: Array, starts: int = 0) -> float:
        """Positive where the upper confidence limit meets the target."""
        if (worst := self._worst(t, starts)) is None:
            return -1e3
        if self._estimate.quantity.probability:
            return float(np.log(self._target / max(worst.interval()[1], 1e-300)))
        scale = np.ptp([bound.value for bound in self._estimate.bounds.values()]) or 1.0
        return float((self._target - worst.interval()[1]) / scale)

    def _edge(self, safe: Array, aim: Array) -> Array:
        """As far from `safe` towards `aim` as the target is met, by the full search."""
        rooms = [self._room(safe, 2), self._room(aim, 2)]
        if rooms[1] >= 0:
            return aim
        for _ in range(_STEPS):
            # The room is nearly linear, so aim just short of where it would end.
            share = np.clip((rooms[0] - _CLOSE / 2) / (rooms[0] - rooms[1]), 0.1, 0.95)
            if (room := self._room(middle := safe + share * (aim - safe), 2)) >= 0:
                safe, rooms[0] = middle, room
            else:
                aim, rooms[1] = middle, room
            if rooms[0] < _CLOSE or abs(aim - safe).max() < 1e-4:
                break
        return safe

    def cheapest(self) -> Estimate:
        if (found := self.best()) is None or not self.meets(found):
            raise self._refusal(found)
        return found

    def best(self) -> Estimate | None:
        """The cheapest design; or the safest, if none meets the target. Without a cost, one
        parameter is cheapest at the end of its range that is less safe."""
        size, cost = len(self._indices), self._cost
        trials = np.linspace(0, 1, _SCANNED)[:, None]
        if size > 1:
            corners = tensor([np.arange(2.0)] * size) if size <= 4 else np.empty((0, size))
            best = self._estimate.bounds["lower"].theta[self._indices] - self._values(
                np.zeros(size)
            )
            best /= self._space.width[self._indices]
            trials = np.vstack([best, corners, fixed_points(16, size)])
        rooms = np.array([self._room(t) for t in trials])

        def price(t: Array) -> float:
            if cost is None:
                return float(t[0] if rooms[-1] >= rooms[0] else -t[0])
            value = np.ravel(cost(ot.Point(self._values(t).tolist())))
            if len(value) != 1:
                raise ValueError(f"the cost must give one number, not {len(value)}")
            return _checks.number(value[0], "the cost")

        prices = np.array([price(t) for t in trials])
        ranked = [row for row in np.argsort(prices) if rooms[row] >= 0]
        if (row := next((r for r in ranked if self._room(trials[r], 2) >= 0), None)) is None:
            return self._worst(trials[rooms.argmax()], 2)
        safe = trials[row]
        if size == 1 and (cheaper := prices < prices[row]).any():
            aim = trials[cheaper][abs(trials[cheaper] - safe).argmin()]
            safe = self._edge(safe, aim)
        found = safe if cost is None else self._improved(safe, price, np.ptp(prices) or 1.0)
        return self._worst(found, 2)

    def _improved(self, safe: Array, price: Callable[[Array], float], scale: float) -> Array:
        found = minimize(
            lambda t: price(t) / scale,
            safe,
            method="SLSQP",
            bounds=[(0, 1)] * len(safe),
            constraints={"type": "ineq", "fun": self._room},
            options={"eps": 2e-3, "ftol": 1e-5, "maxiter": 30},
        )
        aim = self._edge(safe, np.clip(np.nan_to_num(found.x), 0, 1))
        return aim if price(aim) < price(safe) else safe

    def _refusal(self, worst: Estimate | None) -> ValueError:
        name = self._estimate.name
        if worst is None:
            return ValueError("no design that was tried satisfies the constraint")
        remedy = "use more samples" if worst.value <= self._target else "widen their range"
        return ValueError(
            f"no value in the range is enough for {name} <= {self._target:g}: at best, with "
            f"{self._space.describe(worst.theta, self._indices)}, the upper bound is "
            f"{worst.value:.3g} and its confidence limit {worst.interval()[1]:.3g}; {remedy}"
        )
