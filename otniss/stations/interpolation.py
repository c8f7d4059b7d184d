"""A quantity over the whole box, from its estimates at the stations.

What each station says of a probability, at given values of the other parameters.

What is fitted is the *level*: Q itself, or for a probability its normal score, which is nearly
linear where the probability is not.

The fit without a guide: for moments, and for the results of earlier versions, whose numbers
must stay as they are. A station's weight is then the same at all values of the other parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from .._arrays import Array, placed
from ..densities.density import fixed_points
from ..densities.weighted_sample import WeightedSample
from ..estimation.quantities import Quantity, deviation
from ..estimation.records import Record
from ..estimation.weights import Statistic, ThetaRows
from ..laws.structure import Structure
from .guide import Guide
from .regression import Observed, Regression, Solved

#: With a larger relative error, a probability may rest on one point, and be far too low.
_UNSUPPORTED = 0.7


class Station(NamedTuple):
    """The values of the stationed parameters, and the estimate there over all the others."""

    point: Array
    quantity: Quantity


def _together(
    structure: Structure, stations: Sequence[Station], indices: list[int]
) -> list[Station]:
    """All as one, with the units of each in turn, if the same laws reweight them. It is faster."""
    point, first = stations[0]
    apart = all(len({i in indices for i in b.parameters}) == 1 for b in structure.blocks)
    kinds = {(q.sample.points.shape[1], *map(type, q.weights.blocks)) for _, q in stations}
    if not (apart and len(kinds) == 1 and all(quantity.portable for _, quantity in stations)):
        return []
    count, samples = first.sample.unit_count, [quantity.sample for _, quantity in stations]
    units = np.concatenate([own.units + count * j for j, own in enumerate(samples)])
    points, log_weights, factors = (
        np.concatenate([getattr(own, name) for own in samples])
        for name in ("points", "log_weights", "factors")
    )
    sample = WeightedSample(points, log_weights, units, count * len(samples), units, factors)
    return [Station(point, Quantity(first.weights.blocks, sample))]


class Levels:
    """The stations must have equally many units. `probes` are rows of θ across the box."""

    def __init__(
        self, structure: Structure, stations: Sequence[Station], indices: list[int], probes: Array
    ) -> None:
        self._count, self._indices = len(stations), indices
        self._stations = _together(structure, stations, indices) or stations
        self._offsets, self._tolerances, resolutions = np.array(
            [[q.offset, q.tolerance, q.resolution] for _, q in stations]
        ).T
        totals = self._totals(probes)
        errors = deviation(totals, len(totals)).max(axis=0)
        #: A share of Pf that is smaller than three of these may have gone unseen.
        self._unseen = np.where(totals.any(axis=(0, 1)), errors, resolutions)

    def _totals(self, thetas: Array) -> Array:
        """As (units, rows, stations)."""
        tables = []
        for point, quantity in self._stations:
            there = thetas.copy()
            there[:, self._indices] = point
            tables.append(quantity.weights.evaluate(quantity.all_totals, there).T)
        return np.vstack(tables).reshape(self._count, -1, len(thetas)).transpose(1, 2, 0)

    def __call__(self, thetas: Array) -> tuple[Observed, Array]:
        """With each unit's deviation of the levels, as (rows, units, stations)."""
        totals = self._totals(thetas)
        sums, errors = totals.sum(axis=0), deviation(totals, len(totals))
        deviations = (totals - totals.mean(axis=0)).swapaxes(0, 1)
        # Near 1, it is the safe points that tell.
        sides = np.where(self._offsets > 0, 1.0, -1.0)
        near = np.clip(-sides * sums, 1e-300, 1 - 1e-12)
        limited = (noise := errors / near) > _UNSUPPORTED
        limited |= near <= 1e-300
        # The logarithm of an unbiased estimate is too low.
        shares = np.where(
            limited, near + 3 * np.maximum(errors, self._unseen), near * np.hypot(1, noise)
        )
        levels = ndtri(np.minimum(shares, np.maximum(near, 1 - 1e-3)))
        slopes = np.where(limited, 0, np.sqrt(2 * np.pi) * np.exp(np.minimum(levels**2 / 2, 690)))
        errors = slopes * np.hypot(errors, self._tolerances * near)
        return Observed(-sides * levels, errors, sides * limited), deviations * slopes[:, None]


