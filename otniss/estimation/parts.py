"""One simulation as a result keeps it, with any condition and any periods.

When failures first occur, as a factor of each point's weight.

A point holds lasting inputs, and one draw of the renewed ones. It counts for a period in which it
fails, times the chance that its lasting inputs have survived all earlier periods. That chance comes
from fresh draws for each of those. Only a period in which some draws fail and others do not needs
their weights, so no weight is a product over all the periods.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from .._arrays import Array
from ..densities.weighted_sample import WeightedSample
from ..laws.groups import Block, Group
from ..laws.marginals import remembered
from ..laws.structure import Structure
from .quantities import Quantity, deviation
from .weights import LineIntegrals, ThetaRows, Weights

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


_KEPT, _NEVER = 64, 1e-12


@dataclass(frozen=True)
class Periods:
    """What a part adds to its sample for a lifetime.

    Attributes
    ----------
    shares
        A row for each point, a column for each period: the share of its weight that fails then.
    earlier
        A row for each fresh draw of a period in which any failed: its point, its period, its row in
        `draws`, and whether it failed.
    draws, log_weights
        Inputs of which the `renewed` ones count; times their density at θ, a weight has a mean
        of 1.
    doubts, resolutions
        For each period: the relative error that a surrogate leaves, and as in `Quantity`.
    window
        The first period in which a failure counts, given none before; and the one after the last.
    """

    times: Array
    renewed: Array
    shares: Array
    earlier: Array
    draws: Array
    log_weights: Array
    doubts: Array
    resolutions: Array
    window: Array

    def doubted(self, doubts: Array) -> Periods:
        """With at least these doubts."""
        return replace(self, doubts=np.maximum(self.doubts, doubts))

    def quantity(
        self, structure: Structure, sample: WeightedSample, window: Sequence[int], **errors: float
    ) -> Quantity:
        """The probability that the first failure falls in a window."""
        rows = np.flatnonzero(self.shares[:, window[0] : window[1]].any(axis=1))
        groups = [g for g in structure.groups if g.parameters and g.variables[0] in self.renewed]
        renewed = [block for block in structure.blocks if set(block.groups) & set(groups)]
        factor, sample = _Survival(self, rows, window, groups, renewed), sample.take(rows)
        weights = (
            softmax(Weights(structure.blocks, sample).at(structure.space.center[None])[0])
            if len(rows)
            else np.empty(0)
        )
        masses = weights @ self.shares[rows, window[0] : window[1]] + 1e-300
        errors["tolerance"] += float(masses @ self.doubts[window[0] : window[1]] / masses.sum())
        errors["resolution"] = float(self.resolutions[window[0] : window[1]].max())
        blocks: list = [block for block in structure.blocks if block not in renewed]
        if renewed:
            blocks.append(factor)
            sample = replace(sample, points=np.c_[sample.points, np.arange(len(rows))])
        else:
            sample = sample.scaled(factor.log_shares(structure.space.center))
        quantity = Quantity(blocks, sample, 0.0, True, **errors)
        quantity.portable = False
        return quantity


class _Survival:
    """In the place of the `blocks` that hold renewed inputs. A point's last column is its row."""

    def __init__(
        self,
        periods: Periods,
        rows: Array,
        window: Sequence[int],
        groups: list[Group],
        blocks: list[Block],
    ) -> None:
        self._groups, self._blocks, self._known = groups, blocks, dict[bytes, Array]()
        self.parameters = sorted({i for block in blocks for i in block.parameters})
        first, end = window
        shares = periods.shares[rows, :end] * (np.arange(end) >= first)
        # What a point has from each period on.
        ahead = np.cumsum(np.c_[shares, np.zeros(len(rows))][:, ::-1], axis=1)[:, ::-1]
        table = periods.earlier[
            np.isin(periods.earlier[:, 0], rows) & (periods.earlier[:, 1] < end)
        ]
        owners = np.searchsorted(rows, table[:, 0])
        kept = ahead[owners, table[:, 1] + 1] > 0
        owners, table = owners[kept], table[kept]
        used, self._draws = np.unique(table[:, 2], return_inverse=True)
        self._points, self._log_weights = periods.draws[used], periods.log_weights[used]
        # A cell is a period of a point in which some draw failed. They are in order.
        cells, self._cell_starts, cell, counts = np.unique(
            owners * end + table[:, 1], True, True, True
        )
        # A draw estimates the chance of failure by its weight if it fails, or by 1 less its weight
        # if it does not. The other draws choose between the two, so that there is no bias.
        self._failed = np.bincount(cell, table[:, 3]) / counts
        self._pulls = (table[:, 3] - self._failed[cell]) / np.maximum(counts - 1, 1)[cell]
        owners, self._whole = cells // end, ahead[:, 0]
        self._ahead = ahead[owners, cells % end + 1]
        self._owners, self._starts, self._places = np.unique(
            owners, return_index=True, return_inverse=True
        )

    def log_shares(self, theta: Array) -> Array:
        """Each cell takes from all later periods its chance of being the first failure."""
        shares = self._whole.copy()
        if len(self._draws):
            logs = sum(
                (g.log_density(self._points, theta[None])[0] for g in self._groups),
                self._log_weights,
            )
            chances = self._failed + np.add.reduceat(
                np.exp(logs)[self._draws] * self._pulls, self._cell_starts
            )
            chances = np.minimum(np.nan_to_num(chances), 1 - _NEVER)
            before = np.cumsum(steps := np.log1p(-chances)) - steps
            survived = np.exp(before - before[self._starts][self._places])
            shares[self._owners] -= np.add.reduceat(survived * chances * self._ahead, self._starts)
        return np.log(np.maximum(shares, _NEVER * self._whole))

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        rows, table = x[:, -1].astype(int), np.zeros((len(thetas), len(x)))
        for own, theta in zip(table, thetas):
            key = theta[self.parameters]
            own += remembered(self._known, key, partial(self.log_shares, theta), _KEPT)[rows]
        return sum((block.log_density(x, thetas) for block in self._blocks), table)


