"""One simulation as a result keeps it, and its failure probability as a `Quantity`.

Given a condition, that probability is a ratio of two estimates.

Over a lifetime, a point holds the lasting inputs and one draw of the renewed ones. It counts for a
period in which it fails, times the probability that its lasting inputs survived all earlier
periods. That probability comes from fresh draws for each of those. Only a period in which some
draws fail and others do not needs their weights, so no weight is a product over all the periods.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import softmax

from .._arrays import Array
from ..densities.weighted_sample import WeightedSample
from ..laws.groups import Block, Group
from ..laws.marginals import remembered
from ..laws.structure import Structure
from .quantities import FEW_UNITS, Quantity, deviation
from .weights import Factor, LineIntegrals, ThetaRows, Weights

#: The fields of `Part` that hold a sample.
SAMPLES = ("sample", "complement", "undefined", "segments", "graded")
#: The number of values of θ at which the survival of every point is cached.
_CACHE_SIZE = 64
#: The least probability of survival, which keeps its logarithm finite.
_MIN_SURVIVAL = 1e-12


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
        The values of any parameters that were fixed for this run; see `Record.structure_of`.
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
        saw_failure = len(joint.sample) or joint.offset
        saw_condition = self.given is None or len(self.given.sample)
        if saw_failure and saw_condition:
            return Conditional(joint, given, self._joint(structure, 0, first) if first else None)
        # There is no ratio, only a limit on what may have gone unseen.
        least = _values(given, structure.space.probes()).min() if given else 1
        resolution = min(joint.resolution / max(least, 1e-300), 1.0)
        return Quantity(structure.blocks, self.sample.take(slice(0)), 0.0, True, resolution)

    def _joint(self, structure: Structure, first: int, end: int) -> Quantity:
        """The probability of failure together with any condition, from the best of the samples."""
        if self.periods is not None:
            return self.periods.quantity(structure, self.sample, first, end, self.tolerance)
        probability = partial(
            Quantity, probability=True, resolution=self.resolution, tolerance=self.tolerance
        )
        if self.complement is not None:
            negated = replace(self.complement, values=-self.complement.factors)
            from_safe_points = probability(structure.blocks, negated, offset=1.0)
            if _values(from_safe_points, structure.space.probes()).min() > 0.5:
                return from_safe_points
        if self.segments is not None:
            return probability([LineIntegrals(structure)], self.segments)
        return probability(structure.blocks, self.sample)


def _values(quantity: Quantity, thetas: Array) -> Array:
    return quantity.weights.evaluate(quantity.value, thetas)


def _totals(quantity: Quantity, thetas: Array) -> Array:
    """Each unit's part of the quantity, with its offset, as (units, rows)."""
    totals = quantity.weights.evaluate(quantity.unit_totals, thetas).T
    return totals + quantity.offset / len(totals)


class Conditional(Quantity):
    """The ratio joint / (given - failed). Its statistics take rows of θ.

    `joint` is the probability of failure together with the condition, `given` that of the
    condition (1 if None), and `failed` that of the condition and an earlier failure (0 if None).
    """

    linear = False
    portable = False

    def __init__(
        self,
        joint: Quantity,
        given: Quantity | None,
        failed: Quantity | None,
        most: int = FEW_UNITS,
    ) -> None:
        self._arguments = joint, given, failed
        count = min(most, *(q.sample.unit_count for q in self._arguments if q is not None))
        self._joint = joint.pooled(count)
        self._given = given.pooled(count) if given else None
        self._failed = failed.pooled(count) if failed else None
        self.probability = self.logarithmic = True
        self.offset = self.resolution = 0.0
        self.tolerance = float(np.hypot(joint.tolerance, given.tolerance if given else 0))
        self.sample = replace(self._joint.sample, values=None)
        self.units = np.arange(count)
        self.weights = ThetaRows(self.sample)

    @property
    def terms(self) -> Sequence[Quantity]:
        return [q for q in self._arguments[:2] if q is not None]

    def pooled(self, most: int) -> Conditional:
        return self if most >= len(self.units) else Conditional(*self._arguments, most)

    def _divisor(self, thetas: Array) -> Array:
        divisor = _values(self._given, thetas) if self._given else np.ones(len(thetas))
        if self._failed:
            divisor = divisor - _values(self._failed, thetas)
        return np.maximum(divisor, 1e-300)

    def value(self, thetas: Array) -> Array:
        return np.minimum(_values(self._joint, thetas) / self._divisor(thetas), 1)

    def objective(self, thetas: Array) -> Array:
        joint = np.maximum(_values(self._joint, thetas), 1e-300)
        return np.log(joint) - np.log(self._divisor(thetas))

    def totals(self, thetas: Array) -> Array:
        """Each unit's part of the ratio, linearised by the delta method."""
        count = len(self.units)
        joint = _totals(self._joint, thetas)
        divisors = _totals(self._given, thetas) if self._given else np.full_like(joint, 1 / count)
        if self._failed:
            divisors = divisors - _totals(self._failed, thetas)
        divisor = np.maximum(divisors.sum(axis=0), np.maximum(joint.sum(axis=0), 1e-300))
        ratio = joint.sum(axis=0) / divisor
        influences = joint - ratio * (divisors - divisors.mean(axis=0)) - joint.mean(axis=0)
        return ratio / count + influences / divisor

    def standard_error(self, thetas: Array) -> Array:
        totals = self.totals(thetas)
        spread = np.hypot(deviation(totals, len(totals)), self.tolerance * totals.sum(axis=0))
        unseen = self._joint.resolution / self._divisor(thetas)
        return np.where(totals.any(axis=0), spread, np.minimum(unseen, 1))


