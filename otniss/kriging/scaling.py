"""The coordinates in which the process is fitted, so that units do not matter."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Callable

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .._typing import Array
from ..densities.density import Density
from ..densities.designs import fixed_points

#: How many times longer than the lower tail the upper one is, in a long and in a slight skew.
_SKEWED, _LEANING = 1.8, 1.05


@dataclass(frozen=True)
class InputScaling:
    """(w(x) - centre) / spread, where w is log(x - origin) if there is a finite origin.

    The result is then turned, so that the columns of `axes` become its coordinates.
    """

    centre: Array
    spread: Array
    origin: Array
    axes: Array | None = None

    def __call__(self, x: Array) -> Array:
        if np.isfinite(self.origin).any():
            with np.errstate(invalid="ignore"):
                x = np.where(np.isnan(self.origin), x, np.log(np.maximum(x - self.origin, 1e-300)))
        z = (x - self.centre) / self.spread
        return z if self.axes is None else z @ self.axes

    def function(self) -> ot.Function:
        names = [f"x{i}" for i in range(len(self.centre))]
        warped = [
            x if np.isnan(o) else f"log({x} - ({o!r}))" for x, o in zip(names, self.origin.tolist())
        ]
        shifts = zip(warped, self.centre.tolist(), self.spread.tolist())
        scaled = ot.SymbolicFunction(names, [f"({w} - ({c!r})) / {s!r}" for w, c, s in shifts])
        if self.axes is None:
            return scaled
        zero = [0.0] * len(names)
        return ot.ComposedFunction(
            ot.LinearFunction(zero, zero, ot.Matrix(self.axes.T.tolist())), scaled
        )


def input_scalings(density: Density) -> list[InputScaling]:
    """A linear scaling; and, if some inputs have a longer upper tail, ones that take their log."""
    x = density.physical(ndtri(fixed_points(512, density.dimension)))

    def fitted(origin: Array) -> InputScaling:
        unit = InputScaling(np.zeros(len(origin)), np.ones(len(origin)), origin)
        low, middle, high = np.quantile(unit(x), [0.025, 0.5, 0.975], axis=0)
        spread = np.where(high > low, (high - low) / 4, np.ptp(unit(x), axis=0))
        return replace(unit, centre=middle, spread=np.where(spread > 0, spread, 1.0))

    low, middle, high = np.quantile(x, [0.025, 0.5, 0.975], axis=0)
    least = density.physical(
        np.vstack([-8 * np.eye(density.dimension), np.full(density.dimension, -8.0)])
    ).min(axis=0)
    skewed = (high - middle > _SKEWED * (middle - low)) & (middle > low)
    origin = np.where(skewed, least - 0.05 * (middle - least), np.nan)
    scalings = [fitted(np.full(len(origin), np.nan))] + ([fitted(origin)] if skewed.any() else [])
    # The logarithm of a positive input straightens a product, however slight its skew.
    positive = (least > 0) & (high - middle > _LEANING * (middle - low)) & (middle > low)
    return scalings + ([fitted(np.where(positive, 0.0, origin))] if positive.any() else [])


#: Rising functions through the origin: each with its inverse, the logarithm of its slope, and
#: that inverse as a formula.
WARPS: dict[str, tuple[Callable, Callable, Callable, str]] = {
    "": (lambda m: m, lambda y: y, np.zeros_like, "{y}"),
    "asinh": (np.arcsinh, np.sinh, lambda m: -np.log(np.hypot(1, m)), "sinh({y})"),
    "log": (np.log1p, np.expm1, lambda m: -np.log1p(m), "(exp({y}) - 1)"),
    "reciprocal": (
        lambda m: m / (1 + m),
        lambda y: y / (1 - y),
        lambda m: -2 * np.log1p(m),
        "({y} / (1 - {y}))",
    ),
}
#: How far beyond the values the pole of a warp may lie, in their own range on that side.
_POLES = 1 + np.geomspace(0.1, 100, 24)


@dataclass(frozen=True)
class OutputScaling:
    """warp(bend · margin / size) / bend: it keeps the sign, and has the slope 1 / size at 0.

    Beyond `ends`, which are margins over the size, it goes on straight, so that it has no pole.
    """

    size: float
    warp: str = ""
    bend: float = 1.0
    ends: tuple[float, float] = (0.0, 0.0)

    def _warped(self, scaled: Array) -> Array:
        return WARPS[self.warp][0](self.bend * scaled) / self.bend

    def _log_slope(self, scaled: Array) -> Array:
        return WARPS[self.warp][2](self.bend * np.clip(scaled, *self.ends))

    def __call__(self, margins: Array) -> Array:
        scaled = margins / self.size
        inside = np.clip(scaled, *self.ends)
        return self._warped(inside) + (scaled - inside) * np.exp(self._log_slope(inside))

    def inverse(self, values: Array) -> Array:
        if not self.warp:
            return self.size * values
        inside = np.clip(values, *self._warped(np.array(self.ends)))
        scaled = WARPS[self.warp][1](self.bend * inside) / self.bend
        return self.size * (scaled + (values - inside) * np.exp(-self._log_slope(scaled)))

    def inverse_formula(self, y: str) -> str:
        if not self.warp:
            return f"{self.size!r} * {y}"
        ends = np.array(self.ends)
        (low, high), slopes = self._warped(ends).tolist(), np.exp(-self._log_slope(ends)).tolist()
        inside = WARPS[self.warp][3].format(y=f"(({self.bend!r}) * clamp({low!r}, {y}, {high!r}))")
        tails = f"{slopes[0]!r} * min({y} - ({low!r}), 0) + {slopes[1]!r} * max({y} - {high!r}, 0)"
        return f"{self.size!r} * ({inside} / ({self.bend!r}) + {tails})"

    def log_slopes(self, margins: Array) -> Array:
        return self._log_slope(margins / self.size) - np.log(self.size)


def output_scalings(margins: Array, size: float | None = None) -> list[OutputScaling]:
    """The plain scaling, and then warps for an output that grows fast on one side, or on both."""
    size = size or float(max(np.quantile(abs(margins), 0.75), 1e-6 * abs(margins).max())) or 1.0
    ends = min(float(margins.min()) / size, 0.0), max(float(margins.max()) / size, 0.0)
    warps = [("asinh", bend) for bend in (0.3, 1.0, 3.0, 10.0, 100.0)]
    for side, end in zip((1, -1), ends):
        poles = side * max(abs(end), 0.05) * _POLES
        warps += itertools.product(("log", "reciprocal"), (1 / poles).tolist())
    return [OutputScaling(size)] + [OutputScaling(size, *warp, ends) for warp in warps]
