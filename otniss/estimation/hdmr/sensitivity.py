"""The HDMR of an estimate: its constant, components and indices, each with its error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Callable

import numpy as np

from ..._arrays import placed
from ..._typing import Array
from ..bounds import ParametricEstimate
from ..quantity import deviation
from .anchors import subsets
from .decomposition import Decomposition, decompose, inclusion_exclusion, refuse_past_limit
from .indices import Indices, is_resolved, shares

#: A larger error in the integral over θ gets a warning.
_ROUGHEST_INTEGRAL = 0.05


class Sensitivity:
    def __init__(self, estimate: ParametricEstimate) -> None:
        self._estimate, self._quantity, self._space = estimate, estimate.quantity, estimate.space

    @cached_property
    def hdmr(self) -> Decomposition:
        record, rough = self._estimate.record, self._estimate.structure.rough
        relaxation = None if record.within else record.parts[0].relaxation
        return decompose(self._quantity, self._space, rough, record.expansion, relaxation)

    @property
    def constant(self) -> float:
        return float(self._quantity.complete(self.hdmr.constant.sum()))

    @property
    def constant_error(self) -> float:
        return float(self._quantity.error(self.hdmr.constant, self.hdmr.unit_count)[0])

    def constant_interval(self, level: float) -> Array:
        scale, freedom = self._quantity.scale, self.hdmr.unit_count - 1
        ends = scale.interval(self.constant, self.constant_error, freedom, level)
        return scale.within_range(np.array(ends))

    def component(self, indices: Sequence[int], values: Array) -> tuple[Array, Array]:
        """A component and its standard error, at rows of its own parameters."""
        thetas = self._estimate.admitted(placed(self._space.center, indices, values))
        pieces = [
            (totals.sum(axis=0), deviation(totals, self.hdmr.unit_count))
            for totals in self.hdmr.evaluate(inclusion_exclusion([indices]), thetas)
        ]
        return np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])

    def truncated(self, order: int, threshold: float) -> Callable[[Array], Array]:
        """The sum of the components up to `order` whose indices reach `threshold`."""
        imprecise = self._space.imprecise
        order = min(order, len(imprecise))
        if threshold == 0 or order > 2:
            refuse_past_limit(sum(math.comb(len(imprecise), k) for k in range(order + 1)))
        kept = subsets(imprecise, order)
        if threshold > 0:
            first = self.indices("first").value
            second = self.indices("second").value if order > 1 else np.empty(0)
            kept = [
                subset
                for subset in kept
                if min([second[p] for p in subsets(subset, 2)[len(subset) :]] or [first[subset[0]]])
                >= threshold
            ]
        signs = inclusion_exclusion([(), *kept])

        def evaluate(thetas: Array) -> Array:
            pieces = self.hdmr.evaluate(signs, self._estimate.admitted(thetas))
            return self._quantity.offset + np.concatenate([p.sum(axis=0) for p in pieces])

        return evaluate

    def indices(self, kind: str, level: float = 0.95) -> Indices:
        """The "first", "second" or "total" ones; a parameter of zero width has the index 0."""
        imprecise, rank = self._space.imprecise, 2 if kind == "second" else 1
        full = Indices(*np.zeros((3, *[self._space.size] * rank)))
        if imprecise:
            variances = self.hdmr.totals.total if kind == "total" else getattr(self.hdmr, kind)
            totals = self.hdmr.totals
            found = shares(variances, totals, level, totals.total_error if kind == "total" else 0)
            for target, values in zip(full, found):
                target[np.ix_(*[imprecise] * rank)] = values
        return full

    def ranked(self) -> list[int]:
        total = self.indices("total").value
        return sorted(range(self._space.size), key=lambda i: -total[i])

    def warnings(self) -> list[str]:
        if not self._space.imprecise or not len(self._quantity.sample):
            return []
        totals = self.hdmr.totals
        if not is_resolved(totals):
            return [
                "the indices cannot be trusted: the sample does not tell the variation over theta "
                "from noise. Either the parameters hardly matter, or more samples are needed."
            ]
        if totals.whole_error > _ROUGHEST_INTEGRAL * totals.whole[0]:
            return [
                "the indices are rough: the variance over theta could only be integrated to about "
                f"{totals.whole_error / totals.whole[0]:.0%}, which their intervals include."
            ]
        return []
