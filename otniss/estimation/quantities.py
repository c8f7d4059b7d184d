"""Scalar functions of θ that are estimated by reweighting one sample, with their standard errors.

This is the estimator of non-intrusive imprecise stochastic simulation (Wei, Song et al., 2019). A
sample is divided into independent *units*, such as lines or groups of Markov chains. The estimate
is the sum of the units' totals, and its standard error comes from their spread.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax, stdtrit

from .._arrays import Array, log_sum
from ..densities.weighted_sample import WeightedSample
from .weights import Factor, Statistic, Weights

#: The number of units that a sample is pooled into where a table has a column for each unit.
FEW_UNITS = 32

Q = TypeVar("Q", bound="Quantity")


def deviation(totals: Array, unit_count: int) -> Array:
    """The standard error of a sum over units, along the first axis; absent units hold zero."""
    size = np.maximum(abs(totals).max(axis=0, initial=0), 1e-300)  # Squares could underflow.
    scaled = totals / size
    mean = scaled.sum(axis=0) / unit_count
    squares = ((scaled - mean) ** 2).sum(axis=0) + (unit_count - len(totals)) * mean**2
    return size * np.sqrt(squares * unit_count / (unit_count - 1))


def student(level: float, freedom: float) -> float:
    """The quantile of Student's t for a two-sided interval at this confidence level."""
    return float(stdtrit(max(freedom, 1), (1 + level) / 2))


class Scale(NamedTuple):
    """The attributes of a `Quantity` that its confidence intervals depend on."""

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
        """Student's interval; for a probability, on the logarithm of its distance from 0 or 1."""
        margin = student(level, freedom) * error
        if not self.probability:
            return value - margin, value + margin
        distance = 1 - value if self.offset else value
        if distance > 0:
            factor = float(np.exp(min(margin / distance, 600)))
            low, high = distance / factor, min(distance * factor, 1.0)
        else:
            # Poisson's limit for a count of zero: the rule of three at 95 %.
            low, high = 0.0, min(-np.log1p(-level) * max(error, self.resolution), 1.0)
        return (1 - high, 1 - low) if self.offset else (low, high)


class Quantity:
    """Q(θ) = offset + Σ value · weight(θ).

    The methods that take `log_weights` are statistics: `weights.evaluate` applies them to rows
    of θ. A subclass may be a ratio of other quantities, or be *fitted* along some parameters to
    separate runs, where reweighting one sample would not work.

    Parameters
    ----------
    probability
        Whether Q lies in [0, 1].
    resolution
        The largest weight that one point could have had. It is the standard error where no
        point counts.
    tolerance
        A relative numerical error that all the units share, so that their spread cannot show it.
    """

    #: Whether Q is a weighted sum, and not a function of such sums.
    linear = True
    #: The least possible value, if Q is not a probability.
    least = -np.inf
    #: Whether its blocks can weight another sample of the same inputs too.
    portable = True
    #: The parameters along which Q is fitted to separate runs, not reweighted.
    fitted_along: Sequence[int] = ()

    def __init__(
        self,
        blocks: Sequence[Factor],
        sample: WeightedSample,
        offset: float = 0.0,
        probability: bool = False,
        resolution: float = 0.0,
        tolerance: float = 0.0,
    ) -> None:
        self.offset = offset
        self.probability = probability
        self.resolution = resolution
        self.tolerance = tolerance
        self.logarithmic = self.scale.logarithmic
        self.sample = sample.take(np.argsort(sample.units, kind="stable"))
        self.weights = Weights(blocks, self.sample)
        self.units, self._starts = np.unique(self.sample.units, return_index=True)

    @property
    def scale(self) -> Scale:
        return Scale(self.probability, self.offset, self.resolution, self.least)

    def pooled(self: Q, most: int) -> Q:
        """The same quantity, with its units joined into at most `most`."""
        twin = copy.copy(self)
        twin.sample = self.sample.pooled(most)
        twin.weights = self.weights.with_coefficients(twin.sample.log_weights)
        twin.units, twin._starts = np.unique(twin.sample.units, return_index=True)  # noqa: SLF001
        return twin

    @property
    def terms(self) -> Sequence[Quantity]:
        """If Q is a ratio: its numerator, and then any probability of a condition."""
        return ()

    def members(self, theta: Array) -> list[tuple[Quantity, Array, float]]:
        """If Q is fitted: each run's quantity, with its own θ and its share of the error."""
        return []

    def is_zero(self, thetas: Array) -> Array:
        """If Q is fitted: the rows at which a search has shown that failure is impossible."""
        return np.zeros(len(thetas), bool)

    def reach(self, theta: Array, sign: int, low: Array, high: Array, allowed: Statistic) -> float:
        """If Q is fitted: how far the extreme over a box may lie beyond the value at θ."""
        return 0.0

    def summands(self) -> list[Array]:
        """For each weighted sum that Q is made of, the value at each point."""
        return [self.sample.factors]

    def integrand(self) -> Array:
        """The values whose weighted tail decides whether the standard error can be trusted."""
        return self.sample.factors

    def combine(self, sums: Sequence[Array]) -> Array:
        """Each unit's part of Q from its part of each sum; units run along the first axis."""
        return sums[0]

    def totals(self, log_weights: Array) -> Array:
        """The part of Q - offset from each unit that holds points, as (units, rows)."""
        if not len(self.units):
            return np.zeros((0, len(log_weights)))
        weights = np.exp(log_weights)
        sums = [np.add.reduceat(weights * own, self._starts, axis=1).T for own in self.summands()]
        return self.combine(sums)

    def unit_totals(self, log_weights: Array) -> Array:
        """The part from every unit, empty or not, as (rows, units). Pool the units first."""
        full = np.zeros((len(log_weights), self.sample.unit_count))
        full[:, self.units] = self.totals(log_weights).T
        return full

    def _sum(self, log_weights: Array) -> Array:
        """Q - offset."""
        weights = np.exp(log_weights)
        return self.combine([(weights @ own)[None] for own in self.summands()])[0]

    def complete(self, sums: Array) -> Array:
        """Q from Q - offset, clipped to its range."""
        return self.scale.within_range(self.offset + sums)

    def value(self, log_weights: Array) -> Array:
        return self.complete(self._sum(log_weights))

    def objective(self, log_weights: Array) -> Array:
        """What a search optimises: it rises with Q, and stays precise where Q - offset is tiny."""
        if self.logarithmic:
            return log_sum(log_weights, self.sample.values)
        return self._sum(log_weights)

    def error(self, totals: Array, unit_count: int) -> Array:
        """The standard error from the units' totals; the resolution where no point counts."""
        spread = np.hypot(deviation(totals, unit_count), self.tolerance * totals.sum(axis=0))
        return np.where(totals.any(axis=0), spread, self.resolution)

    def standard_error(self, log_weights: Array) -> Array:
        return self.error(self.totals(log_weights), self.sample.unit_count)


