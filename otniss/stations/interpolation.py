"""A quantity over the whole box, from its estimates at the stations.

What is fitted is the *level*: a moment or a quantile itself, and for a probability its normal score
-β, which is nearly linear where the probability is not. Each station is reweighted to the wanted
values of the other parameters, and `Regression` then interpolates across the stations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Callable, NamedTuple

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

#: Above this relative error, a probability may rest on one point and be far too low. Its station
#: then only gives a limit.
_MAX_RELATIVE_ERROR = 0.7
#: The most independent units that the sample of a station is pooled into.
_MAX_UNITS = 32
#: The number of posterior draws that tell how far an extreme may lie beyond the one found.
_DRAWS = 256
#: The share of those draws that the reach of an extreme covers.
_REACH_SHARE = 0.8
#: The number of candidates for an extreme along each stationed parameter.
_AXIS_POINTS = 41
#: The distance at which a kink is looked for, as a share of a parameter's range.
_KINK_STEP = 0.05
#: The most values of the other parameters for which the stations' levels are cached.
_CACHE_SIZE = 3000


class Station(NamedTuple):
    """The values of the stationed parameters, and the estimate there over all the others."""

    point: Array
    quantity: Quantity


def _stacked(
    structure: Structure, stations: Sequence[Station], indices: list[int]
) -> Sequence[Station]:
    """One station with the units of all in turn, which is faster to reweight. That needs
    probabilities that the same distributions reweight; any others are returned as they are."""
    point, first = stations[0]
    quantities = [station.quantity for station in stations]
    separable = all(len({i in indices for i in b.parameters}) == 1 for b in structure.blocks)
    if not separable or not all(q.probability and q.portable for q in quantities):
        return stations
    if len({(q.sample.points.shape[1], *map(type, q.weights.blocks)) for q in quantities}) > 1:
        return stations
    count = first.sample.unit_count
    samples = [quantity.sample for quantity in quantities]
    units = np.concatenate([sample.units + count * j for j, sample in enumerate(samples)])
    points = np.concatenate([sample.points for sample in samples])
    log_weights = np.concatenate([sample.log_weights for sample in samples])
    factors = np.concatenate([sample.factors for sample in samples])
    stacked = WeightedSample(points, log_weights, units, count * len(samples), units, factors)
    return [Station(point, Quantity(first.weights.blocks, stacked))]


class Levels:
    """The level of each station, as a function of the other parameters.

    The stations must have equally many units. `probes` are rows of θ across the box.
    """

    def __init__(
        self, structure: Structure, stations: Sequence[Station], indices: list[int], probes: Array
    ) -> None:
        quantities = [station.quantity for station in stations]
        self._count = len(stations)
        self._indices = indices
        self._stations = _stacked(structure, stations, indices)
        self._probability = quantities[0].probability
        self._tolerances = np.array([quantity.tolerance for quantity in quantities])
        #: -1 where a station has sampled the failures; 1 where Pf is near 1, and it has sampled
        #: the safe points.
        self._sides = np.array([1.0 if quantity.offset > 0 else -1.0 for quantity in quantities])
        totals = self._totals(probes)
        errors = deviation(totals, len(totals)).max(axis=0)
        resolutions = [quantity.resolution for quantity in quantities]
        #: A probability below three times this may have gone unseen.
        self._resolutions = np.where(totals.any(axis=(0, 1)), errors, resolutions)

    def _evaluate(self, statistic: Callable[[Quantity], Statistic], thetas: Array) -> list[Array]:
        tables = []
        for point, quantity in self._stations:
            at_station = thetas.copy()
            at_station[:, self._indices] = point
            tables.append(quantity.weights.evaluate(statistic(quantity), at_station))
        return tables

    def _totals(self, thetas: Array) -> Array:
        """Each unit's part of each estimate, as (units, rows, stations)."""
        table = np.hstack(self._evaluate(lambda quantity: quantity.unit_totals, thetas))
        return table.T.reshape(self._count, -1, len(thetas)).transpose(1, 2, 0)

    def __call__(self, thetas: Array) -> tuple[Observed, Array]:
        """The levels, and each unit's deviation of them as (rows, units, stations)."""
        totals = self._totals(thetas)
        errors = deviation(totals, len(totals))
        deviations = (totals - totals.mean(axis=0)).swapaxes(0, 1)
        if self._probability:
            observed, slopes = self._normal_scores(totals.sum(axis=0), errors)
            return observed, deviations * slopes[:, None]
        values = np.column_stack(self._evaluate(lambda quantity: quantity.value, thetas))
        return Observed(values, errors, np.zeros_like(values)), deviations

    def _normal_scores(self, sums: Array, errors: Array) -> tuple[Observed, Array]:
        """The levels of probabilities, and their slopes in the probability."""
        tail = np.clip(-self._sides * sums, 1e-300, 1 - 1e-12)  # Pf, or else 1 - Pf.
        relative_errors = errors / tail
        censored = (relative_errors > _MAX_RELATIVE_ERROR) | (tail <= 1e-300)
        limit = tail + 3 * np.maximum(errors, self._resolutions)
        # The logarithm of an unbiased estimate is too low, which this factor makes up for.
        corrected = tail * np.hypot(1, relative_errors)
        scores = ndtri(np.minimum(np.where(censored, limit, corrected), np.maximum(tail, 1 - 1e-3)))
        slopes = np.where(censored, 0, np.sqrt(2 * np.pi) * np.exp(np.minimum(scores**2 / 2, 690)))
        errors = slopes * np.hypot(errors, self._tolerances * tail)
        return Observed(-self._sides * scores, errors, self._sides * censored), slopes


