"""What changing θ would do, as a ratio to the value at a reference point.

After Wei, *Parametric reliability sensitivity analysis using failure probability ratio function*.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.optimize import brentq

from .._arrays import placed
from .._typing import Array
from .bounds import ParametricEstimate
from .quantity import deviation
from .search import LOWER, UPPER

#: The steps along a change among which its first crossing of the target is bracketed.
_STEPS = np.linspace(0, 1, 65)


class Ratio:
    def __init__(self, estimate: ParametricEstimate, reference: Array) -> None:
        self._estimate, self.reference = estimate, reference
        if estimate.values(reference[None])[0] == 0:
            raise ValueError(
                f"{estimate.name} is estimated as 0 at the reference: no ratio to it exists"
            )
        self.base = estimate.checked(reference, "the reference value").value
        self._base_totals = estimate.quantity.totals(estimate.quantity.weights.at(reference[None]))

    def __call__(self, thetas: Array) -> Array:
        """Rows (ratio, standard error). The terms share a sample, so errors largely cancel."""
        quantity = self._estimate.quantity

        def statistic(log_weights: Array) -> Array:
            ratios = quantity.value(log_weights) / self.base
            spread = quantity.totals(log_weights) - ratios * self._base_totals
            errors = deviation(spread, quantity.sample.unit_count) / abs(self.base)
            return np.column_stack([ratios, errors])

        return self._estimate.evaluate(statistic, thetas)

    def along(self, indices: list[int], together: bool) -> Callable[[Array], Array]:
        """The same from values of some parameters; or from q, which moves all from low to high."""
        space = self._estimate.space
        space.continuous(indices if together else [], "a ratio along a diagonal")
        low, width = (space.low[indices], space.width[indices]) if together else (0.0, 1.0)
        return lambda values: self(placed(self.reference, indices, low + values * width))

    def elasticities(self) -> Array:
        return self.reference * self._estimate.gradient(self.reference) / self.base

    def required_change(self, indices: list[int], target: float) -> Array:
        """The nearest θ that meets the target, on the way to where the ratio changes most."""
        estimate, start = self._estimate, self.reference
        space = estimate.space
        space.continuous(indices, "a required change")
        low, high = (
            placed(start, indices, ends[None, indices])[0] for ends in (space.low, space.high)
        )
        sign = LOWER if (target - 1) * self.base < 0 else UPPER
        best = estimate.search(low, high).extreme(sign)
        ends = [best, low, high] if len(indices) == 1 else [best]
        reached = [self._first_crossing(end, target * self.base, sign) for end in ends]
        found = [theta for theta in reached if theta is not None]
        if not found:
            ratio, error = self(best[None])[0]
            raise ValueError(
                f"no value in the box reaches a ratio of {target:g}: the best is {ratio:.3g} ± "
                f"{error:.1g}, at {space.describe(best, indices)}"
            )
        theta = min(found, key=lambda theta: abs(theta - start).max())
        return estimate.checked(theta, "the value after this change", sign).theta

    def _first_crossing(self, end: Array, value: float, sign: int) -> Array | None:
        start, constraint = self.reference, self._estimate.constraint

        def excess(*steps: float) -> Array:
            thetas = start + np.array(steps)[:, None] * (end - start)
            return sign * (self._estimate.values(thetas) - value)

        met = np.flatnonzero(excess(*_STEPS) <= 0)
        if not len(met):
            return None
        step = _STEPS[met[0]]
        if step > 0 and excess(step)[0] < 0 < excess(step - _STEPS[1])[0]:
            step = brentq(lambda s: excess(s)[0], step - _STEPS[1], step)
        theta = start + step * (end - start)
        return theta if constraint is None or constraint.holds(theta[None])[0] else None
