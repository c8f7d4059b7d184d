"""A Gaussian process across stations, whose estimate is a weighted sum of their values.

Its kernel is a sum of families of functions: slopes, smooth curves, interactions, and the
*profiles*, which are the model's output along each parameter through one point. To first order the
reliability index follows a profile, whatever its shape. The data set each family's variance.
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from ..._typing import Array
from ...densities.designs import fixed_points

_WAVES, _CURVES, _MOST_PROFILES = 64, 12, 3
#: A family's variance, over that of the data, has a prior that is even on these values.
_VARIANCES, _PASSES = np.geomspace(1e-8, 30, 24), 4
_NUGGET = 1e-9


def _cosines(t: Array, count: int, decay: float) -> Array:
    orders = np.arange(1, count + 1)
    return (np.cos(np.pi * t[..., None] * orders) / orders**decay).reshape(len(t), -1)


class _Families:
    """Functions on the unit cube, which in each family have a variance of 1 together."""

    def __init__(self, profiles: Array, size: int) -> None:
        scales = np.maximum(np.ptp(profiles, axis=2).sum(axis=1), 1e-300)[:, None, None]
        shapes = (profiles - profiles.min(axis=2, keepdims=True)) / scales
        grid = np.linspace(0, 1, profiles.shape[2])
        self._splines = [CubicSpline(grid, shapes[:, j].T) for j in range(size)]
        rng = np.random.default_rng(0)
        # The frequencies of a Matérn kernel of order 5/2, about as long as the cube is wide.
        self._waves = rng.standard_normal((size, _WAVES)) / np.sqrt(rng.chisquare(5, _WAVES) / 5)
        self._waves *= 2 / np.sqrt(size)
        trial = self._raw(fixed_points(256, size))
        self._scales = [np.sqrt(table.var(axis=0).sum()) for table in trial]
        # A flat profile gives functions that only vary by rounding.
        self._scales = [scale if scale > 1e-6 else np.inf for scale in self._scales]

    def _raw(self, t: Array) -> list[Array]:
        inside, angles = np.clip(t, 0, 1), t @ self._waves
        along = np.stack(
            [spline(column) for spline, column in zip(self._splines, inside.T)], axis=2
        )
        sums = along.sum(axis=2)
        return [
            t,
            np.hstack([(2 * t - 1) ** 2, (2 * t - 1) ** 3 / 2]),
            _cosines(inside, _CURVES, 1.5),
            np.hstack([np.cos(angles), np.sin(angles)]),
            along.reshape(len(t), -1),
            np.hstack([sums**2, _cosines(sums, _CURVES, 2.0) / 2]),
            *sums.T[:, :, None],
        ]

    def __call__(self, t: Array) -> list[Array]:
        return [features / scale for features, scale in zip(self._raw(t), self._scales)]


def _closest(profiles: Array, t: Array, values: Array) -> Array:
    """Among the profiles of many outputs, those most like the values."""
    if len(profiles) <= _MOST_PROFILES:
        return profiles
    nodes = np.rint(t * (profiles.shape[2] - 1)).astype(int)
    sums = profiles[:, np.arange(t.shape[1]), nodes].sum(axis=2)
    sums -= sums.mean(axis=1, keepdims=True)
    likeness = abs(sums @ values) / np.maximum(np.linalg.norm(sums, axis=1), 1e-300)
    return profiles[np.argsort(-likeness)[:_MOST_PROFILES]]


def _log_likelihoods(kernels: Array, values: Array, noises: Array) -> Array:
    """Of each kernel, whatever the mean; averaged over the rows of values, which share errors."""
    total, ones = np.zeros(len(kernels)), np.ones(values.shape[1])
    for value, noise in zip(values, noises):
        matrices, sides = kernels + np.diag(noise), np.column_stack([value, ones])
        (yy, y1), (_, mass) = (sides.T @ np.linalg.solve(matrices, sides[None])).transpose(1, 2, 0)
        total -= (yy - y1**2 / mass + np.linalg.slogdet(matrices)[1] + np.log(mass)) / 2
    return total / len(values)


class Regression:
    """`t` holds the stations in the unit cube. `values` and their `errors` have a row for each of a
    few values of the other parameters, of which the first sets the weights. The values are taken to
    vary by `scale` while there are too few to tell."""

    def __init__(
        self, t: Array, profiles: Array, values: Array, errors: Array, scale: float
    ) -> None:
        self._families = _Families(_closest(profiles, t, values[0]), t.shape[1])
        unit = np.hypot(values.std(axis=1).max(), np.median(errors[0])) or 1.0
        unit = max(unit, scale) if len(t) < t.shape[1] + 3 else unit
        values = (values - values.mean(axis=1, keepdims=True)) / unit
        noises = np.minimum(errors / unit, 1e3) ** 2 + _NUGGET
        grams = np.array([features @ features.T for features in self._families(t)])
        variances = np.full(len(grams), 0.1)
        # Each takes its posterior mean in turn. The likeliest value would often be zero.
        for family in [*range(len(grams))] * _PASSES:
            variances[family] = 0
            kernels = np.tensordot(variances, grams, 1) + _VARIANCES[:, None, None] * grams[family]
            variances[family] = softmax(_log_likelihoods(kernels, values, noises)) @ _VARIANCES
        self._deviations, self._unit = np.sqrt(variances), unit
        self._known, ones = self._features(t), np.ones((len(t), 1))
        kernel = self._known @ self._known.T + np.diag(noises[0])
        self._inverse = np.linalg.inv(np.block([[kernel, ones], [ones.T, 0]]))[:, :-1]

    def _features(self, t: Array) -> Array:
        return np.hstack(
            [features * size for features, size in zip(self._families(t), self._deviations)]
        )

    def __call__(self, t: Array) -> tuple[Array, Array]:
        """For each row: the weights of the stations, which add up to 1; and factors that, times
        independent standard normal values, give what the weighted sum misses."""
        features = self._features(t)
        weights = np.column_stack([features @ self._known.T, np.ones(len(t))]) @ self._inverse
        return weights, self._unit * (features - weights @ self._known)
