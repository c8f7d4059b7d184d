"""The coordinates in which a process is fitted, so that the inputs' units do not matter."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from .._typing import Array
from ..densities.density import Density
from ..densities.designs import fixed_points

#: In spreads. A very heavy tail goes further, where the squares of distances overflow.
_FARTHEST = 1e8


@dataclass(frozen=True)
class Features:
    """The inputs, the logarithms of some, and any profiles along a time; all scaled.

    A sum is a plane in the inputs, and a product in their logarithms. The fit takes what suits it.

    Attributes
    ----------
    centre, spread
        Of each input.
    logarithms
        A column for each: the input, its origin and its least distance from that, and then the
        centre and the spread of the logarithm.
    time, profiles
        An input; and rows that each hold one of its values, and further features there.
    switch
        If the profile is a step instead, the values of that input just before and behind it.
    """

    centre: Array
    spread: Array
    logarithms: Array = field(default_factory=lambda: np.empty((5, 0)))
    time: int = 0
    profiles: Array = field(default_factory=lambda: np.empty((0, 1)))
    switch: tuple[float, float] | None = None

    def scaled(self, x: Array) -> Array:
        return np.clip((x - self.centre) / self.spread, -_FARTHEST, _FARTHEST)

    def __call__(self, x: Array) -> Array:
        inputs, origin, least, centre, spread = self.logarithms
        logs = np.log(np.clip(x[:, inputs.astype(int)] - origin, least, np.finfo(float).max))
        times, *profiles = self.profiles.T
        courses = [np.interp(x[:, self.time], times, profile) for profile in profiles]
        return np.column_stack([self.scaled(x), (logs - centre) / spread, *courses])

    @property
    def kinds(self) -> Array:
        """For each feature: 0 for an input with a logarithm, 1 for that, and 2 for any other."""
        inputs = self.logarithms[0]
        own = np.where(np.isin(np.arange(len(self.centre)), inputs), 0, 2)
        return np.r_[own, np.ones(len(inputs), int), np.full(self.profiles.shape[1] - 1, 2)]

    def coordinates(self, logarithmic: bool) -> Array:
        """One feature for each input, itself or its logarithm; and then the profiles."""
        inputs, size = self.logarithms[0].astype(int), len(self.centre)
        columns = np.arange(size)
        if logarithmic:
            columns[inputs] = size + np.arange(len(inputs))
        return np.r_[columns, np.arange(size + len(inputs), len(self.kinds))]

    def with_switch(self, variable: int, before: float, behind: float) -> Features:
        far = np.copysign(1e6 * self.spread[variable], behind - before)
        step = np.array([[before - far, 0], [before, 0], [behind, 2], [behind + far, 2]])
        step = step[np.argsort(step[:, 0])]
        return replace(self, time=variable, profiles=step, switch=(before, behind))

    def ways_without_slope(self, x: Array) -> list[tuple[Array, Array]]:
        """For a switch, the nearest points behind it, and how many deviations each lies before it.
        Else the points at each time within a life where a profile is least or greatest."""
        times, profiles = self.profiles[:, 0], self.profiles[:, 1:]
        if self.switch is not None:
            (before, behind), moved = self.switch, x.copy()
            gaps = (behind - x[:, self.time]) * np.sign(behind - before) / self.spread[self.time]
            moved[gaps > 0, self.time] = behind
            return [(moved, gaps)]
        peaks = {int(pick(own)) for own in profiles.T for pick in (np.argmin, np.argmax)}
        is_time, no_gaps = np.arange(x.shape[1]) == self.time, np.full(len(x), -np.inf)
        return [
            (np.where(is_time, times[i], x), no_gaps) for i in sorted(peaks - {0, len(times) - 1})
        ]

    @property
    def plain(self) -> Features:
        return Features(self.centre, self.spread)


def features_of(density: Density) -> Features:
    """An input gets a logarithm if it is positive and scatters, or has a longer upper tail."""
    x = density.physical(ndtri(fixed_points(512, density.dimension)))
    low, middle, high = np.quantile(x, [0.025, 0.5, 0.975], axis=0)
    spread = np.where(high > low, (high - low) / 4, np.ptp(x, axis=0))
    features = Features(middle, np.where(spread > 0, spread, 1.0))

    far = -6 * np.vstack([np.eye(density.dimension), np.ones(density.dimension)])
    least = density.physical(far).min(axis=0)
    skewed = high - middle > 1.3 * (middle - low)
    positive = (least > 0) & (spread > 0.01 * middle)
    inputs = np.flatnonzero((skewed | positive) & (middle > low))
    origin = np.where(least > 0, 0.0, least - 0.2 * (middle - least))[inputs]
    low, middle, high = np.log(np.array([low, middle, high])[:, inputs] - origin)
    columns = inputs, origin, (least[inputs] - origin) / 20, middle, (high - low) / 4
    return replace(features, logarithms=np.array(columns))