@dataclass(frozen=True)
class Periods:
    """What a part adds to its sample for a lifetime.

    Attributes
    ----------
    times
        The end of each period.
    renewed
        The positions of the inputs that are drawn afresh for each period.
    shares
        A row for each point, a column for each period: the share of its weight that fails then.
    earlier
        A row for each fresh draw of a period in which any failed: its point, its period, its row in
        `draws`, and whether it failed.
    draws, log_weights
        The fresh draws, of which only the renewed inputs count, and their coefficients. A
        coefficient times the density at θ has a mean of 1.
    doubts, resolutions
        For each period: a surrogate's relative error, and the resolution as in `Quantity`.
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

    def with_surrogate_errors(self, errors: Array) -> Periods:
        """With at least these relative errors of a surrogate."""
        return replace(self, doubts=np.maximum(self.doubts, errors))

    def quantity(
        self, structure: Structure, sample: WeightedSample, first: int, end: int, tolerance: float
    ) -> Quantity:
        """The probability that the first failure falls in the periods from `first` to `end` - 1."""
        window, center = slice(first, end), structure.space.center
        rows = np.flatnonzero(self.shares[:, window].any(axis=1))
        sample = sample.take(rows)

        # The surrogate's error is averaged over the periods, by their shares of the failures.
        weights = np.empty(0)
        if len(rows):
            weights = softmax(Weights(structure.blocks, sample).at(center[None])[0])
        masses = weights @ self.shares[rows, window] + 1e-300
        tolerance += float(masses @ self.doubts[window] / masses.sum())

        groups = [g for g in structure.groups if g.parameters and g.variables[0] in self.renewed]
        renewed = [block for block in structure.blocks if set(block.groups) & set(groups)]
        survival = _Survival(self, rows, first, end, groups, renewed)
        blocks: list[Factor] = [block for block in structure.blocks if block not in renewed]
        if renewed:
            blocks.append(survival)
            sample = replace(sample, points=np.c_[sample.points, np.arange(len(rows))])
        else:  # Survival does not depend on θ.
            sample = sample.scaled(survival.log_shares(center))
        resolution = float(self.resolutions[window].max())
        quantity = Quantity(blocks, sample, 0.0, True, resolution, tolerance)
        quantity.portable = False
        return quantity


def joined_periods(several: Sequence[Periods]) -> Periods:
    """The periods of their samples, one after another."""
    # The columns of `earlier` that number points and draws go on counting.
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


class _Survival:
    """A `Factor`: the density of the `blocks` with renewed inputs, times earlier survival.

    The last column of a point is its position among `rows`. A *cell* is one period of one point in
    which some fresh draw failed; cells are in the order of their points, and then of time.
    """

    def __init__(
        self,
        periods: Periods,
        rows: Array,
        first: int,
        end: int,
        groups: list[Group],
        blocks: list[Block],
    ) -> None:
        self.parameters = sorted({i for block in blocks for i in block.parameters})
        self._groups = groups
        self._blocks = blocks
        self._cache: dict[bytes, Array] = {}
        shares = periods.shares[rows, :end] * (np.arange(end) >= first)
        # The share of each point's weight that fails in each period or later.
        remaining = np.cumsum(np.c_[shares, np.zeros(len(rows))][:, ::-1], axis=1)[:, ::-1]
        self._whole = remaining[:, 0]

        # A draw only matters if its point fails in a later period of the window.
        table = periods.earlier
        table = table[np.isin(table[:, 0], rows) & (table[:, 1] < end)]
        point = np.searchsorted(rows, table[:, 0])
        matters = remaining[point, table[:, 1] + 1] > 0
        _, period, draw, failed = table[matters].T
        used, self._draws = np.unique(draw, return_inverse=True)
        self._draw_points = periods.draws[used]
        self._draw_log_weights = periods.log_weights[used]

        cells, self._cell_starts, cell, counts = np.unique(
            point[matters] * end + period,
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        # A draw estimates the probability of failure by its weight if it fails, or by 1 less its
        # weight if it does not. The other draws choose between the two, so that there is no bias.
        self._failed_share = np.bincount(cell, failed) / counts
        self._influences = (failed - self._failed_share[cell]) / np.maximum(counts - 1, 1)[cell]
        self._remaining = remaining[cells // end, cells % end + 1]
        self._points, self._point_starts, self._cell_point = np.unique(
            cells // end, return_index=True, return_inverse=True
        )

    def log_shares(self, theta: Array) -> Array:
        """The share of each point's weight that fails in the window, and not before."""
        shares = self._whole.copy()
        if len(self._draws):
            densities = (g.log_density(self._draw_points, theta[None])[0] for g in self._groups)
            weights = np.exp(sum(densities, self._draw_log_weights))[self._draws]
            corrections = np.add.reduceat(weights * self._influences, self._cell_starts)
            hazards = np.minimum(np.nan_to_num(self._failed_share + corrections), 1 - _MIN_SURVIVAL)
            steps = np.log1p(-hazards)
            before = np.cumsum(steps) - steps
            survived = np.exp(before - before[self._point_starts][self._cell_point])
            # Each cell takes from all later periods its probability of being the first failure.
            lost = survived * hazards * self._remaining
            shares[self._points] -= np.add.reduceat(lost, self._point_starts)
        return np.log(np.maximum(shares, _MIN_SURVIVAL * self._whole))

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        rows = x[:, -1].astype(int)
        table = np.empty((len(thetas), len(x)))
        for row, theta in zip(table, thetas):
            compute = partial(self.log_shares, theta)
            row[:] = remembered(self._cache, theta[self.parameters], compute, _CACHE_SIZE)[rows]
        return sum((block.log_density(x, thetas) for block in self._blocks), table)