class _RowsWithStarts(ThetaRows):
    """Makes a search for a bound also start from the stations, and from the guide's extremes."""

    def __init__(
        self, sample: WeightedSample, indices: list[int], stations: Array, starts: Array
    ) -> None:
        super().__init__(sample)
        self._indices = indices
        self._stations = stations
        self._starts = starts

    def leads(self, thetas: Array) -> Array:
        at_stations = [placed(theta, self._indices, self._stations) for theta in thetas]
        return np.vstack([self._starts, *at_stations])


class _Fit(NamedTuple):
    """The fit at rows of θ. `zero`, `features` and `guide_errors` are as in `Basis`."""

    levels: Array
    zero: Array
    features: Array
    guide_errors: Array
    #: The weight of each station.
    weights: Array
    stations: Solved
    #: Each unit's deviation of the stations' levels.
    deviations: Array


class Interpolated(Quantity):
    """A quantity that is fitted across stations.

    Its statistics take rows of θ in place of log-weights. `sample` is that of the largest station,
    and only tells the size and the units.
    """

    linear = False

    def __init__(self, record: Record, stations: Sequence[Station]) -> None:
        self.fitted_along = record.stations.indices
        #: The stations before their units were pooled, for a file.
        self.given = list(stations)
        count = min(_MAX_UNITS, *(station.quantity.sample.unit_count for station in stations))
        self._stations = [Station(point, quantity.pooled(count)) for point, quantity in stations]
        largest = max((quantity for _, quantity in self._stations), key=lambda q: len(q.sample))
        self.probability = self.logarithmic = largest.probability
        self.offset = self.resolution = 0.0
        self.least = largest.least
        self.tolerance = max(station.quantity.tolerance for station in stations)
        self.sample = replace(largest.sample, values=None)
        self.units = np.arange(count)
        self._space = record.inputs.space
        self._cache: dict[bytes, tuple[Array, ...]] = {}
        self._train(record)

    def _train(self, record: Record) -> None:
        space, indices = self._space, list(self.fitted_along)
        others = [i for i in space.imprecise if i not in indices]
        probes = np.vstack([space.center, space.corners(others, 4)])
        self._levels = Levels(record.inputs.structure, self._stations, indices, probes)
        observed = self._levels(probes)[0]
        scale = 1.0 if self.probability else float(abs(observed.values).max())

        points = np.array([station.point for station in self._stations])
        t = self._to_cube(points)
        guide = _guide_of(record, t[[len(quantity.sample) > 0 for _, quantity in self._stations]])
        as_trend = guide is not None and _is_of_this_event(guide, record)
        profiles = record.stations.survey["profiles"]
        self._regression = Regression(t, profiles, observed, scale, guide, as_trend)
        self._feature_count = self._regression.basis(t[:1]).features.shape[1]

        starts = probes[:0]
        if guide is not None:
            places, starts = guide.extremes()
            starts[:, indices] = space.low[indices] + places * space.width[indices]
        self.weights = _RowsWithStarts(self.sample, indices, points, starts)

    @cached_property
    def _draws(self) -> Array:
        """Standard normal values: a row for each feature and each station, a column a draw."""
        rng = np.random.default_rng(0)
        of_stations = rng.standard_normal((_DRAWS, len(self._stations))).T
        return np.vstack([rng.standard_normal((self._feature_count, _DRAWS)), of_stations])

    @cached_property
    def _paths(self) -> Array:
        """The same with a column for each unit, centred, and scaled as parts of a sum."""
        shape = self._feature_count + len(self._stations), len(self.units)
        draws = np.random.default_rng(0).standard_normal(shape)
        return (draws - draws.mean(axis=1, keepdims=True)) / np.sqrt(len(self.units))

    def _to_cube(self, points: Array) -> Array:
        return (points - self._space.low[self.fitted_along]) / self._space.width[self.fitted_along]

    def _at_stations(self, thetas: Array) -> tuple[Solved, Array]:
        """What the stations give at the other parameters of each row, with the units' deviations.
        If all rows share those parameters, there is one row, which broadcasts."""
        others = thetas.copy()
        others[:, self.fitted_along] = 0
        keys = [row.tobytes() for row in others]
        if len(self._cache) > _CACHE_SIZE:
            self._cache.clear()
        if new := {key: row for row, key in enumerate(keys) if key not in self._cache}:
            observed, deviations = self._levels(others[list(new.values())])
            self._cache.update(zip(new, zip(*self._regression.solved(observed), deviations)))
        if len(set(keys)) == 1:
            keys = keys[:1]
        *fields, deviations = map(np.array, zip(*(self._cache[key] for key in keys)))
        return Solved(*fields), deviations

    def _fit(self, thetas: Array) -> _Fit:
        stations, deviations = self._at_stations(thetas)
        basis = self._regression.basis(self._to_cube(thetas[:, self.fitted_along]))
        weights = self._regression.weights(basis.features, stations)
        levels = basis.trend + (weights * stations.values).sum(axis=1)
        return _Fit(
            levels, basis.zero, basis.features, basis.guide_errors, weights, stations, deviations
        )

    def _values(self, fit: _Fit) -> Array:
        if self.probability:
            return np.where(fit.zero, 0.0, ndtr(fit.levels))
        return self.complete(fit.levels)

    def value(self, log_weights: Array) -> Array:
        return self._values(self._fit(log_weights))

    def objective(self, log_weights: Array) -> Array:
        fit = self._fit(log_weights)
        return log_ndtr(fit.levels) - 1e3 * fit.zero if self.probability else fit.levels

    def is_zero(self, thetas: Array) -> Array:
        return self._regression.basis(self._to_cube(thetas[:, self.fitted_along])).zero

    def _error_terms(self, fit: _Fit) -> tuple[Array, Array]:
        """Each unit's deviation of the level; and the factors of all its other errors, which
        multiply independent standard normal values."""
        sampling = (fit.deviations @ fit.weights[:, :, None])[..., 0].T
        of_fit = self._regression.error_factors(fit.features, fit.stations, fit.weights)
        # The units show neither a tolerance that they share, nor the error of a mere limit.
        shown = deviation(fit.deviations.swapaxes(0, 1), len(self.units)) * (1 + 1e-9)
        hidden = np.sqrt(np.maximum(fit.stations.errors**2 - shown**2, 0))
        return sampling, np.hstack([of_fit, fit.weights * hidden])

    def _level_errors(self, fit: _Fit) -> tuple[Array, Array]:
        sampling, factors = self._error_terms(fit)
        return deviation(sampling, len(self.units)), np.linalg.norm(factors, axis=1)

    def level_errors(self, thetas: Array) -> tuple[Array, Array]:
        """The standard errors of the level from sampling, and from the fit; 0 where Pf is 0."""
        fit = self._fit(thetas)
        of_sampling, of_fit = self._level_errors(fit)
        return np.where(fit.zero, 0, of_sampling), np.where(fit.zero, 0, of_fit)

    def totals(self, log_weights: Array) -> Array:
        """Each unit also gets a posterior draw of the fit, so that every error includes the fit."""
        fit = self._fit(log_weights)
        sampling, factors = self._error_terms(fit)
        slopes = np.exp(-(fit.levels**2) / 2) / np.sqrt(2 * np.pi) if self.probability else 1.0
        shifts = np.where(fit.zero, 0, slopes) * (sampling + (factors @ self._paths).T)
        return self._values(fit) / len(self.units) + shifts

    def standard_error(self, log_weights: Array) -> Array:
        """For a probability, two standard errors of log Pf span two of the level. Where Pf is 0,
        three of them span that, as `Scale.interval` then applies the rule of three."""
        fit = self._fit(log_weights)
        errors = np.hypot(*self._level_errors(fit))
        values = self._values(fit)
        if not self.probability:
            return np.hypot(errors, self.tolerance * values)
        limits = fit.levels + np.where(fit.levels < 0, 2, -2) * errors
        relative = np.hypot((log_ndtr(limits) - log_ndtr(fit.levels)) / 2, self.tolerance)
        return np.where(values > 0, values * relative, ndtr(limits) / 3)

    def pooled(self, most: int) -> Interpolated:
        return self

    def members(self, theta: Array) -> list[tuple[Quantity, Array, float]]:
        fit = self._fit(theta[None])
        shares = abs(fit.weights[0]) * np.linalg.norm(fit.deviations[0], axis=0)
        if not self.probability and not shares.any():  # The output is not random.
            shares = abs(fit.weights[0])
        shares /= max(float(np.linalg.norm(shares)), 1e-300)
        return [
            (station.quantity, placed(theta, self.fitted_along, station.point[None])[0], share)
            for station, share in zip(self._stations, shares)
        ]

    def candidates(self, theta: Array, low: Array, high: Array) -> Array:
        """Rows of θ with other stationed values: along each axis in turn, then all over."""
        free = [i for i in self.fitted_along if high[i] > low[i]]
        grid = np.linspace(low, high, _AXIS_POINTS)
        along_axes = [placed(theta, [i], grid[:, [i]]) for i in free]
        t = fixed_points(256, len(free))
        t[128:] = np.clip(3 * t[128:] - 1, 0, 1)  # Half go to the corners and the faces.
        return np.vstack([*along_axes, placed(theta, free, low[free] + (high - low)[free] * t)])

    def gains(self, theta: Array, candidates: Array, sign: int) -> Array:
        """Posterior draws, a column each, of how far each candidate's level is more extreme than
        that at θ; 0 where it is not."""
        fit = self._fit(np.vstack([theta, candidates]))
        of_fit = self._regression.error_factors(fit.features, fit.stations, fit.weights)
        factors = np.hstack([of_fit, fit.weights * fit.stations.errors])
        levels = fit.levels[:, None] + factors @ self._draws
        return np.where(fit.zero[1:, None], 0, np.maximum(-sign * (levels[1:] - levels[0]), 0))

    def reach(self, theta: Array, sign: int, low: Array, high: Array, allowed: Statistic) -> float:
        free_count = int((high > low)[self.fitted_along].sum())
        if not free_count:
            return 0.0
        fit = self._fit(theta[None])
        if fit.zero[0]:
            return 0.0
        candidates = self.candidates(theta, low, high)
        gains = self.gains(theta, candidates, sign) * allowed(candidates)[:, None]
        along_axes = gains[: free_count * _AXIS_POINTS].reshape(free_count, _AXIS_POINTS, -1)
        best = np.maximum(along_axes.max(axis=1).sum(axis=0), gains.max(axis=0))
        gain = float(np.quantile(best, _REACH_SHARE))
        if inner := [i for i in self.fitted_along if low[i] < theta[i] < high[i]]:
            # A Gaussian process rounds off a kink by about its own standard error nearby.
            steps = _KINK_STEP * np.eye(len(theta))[inner] * self._space.width
            nearby = self._fit(theta + np.vstack([steps, -steps]))
            error, shift_error = nearby.guide_errors.max(axis=0)
            gain += float(np.hypot(error, shift_error * fit.stations.variance_factor[0] ** 0.5))
        if not self.probability:
            return gain
        return float(abs(log_ndtr(fit.levels[0] - sign * gain) - log_ndtr(fit.levels[0])))


