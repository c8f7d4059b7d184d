"""A quantity over the whole box, from its estimates at the stations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from ..._arrays import placed
from ..._typing import Array
from ...densities.designs import fixed_points
from ...densities.weighted import WeightedSample
from ..quantity import Quantity, deviation
from ..record import Record
from ..weights import Statistic, ThetaRows
from .guide import Guide
from .levels import Levels, Station
from .regression import Regression, Solved
from .unguided import PlainLevels, is_saturated, unguided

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
        self.stationed, self._space = record.stationed, record.inputs.space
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
        history = record.history
        space, indices, profiles = self._space, list(self.stationed), history["profiles"]
        others = [i for i in space.imprecise if i not in indices]
        points = np.array([station.point for station in self._stations])
        # A guide knows nothing of a condition: it has only shown where stations should go.
        conditioned = record.parts[0].given or (record.is_member and "failure" in record.subject)
        t, guided = self._unit(points), "guide" in history and not conditioned
        probes = np.vstack([space.center, space.corners(others, 4 if guided else 2)])
        self._levels: Levels | PlainLevels
        if guided:
            self._levels = Levels(record.inputs.structure, self._stations, indices, probes)
            guide = Guide(history, t[[len(own.sample) > 0 for _, own in self._stations]])
            # The guide of a whole system, or of another threshold, only has a like shape.
            believed = guide.kernel.threshold == record.threshold and not record.is_member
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
