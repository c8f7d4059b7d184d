"""Fits outputs of which some calls only give a sign.

Real models return sentinels, caps, rounded figures and jumps. Reading such a value as a mere sign
is never wrong, and only loses information, so every rule here errs that way.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from ..model.limit_state import UNDEFINED
from .censoring import TruncatedNormal
from .coordinates import Features, Warps
from .fit import Fit
from .gaussian_process import NUGGET, LearnedKernel, Process, SampledProcess, isotropic
from .selection import Fitter
from .system_surrogate import PLAUSIBLE

#: A margin of this size stands for infinity, or for no value.
HUGE = 1e290
#: A value this many times the size of the others is a sentinel.
OUTLIER_RATIO = 100.0
#: A rise this many times as steep as any other is a jump.
_JUMP_RATIO = 8.0
#: Least number of values from which a rounding or a jump is inferred.
_FEWEST_VALUES = 4
#: Variance, in the warped margin, by which a censored value may miss its interval.
_JITTER = 1e-8


class Observations(NamedTuple):
    """What some calls say. `values` has a column for each output. They hold where `ordinary`, to
    within half of the rounding `step`; elsewhere only `failed` does."""

    values: Array
    failed: Array
    ordinary: Array
    step: float = 0.0

    def take(self, rows: Array) -> Observations:
        return Observations(self.values[rows], self.failed[rows], self.ordinary[rows], self.step)


def _repeated(values: Array) -> Array:
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[inverse] > 1


def _outlying(margins: Array, among: Array) -> Array:
    """The few values, at most a quarter, that a wide gap in size parts from the rest."""
    sizes = np.sort(abs(margins[among]))[::-1]
    most = len(sizes) // 4
    gaps = np.flatnonzero(sizes[:most] > OUTLIER_RATIO * sizes[1 : most + 1])
    return abs(margins) >= (sizes[gaps[-1]] if len(gaps) else np.inf)


def _across_a_jump(z: Array, margins: Array, among: Array) -> Array:
    """Values beyond the boundary that are far too steep a climb from those on the centre's side."""
    failed = margins <= 0
    like_centre = failed == failed[np.argmin((z * z).sum(axis=1))]
    inner, outer = among & like_centre, among & ~like_centre
    if inner.sum() + 1 < _FEWEST_VALUES or not outer.any():
        return np.zeros(len(z), bool)

    def steepest(rows: Array) -> Array:
        rises = abs(margins[rows, None] - margins[inner])
        return (rises / np.maximum(cdist(z[rows], z[inner]), 1e-300)).max(axis=1)

    steep = steepest(outer) > _JUMP_RATIO * steepest(inner).max()
    return outer & (abs(margins) >= abs(margins[outer][steep]).min(initial=np.inf) / 2)


def _rounding(margins: Array, repeated: Array) -> tuple[float, float]:
    """The step of the lattice that the values lie on, or 0; and the margin where signs change.

    Round inputs give round values too. So the newest calls, which learning chose, must bear it out.
    """
    levels = np.unique(margins)
    if len(levels) < _FEWEST_VALUES or not repeated.any():
        return 0.0, 0.0
    anchor = min(margins[repeated], key=abs)
    for step in abs(levels[levels != anchor] - anchor).min() / np.arange(1, 6):
        counts = (margins - anchor) / step
        on_lattice = abs(counts - counts.round()) < 1e-4
        # Rounding to significant digits leaves the smaller outputs off the lattice.
        most = len(np.unique(margins[on_lattice])) >= max(0.7 * len(levels), _FEWEST_VALUES)
        if most and on_lattice[-2:].any():
            slack = -1e-4 if (margins == 0).any() else 1e-4
            least_safe = anchor - step * np.floor(anchor / step + slack)
            return float(step), float(least_safe - step / 2)
    return 0.0, 0.0


