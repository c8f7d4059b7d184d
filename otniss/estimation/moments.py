"""The moments, the CDF and the quantiles of the outputs of a weighted sample."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._arrays import effective_size
from .._typing import Array
from ..sampling.designs import fixed_points
from .diagnostics import FEWEST_UNITS
from .part import Part
from .pooling import pool
from .quantity import Quantile, Quantity, Variance
from .record import Record
from .search import LOWER, UPPER, Search
from .weights import Weights, heaviest_weight

#: The envelope of the CDFs is exact at these probabilities, and drawn at so many outputs.
_ENVELOPE, _DRAWN = (0.005, 0.2, 0.5, 0.8, 0.995), 257


def _scaled(log_weights: Array) -> Array:
    return np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))


class Outputs:
    """Each method takes the values of one output, or of a function of it, at the points."""

    def __init__(self, record: Record) -> None:
        self._record, self._structure = record, record.inputs.structure
        self._sample = pool(self._structure, record.parts, moments=True).sample
        #: A column for each output.
        self.values = self._sample.factors

    def _shares(self) -> Array:
        """The points' weights at the expansion point or the centre, scaled to add up to 1."""
        theta = self._record.expansion
        theta = self._structure.space.center if theta is None else theta
        shares = _scaled(Weights(self._structure.blocks, self._sample).at(theta[None])[0])
        return shares / shares.sum()

    def _centred(self, values: Array) -> tuple[Array, float]:
        """The weights average 1, so a constant can be taken out exactly, with all its noise."""
        if not np.isfinite(values).all():
            raise ValueError("an output is infinite, so it has no moments; getCDF still works")
        shifted = values - values[0]
        mean = self._shares() @ shifted
        return shifted - mean, float(values[0] + mean)

    def expectation(self, values: Array) -> Quantity:
        centred, mean = self._centred(values)
        return Quantity(self._structure.blocks, replace(self._sample, values=centred), mean)

    def variance(self, values: Array) -> Quantity:
        centred = self._centred(values)[0]
        sample = replace(self._sample, values=centred)
        return Variance(self._structure.blocks, sample, float(self._shares() @ centred**2))

    def probability(self, holds: Array) -> Quantity:
        points = replace(self._sample, values=None)
        resolution = heaviest_weight(self._structure.blocks, points, self._structure.space.probes())
        part = Part(points.take(holds), complement=points.take(~holds), resolution=resolution)
        return part.probability(self._structure)

    def quantile(self, values: Array, probability: float) -> Quantity:
        return Quantile(self._structure.blocks, replace(self._sample, values=values), probability)

    def _ordered(self, values: Array) -> tuple[Array, Weights]:
        order = np.argsort(values)
        return values[order], Weights(self._structure.blocks, self._sample.take(order))

    def _quantile_extremes(self, probability: float, values: Array, weights: Weights) -> tuple:
        def quantile(log_weights: Array) -> Array:
            shares = _scaled(log_weights)
            middles = np.cumsum(shares, axis=1) - shares / 2
            targets = probability * shares.sum(axis=1)
            return np.array([np.interp(t, row, values) for t, row in zip(targets, middles)])

        space, constraint = self._structure.space, self._record.inputs.constraint
        search = Search(weights, quantile, space.low, space.high, constraint, self._structure.rough)
        thetas = np.array([search.extreme(sign, starts=2) for sign in (LOWER, UPPER)])
        return thetas, weights.evaluate(quantile, thetas)

    def quantile_bounds(self, values: Array, probability: float) -> list[tuple[float, bool]]:
        """The least and the greatest quantile, each with whether enough points lie beyond it."""
        values, weights = self._ordered(values)
        thetas, ends = self._quantile_extremes(probability, values, weights)
        beyond = [values >= end if probability > 0.5 else values <= end for end in ends]
        sizes = [effective_size(_scaled(row[own])) for row, own in zip(weights.at(thetas), beyond)]
        return [(end, size >= FEWEST_UNITS) for end, size in zip(ends, sizes)]

    def probability_box(self, values: Array) -> tuple[Array, Array, Array, Array]:
        """Outputs, and there the least, the greatest and the central CDF."""
        values, weights = self._ordered(values)
        space, constraint = self._structure.space, self._record.inputs.constraint
        found = [self._quantile_extremes(p, values, weights) for p in _ENVELOPE]
        trials = np.vstack([space.probes(), space.quantiles(fixed_points(32, len(space.free)))])
        trials = trials if constraint is None else trials[constraint.holds(trials)]
        y = np.linspace(found[0][1][0], found[-1][1][1], _DRAWN)

        def cdf(log_weights: Array) -> Array:
            sums = np.cumsum(_scaled(log_weights), axis=1)
            sums = np.hstack([np.zeros((len(sums), 1)), sums / sums[:, -1:]])
            return sums[:, np.searchsorted(values, y, side="right")]

        table = weights.evaluate(cdf, np.vstack([space.center, trials, *(t for t, _ in found)]))
        return y, table[1:].min(0), table[1:].max(0), table[0]
