"""Ordinary Kriging across stations: a Gaussian process whose mean is a weighted sum of them.

The kernel is a sum over families of features: slopes, smooth curves, interactions, the profiles of
the model, and any guide. To first order the reliability index follows a profile, whatever its
shape. The data set the variance of each family.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, softmax

from .._arrays import Array
from ..densities.density import fixed_points
from ..laws.univariate.families import normal_log_pdf
from .guide import Guide, Prediction, Profiles

#: The number of random Fourier frequencies, for interactions.
_FREQUENCIES = 64
#: The number of cosines along each parameter.
_COSINES = 12
#: The most profiles that become features.
_MAX_PROFILES = 3
#: The variance of a family, relative to that of the data, has a uniform prior on these values.
_VARIANCES = np.geomspace(1e-8, 30, 24)
#: The number of times that the variance of each family is updated.
_PASSES = 4
#: The stations add least to a guide at the values of the other parameters that it was made for. So
#: each such value has its own factor on all the variances, with this prior.
_FACTORS = np.geomspace(1 / 64, 4, 5)
_FACTOR_LOG_PRIOR = -abs(np.log(_FACTORS[:, None])) / 2
#: The least noise variance, relative to the variance of the data.
_NUGGET = 1e-9
#: The standard error of a level of which only a limit is known, before that limit is applied.
_CENSORED_ERROR = 10.0
#: The error in β that first-order estimates are taken to have, while stations are too few to tell.
_GUIDE_ERROR = 0.15


class Observed(NamedTuple):
    """The stations' levels, as tables with a row for each value of the other parameters."""

    values: Array
    errors: Array
    #: 0 for an estimate; -1 or 1 if the level is only known to lie below or above its value.
    sides: Array


class Solved(NamedTuple):
    """The Kriging system for each row of `Observed`."""

    #: The levels less any trend, with a stand-in for each limit; and their standard errors.
    values: Array
    errors: Array
    #: The matrix that turns covariances into the stations' weights.
    inverse: Array
    variance_factor: Array


class Basis(NamedTuple):
    """What the regression needs at points of the unit cube."""

    #: The guide's level if that is the trend, and else 0.
    trend: Array
    #: Whether Pf is known to be 0.
    zero: Array
    features: Array
    #: Two columns: the standard errors of the guide's levels, and of their shifts.
    guide_errors: Array


def _cosines(t: Array, decay: float) -> Array:
    orders = np.arange(1, _COSINES + 1)
    return (np.cos(np.pi * t[..., None] * orders) / orders**decay).reshape(len(t), -1)


def _predict(guide: Guide | None, t: Array) -> Prediction:
    """The guide's prediction. Without a guide it is 0, with no error, and so has no effect."""
    if guide is not None:
        return guide(t)
    zeros = np.zeros(len(t))
    return Prediction(zeros, zeros, np.zeros(len(t), bool), t[:, :0], zeros)


class _Families:
    """Families of features on the unit cube, each scaled to a total variance of 1."""

    def __init__(self, profiles: Array, dimension: int, guide: Guide | None) -> None:
        self._profiles = Profiles(profiles)
        # The frequencies of a Matérn kernel of order 5/2, about as long as the cube is wide.
        rng = np.random.default_rng(0)
        normal = rng.standard_normal((dimension, _FREQUENCIES))
        self._frequencies = normal / np.sqrt(rng.chisquare(5, _FREQUENCIES) / 5)
        self._frequencies *= 2 / np.sqrt(dimension)
        t = fixed_points(256, dimension)
        scales = [np.sqrt(f.var(axis=0).sum()) for f in self._unscaled(t, _predict(guide, t))]
        # A flat profile gives features that only vary by rounding.
        self._scales = [scale if scale > 1e-6 else np.inf for scale in scales]

    def _unscaled(self, t: Array, guided: Prediction) -> list[Array]:
        profiles = self._profiles(t)
        sums = profiles.sum(axis=2)
        angles = t @ self._frequencies
        return [
            t,
            np.hstack([(2 * t - 1) ** 2, (2 * t - 1) ** 3 / 2]),
            _cosines(np.clip(t, 0, 1), 1.5),
            np.hstack([np.cos(angles), np.sin(angles)]),
            profiles.reshape(len(t), -1),
            np.hstack([sums**2, _cosines(sums, 2.0) / 2]),
            *sums.T[:, :, None],
            guided.levels[:, None],
            guided.shifts,
        ]

    def __call__(self, t: Array, guided: Prediction) -> list[Array]:
        return [family / scale for family, scale in zip(self._unscaled(t, guided), self._scales)]


