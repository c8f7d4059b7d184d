"""A scalar function of θ, estimated by reweighting, with its standard error."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax, stdtrit

from .._arrays import Array, log_sum
from ..densities.weighted_sample import WeightedSample
from .weights import Factor, Statistic, Weights

Q = TypeVar("Q", bound="Quantity")


def deviation(totals: Array, unit_count: int) -> Array:
    """The standard error of a sum over units, along the first axis; absent units hold zero."""
    size = np.maximum(abs(totals).max(axis=0, initial=0), 1e-300)  # Squares could underflow.
    scaled = totals / size
    mean = scaled.sum(axis=0) / unit_count
    squares = ((scaled - mean) ** 2).sum(axis=0) + (unit_count - len(totals)) * mean**2
    return size * np.sqrt(squares * unit_count / (unit_count - 1))


def student(level: float, freedom: float) -> float:
    return float(stdtrit(max(freedom, 1), (1 + level) / 2))


class Scale(NamedTuple):
    """What an interval needs to know of a `Quantity`."""

    probability: bool
    offset: float
    resolution: float
    least: float

    @property
    def logarithmic(self) -> bool:
        """Whether Q is a sum of positive terms, best handled on a logarithmic scale."""
        return self.probability and self.offset == 0

    def within_range(self, values: Array) -> Array:
        return np.clip(values, 0, 1) if self.probability else np.maximum(values, self.least)

    def interval(self, value: float, error: float, freedom: float, level: float) -> tuple:
        """Student limits; for a probability, on the logarithm of its distance from 0 or 1."""
        if not self.probability:
            return value - student(level, freedom) * error, value + student(level, freedom) * error
        near = 1 - value if self.offset else value
        if near > 0:
            factor = float(np.exp(min(student(level, freedom) * error / near, 600)))
            low, high = near / factor, min(near * factor, 1.0)
        else:
            # Poisson's limit for a count of zero: the rule of three at 95 %.
            low, high = 0.0, min(-np.log1p(-level) * max(error, self.resolution), 1.0)
        return (1 - high, 1 - low) if self.offset else (low, high)


class Quantity:
    """Q(θ) = offset + Σ value · weight(θ).

    Parameters
    ----------
    probability
        Whether Q lies in [0, 1].
    resolution
        The most that one point could have added: the scale of the error where none counts.
    tolerance
        A relative numerical error that all the units share, so that their spread cannot show it.
    """

    linear = True
    least = -np.inf
    #: Whether its blocks would weigh another sample of the same inputs too.
    portable = True
    #: The parameters across which Q is fitted, not reweighted.
    stationed: Sequence[int] = ()

    def __init__(
        self,
        blocks: Sequence[Factor],
        sample: WeightedSample,
        offset: float = 0.0,
        probability: bool = False,
        resolution: float = 0.0,
        tolerance: float = 0.0,
    ) -> None:
        self.offset, self.probability = offset, probability
        self.resolution, self.tolerance = resolution, tolerance
        self.logarithmic = self.scale.logarithmic
        self._adopt(blocks, sample.take(np.argsort(sample.units, kind="stable")))

    def _adopt(self, blocks: Sequence[Factor], sample: WeightedSample) -> None:
        self.sample = sample
        self.weights = Weights(blocks, sample)
        self.units, self._starts = np.unique(sample.units, return_index=True)

    def pooled(self: Q, most: int) -> Q:
        """The same quantity with few units."""
        twin = copy.copy(self)
        twin._adopt(self.weights.blocks, self.sample.pooled(most))  # noqa: SLF001
        return twin

    @property
    def terms(self) -> Sequence[Quantity]:
        """If Q is a ratio: its numerator, and then any probability of a condition."""
        return ()

    def members(self, theta: Array) -> list[tuple[Quantity, Array, float]]:
        """If Q is fitted: each station's quantity, with its own θ and its share of the error."""
        return []

    def is_zero(self, thetas: Array) -> Array:
        """If Q is fitted: where a search has shown that no failure can be reached."""
        return np.zeros(len(thetas), bool)

    def reach(self, theta: Array, sign: int, low: Array, high: Array, allowed: Statistic) -> float:
        """If Q is fitted: how far the extreme over a box may lie beyond the value at θ."""
        return 0.0

    def channels(self) -> list[Array]:
        """The values of each weighted sum that Q is made of."""
        return [self.sample.factors]

    def integrand(self) -> Array:
        """The values whose weighted tail decides whether the error can be trusted."""
        return self.sample.factors

    def combine(self, sums: Sequence[Array]) -> Array:
        """Each unit's part of Q from its part of each sum; units run along the first axis."""
        return sums[0]

    def totals(self, log_weights: Array) -> Array:
        """The part of Q - offset from each unit that holds points, as (units, rows)."""
        if not len(self.units):
            return np.zeros((0, len(log_weights)))
        weights = np.exp(log_weights)
        sums = [np.add.reduceat(weights * c, self._starts, axis=1).T for c in self.channels()]
        return self.combine(sums)

    def all_totals(self, log_weights: Array) -> Array:
        """The part from every unit, as (rows, units): for a quantity that has few."""
        full = np.zeros((len(log_weights), self.sample.unit_count))
        full[:, self.units] = self.totals(log_weights).T
        return full

    def value(self, log_weights: Array) -> Array:
        weights = np.exp(log_weights)
        return self.complete(self.combine([(weights @ c)[None] for c in self.channels()])[0])

    def complete(self, sums: Array) -> Array:
        return self.scale.within_range(self.offset + sums)

    @property
    def scale(self) -> Scale:
        return Scale(self.probability, self.offset, self.resolution, self.least)

    def objective(self, log_weights: Array) -> Array:
        """Rises with Q, and keeps its digits where Q is tiny or is mostly its offset."""
        if self.logarithmic:
            return log_sum(log_weights, self.sample.values)
        weights = np.exp(log_weights)
        return self.combine([(weights @ c)[None] for c in self.channels()])[0]

    def error(self, totals: Array, unit_count: int) -> Array:
        """The standard error of a value of Q; never zero because no point was seen."""
        spread = deviation(totals, unit_count)
        spread = np.hypot(spread, self.tolerance * totals.sum(axis=0))
        return np.where(totals.any(axis=0), spread, self.resolution)

    def standard_error(self, log_weights: Array) -> Array:
        return self.error(self.totals(log_weights), self.sample.unit_count)


