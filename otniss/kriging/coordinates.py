"""The features of the inputs, and the warps of the outputs, in which a process is fitted.

Output warping follows Snelson et al., *Warped Gaussian processes*.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._arrays import Array
from ..densities.density import Density, fixed_points

#: Largest size of a scaled input. A very heavy tail would make squared distances overflow.
_FARTHEST = 1e8


@dataclass(frozen=True)
class Features:
    """Maps inputs to features: the scaled inputs, the logarithms of some, and any profiles.

    A sum is linear in the inputs, and a product in their logarithms, so the fit gets both. A
    profile is a piecewise linear function of one input: the course of an output over a lifetime,
    or a step where the output jumps.

    Attributes
    ----------
    centre, spread
        The median of each input, and about its standard deviation.
    logarithms
        A column for each logarithm: the index of the input, the origin that is subtracted from it,
        the least value of that difference, and the centre and the spread of the logarithm.
    time
        The index of the input on which the profiles depend.
    profiles
        A row for each knot: the value of that input, and then that of each profile.
    switch
        If the profile is a step, the values of that input just before and just behind it.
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
        interpolated = [np.interp(x[:, self.time], times, profile) for profile in profiles]
        return np.column_stack([self.scaled(x), (logs - centre) / spread, *interpolated])

    @property
    def kinds(self) -> Array:
        """For each feature: 0 for an input that has a logarithm, 1 for a logarithm, and else 2."""
        inputs = self.logarithms[0]
        own = np.where(np.isin(np.arange(len(self.centre)), inputs), 0, 2)
        return np.r_[own, np.ones(len(inputs), int), np.full(self.profiles.shape[1] - 1, 2)]

    def coordinates(self, logarithmic: bool) -> Array:
        """The features in which distances are measured: each input or its logarithm, and the
        profiles."""
        inputs = self.logarithms[0].astype(int)
        size = len(self.centre)
        columns = np.arange(size)
        if logarithmic:
            columns[inputs] = size + np.arange(len(inputs))
        return np.r_[columns, np.arange(size + len(inputs), len(self.kinds))]

    def with_switch(self, variable: int, before: float, behind: float) -> Features:
        """The same features, plus a step in `variable` between two of its values."""
        far = np.copysign(1e6 * self.spread[variable], behind - before)
        step = np.array([[before - far, 0], [before, 0], [behind, 2], [behind + far, 2]])
        step = step[np.argsort(step[:, 0])]
        return replace(self, time=variable, profiles=step, switch=(before, behind))

    def hidden_branches(self, x: Array) -> list[tuple[Array, Array]]:
        """The points `x`, moved to each place that a gradient search would not reach.

        That is just behind a switch, or else each inner time at which a profile has an extreme.
        Each comes with the scaled distance from `x` to the switch, which is -inf for a time.
        """
        if self.switch is not None:
            before, behind = self.switch
            gaps = (behind - x[:, self.time]) * np.sign(behind - before) / self.spread[self.time]
            moved = x.copy()
            moved[gaps > 0, self.time] = behind
            return [(moved, gaps)]
        times, *profiles = self.profiles.T
        extremes = {int(pick(profile)) for profile in profiles for pick in (np.argmin, np.argmax)}
        inner = sorted(extremes - {0, len(times) - 1})
        is_time = np.arange(x.shape[1]) == self.time
        return [(np.where(is_time, times[i], x), np.full(len(x), -np.inf)) for i in inner]

    @property
    def inputs_only(self) -> Features:
        return Features(self.centre, self.spread)


def features_of(density: Density) -> Features:
    """An input gets a logarithm if it is positive and not nearly constant, or right-skewed."""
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
    """A monotone map of each output's margin that keeps its sign: w(bend · margin / size) / bend.

    By `kind`, w(m) is 0: m, 1: log(1 + m), 2: m / (1 + m), 3: asinh(m). Where margin / size is
    below `low` or above `high`, the map goes on as a straight line, so that it has no pole.
    """

    size: Array
    kind: Array
    bend: Array
    low: Array
    high: Array

    @classmethod
    def plain(cls, size: Array) -> Warps:
        """Warps that only divide by `size`."""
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
        """The inverse of one warp at the variable named `y`, for ot.SymbolicFunction."""
        ends = np.array([self.low, self.high])
        low, high = self._warped(ends)[:, column].tolist()
        below, above = np.exp(-self._log_slope(ends))[:, column].tolist()
        size, bend = float(self.size[column]), float(self.bend[column])
        inverse = ["{0}", "(exp({0}) - 1)", "({0} / (1 - {0}))", "sinh({0})"][self.kind[column]]
        inside = inverse.format(f"(({bend!r}) * clamp({low!r}, {y}, {high!r}))")
        tails = f"{below!r} * min({y} - ({low!r}), 0) + {above!r} * max({y} - ({high!r}), 0)"
        return f"{size!r} * ({inside} / ({bend!r}) + {tails})"


def typical_sizes(margins: Array) -> Array:
    """A robust measure of the spread of each column."""
    gaps = abs(margins - np.median(margins, axis=0))
    sizes = np.maximum(np.quantile(gaps, 0.75, axis=0), 1e-6 * abs(margins).max(axis=0))
    return np.where(sizes > 0, sizes, 1.0)


def candidate_warps(
    margins: Array, size: Array, zeros: Array, extended: bool
) -> tuple[Warps, Array]:
    """Warps to choose from, of the shape (candidates, outputs), and the log-likelihood penalty of
    each.

    A warp's pole is likeliest where the output itself is zero, at the margins `zeros`, or where a
    margin of the form 1 - ratio or ratio - 1 ends. If `extended`, other poles and asinh are added.
    """
    low = np.minimum(margins.min(axis=0) / size, 0)
    high = np.maximum(margins.max(axis=0) / size, 0)
    poles = np.array([zeros, np.ones_like(zeros), -np.ones_like(zeros)]) / size
    costs = np.full(len(poles), 1.5)
    if extended:
        beyond = 1 + np.geomspace(0.1, 100, 16)[:, None]
        poles = np.vstack([poles, beyond * np.minimum(low, -0.05), beyond * np.maximum(high, 0.05)])
        costs = np.r_[costs, np.full(2 * len(beyond), 5.0)]
    possible = (poles < 1.001 * low) | (poles > 1.001 * high)
    poles = np.where(possible, poles, 2 * high + 1)
    costs = np.where(possible, costs[:, None], np.inf)
    # Predictions pass the range of the calls, so the warp goes on half way to its pole.
    starts = np.where(poles < 0, (low + poles) / 2, 2 * low - 1)
    ends = np.where(poles > 0, (high + poles) / 2, 2 * high + 1)
    one = np.ones((1, len(size)))
    # Each entry has the kind, the bend, the low and the high end, and the penalty.
    rows = [(0 * one, one, low * one, high * one, 0 * one)]
    rows += [(kind + 0 * poles, -1 / poles, starts, ends, costs + kind - 1) for kind in (1, 2)]
    if extended:
        for bend in (0.3, 1.0, 3.0, 10.0, 100.0):
            rows.append((3 * one, bend * one, 2 * low * one, 2 * high * one, 5 * one))
    kind, bends, lows, highs, costs = (np.vstack(field) for field in zip(*rows))
    return Warps(size + 0 * bends, kind.astype(int), bends, lows, highs), costs
