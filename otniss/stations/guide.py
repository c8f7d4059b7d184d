"""The guide: a Gaussian process through first-order (FORM) estimates, which stations correct.

A *place* is a point of the unit cube with such an estimate. A *profile* is the model's output along
one stationed parameter, from a sweep. A *level* is -β.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from .._arrays import Array
from ..estimation.records import Survey
from ..kriging.gaussian_process import LearnedKernel, Process

#: The largest reliability index that is told from infinity. Pf is then below 1e-32.
MAX_INDEX = 12.0
#: The least height of a peak, as a share of the range of its profile.
_MIN_PEAK = 0.02
#: The number of random Fourier frequencies that model the correlation of the guide's errors.
_FREQUENCIES = 64
#: The noise of the process through the shifts, which have kinks where the levels have none.
_SHIFT_NOISE = 1e-5
#: A factor on the standard errors. A process errs most at kinks, which it cannot foresee; with this
#: factor, intervals cover on generated problems.
_ERROR_INFLATION = 1.3


def _total_ranges(table: Array) -> Array:
    """For each profile of a table, the sum of its ranges along all the parameters."""
    return np.maximum(np.ptp(table, axis=2).sum(axis=1), 1e-300)[:, None, None]


class Profiles:
    """Splines through a table (profiles, parameters, nodes), each scaled to a total range of 1."""

    def __init__(self, table: Array) -> None:
        shapes = (table - table.min(axis=2, keepdims=True)) / _total_ranges(table)
        self._grid = np.linspace(0, 1, table.shape[2])
        self._coefficients = CubicSpline(self._grid, shapes.T).c

    def __call__(self, t: Array) -> Array:
        """Each parameter's splines at its own column of `t`, as (rows, profiles, parameters)."""
        t = np.clip(t, 0, 1)
        piece = np.minimum((t * (len(self._grid) - 1)).astype(int), len(self._grid) - 2)
        a, b, c, d = self._coefficients[:, piece, np.arange(t.shape[1])]
        step = (t - self._grid[piece])[..., None]
        return (((a * step + b) * step + c) * step + d).transpose(0, 2, 1)


def _peaks(table: Array) -> Array:
    """The principal components of what a cubic leaves of the profiles, where that is much."""
    cubic = np.vander(np.linspace(0, 1, table.shape[2]), 4)
    residuals = (table - table @ cubic @ np.linalg.pinv(cubic)) / _total_ranges(table)
    residuals *= np.ptp(residuals, axis=2, keepdims=True) > _MIN_PEAK
    _, sizes, shapes = np.linalg.svd(residuals.reshape(len(residuals), -1), full_matrices=False)
    return shapes[sizes > sizes[0] / 3].reshape(-1, *table.shape[1:])


class Coordinates:
    """The inputs of the process: the cube's coordinates, and any peaks of the profiles, which are
    too narrow for a few places to resolve."""

    def __init__(self, profiles: Array) -> None:
        peaks = _peaks(profiles)
        self._peaks = Profiles(peaks) if len(peaks) else None

    def __call__(self, t: Array) -> Array:
        if self._peaks is not None:
            t = np.hstack([t, self._peaks(t).sum(axis=2)])
        return 4 * t - 2


def to_value(betas: Array, power: float) -> Array:
    """What the process follows: -β; or a power of Pf, which stays finite where Pf falls to 0."""
    return ndtr(-betas) ** power if power else -betas


def to_level(values: Array, power: float) -> Array:
    """The level -β at these values of the process."""
    return ndtri(np.clip(values, 1e-13, 1 - 1e-12) ** (1 / power)) if power else values


class Kernel(NamedTuple):
    """The settings of a guide, in the order in which a file stores them."""

    #: That of the event which was explored.
    threshold: float
    #: As in `to_value`.
    power: float
    #: The order of the Matérn kernel; infinite for the squared exponential.
    smoothness: float
    nugget: float
    #: 1 for a linear trend, and 0 for a constant one.
    plane: float
    #: A column for each axis, divided by its length scale.
    axes: Array

    @classmethod
    def of(cls, flat: Array) -> Kernel:
        dimension = round((len(flat) - 5) ** 0.5)
        return cls._make([*flat[:5], flat[5:].reshape(dimension, dimension)])

    def flat(self) -> Array:
        return np.r_[self[:-1], self.axes.ravel()]


class Prediction(NamedTuple):
    """The guide at rows of the unit cube."""

    levels: Array
    errors: Array
    #: Whether no failure can be reached there.
    zero: Array
    #: How far the level moves at each of a few other values of the reweighted parameters.
    shifts: Array
    shift_errors: Array

    def extreme(self, sign: int) -> Array:
        """The least level over the other parameters if `sign` is 1, and else the greatest."""
        return self.levels + sign * (sign * self.shifts).min(axis=1, initial=0)