class Variance(Quantity):
    """The variance E[y²] - E[y]² of centred values. Its error is by the delta method."""

    linear = False
    least = 0.0

    def summands(self) -> list[Array]:
        values = self.sample.factors
        return [values, values**2 - self.offset]

    def combine(self, sums: Sequence[Array]) -> Array:
        first, second = sums
        mean = first.sum(axis=0)
        return second - 2 * mean * first + mean**2 / len(first)

    def integrand(self) -> Array:
        return self.sample.factors**2


class Quantile(Quantity):
    """The quantile of the first column of the values, at the probability `share`.

    Its error is by Bahadur's linearisation. Any further columns are posterior paths of a Kriging
    surrogate: each unit is shifted as one of them would shift the quantile.
    """

    linear = False

    def __init__(self, blocks: Sequence[Factor], sample: WeightedSample, share: float) -> None:
        has_paths = sample.factors.shape[1] > 1
        super().__init__(blocks, sample.pooled(FEW_UNITS) if has_paths else sample)
        self.share = share
        self._values = self.sample.factors[:, 0]
        self._order = np.argsort(self._values)

    def _quantiles(self, log_weights: Array, shares: Array) -> Array:
        weights = softmax(log_weights, axis=1)[:, self._order]
        values = self._values[self._order]
        return np.array([np.interp(shares, np.cumsum(row) - row / 2, values) for row in weights])

    def value(self, log_weights: Array) -> Array:
        return self._quantiles(log_weights, np.array([self.share]))[:, 0]

    objective = value

    def totals(self, log_weights: Array) -> Array:
        weights = softmax(log_weights, axis=1)
        # The slope of the quantile function is a central difference with this step.
        step = min(self.share, 1 - self.share) / 4
        low, middle, high = self._quantiles(log_weights, self.share + step * np.arange(-1, 2)).T
        influences = weights * (self.share - (self._values <= middle[:, None]))
        sums = np.add.reduceat(influences, self._starts, axis=1).T
        totals = middle / len(sums) + sums * (high - low) / (2 * step)
        paths = self.sample.factors[:, 1 : len(sums) + 1]
        if paths.size:
            near = weights * ((low[:, None] <= self._values) & (self._values <= high[:, None]))
            shifts = near @ (paths - self._values[:, None]) / (near.sum(axis=1)[:, None] + 1e-300)
            totals += (shifts.T - shifts.mean(axis=1)) / np.sqrt(len(sums))
        return totals

    def integrand(self) -> Array:
        """The indicator of the nearer tail."""
        above = self._values > np.quantile(self._values, self.share)
        return (above if self.share > 0.5 else ~above).astype(float)
