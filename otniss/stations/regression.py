"""A Gaussian process across stations, whose estimate is a weighted sum of their values.

Its kernel is a sum of families of functions: slopes, smooth curves, interactions, the profiles, and
any guide. To first order the reliability index follows a profile, whatever its shape. The data set
each family's variance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, softmax

from .._arrays import Array
from ..densities.density import fixed_points
from ..laws.univariate.families import log_normal
from .guide import Guess, Guide, Profiles

_WAVES, _CURVES, _MOST_PROFILES = 64, 12, 3
#: A family's variance, over that of the data, has a prior that is even on these values.
_VARIANCES, _PASSES = np.geomspace(1e-8, 30, 24), 4
#: The stations add least to a guide where the other parameters are as it had them. So each row
#: has its own factor of all the variances, among these; the few stations only move it so far.
_GAINS = np.geomspace(1 / 64, 4, 5)
_GAIN_PRIOR = -abs(np.log(_GAINS[:, None])) / 2
_NUGGET = 1e-9
#: The deviation of a value of which only a limit is known, before that limit is heeded.
_UNKNOWN = 10.0
#: First-order estimates are taken to be off by so much, while the stations are too few to tell.
_GUIDE_ERROR = 0.15


def _cosines(t: Array, count: int, decay: float) -> Array:
    orders = np.arange(1, count + 1)
    return (np.cos(np.pi * t[..., None] * orders) / orders**decay).reshape(len(t), -1)


def _guessed(guide: Guide | None, t: Array) -> Guess:
    none = np.zeros(len(t))
    return Guess(none, none, none > 0, t[:, :0], none) if guide is None else guide(t)


class _Families:
    """Functions on the unit cube, which in each family have a variance of 1 together."""

    def __init__(self, profiles: Array, size: int, guide: Guide | None) -> None:
        self._profiles, rng = Profiles(profiles), np.random.default_rng(0)
        # The frequencies of a Matérn kernel of order 5/2, about as long as the cube is wide.
        self._waves = rng.standard_normal((size, _WAVES)) / np.sqrt(rng.chisquare(5, _WAVES) / 5)
        self._waves *= 2 / np.sqrt(size)
        trial = self._raw(t := fixed_points(256, size), _guessed(guide, t))
        self._scales = [np.sqrt(table.var(axis=0).sum()) for table in trial]
        # A flat profile gives functions that only vary by rounding.
        self._scales = [scale if scale > 1e-6 else np.inf for scale in self._scales]

    def _raw(self, t: Array, guess: Guess) -> list[Array]:
        along, angles = self._profiles(t), t @ self._waves
        sums, bent = along.sum(axis=2), np.hstack([(2 * t - 1) ** 2, (2 * t - 1) ** 3 / 2])
        return [
            t,
            bent,
            _cosines(np.clip(t, 0, 1), _CURVES, 1.5),
            np.hstack([np.cos(angles), np.sin(angles)]),
            along.reshape(len(t), -1),
            np.hstack([sums**2, _cosines(sums, _CURVES, 2.0) / 2]),
            *sums.T[:, :, None],
            guess.levels[:, None],
            guess.shifts,
        ]

    def __call__(self, t: Array, guess: Guess) -> list[Array]:
        return [features / scale for features, scale in zip(self._raw(t, guess), self._scales)]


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
    """For each kernel and each row of values, whatever its mean."""
    matrices = kernels[:, None] + noises[:, :, None] * np.eye(values.shape[1])
    sides = np.stack([values, np.ones_like(values)], axis=2)[None]
    forms = sides.swapaxes(2, 3) @ np.linalg.solve(matrices, sides)
    yy, y1, mass = forms[..., 0, 0], forms[..., 0, 1], forms[..., 1, 1]
    return -(yy - y1**2 / mass + np.linalg.slogdet(matrices)[1] + np.log(mass)) / 2


class Observed(NamedTuple):
    """Tables (rows, stations), with a row for each value of the other parameters. Where `sides` is
    not 0, the level is only known to lie on that side of its value."""

    values: Array
    errors: Array
    sides: Array


class Solved(NamedTuple):
    """For each row of `Observed`: what the process follows, and with what noise; the matrix that
    gives the weights; and the factor of the families' variances that suits this row."""

    values: Array
    errors: Array
    inverse: Array
    gain: Array


class Basis(NamedTuple):
    """For each point of the cube: the guide's level, whether Pf is 0, the features, and the
    deviations of the guide and of its shifts."""

    guess: Array
    zero: Array
    features: Array
    doubts: Array