#: The error of the score of a station at which all points failed, or none.
_SATURATED_ERROR = 0.7


def is_saturated(quantity: Quantity) -> bool:
    return quantity.probability and not len(quantity.sample)


def _parts(quantity: Quantity, log_weights: Array) -> Array:
    """A column for the level, and one for each unit's deviation of it."""
    level = quantity.value(log_weights)[:, None]
    slope, totals = np.ones_like(level), quantity.all_totals(log_weights)
    if quantity.probability:
        # A surrogate's doubt adds terms of both signs. Where they cancel, Pf is only known to be
        # about as small as its error; at 0, the error of its score would overflow.
        if not quantity.offset:
            level = np.maximum(level, deviation(totals.T, totals.shape[1])[:, None] / 2)
        edge = min(quantity.resolution / 2, 1e-3) if is_saturated(quantity) else 0.0
        level = ndtri(np.clip(level, max(edge, 1e-300), 1 - max(edge, 1e-12)))
        slope = np.sqrt(2 * np.pi) * np.exp(level**2 / 2)
    return np.hstack([level, slope * (totals - totals.mean(axis=1, keepdims=True))])


class PlainLevels:
    """As `Levels`, but a station always gives a value."""

    def __init__(self, stations: Sequence[Station], indices: list[int]) -> None:
        self._stations, self._indices = stations, indices
        self.saturated = np.array([is_saturated(quantity) for _, quantity in stations])

    def __call__(self, thetas: Array) -> tuple[Observed, Array]:
        tables = []
        for point, quantity in self._stations:
            there = thetas.copy()
            there[:, self._indices] = point
            tables.append(quantity.weights.evaluate(partial(_parts, quantity), there))
        table = np.stack(tables, axis=2)
        errors = deviation(table[:, 1:].swapaxes(0, 1), table.shape[1] - 1)
        errors = np.where(self.saturated, _SATURATED_ERROR, errors)
        return Observed(table[:, 0], errors, 0 * errors), table[:, 1:]


def unguided(
    stations: Sequence[Station], indices: list[int], t: Array, probes: Array, profiles: Array
) -> tuple[Array, Regression]:
    """The stations that are kept, and their fit. A saturated one only says that its level lies
    beyond a limit. It is left out, unless the others put it on the wrong side of that."""
    levels, probability = PlainLevels(stations, indices), stations[0].quantity.probability
    values, errors, sides = levels(probes)[0]
    shared = np.array([quantity.tolerance for _, quantity in stations])
    errors = np.hypot(errors, shared / (1 + abs(values)) if probability else 0)
    scale = 1.0 if probability else float(abs(values).max())

    def fit(kept: Array) -> tuple[Observed, Regression]:
        seen = Observed(values[:, kept], errors[:, kept], sides[:, kept])
        return seen, Regression(t[kept], profiles, seen, scale, None, False)

    kept = ~levels.saturated | ((~levels.saturated).sum() <= t.shape[1] + 1)
    seen, regression = fit(kept)
    solved = regression.solved(Observed(*(table[:1] for table in seen)))
    expected = regression.weights(regression.basis(t).features, solved) @ seen.values[0]
    wrong = ~kept & ((values[0] - expected) * np.sign(values[0]) > _SATURATED_ERROR)
    return (kept | wrong, fit(kept | wrong)[1]) if wrong.any() else (kept, regression)


_UNITS, _DRAWS, _AXIS_POINTS = 32, 256, 41
#: The share of the draws that the reach of an extreme covers.
_REACH_SHARE = 0.8
#: A share of the range of a stationed parameter.
_NEARBY = 0.05
#: The stations' levels are remembered at so many values of the other parameters.
_REMEMBERED = 3000


