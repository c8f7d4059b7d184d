"""A quantity over the whole box, from its estimates at the stations.

What is fitted is the *level*: Q itself, or for a probability its normal score, which is nearly
linear where the probability is not.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from ..._arrays import placed
from ..._typing import Array
from ...densities.designs import fixed_points
from ...parameters.space import ParameterSpace
from ..quantity import Quantity, deviation
from ..weights import Statistic, Weights, moved_to
from .regression import Regression

_UNITS, _DRAWS, _AXIS_POINTS = 32, 256, 41
#: The error of the score of a station at which all points failed, or none; and the share of the
#: draws that the reach of an extreme covers.
_SATURATED_ERROR, _REACH_SHARE = 0.7, 0.8


class Station(NamedTuple):
    """The values of the stationed parameters, and the estimate there over all the others."""

    point: Array
    quantity: Quantity


class _Parameters(Weights):
    """The statistics of a fitted quantity take rows of θ in place of rows of log-weights."""

    def at(self, thetas: Array) -> Array:
        return thetas

    def along(
        self, statistic: Statistic, theta: Array, moves: Iterable[tuple[int, Array]]
    ) -> Iterator[Array]:
        return (statistic(moved_to(theta, index, values)) for index, values in moves)


def _is_saturated(quantity: Quantity) -> bool:
    return quantity.probability and not len(quantity.sample)


class Interpolated(Quantity):
    """`sample` is that of the largest station: it only tells the size and the units."""

    linear = False

    def __init__(
        self,
        space: ParameterSpace,
        indices: list[int],
        stations: Sequence[Station],
        profiles: Array,
    ) -> None:
        self.stationed, self._space, self.given = indices, space, list(stations)
        count = min(_UNITS, *(station.quantity.sample.unit_count for station in stations))
        self._stations = [
            Station(station.point, station.quantity.pooled(count)) for station in stations
        ]
        largest = max(
            (station.quantity for station in self._stations),
            key=lambda quantity: len(quantity.sample),
        )
        self.offset, self.probability, self.least = 0.0, largest.probability, largest.least
        self.resolution, self.logarithmic = 0.0, self.probability
        self.tolerance = max(station.quantity.tolerance for station in stations)
        self.sample, self.units = replace(largest.sample, values=None), np.arange(count)
        self.weights = _Parameters([], self.sample)
        self._last: dict[bool, tuple[bytes, Array]] = {}
        self._learn(profiles)

    def _learn(self, profiles: Array) -> None:
        """A saturated station only says that its level lies beyond a limit. It is left out, unless
        the others put it on the wrong side of that."""
        others = [i for i in self._space.imprecise if i not in self.stationed]
        thetas = np.vstack([self._space.center, self._space.corners(others, 2)])
        parts = self._parts(thetas)
        saturated = np.array([_is_saturated(station.quantity) for station in self._stations])
        levels = parts.sum(axis=0)
        errors = np.where(saturated, _SATURATED_ERROR, deviation(parts, len(parts)))
        shared = np.array([station.quantity.tolerance for station in self._stations])
        errors = np.hypot(errors, shared / (1 + abs(levels)) if self.probability else 0)
        t = self._unit(np.array([station.point for station in self._stations]))
        scale = 1.0 if self.probability else float(abs(levels).max())
        kept = ~saturated if (~saturated).sum() > t.shape[1] + 1 else np.ones(len(t), bool)
        self._fit = Regression(t[kept], profiles, levels[:, kept], errors[:, kept], scale)
        short = (levels[0] - self._fit(t)[0] @ levels[0, kept]) * np.sign(levels[0])
        if (wrong := ~kept & (short > _SATURATED_ERROR)).any():
            kept |= wrong
            self._fit = Regression(t[kept], profiles, levels[:, kept], errors[:, kept], scale)
        self._stations = [station for station, keep in zip(self._stations, kept) if keep]
        self._floors, self._last = _SATURATED_ERROR * saturated[kept], {}
        draws = np.random.default_rng(0).standard_normal((self._fit(t)[1].shape[1], len(parts)))
        self._paths = (draws - draws.mean(axis=1, keepdims=True)) / np.sqrt(len(parts))

    def _unit(self, points: Array) -> Array:
        return (points - self._space.low[self.stationed]) / self._space.width[self.stationed]

    def _level(self, quantity: Quantity, by_unit: bool, log_weights: Array) -> Array:
        """A column for the level; or a column for each unit's part of it."""
        level = quantity.value(log_weights)[:, None]
        slope = np.ones_like(level)
        if self.probability:
            edge = min(quantity.resolution / 2, 1e-3) if _is_saturated(quantity) else 0.0
            level = ndtri(np.clip(level, max(edge, 1e-300), 1 - max(edge, 1e-12)))
            slope = np.sqrt(2 * np.pi) * np.exp(level**2 / 2)
        if not by_unit:
            return level
        totals = quantity.all_totals(log_weights)
        return level / len(self.units) + slope * (totals - totals.mean(axis=1, keepdims=True))

    def _parts(self, thetas: Array, by_unit: bool = True) -> Array:
        """The stations' levels as (units, rows, stations), in one unit unless `by_unit`."""
        rest = thetas.copy()
        rest[:, self.stationed] = 0
        rest, rows = np.unique(rest, axis=0, return_inverse=True)
        if self._last.get(by_unit, (b"",))[0] != rest.tobytes():
            columns = []
            for point, quantity in self._stations:
                there = rest + placed(0 * rest[0], self.stationed, point[None])
                columns.append(
                    quantity.weights.evaluate(partial(self._level, quantity, by_unit), there).T
                )
            self._last[by_unit] = rest.tobytes(), np.stack(columns, axis=2)
        return self._last[by_unit][1][:, np.ravel(rows)]

    def _fitted(self, thetas: Array) -> tuple[Array, Array]:
        return self._fit(self._unit(thetas[:, self.stationed]))

    def levels(self, thetas: Array) -> Array:
        return (self._parts(thetas, False)[0] * self._fitted(thetas)[0]).sum(axis=1)

    def value(self, log_weights: Array) -> Array:
        levels = self.levels(log_weights)
        return ndtr(levels) if self.probability else self.complete(levels)

    def objective(self, log_weights: Array) -> Array:
        return log_ndtr(self.levels(log_weights)) if self.probability else self.levels(log_weights)

    def _sampled(self, thetas: Array) -> tuple[Array, Array, Array, Array]:
        """Q; its slope against the level; each unit's deviation of the level; the fit's factors."""
        weights, missed = self._fitted(thetas)
        parts = (self._parts(thetas) * weights).sum(axis=2)
        levels = parts.sum(axis=0)
        # The unknown level of a saturated station counts like what the fit misses.
        missed[:, 0] = np.hypot(missed[:, 0], np.linalg.norm(weights * self._floors, axis=1))
        if not self.probability:
            return levels, np.ones(len(thetas)), parts - parts.mean(axis=0), missed
        slopes = np.exp(-(levels**2) / 2) / np.sqrt(2 * np.pi)
        return ndtr(levels), slopes, parts - parts.mean(axis=0), missed

    def totals(self, log_weights: Array) -> Array:
        """Each unit also gets a posterior path of the fit, so that every error includes the fit."""
        values, slopes, deviations, missed = self._sampled(log_weights)
        return values / len(self.units) + slopes * (deviations + (missed @ self._paths).T)

    def standard_error(self, log_weights: Array) -> Array:
        values, slopes, deviations, missed = self._sampled(log_weights)
        errors = np.hypot(deviation(deviations, len(self.units)), np.linalg.norm(missed, axis=1))
        return np.hypot(slopes * errors, self.tolerance * values)

    def pooled(self, most: int) -> Interpolated:
        return self

    def members(self, theta: Array) -> list[tuple[Quantity, Array, float]]:
        weights = self._fitted(theta[None])[0][0]
        return [
            (station.quantity, placed(theta, self.stationed, station.point[None])[0], weight)
            for station, weight in zip(self._stations, weights)
        ]

    def candidates(self, theta: Array, low: Array, high: Array) -> Array:
        """Rows of θ with other stationed values: along each axis in turn, then all over."""
        stationed, grid = self.stationed, np.linspace(low, high, _AXIS_POINTS)
        anywhere = low[stationed] + (high - low)[stationed] * fixed_points(256, len(stationed))
        return np.vstack(
            [
                *(placed(theta, [i], grid[:, [i]]) for i in stationed),
                placed(theta, stationed, anywhere),
            ]
        )

    def level_errors(self, thetas: Array) -> tuple[Array, Array]:
        """From sampling, and from the fit."""
        _, _, deviations, missed = self._sampled(thetas)
        return deviation(deviations, len(self.units)), np.linalg.norm(missed, axis=1)

    def gains(self, theta: Array, candidates: Array, sign: int) -> Array:
        """Posterior draws, a column each, of how much further out each candidate's level lies."""
        weights, missed = (
            fitted[1:] - fitted[0] for fitted in self._fitted(np.vstack([theta, candidates]))
        )
        parts, rng = self._parts(theta[None])[:, 0], np.random.default_rng(0)
        errors = np.hypot(deviation(parts, len(parts)), self._floors)
        levels = parts.sum(axis=0) + errors * rng.standard_normal((_DRAWS, len(errors)))
        draws = rng.standard_normal((missed.shape[1], _DRAWS))
        return -sign * (weights @ levels.T + missed @ draws)

    def reach(self, theta: Array, sign: int, low: Array, high: Array, allowed: Statistic) -> float:
        candidates, size = self.candidates(theta, low, high), len(self.stationed)
        gains = np.maximum(self.gains(theta, candidates, sign), 0) * allowed(candidates)[:, None]
        by_axes = gains[: size * _AXIS_POINTS].reshape(size, _AXIS_POINTS, -1).max(axis=1).sum(0)
        gain = float(np.quantile(np.maximum(by_axes, gains.max(axis=0)), _REACH_SHARE))
        if not self.probability:
            return gain
        level = self.levels(theta[None])[0]
        return float(abs(log_ndtr(level - sign * gain) - log_ndtr(level)))


def interpolated(
    space: ParameterSpace, indices: list[int], stations: Sequence[Station], profiles: Array
) -> Quantity:
    """Where every station is saturated the same way, there is nothing to fit."""
    quantities = [station.quantity for station in stations]
    if (
        all(map(_is_saturated, quantities))
        and len({quantity.offset for quantity in quantities}) == 1
    ):
        first, resolution = quantities[0], max(quantity.resolution for quantity in quantities)
        return Quantity([_Unused(space.imprecise)], first.sample, first.offset, True, resolution)
    return Interpolated(space, indices, stations, profiles)


@dataclass
class _Unused:
    """A factor of the density that has no point to weigh."""

    parameters: list[int]

    def log_density(self, x: Array, thetas: Array, paired: bool = False) -> Array:
        return np.zeros((len(thetas), len(x)))
