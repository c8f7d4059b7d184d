"""The guide: a Gaussian process through first-order estimates, which the stations correct."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from .._arrays import Array
from ..estimation.records import Survey
from ..kriging.gaussian_process import LearnedKernel, Process

#: Of the range of a profile.
_SLIGHT = 0.02


class Profiles:
    """From a table (profiles, parameters, nodes). The ranges of each profile add up to 1."""

    def __init__(self, table: Array) -> None:
        scales = np.maximum(np.ptp(table, axis=2).sum(axis=1), 1e-300)[:, None, None]
        shapes = (table - table.min(axis=2, keepdims=True)) / scales
        self._grid = np.linspace(0, 1, table.shape[2])
        self._terms = CubicSpline(self._grid, shapes.T).c

    def __call__(self, t: Array) -> Array:
        """As (rows, profiles, parameters)."""
        t = np.clip(t, 0, 1)
        piece = np.minimum((t * (len(self._grid) - 1)).astype(int), len(self._grid) - 2)
        a, b, c, d = self._terms[:, piece, np.arange(t.shape[1])]
        step = (t - self._grid[piece])[..., None]
        return (((a * step + b) * step + c) * step + d).transpose(0, 2, 1)


def peaks(table: Array) -> Array:
    """What a cubic leaves of the profiles, where that is much; none is a multiple of the others."""
    terms = np.vander(np.linspace(0, 1, table.shape[2]), 4)
    rest = table - table @ terms @ np.linalg.pinv(terms)
    rest /= np.maximum(np.ptp(table, axis=2).sum(axis=1), 1e-300)[:, None, None]
    rest *= np.ptp(rest, axis=2, keepdims=True) > _SLIGHT
    _, sizes, shapes = np.linalg.svd(rest.reshape(len(rest), -1), full_matrices=False)
    return shapes[sizes > sizes[0] / 3].reshape(-1, *table.shape[1:])


#: No index is told from a larger one: Pf is then 0, or below 1e-32.
FARTHEST_INDEX = 12.0
_WAVES = 64
#: The shifts have kinks where the values have none, so they are followed less closely.
_SMOOTHING = 1e-5
#: A process errs most at kinks, which it cannot foresee. On generated problems, intervals cover
#: if they take its deviation so many times.
_HEAVY_TAILS = 1.3


def to_value(betas: Array, power: float) -> Array:
    """What the process follows: -β; or a power of Pf, which stays finite where Pf falls to 0."""
    return ndtr(-betas) ** power if power else -betas


def to_level(values: Array, power: float) -> Array:
    """-β."""
    return ndtri(np.clip(values, 1e-13, 1 - 1e-12) ** (1 / power)) if power else values


class Coordinates:
    """Those of the cube, and the peaks of the profiles, which are too narrow for a few places."""

    def __init__(self, profiles: Array) -> None:
        self._peaks = Profiles(table) if len(table := peaks(profiles)) else None

    def __call__(self, t: Array) -> Array:
        more = t[:, :0] if self._peaks is None else self._peaks(t).sum(axis=2)
        return 4 * np.hstack([t, more]) - 2


class Kernel(NamedTuple):
    """`threshold` is that of the event which was explored. `axes` include the scales."""

    threshold: float
    power: float
    smoothness: float
    nugget: float
    plane: float
    axes: Array

    @classmethod
    def of(cls, flat: Array) -> Kernel:
        return cls._make([*flat[:5], flat[5:].reshape(round((len(flat) - 5) ** 0.5), -1)])

    def flat(self) -> Array:
        return np.r_[self[:-1], self.axes.ravel()]


class Guess(NamedTuple):
    """Levels and their deviations; where no failure can be reached; how far the levels shift at a
    few other values of the parameters that are reweighted, and the deviation of that."""

    levels: Array
    errors: Array
    zero: Array
    shifts: Array
    shift_errors: Array

    def extreme(self, sign: int) -> Array:
        """The least level over the other parameters if `sign` is 1, and else the greatest."""
        return self.levels + sign * (sign * self.shifts).min(axis=1, initial=0)


class Guide:
    """In a survey, a row of "explored" holds a place in the cube, the margin at the origin there,
    and the row of `FirstOrder.indices`. Its columns are for the rows of θ in "explored_at". The
    "guide" has the value that the process follows."""

    def __init__(self, survey: Survey, failing: Array | None = None) -> None:
        """`failing` are places at which a run has seen failures: there Pf is never 0."""
        values, flat, count = (
            survey["guide"],
            survey["guide_kernel"],
            survey["profiles"].shape[1],
        )
        self.places, _, betas = np.split(survey["explored"], [count, count + 1], axis=1)
        self._zero, betas = betas[:, 0] == np.inf, betas.clip(-FARTHEST_INDEX, FARTHEST_INDEX)
        self._thetas = survey["explored_at"]
        self._failing = self.places[:0] if failing is None else failing
        shifts = betas[:, :1] - betas[:, 1:]
        self._coordinates, self.kernel = (
            Coordinates(survey["profiles"]),
            (kernel := Kernel.of(flat)),
        )
        size = len(kernel.axes)
        z, precisions = self._turned(self.places), np.zeros(1 + size * bool(kernel.plane))
        roughness = float(np.isfinite(kernel.smoothness))
        covariance = LearnedKernel(np.eye(size), roughness, precisions, kernel.nugget)
        self._process = Process(z, values, covariance)
        widest = np.c_[shifts, 0 * values][:, np.argmax(np.r_[shifts.std(axis=0), 0])]
        shifted = Process(z, widest, covariance, noise=_SMOOTHING)
        self._shifts = shifted.through(shifts)
        self._amplitudes = np.array([1, shifted.amplitude / self._process.amplitude])
        checks = [(own.y, *own.left_out()) for own in (self._process, shifted)]
        self._surprises = np.column_stack([((y - mean) / sigma) ** 2 for y, mean, sigma in checks])
        # Random Fourier features of a rough kernel: what the process leaves of them are its errors.
        rng = np.random.default_rng(0)
        self._waves = rng.standard_normal((size, _WAVES)) / np.sqrt(rng.chisquare(2, _WAVES) / 2)
        self._paths = self._process.through(self._prior(z))

    def _turned(self, t: Array) -> Array:
        return self._coordinates(t) @ self.kernel.axes

    def _prior(self, z: Array) -> Array:
        return np.hstack([np.cos(z @ self._waves), np.sin(z @ self._waves)])

    def __call__(self, t: Array) -> Guess:
        """Near a value that its neighbours did not foretell, the deviation is wider."""
        (mean, sigma), power = self._process.predict(z := self._turned(t)), self.kernel.power
        squares = cdist(t, self.places, "sqeuclidean")
        nearness = (squares + 1e-4) ** -2.0
        surprises = np.maximum(nearness @ self._surprises / nearness.sum(axis=1)[:, None], 1)
        sigma, shift_errors = (_HEAVY_TAILS * np.outer(sigma, self._amplitudes) * surprises**0.5).T
        least = to_value(np.array(FARTHEST_INDEX), power)
        zero = self._zero[squares.argmin(axis=1)] & (mean < least + 2 * sigma)
        zero &= (
            cdist(t, self._failing).min(axis=1, initial=9)
            > 1.01 * squares.min(axis=1) ** 0.5 + 0.003
        )
        mean = np.maximum(mean, sigma / 2) if power else mean
        levels, step = to_level(mean, power), np.where(mean < 0.5, 2, -2) * sigma
        errors = abs(to_level(mean + step, power) - levels) / 2
        return Guess(levels, errors, zero, self._shifts.mean(z), shift_errors)

    def extremes(self) -> tuple[Array, Array]:
        """The place of the highest level, that of the lowest, and then their runners-up; and for
        each, the row of θ that has the values of the other parameters."""
        guess = self(self.places)
        table = (guess.levels - 1e3 * guess.zero)[:, None] + np.c_[0 * guess.levels, guess.shifts]
        lowest, highest = np.argsort(table.min(axis=1))[:8], np.argsort(-table.max(axis=1))[:24]
        rows = np.r_[highest[0], lowest, highest[1:]]
        high = np.isin(range(len(rows)), range(1, len(lowest) + 1), invert=True)
        return self.places[rows], self._thetas[
            np.where(high, table[rows].argmax(1), table[rows].argmin(1))
        ]

    def shapes(self, t: Array) -> Array:
        """Rows of length 1, whose products are about the correlations of the errors."""
        rest = self._prior(z := self._turned(t)) - self._paths.mean(z)
        return rest / np.maximum(np.linalg.norm(rest, axis=1, keepdims=True), 1e-300)