def joined_periods(several: Sequence[Periods]) -> Periods:
    """For their samples, one after another."""
    offsets = np.cumsum([[0] * 4] + [[len(p.shares), 0, len(p.draws), 0] for p in several], axis=0)
    return replace(
        several[0],
        shares=np.vstack([periods.shares for periods in several]),
        earlier=np.vstack([periods.earlier + offset for periods, offset in zip(several, offsets)]),
        draws=np.vstack([periods.draws for periods in several]),
        doubts=np.max([periods.doubts for periods in several], axis=0),
        resolutions=np.max([periods.resolutions for periods in several], axis=0),
        log_weights=np.concatenate([periods.log_weights for periods in several]),
    )


SAMPLES = ("sample", "complement", "undefined", "segments", "graded")


@dataclass(frozen=True)
class Part:
    """One simulation.

    Attributes
    ----------
    sample
        The failed points, or for moments all the points with their outputs.
    expansion, relaxation
        The θ of local sampling, and the widening of joint sampling.
    complement
        The safe points, kept where most points fail.
    undefined
        The points at which the model gave no value, if the user let the run go on.
    segments
        The same as `sample`, as line segments that have a closed-form integral.
    resolution, tolerance
        As in `Quantity`.
    graded, graded_to
        For other thresholds: points with their margins as values, and the margin up to which
        none is left out.
    station
        The values of the stationed parameters, at which it was run.
    given
        The simulation of a condition. `sample` is then of failure together with it.
    periods
        For a lifetime, when the points of `sample` fail.
    """

    sample: WeightedSample
    expansion: Array | None = None
    relaxation: float = 0.0
    complement: WeightedSample | None = None
    undefined: WeightedSample | None = None
    segments: WeightedSample | None = None
    resolution: float = 0.0
    tolerance: float = 0.0
    graded: WeightedSample | None = None
    graded_to: float = 0.0
    station: Array | None = None
    given: Part | None = None
    periods: Periods | None = None

    def probability(self, structure: Structure) -> Quantity:
        """The failure probability, given any condition and any periods that were survived."""
        first, end = (0, 0) if self.periods is None else self.periods.window
        joint = self._joint(structure, first, end)
        if self.given is None and not first:
            return joint
        given = self.given.probability(structure) if self.given else None
        if len(joint.sample) + joint.offset and (not self.given or len(self.given.sample)):
            return Conditional(joint, given, self._joint(structure, 0, first) if first else None)
        least = given.weights.evaluate(given.value, structure.space.probes()).min() if given else 1
        resolution = min(joint.resolution / max(least, 1e-300), 1.0)
        return Quantity(structure.blocks, self.sample.take(slice(0)), 0.0, True, resolution)

    def _joint(self, structure: Structure, first: int, end: int) -> Quantity:
        """From the form of the sample that gives it best."""
        errors: dict[str, Any] = {"resolution": self.resolution, "tolerance": self.tolerance}
        if self.periods is not None:
            return self.periods.quantity(structure, self.sample, (first, end), **errors)
        if self.complement is not None:
            safe = self.complement
            negated = replace(safe, values=-safe.factors)
            rest = Quantity(structure.blocks, negated, 1.0, probability=True, **errors)
            if rest.weights.evaluate(rest.value, structure.space.probes()).min() > 0.5:
                return rest
        if self.segments is not None:
            return Quantity([LineIntegrals(structure)], self.segments, probability=True, **errors)
        return Quantity(structure.blocks, self.sample, probability=True, **errors)
