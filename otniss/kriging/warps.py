"""The scale on which each output is fitted: as it is, or through a warp that straightens it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._typing import Array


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
