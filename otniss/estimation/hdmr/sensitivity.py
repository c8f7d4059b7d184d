"""The HDMR of an estimate: its constant, components and indices, each with its error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Callable, NamedTuple

import numpy as np

from ..._arrays import Array, placed
from ..bounds import ParametricEstimate
from ..quantities import deviation, student
from .anchors import subsets
from .decomposition import Decomposition, decompose, inclusion_exclusion, refuse_past_limit
from .variances import Totals


class Indices(NamedTuple):
    value: Array
    low: Array
    high: Array


def _jackknife(estimates: Array) -> Array:
    return estimates[..., 1:].std(axis=-1) * np.sqrt(estimates.shape[-1] - 2)


def _lean(estimates: Array, quantile: float) -> Array:
    """Johnson's shift of a Student interval, for pools of which a few pull far one way."""
    pulls = estimates[..., 1:].mean(axis=-1, keepdims=True) - estimates[..., 1:]
    skewness = ((pulls / (pulls.std(axis=-1, keepdims=True) + 1e-300)) ** 3).mean(axis=-1)
    return _jackknife(estimates) * skewness * (2 * quantile**2 + 1) / (6 * pulls.shape[-1] ** 0.5)


def is_resolved(totals: Totals) -> bool:
    """Whether Q varies over θ by more than its noise; if not, shares of that mean nothing."""
    whole = totals.whole
    return bool(whole.min() > 0 and np.hypot(_jackknife(whole), totals.whole_error) < whole[0])


def shares(variances: Array, totals: Totals, level: float, error: Array | float = 0.0) -> Indices:
    """`variances` over the full variance; `error` is their own error of integration."""
    whole = totals.whole
    if not is_resolved(totals):
        value = variances[..., 0] / whole[0] if whole[0] > 0 else np.zeros(variances.shape[:-1])
        return Indices(np.clip(value, 0, 1), np.zeros_like(value), np.ones_like(value))
    ratios = variances / whole
    value = ratios[..., 0]
    integration = np.hypot(error, value * totals.whole_error) / whole[0]
    quantile = student(level, len(whole) - 2)
    margin = quantile * np.hypot(_jackknife(ratios), integration)
    # An estimate free of bias can fall below zero; the interval then keeps its width above it.
    inside = np.clip(value, 0, 1)
    # A small share is the square of a noisy effect, so its error is skewed away from 0; and so is
    # the error of a share near 1, away from 1.
    skew = (1 - 2 * inside) * margin**2 / np.maximum(4 * inside * (1 - inside), margin + 1e-300)
    lean = _lean(ratios, quantile)
    down, up = np.maximum([-skew, skew], 0) + np.maximum([-lean, lean], 0)
    return Indices(inside, *np.clip([inside - margin - down, inside + margin + up], 0, 1))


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