def observe(z: Array, margins: Array) -> Observations:
    """Sort one output's values into ordinary ones and mere signs.

    `z` are distinct scaled inputs, in the order of their calls.
    """
    repeated = _repeated(margins)
    ordinary = abs(margins) < HUGE
    ordinary &= ~(repeated & ((margins == margins.min()) | (margins == margins.max())))
    ordinary &= ~_outlying(margins, ordinary)
    # On a grid, where points share each input with another, a smooth model repeats itself too.
    on_grid = np.all([_repeated(column) for column in z.T], axis=0)
    repeated &= np.isin(margins, margins[~on_grid])
    step, boundary = _rounding(margins[ordinary], repeated[ordinary])
    if not step:
        ordinary &= ~repeated
        ordinary &= ~_across_a_jump(z, margins, ordinary)
    values = np.where(ordinary, margins - boundary, margins)
    return Observations(values[:, None], margins <= 0, ordinary, step)


def suspicious(table: Array) -> Array:
    """A quick screening of many outputs: which repeat a failure, or have an outlying value."""
    least = table.min(axis=0)
    repeated = (least <= 0) & ((table == least).sum(axis=0) > 1) & (table.max(axis=0) > least)
    sizes = abs(table)
    outlying = sizes.max(axis=0) / OUTLIER_RATIO > np.quantile(sizes, 0.6, axis=0)
    return repeated | outlying | (sizes.max(axis=0) > HUGE)


def _sign_limits(failed: Array) -> tuple[Array, Array]:
    return np.where(failed, -np.inf, 0.0), np.where(failed, 0.0, np.inf)


class _LatentProcess:
    """A process with one kernel, given only its signs at the points `z`."""

    def __init__(self, z: Array, failed: Array, kernel: LearnedKernel) -> None:
        self.kernel = kernel
        self._z = z
        # Signs may clash within 0.002 standard deviations of the inputs.
        jitter = (0.002 * kernel.axes.max()) ** 2
        prior = kernel(z, z) + 4.0  # The last is the variance of the constant.
        self._values = TruncatedNormal(np.zeros(len(z)), prior, *_sign_limits(failed), jitter)
        self.sites = self._values.sites()

    def sampled(self) -> Process:
        draws = self._values.draws(self.sites)
        # Signs give no unit, so take the one that a scaled margin has.
        size = float(np.quantile(abs(draws.mean(axis=1)), 0.9))
        return SampledProcess(self._z, draws / size, self.kernel, 1 / size, self._values.jitter)


class Classifier:
    """Gaussian process classification. It tries all kernels now and then, else the best two."""

    def __init__(self, features: Features) -> None:
        self._features = features.inputs_only
        self._kernels: list[LearnedKernel] = []
        #: The number of calls when every kernel was last tried.
        self._searched = 0

    def fit(self, x: Array, failed: Array, size: float = 1.0) -> Fit:
        """A fit that is negative where `failed`. Its values stand for margins of this `size`."""
        z = self._features(x)
        inputs = z.shape[1]
        if failed.all() or not failed.any():
            process = Process(z, 1 - 2.0 * failed[:, None], isotropic(inputs, 1.0, 0.0))
        else:
            if not self._searched <= len(z) < 1.5 * self._searched:
                self._searched = len(z)
                # Signs say too little for a scale for each input. The longest gives nearly a plane.
                scales = inputs**0.5 * np.array([1.0, 3.0, 9.0, 27.0])
                self._kernels = [
                    isotropic(inputs, s, rough) for s in scales for rough in (0.0, 1.0)
                ]
            trials = [_LatentProcess(z, failed, kernel) for kernel in self._kernels]
            best = sorted(trials, key=lambda trial: -trial.sites.evidence)[:2]
            self._kernels = [trial.kernel for trial in best]
            process = best[0].sampled()
        return Fit(process, self._features, Warps.plain(np.array([size])), signs_only=True)