class Guide:
    """The process of a survey. `failing` are points where runs saw failures, so Pf is not 0 there.

    A row of the survey's "explored" holds a place, the margin at the origin there, and β at each
    row of θ in "explored_at". Its "guide" holds the values that the process follows.
    """

    def __init__(self, survey: Survey, failing: Array | None = None) -> None:
        values = survey["guide"]
        count = survey["profiles"].shape[1]
        self.places, _, betas = np.split(survey["explored"], [count, count + 1], axis=1)
        self.kernel = Kernel.of(survey["guide_kernel"])
        self._thetas = survey["explored_at"]
        self._coordinates = Coordinates(survey["profiles"])
        self._failing = self.places[:0] if failing is None else failing
        self._never_fails = betas[:, 0] == np.inf

        z = self._scaled(self.places)
        dimension = z.shape[1]
        precisions = np.zeros(1 + dimension if self.kernel.plane else 1)
        roughness = float(np.isfinite(self.kernel.smoothness))
        covariance = LearnedKernel(np.eye(dimension), roughness, precisions, self.kernel.nugget)
        self._process = Process(z, values, covariance)

        # The shift that varies most stands for all in their errors.
        betas = betas.clip(-MAX_INDEX, MAX_INDEX)
        shifts = betas[:, :1] - betas[:, 1:]
        widest = shifts[:, shifts.std(axis=0).argmax()] if shifts.size else np.zeros(len(z))
        of_shifts = Process(z, widest, covariance, noise=_SHIFT_NOISE)
        self._shifts = of_shifts.through(shifts)
        self._amplitudes = np.array([1, of_shifts.amplitude / self._process.amplitude])
        self._residuals = np.c_[_squared_residuals(self._process), _squared_residuals(of_shifts)]

        # Random Fourier features of a rough kernel: what the process leaves of them are its errors.
        rng = np.random.default_rng(0)
        normal = rng.standard_normal((dimension, _FREQUENCIES))
        self._frequencies = normal / np.sqrt(rng.chisquare(2, _FREQUENCIES) / 2)
        self._fitted_features = self._process.through(self._features(z))

    def _scaled(self, t: Array) -> Array:
        return self._coordinates(t) @ self.kernel.axes

    def _features(self, z: Array) -> Array:
        angles = z @ self._frequencies
        return np.hstack([np.cos(angles), np.sin(angles)])

    def __call__(self, t: Array) -> Prediction:
        z = self._scaled(t)
        mean, sigma = self._process.predict(z)
        # The errors are wider near a place with a large leave-one-out residual.
        squares = cdist(t, self.places, "sqeuclidean")
        nearness = (squares + 1e-4) ** -2.0
        widening = np.maximum(nearness @ self._residuals / nearness.sum(axis=1)[:, None], 1) ** 0.5
        sigma, shift_errors = (_ERROR_INFLATION * np.outer(sigma, self._amplitudes) * widening).T

        # Pf is 0 if it is so at the nearest place, the process agrees, and no failure is as near.
        power = self.kernel.power
        zero = self._never_fails[squares.argmin(axis=1)]
        zero &= mean < to_value(np.array(MAX_INDEX), power) + 2 * sigma
        to_failure = cdist(t, self._failing).min(axis=1, initial=9)
        zero &= to_failure > 1.01 * squares.min(axis=1) ** 0.5 + 0.003

        if power:
            mean = np.maximum(mean, sigma / 2)
        levels = to_level(mean, power)
        limits = to_level(mean + np.where(mean < 0.5, 2, -2) * sigma, power)
        errors = abs(limits - levels) / 2
        return Prediction(levels, errors, zero, self._shifts.mean(z), shift_errors)

    def extremes(self) -> tuple[Array, Array]:
        """The places of the highest level, of the lowest, and then of their runners-up; and for
        each, the row of θ at whose other parameters it is most extreme."""
        guided = self(self.places)
        shifts = np.c_[np.zeros(len(self.places)), guided.shifts]
        table = (guided.levels - 1e3 * guided.zero)[:, None] + shifts
        lowest = np.argsort(table.min(axis=1))[:8]
        highest = np.argsort(-table.max(axis=1))[:24]
        low_columns = table[lowest].argmin(axis=1)
        high_columns = table[highest].argmax(axis=1)
        rows = np.r_[highest[0], lowest, highest[1:]]
        columns = np.r_[high_columns[0], low_columns, high_columns[1:]]
        return self.places[rows], self._thetas[columns]

    def error_shapes(self, t: Array) -> Array:
        """Rows of length 1, whose inner products are about the correlations of the errors."""
        z = self._scaled(t)
        residuals = self._features(z) - self._fitted_features.mean(z)
        return residuals / np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-300)


def _squared_residuals(process: Process) -> Array:
    """The squares of the standardised leave-one-out residuals."""
    mean, sigma = process.left_out()
    return ((process.y - mean) / sigma) ** 2
