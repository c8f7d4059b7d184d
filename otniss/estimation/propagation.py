"""Fuzzy, evidential and second-order knowledge of θ, carried through to the estimate."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np

from .. import _checks
from .._typing import Array
from ..densities.designs import fixed_points
from .bounds import ParametricEstimate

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
