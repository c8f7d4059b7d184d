"""The moments, the CDF and the quantiles of the outputs of a weighted sample."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np

from .._arrays import Array, effective_size, resample
from ..densities.density import fixed_points
from ..densities.weighted_sample import WeightedSample, with_doubt, with_variance_doubt
from .estimates import FEWEST_UNITS
from .parts import Part
from .pooling import pool
from .quantities import Quantile, Quantity, Variance
from .records import Record
from .search import LOWER, UPPER, search_of
from .weights import Weights, heaviest_weight

#: The envelope of the CDFs is exact at these probabilities.
_ENVELOPE = (0.005, 0.2, 0.5, 0.8, 0.995)


def _scaled(log_weights: Array) -> Array:
    return np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))


class Outputs:
    """Each method takes a table for one output, or for a function of it: a row for each point, and
    the value in the first column. On Kriging, further columns hold its posterior paths."""

    def __init__(self, record: Record) -> None:
        self._record, self._structure = record, record.inputs.structure
        # Merged with a run on Kriging, a true value stands for each of its paths.
        widest = max(part.sample.factors.shape[1] for part in record.parts)
        parts = [
            replace(p, sample=replace(p.sample, values=np.tile(y, widest // y.shape[1])))
            for p in record.parts
            for y in [p.sample.factors]
        ]
        self._sample = pool(self._structure, parts, moments=True).sample
        outputs = len(record.subject["outputs"])
        #: As (points, outputs, 1 + paths).
        self.values = self._sample.factors.reshape(len(self._sample), -1, outputs).swapaxes(1, 2)

    def _doubt(self, table: Array) -> tuple[WeightedSample, Array, Array] | None:
        """Points that stand for all those at which the paths differ; their rows of `table`; and
        each path's change there, a path a row."""
        changes, points = table[:, 1:] - table[:, :1], replace(self._sample, values=None)
        if not changes.any():
            return None
        thetas = self._structure.space.probes(4)
        weights = _scaled(Weights(self._structure.blocks, points).at(thetas)).mean(axis=0)
        risks = weights * np.linalg.norm(changes / abs(changes).max(), axis=1) + 1e-300
        rows, shares = resample(risks, np.random.default_rng(0))
        points = points.take(rows).scaled(np.log(shares * risks.sum() / risks[rows]))
        return points, table[rows], changes[rows].T

    def _doubted(self, sample: WeightedSample, table: Array) -> WeightedSample:
        doubt = self._doubt(table)
        return sample if doubt is None else with_doubt(sample, doubt[0], doubt[2])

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
        shifted = values - values[0, 0]
        mean = self._shares() @ shifted[:, 0]
        return shifted - mean, float(values[0, 0] + mean)

    def expectation(self, values: Array) -> Quantity:
        centred, mean = self._centred(values)
        sample = replace(self._sample, values=centred[:, 0])
        return Quantity(self._structure.blocks, self._doubted(sample, centred), mean)

    def variance(self, values: Array) -> Quantity:
        centred = self._centred(values)[0]
        sample, offset = (
            replace(self._sample, values=centred[:, 0]),
            self._shares() @ centred[:, 0] ** 2,
        )
        if offset and (doubt := self._doubt(centred)) is not None:
            points, table, changes = doubt
            squares = changes * (table[:, 1:] + table[:, :1]).T
            sample = with_variance_doubt(sample, points, changes, squares, offset)
        return Variance(self._structure.blocks, sample, float(offset))

    def probability(self, table: Array) -> Quantity:
        points, holds = replace(self._sample, values=None), table[:, 0]
        resolution = heaviest_weight(self._structure.blocks, points, self._structure.space.probes())
        inside, outside = (
            self._doubted(points.take(side), 1.0 * table) if side.any() else points.take(side)
            for side in (holds, ~holds)
        )
        return Part(inside, complement=outside, resolution=resolution).probability(self._structure)

    def quantile(self, values: Array, probability: float) -> Quantity:
        return Quantile(self._structure.blocks, replace(self._sample, values=values), probability)

    def _ordered(self, values: Array) -> tuple[Array, Weights]:
        order = np.argsort(values[:, 0])
        return values[order, 0], Weights(self._structure.blocks, self._sample.take(order))

    def _quantile_extremes(self, probability: float, values: Array, weights: Weights) -> tuple:
        def quantile(log_weights: Array) -> Array:
            shares = _scaled(log_weights)
            middles = np.cumsum(shares, axis=1) - shares / 2
            targets = probability * shares.sum(axis=1)
            return np.array([np.interp(t, row, values) for t, row in zip(targets, middles)])

        search = search_of(self._structure, weights, quantile, None, self._record.inputs.constraint)
        thetas = np.array([search.extreme(sign, starts=2) for sign in (LOWER, UPPER)])
        return thetas, weights.evaluate(quantile, thetas)

    def quantile_bounds(self, values: Array, probability: float) -> list[tuple[float, bool]]:
        """The least and the greatest quantile, each with whether enough points lie beyond it."""
        values, weights = self._ordered(values)
        thetas, ends = self._quantile_extremes(probability, values, weights)
        beyond = [values >= end if probability > 0.5 else values <= end for end in ends]
        sizes = [
            effective_size(_scaled(row[tail])) for row, tail in zip(weights.at(thetas), beyond)
        ]
        return [(end, size >= FEWEST_UNITS) for end, size in zip(ends, sizes)]

    def probability_box(
        self, values: Array, spanned: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array, Array]:
        """Outputs, and there the least, the greatest and the central CDF."""
        values, weights = self._ordered(values)
        space, constraint = self._structure.space, self._record.inputs.constraint
        found = [self._quantile_extremes(p, values, weights) for p in _ENVELOPE]
        trials = np.vstack(
            [space.probes(), space.quantiles(fixed_points(32, len(space.imprecise)))]
        )
        trials = trials if constraint is None else trials[constraint.holds(trials)]
        y = spanned(np.array([found[0][1][0], found[-1][1][1]]))

        def cdf(log_weights: Array) -> Array:
            sums = np.cumsum(_scaled(log_weights), axis=1)
            sums = np.hstack([np.zeros((len(sums), 1)), sums / sums[:, -1:]])
            return sums[:, np.searchsorted(values, y, side="right")]

        table = weights.evaluate(cdf, np.vstack([space.center, trials, *(t for t, _ in found)]))
        return y, table[1:].min(0), table[1:].max(0), table[0]
