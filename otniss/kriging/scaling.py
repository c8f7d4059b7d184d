"""The coordinates in which the process is fitted, so that units do not matter."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import openturns as ot
from scipy.special import ndtri

from .._typing import Array
from ..sampling.density import Density
from ..sampling.designs import fixed_points

_SKEWED = 1.8


@dataclass(frozen=True)
class InputScaling:
    """(w(x) - centre) / spread, where w is log(x - origin) if there is a finite origin."""

    centre: Array
    spread: Array
    origin: Array

    def __call__(self, x: Array) -> Array:
        if np.isfinite(self.origin).any():
            with np.errstate(invalid="ignore"):
                x = np.where(np.isnan(self.origin), x, np.log(np.maximum(x - self.origin, 1e-300)))
        return (x - self.centre) / self.spread

    def function(self) -> ot.Function:
        names = [f"x{i}" for i in range(len(self.centre))]
        warped = [
            x if np.isnan(o) else f"log({x} - ({o!r}))" for x, o in zip(names, self.origin.tolist())
        ]
        shifts = zip(warped, self.centre.tolist(), self.spread.tolist())
        return ot.SymbolicFunction(names, [f"({w} - ({c!r})) / {s!r}" for w, c, s in shifts])


def input_scalings(density: Density) -> list[InputScaling]:
    """A linear scaling; and, if some inputs have a long upper tail, one that takes their log."""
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
    return [fitted(np.full(len(origin), np.nan))] + ([fitted(origin)] if skewed.any() else [])


@dataclass(frozen=True)
class OutputScaling:
    """margin / size, through an inverse hyperbolic sine if `squashed`; the sign is kept."""

    size: float
    squashed: bool = False

    def __call__(self, margins: Array) -> Array:
        return np.arcsinh(margins / self.size) if self.squashed else margins / self.size

    def inverse(self, values: Array) -> Array:
        return self.size * (np.sinh(np.clip(values, -600, 600)) if self.squashed else values)

    def log_jacobian(self, margins: Array) -> float:
        return -0.5 * float(np.log1p((margins / self.size) ** 2).sum()) if self.squashed else 0.0


def output_scalings(margins: Array) -> list[OutputScaling]:
    size = float(max(np.quantile(abs(margins), 0.75), 1e-6 * abs(margins).max())) or 1.0
    wild = abs(margins).max() > 12 * size
    return [OutputScaling(size)] + ([OutputScaling(size, True)] if wild else [])
