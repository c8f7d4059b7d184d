"""The cheapest values of some parameters that meet a target, whatever the others are."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
import openturns as ot
from scipy.optimize import minimize

from .. import _checks
from .._arrays import tensor
from .._typing import Array
from ..densities.designs import fixed_points
from .bounds import ParametricEstimate
from .estimate import Estimate
from .search import UPPER

_SCANNED, _BISECTIONS = 21, 10


class Designer:
    """It works on the unit cube of the design's parameters."""

    def __init__(
        self, estimate: ParametricEstimate, indices: list[int], target: float, cost: Any
    ) -> None:
        if not indices or not set(indices) <= set(estimate.space.imprecise):
            raise ValueError("a design needs one or more parameters of nonzero width")
        estimate.space.continuous(indices, "a design")
        if cost is None and len(indices) > 1:
            raise ValueError(
                "a design of several parameters needs a cost, a function of their values"
            )
        if cost is not None and not callable(cost):
            raise TypeError(f"cost must be a function, got {type(cost).__name__}")
        self._cost = cost
        self._estimate, self._indices, self._target = estimate, indices, target
        self._space, self._hint = estimate.space, estimate.bounds["upper"].theta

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
        if self._room(aim, 2) >= 0:
            return aim
        for _ in range(_BISECTIONS):
            middle = (safe + aim) / 2
            safe, aim = (middle, aim) if self._room(middle, 1) >= 0 else (safe, middle)
        return safe

    def cheapest(self) -> Estimate:
        """Without a cost, one parameter is cheapest at the end of its range that is less safe."""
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
            raise self._refusal(trials[rooms.argmax()])
        safe = trials[row]
        if size == 1 and (cheaper := prices < prices[row]).any():
            aim = trials[cheaper][abs(trials[cheaper] - safe).argmin()]
            safe = self._edge(safe, aim)
        found = safe if cost is None else self._improved(safe, price, np.ptp(prices) or 1.0)
        worst = self._worst(found, 2)
        assert worst is not None
        return worst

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

    def _refusal(self, t: Array) -> ValueError:
        worst, name = self._worst(t, 2), self._estimate.name
        if worst is None:
            return ValueError("no design that was tried satisfies the constraint")
        remedy = "use more samples" if worst.value <= self._target else "widen their range"
        return ValueError(
            f"no value in the range is enough for {name} <= {self._target:g}: at best, with "
            f"{self._space.describe(worst.theta, self._indices)}, the upper bound is "
            f"{worst.value:.3g} and its confidence limit {worst.interval()[1]:.3g}; {remedy}"
        )
