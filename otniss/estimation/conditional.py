"""A probability given a condition: the ratio of two estimates, each by reweighting."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._typing import Array
from .quantity import Quantity, deviation
from .weights import ThetaRows

_UNITS = 32


def _totals(quantity: Quantity, thetas: Array) -> Array:
    """Each unit's part of it, as (units, rows)."""
    totals = quantity.weights.evaluate(quantity.all_totals, thetas).T
    return totals + quantity.offset / len(totals)


def _values(quantity: Quantity, thetas: Array) -> Array:
    return quantity.weights.evaluate(quantity.value, thetas)


class Conditional(Quantity):
    """`joint` over the probability of the condition. That is `given`, or else 1, less what `failed`
    before. Its statistics take rows of θ."""

    linear = portable = False

    def __init__(
        self, joint: Quantity, given: Quantity | None, failed: Quantity | None, most: int = _UNITS
    ) -> None:
        self._arguments = joint, given, failed
        count = min(most, *(q.sample.unit_count for q in self._arguments if q is not None))
        self._joint = joint.pooled(count)
        self._given, self._failed = (q.pooled(count) if q else None for q in (given, failed))
        self.offset, self.probability, self.logarithmic, self.resolution = 0.0, True, True, 0.0
        self.tolerance = float(np.hypot(joint.tolerance, given.tolerance if given else 0))
        self.sample, self.units = replace(self._joint.sample, values=None), np.arange(count)
        self.weights = ThetaRows(self.sample)

    @property
    def terms(self) -> Sequence[Quantity]:
        return [q for q in self._arguments[:2] if q is not None]

    def pooled(self, most: int) -> Conditional:
        return self if most >= len(self.units) else Conditional(*self._arguments, most)

    def _divisor(self, thetas: Array) -> Array:
        whole = _values(self._given, thetas) if self._given else np.ones(len(thetas))
        return np.maximum(whole - (_values(self._failed, thetas) if self._failed else 0), 1e-300)

    def value(self, log_weights: Array) -> Array:
        return np.minimum(_values(self._joint, log_weights) / self._divisor(log_weights), 1)

    def objective(self, log_weights: Array) -> Array:
        return np.log(np.maximum(_values(self._joint, log_weights), 1e-300)) - np.log(
            self._divisor(log_weights)
        )

    def totals(self, log_weights: Array) -> Array:
        """Linearised by unit."""
        joint, count = _totals(self._joint, log_weights), len(self.units)
        divisors = _totals(self._given, log_weights) if self._given else 0 * joint + 1 / count
        divisors = divisors - (_totals(self._failed, log_weights) if self._failed else 0)
        divisor = np.maximum(divisors.sum(axis=0), np.maximum(joint.sum(axis=0), 1e-300))
        ratio = joint.sum(axis=0) / divisor
        return (
            ratio / count
            + (joint - ratio * (divisors - divisors.mean(axis=0)) - joint.mean(axis=0)) / divisor
        )

    def standard_error(self, log_weights: Array) -> Array:
        totals = self.totals(log_weights)
        spread = np.hypot(deviation(totals, len(totals)), self.tolerance * totals.sum(axis=0))
        unseen = self._joint.resolution / self._divisor(log_weights)
        return np.where(totals.any(axis=0), spread, np.minimum(unseen, 1))