def _closest_profiles(profiles: Array, t: Array, values: Array) -> Array:
    """Among the profiles of many outputs, those that correlate best with the values."""
    if len(profiles) <= _MAX_PROFILES:
        return profiles
    nodes = np.rint(t * (profiles.shape[2] - 1)).astype(int)
    sums = profiles[:, np.arange(t.shape[1]), nodes].sum(axis=2)
    sums -= sums.mean(axis=1, keepdims=True)
    likeness = abs(sums @ values) / np.maximum(np.linalg.norm(sums, axis=1), 1e-300)
    return profiles[np.argsort(-likeness)[:_MAX_PROFILES]]


def _log_likelihoods(kernels: Array, values: Array, noises: Array) -> Array:
    """The restricted log-likelihood, with an unknown mean, of each kernel and row of values."""
    matrices = kernels[:, None] + noises[:, :, None] * np.eye(values.shape[1])
    vectors = np.stack([values, np.ones_like(values)], axis=2)[None]
    forms = vectors.swapaxes(2, 3) @ np.linalg.solve(matrices, vectors)
    yy, y1, mass = forms[..., 0, 0], forms[..., 0, 1], forms[..., 1, 1]
    return -(yy - y1**2 / mass + np.linalg.slogdet(matrices)[1] + np.log(mass)) / 2


def _family_variances(grams: Array, fixed: Array, values: Array, noises: Array) -> Array:
    """The variance of each family, given its Gram matrix and the `fixed` part of the kernel.

    Each in turn takes its posterior mean. Its likeliest value would often be zero.
    """
    variances = np.full(len(grams), 0.1)
    for _ in range(_PASSES):
        for family in np.flatnonzero(grams.any(axis=(1, 2))):
            variances[family] = 0
            others = fixed + np.tensordot(variances, grams, 1)
            kernels = others + _VARIANCES[:, None, None] * grams[family]
            # The rows come from the same samples, so together they count as one.
            log_likelihoods = _log_likelihoods(kernels, values, noises).mean(axis=1)
            variances[family] = softmax(log_likelihoods) @ _VARIANCES
    return variances