def _guide_of(record: Record, failing: Array) -> Guide | None:
    """The record's guide, if it has one that the fit can use."""
    # A guide knows nothing of a condition: it has only shown where stations should go.
    if record.parts[0].given or (record.event.is_member and "failure" in record.subject):
        return None
    survey = record.stations.survey
    return Guide(survey, failing) if "guide" in survey else None


def _is_of_this_event(guide: Guide, record: Record) -> bool:
    """The guide of another threshold, of a member's system or of one time in a lifetime is not:
    it only has a similar shape."""
    same_threshold = guide.kernel.threshold == record.event.threshold
    return same_threshold and not record.event.is_member and "failure" not in record.subject


@dataclass
class _Unused:
    """A factor of the density that has no point to weigh."""

    parameters: list[int]

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        return np.zeros((len(thetas), len(x)))


def interpolated(record: Record, stations: Sequence[Station]) -> Quantity:
    """The fit across stations; or a constant, if no point failed at any, or every point at all."""
    quantities = [station.quantity for station in stations]
    first = quantities[0]
    if all(q.probability and not len(q.sample) and q.offset == first.offset for q in quantities):
        resolution = max(quantity.resolution for quantity in quantities)
        blocks = [_Unused(record.inputs.space.imprecise)]
        return Quantity(blocks, first.sample, first.offset, True, resolution)
    return Interpolated(record, stations)
