"""The coordinates of the inputs, and the scales of the outputs, in which a process is fitted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._arrays import Array
from ..densities.density import Density, fixed_points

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


class Warps(NamedTuple):
    """For each output, warp(bend · margin / size) / bend. That keeps the sign of the margin.

    The `kind` of warp is 0 for none, 1 for log(1 + m), 2 for m / (1 + m) and 3 for asinh(m). Below
    `low` and above `high`, which are margins over the size, it goes on straight and has no pole.
    """

    size: Array
    kind: Array
    bend: Array
    low: Array
    high: Array

    @classmethod
    def plain(cls, size: Array) -> Warps:
        zero = np.zeros(len(size))
        return cls(size, zero.astype(int), zero + 1, zero, zero)

    def take(self, columns: Array | list[int]) -> Warps:
        return Warps._make(np.array(values)[columns] for values in self)

    def _warped(self, scaled: Array) -> Array:
        m = self.bend * scaled
        with np.errstate(all="ignore"):
            return np.choose(self.kind, [m, np.log1p(m), m / (1 + m), np.arcsinh(m)]) / self.bend

    def _log_slope(self, scaled: Array) -> Array:
        m = self.bend * np.clip(scaled, self.low, self.high)
        with np.errstate(all="ignore"):
            log = np.log1p(m)
        return -np.choose(self.kind, [0 * m, log, 2 * log, np.log1p(m * m) / 2])

    def __call__(self, margins: Array) -> Array:
        scaled = margins / self.size
        inside = np.clip(scaled, self.low, self.high)
        return self._warped(inside) + (scaled - inside) * np.exp(self._log_slope(inside))

    def log_slopes(self, margins: Array) -> Array:
        return self._log_slope(margins / self.size) - np.log(self.size)

    def inverse(self, values: Array) -> Array:
        inside = np.clip(values, self._warped(self.low), self._warped(self.high))
        y = self.bend * inside
        with np.errstate(all="ignore"):
            scaled = np.choose(self.kind, [y, np.expm1(y), y / (1 - y), np.sinh(y)]) / self.bend
        return self.size * (scaled + (values - inside) * np.exp(-self._log_slope(scaled)))

    def inverse_formula(self, column: int, y: str) -> str:
        ends = np.array([self.low, self.high])
        low, high = self._warped(ends)[:, column].tolist()
        below, above = np.exp(-self._log_slope(ends))[:, column].tolist()
        size, bend = float(self.size[column]), float(self.bend[column])
        inverse = ["{0}", "(exp({0}) - 1)", "({0} / (1 - {0}))", "sinh({0})"][self.kind[column]]
        inside = inverse.format(f"(({bend!r}) * clamp({low!r}, {y}, {high!r}))")
        tails = f"{below!r} * min({y} - ({low!r}), 0) + {above!r} * max({y} - ({high!r}), 0)"
        return f"{size!r} * ({inside} / ({bend!r}) + {tails})"


def typical_sizes(margins: Array) -> Array:
    """The scatter of each column, which a few wild values do not change."""
    gaps = abs(margins - np.median(margins, axis=0))
    sizes = np.maximum(np.quantile(gaps, 0.75, axis=0), 1e-6 * abs(margins).max(axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def candidate_warps(margins: Array, size: Array, zeros: Array, every: bool) -> tuple[Warps, Array]:
    """Fields of the shape (candidates, outputs), and what each candidate costs in log-likelihood.

    A warp's pole is likeliest where the output itself is zero, at the margins `zeros`, or where a
    margin of the form 1 - ratio or ratio - 1 ends. With `every`, other poles are tried too.
    """
    low = np.minimum(margins.min(axis=0) / size, 0)
    high = np.maximum(margins.max(axis=0) / size, 0)
    poles = np.array([zeros, 1 + 0 * zeros, -1 + 0 * zeros]) / size
    costs = np.full(len(poles), 1.5)
    if every:
        beyond = 1 + np.geomspace(0.1, 100, 16)[:, None]
        poles = np.vstack([poles, beyond * np.minimum(low, -0.05), beyond * np.maximum(high, 0.05)])
        costs = np.r_[costs, np.full(2 * len(beyond), 5.0)]
    possible = (poles < 1.001 * low) | (poles > 1.001 * high)
    poles = np.where(possible, poles, 2 * high + 1)
    costs = np.where(possible, costs[:, None], np.inf)
    # Predictions pass the range of the calls, so the warp goes on half way to its pole.
    ends = np.where(poles < 0, (low + poles) / 2, 2 * low - 1)
    ends = np.array([ends, np.where(poles > 0, (high + poles) / 2, 2 * high + 1)])
    one = np.ones((1, len(size)))
    rows = [(0 * one, one, low * one, high * one, 0 * one)]
    rows += [(kind + 0 * poles, -1 / poles, *ends, costs + kind - 1) for kind in (1, 2)]
    for bend in (0.3, 1.0, 3.0, 10.0, 100.0) if every else ():
        rows.append((3 * one, bend * one, 2 * low * one, 2 * high * one, 5 * one))
    kind, bends, lows, highs, costs = (np.vstack(field) for field in zip(*rows))
    return Warps(size + 0 * bends, kind.astype(int), bends, lows, highs), costs