class Regression:
    """The Gaussian process through the stations `t`, trained on a few `observed` rows.

    The levels are taken to vary by `scale` while there are too few to tell. With `as_trend`, the
    process follows what the stations add to the guide; else any guide is only one more feature.
    """

    def __init__(
        self,
        t: Array,
        profiles: Array,
        observed: Observed,
        scale: float,
        guide: Guide | None,
        as_trend: bool,
    ) -> None:
        self._guide = guide
        self._as_trend = as_trend
        profiles = _closest_profiles(profiles, t, observed.values[0])
        self._families = _Families(profiles, t.shape[1], guide)
        guided, level_factors, shift_factors = self._guided(t)
        self._trend, self._zero = self._trend_of(guided)

        known = observed.sides == 0
        counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
        values = np.where(known, observed.values - self._trend, 0)
        values = np.where(known, values - values.sum(axis=1, keepdims=True) / counts, 0)
        typical_error = np.median(observed.errors[0, known[0]]) if known[0].any() else 0.0
        unit = np.hypot(np.sqrt((values**2 / counts).sum(axis=1).max()), typical_error) or 1.0
        if counts.max() < (4 if as_trend else t.shape[1] + 3):
            unit = max(unit, _GUIDE_ERROR if as_trend else scale)
        #: The standard deviation of the data, which the kernels and the features are relative to.
        self._unit = unit
        noises = np.where(known, np.minimum(observed.errors / unit, 1e3), 1e3) ** 2 + _NUGGET

        # The error of the guide's levels is the one part of the kernel that has no factor.
        self._fixed_kernel = level_factors @ level_factors.T / unit**2
        of_shifts = shift_factors @ shift_factors.T / unit**2
        grams = np.array([family @ family.T for family in self._families(t, guided)])
        variances = _family_variances(grams, self._fixed_kernel + of_shifts, values / unit, noises)
        self._amplitudes = np.sqrt(variances)
        self._scaled_kernel = np.tensordot(variances, grams, 1) + of_shifts
        self._features = self.basis(t).features
        count = self._features.shape[1]
        self._is_scaled = np.arange(count) < count - level_factors.shape[1]

    def _guided(self, t: Array) -> tuple[Prediction, Array, Array]:
        """The guide's prediction, with the factors of the errors of its levels and its shifts."""
        guided = _predict(self._guide, t)
        shapes = t[:, :0] if self._guide is None else self._guide.error_shapes(t)
        shift_factors = shapes * guided.shift_errors[:, None] if guided.shifts.size else t[:, :0]
        return guided, shapes * guided.errors[:, None], shift_factors

    def _trend_of(self, guided: Prediction) -> tuple[Array, Array]:
        if self._as_trend:
            return guided.levels, guided.zero
        return np.zeros_like(guided.levels), np.zeros_like(guided.zero)

    def basis(self, t: Array) -> Basis:
        guided, level_factors, shift_factors = self._guided(t)
        families = self._families(t, guided)
        features = [family * amplitude for family, amplitude in zip(families, self._amplitudes)]
        features += [shift_factors / self._unit, level_factors / self._unit]
        errors = np.c_[guided.errors, guided.shift_errors]
        return Basis(*self._trend_of(guided), np.hstack(features), errors)

    def _noises(self, errors: Array) -> Array:
        return np.minimum(errors / self._unit, 1e5) ** 2 + _NUGGET

    def _kernels(self, factors: Array) -> Array:
        return self._fixed_kernel + factors[:, None, None] * self._scaled_kernel

    def _inverses(self, kernels: Array, errors: Array) -> Array:
        """Of the matrices of ordinary Kriging, without the column of the Lagrange multiplier."""
        count = errors.shape[1]
        matrices = np.ones((len(errors), count + 1, count + 1))
        matrices[:, :-1, :-1] = kernels + self._noises(errors)[:, :, None] * np.eye(count)
        matrices[:, -1, -1] = 0
        return np.linalg.inv(matrices)[:, :, :-1]

    def solved(self, observed: Observed) -> Solved:
        """Solve the Kriging system for each row.

        A limit is treated as in one step of expectation propagation. It becomes the value and the
        noise that give its station the mean and the variance of the normal distribution truncated
        there. So it has no effect where the other stations already respect it.
        """
        values = observed.values - self._trend
        censored = observed.sides != 0
        errors = np.where(censored, _CENSORED_ERROR * (1 + 1e3 * self._zero), observed.errors)
        centred = (values - np.median(values, axis=1, keepdims=True)) / self._unit
        log_likelihoods = _log_likelihoods(self._kernels(_FACTORS), centred, self._noises(errors))
        factors = _FACTORS @ softmax(log_likelihoods + _FACTOR_LOG_PRIOR, axis=0)
        kernels = self._kernels(factors)
        inverse = self._inverses(kernels, errors)
        if censored.any():
            weights = np.dstack([kernels, np.ones_like(values)]) @ inverse
            mean = (weights @ values[:, :, None])[..., 0]
            sigma = errors * np.sqrt(np.clip(np.diagonal(weights, 0, 1, 2), 1e-12, 1)) + 1e-100
            z = np.clip(observed.sides * (mean - values) / sigma, -30, 7)
            shift = np.exp(normal_log_pdf(z) - log_ndtr(z))  # The inverse Mills ratio.
            shrinkage = np.clip(shift * (shift + z), 1e-12, 0.9)  # The share of variance removed.
            censored &= ~self._zero
            values = np.where(censored, mean + observed.sides * sigma * shift / shrinkage, values)
            noise = np.minimum(sigma * np.sqrt(1 / shrinkage - 1), errors)
            errors = np.where(censored, noise, errors)
            inverse = self._inverses(kernels, errors)
        return Solved(values, errors, inverse, factors)

    def weights(self, features: Array, solved: Solved) -> Array:
        """The weights of the stations at each point. They add up to 1."""
        factors = np.where(self._is_scaled, solved.variance_factor[:, None], 1)
        covariances = features * factors @ self._features.T
        return (np.c_[covariances, np.ones(len(features))][:, None] @ solved.inverse)[:, 0]

    def error_factors(self, features: Array, solved: Solved, weights: Array) -> Array:
        """Factors that, times independent standard normal values, give the error of the fit."""
        scales = np.where(self._is_scaled, np.sqrt(solved.variance_factor)[:, None], 1)
        return self._unit * scales * (features - weights @ self._features)
