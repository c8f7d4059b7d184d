"""What other knowledge of θ, or a change of θ, does to the estimate.

What changing θ would do, as a ratio to the value at a reference point.

After Wei, *Parametric reliability sensitivity analysis using failure probability ratio function*.
"""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import Callable

import numpy as np
from scipy.optimize import brentq

from .. import _checks
from .._arrays import Array, placed
from ..densities.density import fixed_points
from .bounds import ParametricEstimate
from .quantities import deviation
from .search import LOWER, UPPER

MOST_FOCAL_ELEMENTS = 2000
#: Draws of θ, and the share of them that a constraint must keep.
_EPISTEMIC_DRAWS, _LEAST_KEPT = 4096, 0.02
_KINDS = {
    "interval": "an interval",
    "fuzzy": "a fuzzy number",
    "evidence": "an evidence structure",
    "distribution": "a distribution",
    "choice": "a choice of families",
}


class Propagation:
    def __init__(self, estimate: ParametricEstimate, lower: ParametricEstimate) -> None:
        """`lower` gives the least values; it may be of another run."""
        self._estimate, self._lower, self._space = estimate, lower, estimate.space

    def image(self, low: Array, high: Array, starts: int = 3) -> Array:
        """The least and the greatest value in a part of the box."""
        estimates = dict.fromkeys([self._lower, self._estimate])
        ends = [estimate.values(estimate.extremes(low, high, starts)) for estimate in estimates]
        return np.array([ends[0][0], ends[-1][1]])

    def _require_kinds(self, query: str, *kinds: str) -> None:
        for i in self._space.imprecise:
            parameter = self._space.parameters[i]
            # Like an interval, a choice only says what is possible.
            if parameter.kind.replace("choice", "interval") not in kinds:
                raise ValueError(
                    f"{query} has no meaning here: it needs each parameter to be "
                    f"{' or '.join(_KINDS[kind] for kind in kinds)}, and {parameter.name!r} is "
                    f"{_KINDS[parameter.kind]}, which says something else. getBounds() holds for "
                    "any mixture of kinds"
                )

    def alpha_box(self, alpha: float) -> tuple[Array, Array]:
        self._require_kinds("an alpha-cut", "fuzzy", "interval")
        alpha, fuzzy = _checks.share(alpha, "alpha"), self._space.parameters
        return self._space.sub_box(
            {p.name: p.value.getAlphaCut(alpha) for p in fuzzy if p.kind == "fuzzy"}
        )

    @cached_property
    def focal_images(self) -> Array:
        """A row (least value, greatest value, mass) for each joint focal element."""
        self._require_kinds("a belief", "evidence", "interval")
        elements = [
            np.array(p.value.getFocalElements() if p.kind == "evidence" else [[p.low, p.high, 1]])
            for p in self._space.parameters
        ]
        if (count := math.prod(map(len, elements))) > MOST_FOCAL_ELEMENTS:
            raise ValueError(
                f"{count} joint focal elements pass the limit of {MOST_FOCAL_ELEMENTS}; join "
                "some, or give the parameters that matter least as intervals"
            )
        estimate, rows = self._estimate, []
        for combination in itertools.product(*elements):
            low, high, masses = np.array(combination).reshape(-1, 3).T
            # Dempster's conditioning: what the constraint rules out gives up its mass.
            if (
                estimate.constraint is None
                or estimate.constraint.inner_point(low, high) is not None
            ):
                rows.append([*self.image(low, high, starts=1), masses.prod()])
        if not rows:
            raise ValueError("no focal element meets the constraint")
        images = np.array(rows)
        return images / [1, 1, images[:, 2].sum()]

    def belief_plausibility(self, limit: float) -> Array:
        least, greatest, masses = self.focal_images.T
        return np.minimum([masses @ (greatest <= limit), masses @ (least <= limit)], 1)

    @cached_property
    def epistemic_values(self) -> Array:
        self._require_kinds("a distribution over theta", "distribution")
        thetas = self._space.quantiles(fixed_points(_EPISTEMIC_DRAWS, len(self._space.imprecise)))
        if (constraint := self._estimate.constraint) is not None:
            thetas = thetas[constraint.holds(thetas)]
            if len(thetas) < _LEAST_KEPT * _EPISTEMIC_DRAWS:
                raise ValueError("the constraint keeps under 2 % of the probability of theta")
        return self._estimate.values(thetas)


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