class Variance(Quantity):
    """The variance of values that are already centred: E[y²] - E[y]², linearised by unit."""

    linear = False
    least = 0.0

    def channels(self) -> list[Array]:
        values = self.sample.factors
        return [values, values**2 - self.offset]

    def combine(self, sums: Sequence[Array]) -> Array:
        first, second = sums
        mean = first.sum(axis=0)
        return second - 2 * mean * first + mean**2 / len(first)

    def integrand(self) -> Array:
        return self.sample.factors**2


class Quantile(Quantity):
    """A quantile of the first column of the values. A unit's part follows from its weight below
    that, and from what one further column, a surrogate's posterior path, would change."""

    linear = False

    def __init__(self, blocks: Sequence[Factor], sample: WeightedSample, share: float) -> None:
        self.share = share
        super().__init__(blocks, sample.pooled(32) if sample.factors.shape[1] > 1 else sample)

    def _adopt(self, blocks: Sequence[Factor], sample: WeightedSample) -> None:
        super()._adopt(blocks, sample)
        self._values = sample.factors[:, 0]
        self._order = np.argsort(self._values)

    def _quantiles(self, log_weights: Array, shares: Array) -> Array:
        weights, values = softmax(log_weights, axis=1)[:, self._order], self._values[self._order]
        return np.array([np.interp(shares, np.cumsum(row) - row / 2, values) for row in weights])

    def value(self, log_weights: Array) -> Array:
        return self._quantiles(log_weights, np.array([self.share]))[:, 0]

    objective = value

    def totals(self, log_weights: Array) -> Array:
        step, weights = min(self.share, 1 - self.share) / 4, softmax(log_weights, axis=1)
        low, middle, high = self._quantiles(log_weights, self.share + step * np.arange(-1, 2)).T
        pulls = weights * (self.share - (self._values <= middle[:, None]))
        sums = np.add.reduceat(pulls, self._starts, axis=1).T
        totals = middle / len(sums) + sums * (high - low) / (2 * step)
        if (paths := self.sample.factors[:, 1 : len(sums) + 1]).size:
            near = weights * ((low[:, None] <= self._values) & (self._values <= high[:, None]))
            shifts = near @ (paths - self._values[:, None]) / (near.sum(axis=1)[:, None] + 1e-300)
            totals += (shifts.T - shifts.mean(axis=1)) / np.sqrt(len(sums))
        return totals

    def integrand(self) -> Array:
        return 1.0 * ((self._values > np.quantile(self._values, self.share)) == (self.share > 0.5))
