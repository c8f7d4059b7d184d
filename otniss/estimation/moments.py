"""The moments, the CDF and the quantiles of the outputs of a weighted sample."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.special import softmax

from .._arrays import Array, effective_size, resample
from ..densities.density import fixed_points
from ..densities.weighted_sample import (
    WeightedSample,
    with_surrogate_error,
    with_surrogate_variance_error,
)
from .estimates import MIN_EFFECTIVE_SIZE
from .parts import Part
from .pooling import pool
from .quantities import Quantile, Quantity, Variance
from .records import Record
from .search import LOWER, UPPER, search_of
from .weights import Weights, heaviest_weight

#: The probabilities at which the bounds of the CDF are searched for, and so are exact.
_SEARCHED_PROBABILITIES = (0.005, 0.2, 0.5, 0.8, 0.995)


def _relative_weights(log_weights: Array) -> Array:
    """The weights over the largest of their row."""
    return np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))


class Outputs:
    """The statistics of the outputs in a record.

    Each method takes a table for one output, or for a function of it: a row for each point, and the
    value in the first column. On Kriging, further columns hold its posterior paths.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        self._structure = record.inputs.structure
        # Merged with a run on Kriging, a true value stands for each of its paths.
        widest = max(part.sample.factors.shape[1] for part in record.parts)
        parts = []
        for part in record.parts:
            values = np.tile(part.sample.factors, widest // part.sample.factors.shape[1])
            parts.append(replace(part, sample=replace(part.sample, values=values)))
        self._sample = pool(self._structure, parts, moments=True).sample
        outputs = len(record.subject["outputs"])
        #: As (points, outputs, 1 + paths).
        self.values = self._sample.factors.reshape(len(self._sample), -1, outputs).swapaxes(1, 2)

    def _path_changes(self, table: Array) -> tuple[WeightedSample, Array, Array] | None:
        """What the posterior paths change, at a few resampled points; None if they change nothing.

        Returns those points, their rows of `table`, and the changes as (paths, points).
        """
        changes = table[:, 1:] - table[:, :1]
        if not changes.any():
            return None
        points = replace(self._sample, values=None)
        log_weights = Weights(self._structure.blocks, points).at(self._structure.space.probes(4))
        weights = _relative_weights(log_weights).mean(axis=0)
        risks = weights * np.linalg.norm(changes / abs(changes).max(), axis=1) + 1e-300
        rows, shares = resample(risks, np.random.default_rng(0))
        points = points.take(rows).scaled(np.log(shares * risks.sum() / risks[rows]))
        return points, table[rows], changes[rows].T

    def _with_surrogate_error(self, sample: WeightedSample, table: Array) -> WeightedSample:
        if (paths := self._path_changes(table)) is None:
            return sample
        points, _, changes = paths
        return with_surrogate_error(sample, points, changes)

    def _shares(self) -> Array:
        """The points' weights at the expansion point or the centre, scaled to add up to 1."""
        theta = self._record.expansion
        if theta is None:
            theta = self._structure.space.center
        return softmax(Weights(self._structure.blocks, self._sample).at(theta[None])[0])

    def _centred(self, values: Array) -> tuple[Array, float]:
        """The values less their mean, and that mean.

        The weights average 1, so a constant can be taken out exactly, with all its noise.
        """
        if not np.isfinite(values).all():
            raise ValueError("an output is infinite, so it has no moments; getCDF still works")
        shifted = values - values[0, 0]
        mean = self._shares() @ shifted[:, 0]
        return shifted - mean, float(values[0, 0] + mean)

    def expectation(self, values: Array) -> Quantity:
        centred, mean = self._centred(values)
        sample = replace(self._sample, values=centred[:, 0])
        return Quantity(self._structure.blocks, self._with_surrogate_error(sample, centred), mean)

    def variance(self, values: Array) -> Quantity:
        centred = self._centred(values)[0]
        sample = replace(self._sample, values=centred[:, 0])
        offset = self._shares() @ centred[:, 0] ** 2
        if offset and (paths := self._path_changes(centred)) is not None:
            points, table, changes = paths
            squares = changes * (table[:, 1:] + table[:, :1]).T
            sample = with_surrogate_variance_error(sample, points, changes, squares, offset)
        return Variance(self._structure.blocks, sample, float(offset))

    def probability(self, table: Array) -> Quantity:
        """The probability of a condition on the outputs; `table` says where it holds."""
        points = replace(self._sample, values=None)

        def subset(rows: Array) -> WeightedSample:
            sample = points.take(rows)
            return (
                self._with_surrogate_error(sample, table.astype(float)) if len(sample) else sample
            )

        holds = table[:, 0]
        resolution = heaviest_weight(self._structure.blocks, points, self._structure.space.probes())
        part = Part(subset(holds), complement=subset(~holds), resolution=resolution)
        return part.probability(self._structure)

    def quantile(self, values: Array, probability: float) -> Quantity:
        return Quantile(self._structure.blocks, replace(self._sample, values=values), probability)

    def _ordered(self, values: Array) -> tuple[Array, Weights]:
        order = np.argsort(values[:, 0])
        return values[order, 0], Weights(self._structure.blocks, self._sample.take(order))

    def _quantile_extremes(self, probability: float, values: Array, weights: Weights) -> tuple:
        """The θ of the least and of the greatest quantile of sorted values, and those quantiles."""

        def quantile(log_weights: Array) -> Array:
            shares = _relative_weights(log_weights)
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
        bounds = []
        for end, log_weights in zip(ends, weights.at(thetas)):
            beyond = values >= end if probability > 0.5 else values <= end
            size = effective_size(_relative_weights(log_weights[beyond]))
            bounds.append((end, size >= MIN_EFFECTIVE_SIZE))
        return bounds

    def probability_box(
        self, values: Array, spanned: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array, Array]:
        """A grid of outputs, and there the least, the greatest and the central CDF.

        `spanned` makes that grid from the two ends of the range.
        """
        values, weights = self._ordered(values)
        space, constraint = self._structure.space, self._record.inputs.constraint
        extremes, quantiles = zip(
            *(self._quantile_extremes(p, values, weights) for p in _SEARCHED_PROBABILITIES)
        )
        y = spanned(np.array([quantiles[0][0], quantiles[-1][1]]))
        inside = space.quantiles(fixed_points(32, len(space.imprecise)))
        trials = np.vstack([space.probes(), inside])
        if constraint is not None:
            trials = trials[constraint.holds(trials)]

        def cdf(log_weights: Array) -> Array:
            sums = np.cumsum(_relative_weights(log_weights), axis=1)
            sums = np.hstack([np.zeros((len(sums), 1)), sums / sums[:, -1:]])
            return sums[:, np.searchsorted(values, y, side="right")]

        table = weights.evaluate(cdf, np.vstack([space.center, trials, *extremes]))
        return y, table[1:].min(0), table[1:].max(0), table[0]