class _Parameters(ThetaRows):
    """A search also tries the stations."""

    def __init__(
        self, sample: WeightedSample, indices: list[int], stations: Array, leads: Array
    ) -> None:
        super().__init__(sample)
        self._indices, self._stations, self._leads = indices, stations, leads

    def leads(self, thetas: Array) -> Array:
        return np.vstack([self._leads, *(placed(t, self._indices, self._stations) for t in thetas)])


class _Fit(NamedTuple):
    """For each row of θ. `deviations` are those of the stations' levels, for each unit."""

    levels: Array
    zero: Array
    features: Array
    weights: Array
    stations: Solved
    deviations: Array
    doubts: Array


class Interpolated(Quantity):
    """`sample` is that of the largest station: it only tells the size and the units."""

    linear = False

    def __init__(self, record: Record, stations: Sequence[Station]) -> None:
        self.stationed, self._space = record.stations.indices, record.inputs.space
        self.given = list(stations)
        count = min(_UNITS, *(station.quantity.sample.unit_count for station in stations))
        self._stations = [Station(point, quantity.pooled(count)) for point, quantity in stations]
        largest = max((own for _, own in self._stations), key=lambda own: len(own.sample))
        self.offset, self.probability, self.least = 0.0, largest.probability, largest.least
        self.resolution, self.logarithmic = 0.0, self.probability
        self.tolerance = max(station.quantity.tolerance for station in stations)
        self.sample, self.units = replace(largest.sample, values=None), np.arange(count)
        self._known: dict[bytes, tuple[Array, ...]] = {}
        self._learn(record)

    def _learn(self, record: Record) -> None:
        survey = record.stations.survey
        space, indices, profiles = self._space, list(self.stationed), survey["profiles"]
        others = [i for i in space.imprecise if i not in indices]
        points = np.array([station.point for station in self._stations])
        # A guide knows nothing of a condition: it has only shown where stations should go.
        conditioned = record.parts[0].given or (
            record.event.is_member and "failure" in record.subject
        )
        t, guided = self._unit(points), "guide" in survey and not conditioned
        probes = np.vstack([space.center, space.corners(others, 4 if guided else 2)])
        self._levels: Levels | PlainLevels
        if guided:
            self._levels = Levels(record.inputs.structure, self._stations, indices, probes)
            guide = Guide(survey, t[[len(own.sample) > 0 for _, own in self._stations]])
            # The guide of a whole system, or of another threshold, only has a like shape.
            believed = (
                guide.kernel.threshold == record.event.threshold and not record.event.is_member
            )
            believed &= "failure" not in record.subject  # So has that of one time, for a lifetime.
            seen = self._levels(probes)[0]
            self._regression = Regression(t, profiles, seen, 1.0, guide, believed)
            places, leads = guide.extremes()
            leads[:, indices] = space.low[indices] + places * space.width[indices]
        else:
            kept, self._regression = unguided(self._stations, indices, t, probes, profiles)
            self._stations = [station for station, keep in zip(self._stations, kept) if keep]
            self._levels, leads = PlainLevels(self._stations, indices), probes[:0]
        self.weights = _Parameters(self.sample, indices, points if guided else points[:0], leads)
        self._width = self._regression.basis(t[:1]).features.shape[1] + len(self._stations)

    @cached_property
    def _draws(self) -> Array:
        rng, count = np.random.default_rng(0), len(self._stations)
        noises = rng.standard_normal((_DRAWS, count)).T
        return np.vstack([rng.standard_normal((self._width - count, _DRAWS)), noises])

    @cached_property
    def _paths(self) -> Array:
        draws = np.random.default_rng(0).standard_normal((self._width, len(self.units)))
        return (draws - draws.mean(axis=1, keepdims=True)) / np.sqrt(len(self.units))

    def _unit(self, points: Array) -> Array:
        return (points - self._space.low[self.stationed]) / self._space.width[self.stationed]

    def _at_stations(self, thetas: Array) -> list[Array]:
        """The fields of `Solved`, and the units' deviations."""
        rest = thetas.copy()
        rest[:, self.stationed] = 0
        keys = [row.tobytes() for row in rest]
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        if new := {key: row for row, key in enumerate(keys) if key not in self._known}:
            seen, deviations = self._levels(rest[list(new.values())])
            self._known.update(zip(new, zip(*self._regression.solved(seen), deviations)))
        places = {key: place for place, key in enumerate(dict.fromkeys(keys))}
        rows = [places[key] for key in keys] if len(places) > 1 else slice(None)
        return [np.array(field)[rows] for field in zip(*(self._known[key] for key in places))]

    def _fitted(self, thetas: Array) -> _Fit:
        *fields, deviations = self._at_stations(thetas)
        guess, zero, features, doubts = self._regression.basis(
            self._unit(thetas[:, self.stationed])
        )
        weights = self._regression.weights(features, stations := Solved(*fields))
        levels = guess + (weights * stations.values).sum(axis=1)
        return _Fit(levels, zero, features, weights, stations, deviations, doubts)

    def _values(self, fit: _Fit) -> Array:
        return ndtr(fit.levels) * ~fit.zero if self.probability else self.complete(fit.levels)

    def value(self, log_weights: Array) -> Array:
        return self._values(self._fitted(log_weights))

    def objective(self, log_weights: Array) -> Array:
        fit = self._fitted(log_weights)
        return log_ndtr(fit.levels) - 1e3 * fit.zero if self.probability else fit.levels

    def is_zero(self, thetas: Array) -> Array:
        return self._regression.basis(self._unit(thetas[:, self.stationed])).zero

    def _errors(self, fit: _Fit) -> tuple[Array, Array]:
        """Each unit's deviation of the level; and the factors of what else is not known of it."""
        sampled = (fit.deviations @ fit.weights[:, :, None])[..., 0].T
        missed = self._regression.missed(fit.features, fit.stations, fit.weights)
        # Of a station's noise, the units do not show a shared tolerance, nor that of a mere limit.
        shown = deviation(fit.deviations.swapaxes(0, 1), len(self.units)) * (1 + 1e-9)
        hidden = np.sqrt(np.maximum(fit.stations.errors**2 - shown**2, 0))
        if isinstance(self._levels, PlainLevels):  # These are the paths that stored results had.
            missed[:, 0] = np.hypot(missed[:, 0], np.linalg.norm(fit.weights * hidden, axis=1))
            hidden = 0 * hidden
        return sampled, np.hstack([missed, fit.weights * hidden])

    def totals(self, log_weights: Array) -> Array:
        """Each unit also gets a posterior path of the fit, so that every error includes the fit."""
        sampled, missed = self._errors(fit := self._fitted(log_weights))
        slopes = np.exp(-(fit.levels**2) / 2) / np.sqrt(2 * np.pi) if self.probability else 1.0
        shifts = slopes * ~fit.zero * (sampled + (missed @ self._paths).T)
        return self._values(fit) / len(self.units) + shifts

    def level_errors(self, thetas: Array) -> tuple[Array, Array]:
        """From sampling, and from the fit; none where Pf is 0."""
        sampled, missed = self._errors(fit := self._fitted(thetas))
        errors = deviation(sampled, len(self.units)), np.linalg.norm(missed, axis=1)
        return errors[0] * ~fit.zero, errors[1] * ~fit.zero

    def standard_error(self, log_weights: Array) -> Array:
        """Of a probability, it is such that two of them reach as far as two of the level do. Where
        the value is 0, three of them do, as in `Scale.interval`."""
        sampled, missed = self._errors(fit := self._fitted(log_weights))
        errors = np.hypot(deviation(sampled, len(self.units)), np.linalg.norm(missed, axis=1))
        levels, values = fit.levels, self._values(fit)
        if not self.probability:
            return np.hypot(errors, self.tolerance * values)
        far = levels + np.where(levels < 0, 2, -2) * errors
        shares = np.hypot((log_ndtr(far) - log_ndtr(levels)) / 2, self.tolerance)
        return np.where(values > 0, values * shares, ndtr(far) / 3)

    def pooled(self, most: int) -> Interpolated:
        return self

    def members(self, theta: Array) -> list[tuple[Quantity, Array, float]]:
        fit = self._fitted(theta[None])
        counted = abs(fit.weights[0]) * np.linalg.norm(fit.deviations[0], axis=0)
        counted /= max(float(np.linalg.norm(counted)), 1e-300)
        if isinstance(self._levels, PlainLevels):
            counted = np.sqrt(abs(fit.weights[0])) * ~self._levels.saturated
        return [
            (station.quantity, placed(theta, self.stationed, station.point[None])[0], weight)
            for station, weight in zip(self._stations, counted)
        ]

    def candidates(self, theta: Array, low: Array, high: Array) -> Array:
        """Rows of θ with other stationed values: along each axis in turn, then all over."""
        stationed = [i for i in self.stationed if high[i] > low[i]]
        grid, t = np.linspace(low, high, _AXIS_POINTS), fixed_points(256, len(stationed))
        if isinstance(self._levels, Levels):  # Half go to the corners and the faces.
            t[128:] = np.clip(3 * t[128:] - 1, 0, 1)
        return np.vstack(
            [
                *(placed(theta, [i], grid[:, [i]]) for i in stationed),
                placed(theta, stationed, low[stationed] + (high - low)[stationed] * t),
            ]
        )

    def gains(self, theta: Array, candidates: Array, sign: int) -> Array:
        """Posterior draws, a column each, of how much further out each candidate's level lies."""
        fit = self._fitted(np.vstack([theta, candidates]))
        missed = self._regression.missed(fit.features, fit.stations, fit.weights)
        levels = (
            fit.levels[:, None]
            + np.hstack([missed, fit.weights * fit.stations.errors]) @ self._draws
        )
        return -sign * (levels[1:] - levels[0]) * ~fit.zero[1:, None]

    def reach(self, theta: Array, sign: int, low: Array, high: Array, allowed: Statistic) -> float:
        size = int((high > low)[self.stationed].sum())
        if not size or (fit := self._fitted(theta[None])).zero[0]:
            return 0.0
        candidates = self.candidates(theta, low, high)
        gains = np.maximum(self.gains(theta, candidates, sign), 0) * allowed(candidates)[:, None]
        by_axes = gains[: size * _AXIS_POINTS].reshape(size, _AXIS_POINTS, -1).max(axis=1).sum(0)
        gain = float(np.quantile(np.maximum(by_axes, gains.max(axis=0)), _REACH_SHARE))
        if inner := [i for i in self.stationed if low[i] < theta[i] < high[i]]:
            # A process rounds off a kink by about its own deviation nearby.
            steps = _NEARBY * np.eye(len(theta))[inner] * self._space.width
            doubts = self._fitted(theta + np.vstack([steps, -steps])).doubts
            gain += float(np.hypot(*doubts.max(axis=0) * [1, fit.stations.gain[0] ** 0.5]))
        if not self.probability:
            return gain
        return float(abs(log_ndtr(fit.levels[0] - sign * gain) - log_ndtr(fit.levels[0])))


def interpolated(record: Record, stations: Sequence[Station]) -> Quantity:
    """Where every station is saturated the same way, there is nothing to fit."""
    quantities, space = [station.quantity for station in stations], record.inputs.space
    if (
        all(map(is_saturated, quantities))
        and len({quantity.offset for quantity in quantities}) == 1
    ):
        first, resolution = quantities[0], max(quantity.resolution for quantity in quantities)
        return Quantity([_Unused(space.imprecise)], first.sample, first.offset, True, resolution)
    return Interpolated(record, stations)


@dataclass
class _Unused:
    """A factor of the density that has no point to weigh."""

    parameters: list[int]

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        return np.zeros((len(thetas), len(x)))