class Regression:
    """`t` holds the stations in the unit cube, and `seen` a few rows. The values are taken to vary
    by `scale` while there are too few to tell. If the guide is `believed`, the process follows what
    the stations add to it; else it is only one more shape."""

    def __init__(
        self,
        t: Array,
        profiles: Array,
        seen: Observed,
        scale: float,
        guide: Guide | None,
        believed: bool,
    ) -> None:
        self._guide, self._believed = guide, believed and guide is not None
        self._families = _Families(_closest(profiles, t, seen.values[0]), t.shape[1], guide)
        guess, doubts, shift_doubts = self._guided(t)
        self._guess, self._zero = guess.levels * self._believed, guess.zero & self._believed
        known = seen.sides == 0
        values = np.where(known, seen.values - self._guess, 0)
        counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
        values = (values - values.sum(axis=1, keepdims=True) / counts) * known
        typical = np.median(seen.errors[0, known[0]]) if known[0].any() else 0.0
        unit = np.hypot(np.sqrt((values**2 / counts).sum(axis=1).max()), typical) or 1.0
        if counts.max() < (4 if self._believed else t.shape[1] + 3):
            unit = max(unit, _GUIDE_ERROR if self._believed else scale)
        noises = np.where(known, np.minimum(seen.errors / unit, 1e3), 1e3) ** 2 + _NUGGET
        grams = np.array([features @ features.T for features in self._families(t, guess)])
        variances = np.full(len(grams), 0.1)
        fixed, shifted = (own @ own.T / unit**2 for own in (doubts, shift_doubts))
        # Each takes its posterior mean in turn. The likeliest value would often be zero.
        for family in np.flatnonzero(grams.any(axis=(1, 2))).tolist() * _PASSES:
            variances[family] = 0
            kernel = fixed + shifted + np.tensordot(variances, grams, 1)
            kernels = kernel + _VARIANCES[:, None, None] * grams[family]
            # The rows share their errors, so they count as one.
            logs = _log_likelihoods(kernels, values / unit, noises).mean(axis=1)
            variances[family] = softmax(logs) @ _VARIANCES
        self._deviations, self._unit = np.sqrt(variances), unit
        self._known = self.basis(t).features
        self._own = np.arange(self._known.shape[1]) < self._known.shape[1] - doubts.shape[1]
        self._kernel, self._fixed = np.tensordot(variances, grams, 1) + shifted, fixed
        self._common = self._inverses(self._kernel, np.minimum(seen.errors[:1], 1e3 * unit))

    def _guided(self, t: Array) -> tuple[Guess, Array, Array]:
        """With the factors of the errors of its levels, and of their shifts."""
        guess, shapes = (
            _guessed(self._guide, t),
            t[:, :0] if self._guide is None else self._guide.shapes(t),
        )
        shifted = shapes[:, : shapes.shape[1] * bool(guess.shifts.size)]
        return guess, shapes * guess.errors[:, None], shifted * guess.shift_errors[:, None]

    def basis(self, t: Array) -> Basis:
        guess, doubts, shift_doubts = self._guided(t)
        features = [own * size for own, size in zip(self._families(t, guess), self._deviations)]
        features += [shift_doubts / self._unit, doubts / self._unit]
        levels, zero = guess.levels * self._believed, guess.zero & self._believed
        return Basis(levels, zero, np.hstack(features), np.c_[guess.errors, guess.shift_errors])

    def _noises(self, errors: Array) -> Array:
        return np.minimum(errors / self._unit, 1e5) ** 2 + _NUGGET

    def _inverses(self, kernels: Array, errors: Array) -> Array:
        count = errors.shape[1]
        matrices = np.ones((len(errors), count + 1, count + 1))
        matrices[:, :-1, :-1] = kernels + self._noises(errors)[:, :, None] * np.eye(count)
        matrices[:, -1, -1] = 0
        return np.linalg.inv(matrices)[:, :, :-1]

    def solved(self, seen: Observed) -> Solved:
        """A limit becomes the value and the noise that give its station the mean and the variance
        of a normal law cut there. So it has no say where the others already keep to it."""
        if self._guide is None:
            inverse = np.broadcast_to(self._common, (len(seen.values), *self._common.shape[1:]))
            return Solved(seen.values, seen.errors, inverse, np.ones(len(seen.values)))
        values, limited = seen.values - self._guess, seen.sides != 0
        errors = np.where(limited, _UNKNOWN * (1 + 1e3 * self._zero), seen.errors)
        kernels = self._fixed + _GAINS[:, None, None] * self._kernel
        centred = (values - np.median(values, axis=1, keepdims=True)) / self._unit
        gains = _GAINS @ softmax(
            _log_likelihoods(kernels, centred, self._noises(errors)) + _GAIN_PRIOR, axis=0
        )
        kernels = self._fixed + gains[:, None, None] * self._kernel
        inverse = self._inverses(kernels, errors)
        if limited.any():
            weights = np.dstack([kernels, np.ones_like(values)]) @ inverse
            mean = (weights @ values[:, :, None])[..., 0]
            sigma = errors * np.sqrt(np.clip(np.diagonal(weights, 0, 1, 2), 1e-12, 1)) + 1e-100
            room = np.clip(seen.sides * (mean - values) / sigma, -30, 7)
            shift = np.exp(log_normal(room) - log_ndtr(room))
            share = np.clip(shift * (shift + room), 1e-12, 0.9)
            limited &= ~self._zero
            values = np.where(limited, mean + seen.sides * sigma * shift / share, values)
            errors = np.where(limited, np.minimum(sigma * np.sqrt(1 / share - 1), errors), errors)
            inverse = self._inverses(kernels, errors)
        return Solved(values, errors, inverse, gains)

    def weights(self, features: Array, solved: Solved) -> Array:
        """Those of the stations, which add up to 1."""
        sides = features * np.where(self._own, solved.gain[:, None], 1) @ self._known.T
        return (np.c_[sides, np.ones(len(features))][:, None] @ solved.inverse)[:, 0]

    def missed(self, features: Array, solved: Solved, weights: Array) -> Array:
        """Factors that, times independent standard normal values, give what the sum misses."""
        sizes = self._unit * np.where(self._own, np.sqrt(solved.gain)[:, None], 1)
        return sizes * (features - weights @ self._known)
