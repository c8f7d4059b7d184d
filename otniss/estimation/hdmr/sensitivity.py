"""The HDMR of an estimate: its constant, components and indices, each with its error."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Callable, NamedTuple

import numpy as np

from ..._arrays import Array, placed
from ..bounds import ParametricEstimate
from ..quantities import deviation, student
from .anchors import subsets
from .decomposition import Decomposition, check_term_count, decompose, inclusion_exclusion
from .variances import Totals

#: A larger relative error of the variance's integral over θ gets a warning.
_MAX_INTEGRATION_ERROR = 0.05


class Indices(NamedTuple):
    """Sensitivity indices, with the ends of their confidence intervals."""

    value: Array
    low: Array
    high: Array


def _jackknife_error(estimates: Array) -> Array:
    return estimates[..., 1:].std(axis=-1) * np.sqrt(estimates.shape[-1] - 2)


def _johnson_shift(estimates: Array, quantile: float) -> Array:
    """Johnson's (1978) correction of a Student interval for the skewness of the pools."""
    influences = estimates[..., 1:].mean(axis=-1, keepdims=True) - estimates[..., 1:]
    skewness = ((influences / (influences.std(axis=-1, keepdims=True) + 1e-300)) ** 3).mean(axis=-1)
    pools = influences.shape[-1]
    return _jackknife_error(estimates) * skewness * (2 * quantile**2 + 1) / (6 * pools**0.5)


def _is_resolved(totals: Totals) -> bool:
    """Whether Q varies over θ by more than its noise; if not, shares of that mean nothing."""
    error = np.hypot(_jackknife_error(totals.whole), totals.whole_error)
    return bool(totals.whole.min() > 0 and error < totals.whole[0])


def _shares(variances: Array, totals: Totals, level: float, error: Array | float) -> Indices:
    """`variances` over the full variance; `error` is their own error of integration."""
    whole = totals.whole
    if not _is_resolved(totals):
        value = variances[..., 0] / whole[0] if whole[0] > 0 else np.zeros(variances.shape[:-1])
        return Indices(np.clip(value, 0, 1), np.zeros_like(value), np.ones_like(value))
    ratios = variances / whole
    integration = np.hypot(error, ratios[..., 0] * totals.whole_error) / whole[0]
    quantile = student(level, len(whole) - 2)
    margin = quantile * np.hypot(_jackknife_error(ratios), integration)
    # An unbiased estimate can fall below zero; the interval then keeps its width above it.
    value = np.clip(ratios[..., 0], 0, 1)
    # A small share is the square of a noisy effect, so its error is skewed away from 0; and so is
    # the error of a share near 1, away from 1.
    skew = (1 - 2 * value) * margin**2 / np.maximum(4 * value * (1 - value), margin + 1e-300)
    shift = _johnson_shift(ratios, quantile)
    down, up = np.maximum([-skew, skew], 0) + np.maximum([-shift, shift], 0)
    return Indices(value, *np.clip([value - margin - down, value + margin + up], 0, 1))


class Sensitivity:
    """The HDMR of an estimate, computed when it is first needed."""

    def __init__(self, estimate: ParametricEstimate) -> None:
        self._estimate = estimate
        self._quantity = estimate.quantity
        self._space = estimate.space

    @cached_property
    def hdmr(self) -> Decomposition:
        record = self._estimate.record
        rough = self._estimate.structure.rough
        relaxation = None if record.within else record.parts[0].relaxation
        return decompose(self._quantity, self._space, rough, record.expansion, relaxation)

    @property
    def constant(self) -> float:
        return float(self._quantity.complete(self.hdmr.constant.sum()))

    @property
    def constant_error(self) -> float:
        return float(self._quantity.error(self.hdmr.constant, self.hdmr.unit_count)[0])

    def constant_interval(self, level: float) -> Array:
        scale = self._quantity.scale
        freedom = self.hdmr.unit_count - 1
        ends = scale.interval(self.constant, self.constant_error, freedom, level)
        return scale.within_range(np.array(ends))

    def component(self, indices: Sequence[int], values: Array) -> tuple[Array, Array]:
        """A component and its standard error, at rows of its own parameters."""
        thetas = self._estimate.checked_thetas(placed(self._space.center, indices, values))
        sums, errors = [], []
        for totals in self.hdmr.evaluate(inclusion_exclusion([indices]), thetas):
            sums.append(totals.sum(axis=0))
            errors.append(deviation(totals, self.hdmr.unit_count))
        return np.concatenate(sums), np.concatenate(errors)

    def truncated(self, order: int, threshold: float) -> Callable[[Array], Array]:
        """The sum of the components up to `order` whose indices reach `threshold`.

        A component of order 3 or more is kept if all its pairs are.
        """
        imprecise = self._space.imprecise
        order = min(order, len(imprecise))
        if threshold == 0 or order > 2:
            check_term_count(sum(math.comb(len(imprecise), k) for k in range(order + 1)))
        kept = subsets(imprecise, order)
        if threshold > 0:
            first = self.indices("first").value
            second = self.indices("second").value if order > 1 else np.empty(0)

            def index(subset: tuple[int, ...]) -> float:
                pairs = itertools.combinations(subset, 2)
                return min((second[pair] for pair in pairs), default=first[subset[0]])

            kept = [subset for subset in kept if index(subset) >= threshold]
        signs = inclusion_exclusion([(), *kept])

        def evaluate(thetas: Array) -> Array:
            pieces = self.hdmr.evaluate(signs, self._estimate.checked_thetas(thetas))
            return self._quantity.offset + np.concatenate([p.sum(axis=0) for p in pieces])

        return evaluate

    def indices(self, kind: str, level: float = 0.95) -> Indices:
        """The "first", "second" or "total" ones; a parameter of zero width has the index 0."""
        rank = 2 if kind == "second" else 1
        full = np.zeros((3, *[self._space.size] * rank))
        if imprecise := self._space.imprecise:
            if kind == "total":
                variances, error = self.hdmr.totals.total, self.hdmr.totals.total_error
            else:
                variances, error = getattr(self.hdmr, kind), 0.0
            cells = np.ix_(range(3), *[imprecise] * rank)
            full[cells] = _shares(variances, self.hdmr.totals, level, error)
        return Indices(*full)

    def ranked(self) -> list[int]:
        """The parameters, by falling total index."""
        total = self.indices("total").value
        return sorted(range(self._space.size), key=lambda i: -total[i])

    def warnings(self) -> list[str]:
        if not self._space.imprecise or not len(self._quantity.sample):
            return []
        totals = self.hdmr.totals
        if not _is_resolved(totals):
            return [
                "the indices cannot be trusted: the sample does not tell the variation over theta "
                "from noise. Either the parameters hardly matter, or more samples are needed."
            ]
        if totals.whole_error > _MAX_INTEGRATION_ERROR * totals.whole[0]:
            return [
                "the indices are rough: the variance over theta could only be integrated to about "
                f"{totals.whole_error / totals.whole[0]:.0%}, which their intervals include."
            ]
        return []