def _censored(fit: Fit, x: Array, seen: Observations, rows: Array) -> Fit:
    """The fit of one output, also conditioned on the signs of these rows."""
    # A sentinel lies beyond some ordinary value of its sign, if there is one.
    nearest = [
        min(seen.values[seen.ordinary & side, 0], key=abs, default=0.0)
        for side in (seen.failed, ~seen.failed)
    ]
    start = fit.warps(np.where(seen.failed[rows], *nearest) / 2)
    low, high = (start + limit for limit in _sign_limits(seen.failed[rows]))
    prior = fit.process
    z = fit.features(x[rows])
    amplitude = float(prior.amplitude[0])
    covariance = amplitude**2 * prior.posterior(z)
    jitter = NUGGET * amplitude**2 + _JITTER
    unknown = TruncatedNormal(prior.mean(z)[:, 0], covariance, low, high, jitter)
    draws = unknown.draws(unknown.sites())
    draws = np.vstack([np.repeat(prior.y, draws.shape[1], axis=1), draws])
    noise = np.r_[np.zeros(len(prior.x)), np.full(len(z), _JITTER / amplitude**2)]
    process = SampledProcess(np.vstack([prior.x, z]), draws, prior.kernel, amplitude, noise)
    return replace(fit, process=process)


class Region(NamedTuple):
    """A region of sentinel values that the ordinary values do not predict.

    The outputs fail inside it if `fails`, and else are safe there. The `classifier` is negative on
    the side of its border where they can fail.
    """

    classifier: Fit
    fails: bool


class CensoredFitter:
    """Fits outputs that have their sentinels at the same calls, and of the same sign."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        self._sign_classifier = Classifier(fitter.features)
        self._undefined_classifier = Classifier(fitter.features)
        self._region_classifiers = {fails: Classifier(fitter.features) for fails in (False, True)}

    def fit(self, x: Array, seen: Observations, deciding: Array) -> tuple[Fit, list[Region]]:
        """The arguments are as in `Fitter.fit`."""
        defined = ~(seen.values == UNDEFINED).all(axis=1)
        if defined.all() or not defined.any():
            return self._fit_defined(x, seen, deciding)
        # A call without a value that counts as safe says nothing of the margin, wherever it lies.
        fit, regions = self._fit_defined(x[defined], seen.take(defined), deciding[defined])
        classifier = self._undefined_classifier.fit(x, defined, fit.warps.size[0])
        return fit, [*regions, Region(classifier, False)]

    def _fit_defined(
        self, x: Array, seen: Observations, deciding: Array
    ) -> tuple[Fit, list[Region]]:
        ordinary = seen.ordinary
        both_signs = seen.failed.any() and not seen.failed.all()
        needed = max(3, min(x.shape[1] + 2, len(x) / 2)) if both_signs else 3
        if ordinary.sum() < needed:
            return self._sign_classifier.fit(x, seen.failed), []
        fit = self.fitter.fit(x[ordinary], seen.values[ordinary], deciding[ordinary], seen.step)
        return (fit, []) if ordinary.all() else self._with_signs(fit, x, seen)

    def _with_signs(self, fit: Fit, x: Array, seen: Observations) -> tuple[Fit, list[Region]]:
        """Signs that agree with the fit refine it; the others get a region each."""
        censored = ~seen.ordinary
        regions = []
        scores = np.divide(*fit.predict(fit.features(x))).min(axis=1)
        disagreement = np.where(seen.failed, scores, -scores)
        for fails in (False, True):
            sentinels = censored & (seen.failed == fails)
            # Among several outputs, a sign does not say which of them it should refine.
            if (disagreement[sentinels] > (PLAUSIBLE if len(fit) == 1 else 0)).any():
                censored = censored & ~sentinels
                inside = sentinels & (disagreement > -PLAUSIBLE)
                rows = inside | (seen.failed != fails) | seen.ordinary
                classifier = self._region_classifiers[fails]
                border = classifier.fit(x[rows], inside[rows] == fails, fit.warps.size[0])
                regions.append(Region(border, fails))
        if censored.any() and len(fit) == 1:
            fit = _censored(fit, x, seen, censored)
        return fit, regions
