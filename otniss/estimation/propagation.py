"""What fuzzy, evidence or probabilistic knowledge of θ, or a change of θ, does to an estimate.

The ratio functions follow Wei, *Parametric reliability sensitivity analysis using failure
probability ratio function*.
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

#: The largest number of joint focal elements. Each costs two searches.
_MAX_FOCAL_ELEMENTS = 2000
#: The number of draws of θ for the distribution of the quantity.
_EPISTEMIC_DRAWS = 4096
#: The least share of those draws that a constraint must keep.
_MIN_KEPT_SHARE = 0.02
#: The steps along a change of θ, among which its first crossing of a target is bracketed.
_STEPS = np.linspace(0, 1, 65)
#: Each kind of parameter, as messages name it.
_KINDS = {
    "interval": "an interval",
    "fuzzy": "a fuzzy number",
    "evidence": "an evidence structure",
    "distribution": "a distribution",
    "choice": "a choice of families",
}


class Propagation:
    """α-cuts, belief and plausibility, and the distribution of a quantity over θ.

    `lower` gives the least values. It is `estimate` itself, or comes from another run.
    """

    def __init__(self, estimate: ParametricEstimate, lower: ParametricEstimate) -> None:
        self._estimate = estimate
        self._lower = lower
        self._space = estimate.space

    def image(self, low: Array, high: Array, starts: int = 3) -> Array:
        """The least and the greatest value in a part of the box."""
        ends = self._estimate.values(self._estimate.extremes(low, high, starts))
        if self._lower is not self._estimate:
            ends[0] = self._lower.values(self._lower.extremes(low, high, starts))[0]
        return ends

    def _require_kinds(self, query: str, *kinds: str) -> None:
        for i in self._space.imprecise:
            parameter = self._space.parameters[i]
            # Like an interval, a choice only says what is possible.
            acts_as = "interval" if parameter.kind == "choice" else parameter.kind
            if acts_as not in kinds:
                raise ValueError(
                    f"{query} has no meaning here: it needs each parameter to be "
                    f"{' or '.join(_KINDS[kind] for kind in kinds)}, and {parameter.name!r} is "
                    f"{_KINDS[parameter.kind]}, which says something else. getBounds() holds for "
                    "any mixture of kinds"
                )

    def alpha_box(self, alpha: float) -> tuple[Array, Array]:
        """The ends of the α-cut of θ."""
        self._require_kinds("an alpha-cut", "fuzzy", "interval")
        alpha = _checks.share(alpha, "alpha")
        fuzzy = [parameter for parameter in self._space.parameters if parameter.kind == "fuzzy"]
        return self._space.sub_box({p.name: p.value.getAlphaCut(alpha) for p in fuzzy})

    @cached_property
    def focal_images(self) -> Array:
        """A row (least value, greatest value, mass) for each joint focal element."""
        self._require_kinds("a belief", "evidence", "interval")
        elements = [
            np.array(p.value.getFocalElements() if p.kind == "evidence" else [[p.low, p.high, 1]])
            for p in self._space.parameters
        ]
        if (count := math.prod(map(len, elements))) > _MAX_FOCAL_ELEMENTS:
            raise ValueError(
                f"{count} joint focal elements pass the limit of {_MAX_FOCAL_ELEMENTS}; join "
                "some, or give the parameters that matter least as intervals"
            )
        constraint = self._estimate.constraint
        rows = []
        for combination in itertools.product(*elements):
            low, high, masses = np.array(combination).reshape(-1, 3).T
            # Dempster's conditioning: what the constraint rules out gives up its mass.
            if constraint is None or constraint.inner_point(low, high) is not None:
                rows.append([*self.image(low, high, starts=1), masses.prod()])
        if not rows:
            raise ValueError("no focal element meets the constraint")
        images = np.array(rows)
        return images / [1, 1, images[:, 2].sum()]

    def belief_plausibility(self, limit: float) -> Array:
        """Of the statement that the quantity is at most `limit`."""
        least, greatest, masses = self.focal_images.T
        return np.minimum([masses @ (greatest <= limit), masses @ (least <= limit)], 1)

    @cached_property
    def epistemic_values(self) -> Array:
        """The quantity at well-spread draws from the distribution of θ."""
        self._require_kinds("a distribution over theta", "distribution")
        thetas = self._space.quantiles(fixed_points(_EPISTEMIC_DRAWS, len(self._space.imprecise)))
        if (constraint := self._estimate.constraint) is not None:
            thetas = thetas[constraint.holds(thetas)]
            if len(thetas) < _MIN_KEPT_SHARE * _EPISTEMIC_DRAWS:
                raise ValueError("the constraint keeps under 2 % of the probability of theta")
        return self._estimate.values(thetas)


class Ratio:
    """A quantity over its value at a reference θ."""

    def __init__(self, estimate: ParametricEstimate, reference: Array) -> None:
        self._estimate = estimate
        self.reference = reference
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
        """The ratio as a function of some parameters.

        If `together`, it takes one number, which moves them all from low, at 0, to high, at 1.
        """
        space = self._estimate.space
        if not together:
            return lambda values: self(placed(self.reference, indices, values))
        space.continuous(indices, "a ratio along a diagonal")
        low, width = space.low[indices], space.width[indices]
        return lambda shares: self(placed(self.reference, indices, low + shares * width))

    def elasticities(self) -> Array:
        """d log Q / d log θ at the reference."""
        return self.reference * self._estimate.gradient(self.reference) / self.base

    def required_change(self, indices: list[int], target: float) -> Array:
        """The nearest θ that meets the target, on the way to where the ratio changes most."""
        estimate, start = self._estimate, self.reference
        space = estimate.space
        space.continuous(indices, "a required change")
        low, high = start.copy(), start.copy()
        low[indices] = space.low[indices]
        high[indices] = space.high[indices]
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
        """The first θ from the reference to `end` at which Q reaches `value`, if it is allowed."""
        start = self.reference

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
        return theta if self._estimate.allowed(theta[None])[0] else None
