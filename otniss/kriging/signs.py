"""Fits of outputs of which some calls only give a sign: sentinels, caps and jumps.

Conditioning a Gaussian vector on lying in intervals.

Expectation propagation replaces each interval by a noisy value, its *site*, that gives the right
mean and variance. But a Gaussian keeps some chance of the wrong sign at the very points whose
sign is known, which swamps a rare event. So where signs are all that is known, the sites only
guide a Gibbs sampler of the true law.

What each call says about a smooth margin: its value, a range, or only its sign.

Real models return sentinels, caps, rounded figures and jumps. Reading a value as a mere sign is
never wrong, and only loses information, so every rule here errs that way.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dger
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtr, ndtri

from .._arrays import Array
from ..model.limit_state import UNDEFINED
from .coordinates import Features, Warps
from .fit import Fit
from .gaussian_process import NUGGET, LearnedKernel, Process, SampledProcess, isotropic
from .selection import Fitter
from .system_surrogate import PLAUSIBLE

#: The variance, in the scaled output, within which an interval may be missed.
BLUR = 1e-8
_SWEEPS, _DRAWS = 3, 32


class Sites(NamedTuple):
    """`rows` are the intervals that say something; `evidence` is the log-probability of all."""

    rows: Array
    values: Array
    variances: Array
    evidence: float


def _truncated(low: float, high: float) -> tuple[float, float, float]:
    """The log-mass, the mean and the variance of a standard normal law between two ends."""
    if low > -high:
        log_mass, mean, variance = _truncated(-high, -low)
        return log_mass, -mean, variance
    if high < -30:  # So far out, the law is an exponential one at the near end.
        return -0.5 * high * high, high + 1 / high, 1 / (high * high)
    near, far = float(log_ndtr(high)), float(log_ndtr(low))
    log_mass = near + math.log(max(-math.expm1(far - near), 1e-300))
    mean, square = 0.0, 1.0
    for sign, end in ((1, low), (-1, high)):
        if math.isfinite(end):
            density = sign * math.exp(-0.5 * end * end - log_mass) / math.sqrt(2 * math.pi)
            mean, square = mean + density, square + end * density
    return log_mass, mean, min(max(square - mean * mean, 1e-9), 1.0)


def sites(mean: Array, covariance: Array, low: Array, high: Array, blur: float) -> Sites:
    """`blur` is the variance of a slight noise, without which near points could clash."""
    mean, covariance = mean.copy(), np.array(covariance, order="F")
    precisions, pulls, evidence = np.zeros(len(mean)), np.zeros(len(mean)), 0.0
    for sweep in range(_SWEEPS):
        for i in range(len(mean)):
            variance = covariance[i, i]
            if variance <= 0 or variance * precisions[i] >= 1:
                continue  # Rounding has left nothing to learn here.
            others = 1 / (1 / variance - precisions[i])
            centre, spread = others * (mean[i] / variance - pulls[i]), math.sqrt(others + blur)
            log_mass, shift, kept = _truncated(
                (low[i] - centre) / spread, (high[i] - centre) / spread
            )
            evidence += 0 if sweep else log_mass
            taken = (1 - kept) / spread**2
            precision = taken / (1 - others * taken)
            pull = centre * precision + shift / spread * (1 + others * precision)
            change, column = precision - precisions[i], covariance[:, i].copy()
            gain = 1 / (1 + change * variance)
            mean += column * (gain * (pull - pulls[i] - change * mean[i]))
            covariance = dger(-change * gain, column, column, a=covariance, overwrite_a=True)
            precisions[i], pulls[i] = precision, pull
    # A site that takes next to nothing from the variance says nothing.
    rows = np.flatnonzero(precisions * np.maximum(np.diag(covariance), blur) > 1e-6)
    return Sites(rows, pulls[rows] / precisions[rows], 1 / precisions[rows], evidence)


def draws(
    mean: Array, covariance: Array, low: Array, high: Array, blur: float, found: Sites
) -> Array:
    """Vectors within the intervals, a column each.

    The sampler moves along the axes that are independent both before and under the sites.
    """
    variances, axes = np.linalg.eigh(covariance)
    axes = axes * np.sqrt(np.maximum(variances, 0) + blur)
    seen = axes[found.rows] / np.sqrt(found.variances[:, None])
    gains, turn = np.linalg.eigh(seen.T @ seen)
    residual = (found.values - mean[found.rows]) / np.sqrt(found.variances)
    axes, start = axes @ turn, (residual @ seen @ turn) / (1 + np.maximum(gains, 0))
    values, rng = np.repeat((mean + axes @ start)[:, None], _DRAWS, 1), np.random.default_rng(0)
    scores = np.repeat(start[:, None], _DRAWS, 1)
    for j in np.concatenate([rng.permutation(len(mean)) for _ in range(_SWEEPS + 1)]):
        axis = np.where(axes[:, j] == 0, 1e-300, axes[:, j])
        behind, ahead = (
            (ends[:, None] - values) * (1 / axis)[:, None]
            for ends in (np.where(axis > 0, low, high), np.where(axis > 0, high, low))
        )
        # A start that is slightly outside may stay, but not go further.
        a, b = (
            scores[j] + np.minimum(behind.max(axis=0), 0),
            scores[j] + np.maximum(ahead.min(axis=0), 0),
        )
        side = np.where(a > -b, -1.0, 1.0)
        near, far = ndtr(side * a), ndtr(side * b)
        moved = np.clip(
            side * ndtri(np.clip(near + rng.random(_DRAWS) * (far - near), 1e-300, 1 - 1e-16)), a, b
        )
        values += np.outer(axes[:, j], moved - scores[j])
        scores[j] = moved
    return np.clip(values, low[:, None], high[:, None])


def sign_limits(failed: Array) -> tuple[Array, Array]:
    return np.where(failed, -np.inf, 0.0), np.where(failed, 0.0, np.inf)


class _Trial:
    def __init__(self, z: Array, failed: Array, kernel: LearnedKernel) -> None:
        self.kernel, self._z = kernel, z
        # Signs may clash within 0.002 deviations of the inputs.
        self._blur = (0.002 * kernel.axes.max()) ** 2
        prior = kernel(z, z) + 4.0  # The last is the variance of the constant.
        self._problem = (np.zeros(len(z)), prior, *sign_limits(failed), self._blur)
        self.sites = sites(*self._problem)

    def process(self) -> Process:
        values = draws(*self._problem, self.sites)
        # Signs give no unit, so take the one that a scaled margin has.
        size = float(np.quantile(abs(values.mean(axis=1)), 0.9))
        return SampledProcess(self._z, values / size, self.kernel, 1 / size, self._blur)


def _kernels(z: Array, failed: Array) -> list[LearnedKernel]:
    """Signs say too little for a scale for each input. The longest gives nearly a plane."""
    size = z.shape[1]
    scales = size**0.5 * np.array([1.0, 3.0, 9.0, 27.0])
    return [isotropic(size, *own) for own in itertools.product(scales, (0.0, 1.0))]


class Classifier:
    """Tries every kernel now and then, and the best two at the steps between."""

    def __init__(self, features: Features) -> None:
        self._features, self._surveyed = features.plain, 0
        self._kernels: list[LearnedKernel] = []

    def fit(self, x: Array, failed: Array, size: float = 1.0) -> Fit:
        """`size` is that of the margins that its values stand for."""
        z = self._features(x)
        if failed.all() or not failed.any():
            process = Process(z, 1 - 2.0 * failed[:, None], isotropic(z.shape[1], 1.0, 0.0))
        else:
            if not self._surveyed <= len(z) < 1.5 * self._surveyed:
                self._kernels, self._surveyed = _kernels(z, failed), len(z)
            trials = [_Trial(z, failed, kernel) for kernel in self._kernels]
            best = sorted(trials, key=lambda trial: -trial.sites.evidence)[:2]
            self._kernels, process = [trial.kernel for trial in best], best[0].process()
        return Fit(process, self._features, Warps.plain(np.array([size])), signs_only=True)


#: A margin of this size stands for infinity, or for no value.
HUGE = 1e290
#: A value this many times the size of all the others, or this many times as steep, is no margin.
_OUTLYING, _STEEP = 100.0, 8.0
_FEWEST_TO_JUDGE = 4


class Observations(NamedTuple):
    """`values` has a column for each output. They hold where `ordinary`, to within half of `step`;
    elsewhere only `failed` does."""

    values: Array
    failed: Array
    ordinary: Array
    step: float = 0.0

    def take(self, rows: Array) -> Observations:
        return Observations(self.values[rows], self.failed[rows], self.ordinary[rows], self.step)


def _repeated(margins: Array) -> Array:
    _, inverse, counts = np.unique(margins, return_inverse=True, return_counts=True)
    return counts[inverse] > 1


def _on_a_grid(z: Array) -> Array:
    """The points that share each input with another. A smooth model repeats itself there too."""
    return np.all([_repeated(column) for column in z.T], axis=0)


def _outlying(margins: Array, among: Array) -> Array:
    """The few values, at most a quarter, that a wide gap in size parts from the rest."""
    sizes = np.sort(abs(margins[among]))[::-1]
    most = len(sizes) // _FEWEST_TO_JUDGE
    gaps = np.flatnonzero(sizes[:most] > _OUTLYING * sizes[1 : most + 1])
    return abs(margins) >= (sizes[gaps[-1]] if len(gaps) else np.inf)


def _across_a_jump(z: Array, margins: Array, among: Array) -> Array:
    """Values beyond the boundary that are far too steep a climb from those on the centre's side."""
    failed = margins <= 0
    at_home = failed == failed[np.argmin((z * z).sum(axis=1))]
    home, away = among & at_home, among & ~at_home
    if home.sum() < _FEWEST_TO_JUDGE - 1 or not away.any():
        return np.zeros(len(z), bool)

    def steepest(rows: Array) -> Array:
        rises = abs(margins[rows, None] - margins[home])
        return (rises / np.maximum(cdist(z[rows], z[home]), 1e-300)).max(axis=1)

    steep = steepest(away) > _STEEP * steepest(home).max()
    return away & (abs(margins) >= abs(margins[away][steep]).min(initial=np.inf) / 2)


def _rounding(margins: Array, repeated: Array) -> tuple[float, float]:
    """The step of the lattice that the values lie on, or 0; and the margin where signs change.

    Round inputs give round values too. So the newest calls, which learning chose, must bear it out.
    """
    levels = np.unique(margins)
    if len(levels) < _FEWEST_TO_JUDGE or not repeated.any():
        return 0.0, 0.0
    anchor = min(margins[repeated], key=abs)
    for step in abs(levels[levels != anchor] - anchor).min() / np.arange(1, 6):
        on_it = abs((counts := (margins - anchor) / step) - counts.round()) < 1e-4
        # Rounding to significant digits leaves the smaller outputs off the lattice.
        most = len(np.unique(margins[on_it])) >= max(0.7 * len(levels), _FEWEST_TO_JUDGE)
        if most and on_it[-2:].any():
            slack = -1e-4 if (margins == 0).any() else 1e-4
            least_safe = anchor - step * np.floor(anchor / step + slack)
            return float(step), float(least_safe - step / 2)
    return 0.0, 0.0


def observe(z: Array, margins: Array) -> Observations:
    """`z` are distinct scaled inputs, in the order of their calls."""
    repeated, ordinary = _repeated(margins), abs(margins) < HUGE
    ordinary &= ~(repeated & ((margins == margins.min()) | (margins == margins.max())))
    ordinary &= ~_outlying(margins, ordinary)
    repeated &= np.isin(margins, margins[~_on_a_grid(z)])
    step, boundary = _rounding(margins[ordinary], repeated[ordinary])
    if not step:
        ordinary &= ~repeated
        ordinary &= ~_across_a_jump(z, margins, ordinary)
    values = np.where(ordinary, margins - boundary, margins)
    return Observations(values[:, None], margins <= 0, ordinary, step)


def suspicious(table: Array) -> Array:
    """A quick look at many outputs: those that repeat a failure, or have a wild value."""
    least, sizes = table.min(axis=0), abs(table)
    repeated = (least <= 0) & ((table == least).sum(axis=0) > 1) & (table.max(axis=0) > least)
    wild = sizes.max(axis=0) / _OUTLYING > np.quantile(sizes, 0.6, axis=0)
    return repeated | wild | (sizes.max(axis=0) > HUGE)


class Reading(NamedTuple):
    """A fit of some outputs; and for each region that it does not announce, a fit that is negative
    where the outputs fail, and whether that is inside the region."""

    fit: Fit
    regions: list[tuple[Fit, bool]]


def _censored(fit: Fit, x: Array, seen: Observations, signs: Array) -> Fit:
    """Add what the signs of these rows say of its one output."""
    # A sentinel lies beyond some ordinary value of its sign, if there is one.
    nearest = [
        min(seen.values[seen.ordinary & side, 0], key=abs, default=0.0)
        for side in (seen.failed, ~seen.failed)
    ]
    start = fit.warps(np.where(seen.failed[signs], *nearest) / 2)
    low, high = (start + limit for limit in sign_limits(seen.failed[signs]))
    prior, z, amplitude = fit.process, fit.features(x[signs]), float(fit.process.amplitude[0])
    mean, covariance = prior.mean(z)[:, 0], amplitude**2 * prior.posterior(z)
    problem = mean, covariance, low, high, NUGGET * amplitude**2 + BLUR
    values = draws(*problem, sites(*problem))
    values = np.vstack([np.repeat(prior.y, values.shape[1], axis=1), values])
    noise = np.r_[np.zeros(len(prior.x)), np.full(len(z), BLUR / amplitude**2)]
    process = SampledProcess(np.vstack([prior.x, z]), values, prior.kernel, amplitude, noise)
    return replace(fit, process=process)


class SignReader:
    """For outputs that have their special values at the same calls, and of the same sign."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter = fitter
        kinds = ("signs", "waived", True, False)
        self._classifiers = {kind: Classifier(fitter.features) for kind in kinds}

    def read(self, x: Array, seen: Observations, deciding: Array) -> Reading:
        """The calls must be distinct."""
        waived = (seen.values == UNDEFINED).all(axis=1)
        if not waived.any() or waived.all():
            return self._from_margins(x, seen, deciding)
        # A call without a value that counts as safe says nothing of the margin, wherever it lies.
        fit, regions = self._from_margins(x[~waived], seen.take(~waived), deciding[~waived])
        region = self._classifiers["waived"].fit(x, ~waived, fit.warps.size[0])
        return Reading(fit, [*regions, (region, False)])

    def _from_margins(self, x: Array, seen: Observations, deciding: Array) -> Reading:
        ordinary, mixed = seen.ordinary, seen.failed.any() and not seen.failed.all()
        if ordinary.sum() < max(3, mixed * min(x.shape[1] + 2, len(x) / 2)):
            return Reading(self._classifiers["signs"].fit(x, seen.failed), [])
        fit = self.fitter.fit(x[ordinary], seen.values[ordinary], deciding[ordinary], seen.step)
        return self._with_signs(fit, x, seen) if not ordinary.all() else Reading(fit, [])

    def _with_signs(self, fit: Fit, x: Array, seen: Observations) -> Reading:
        """Signs that the values announce refine their process; the others get a region each."""
        signs, regions = ~seen.ordinary, []
        scores = np.divide(*fit.predict(fit.features(x))).min(axis=1)
        against = np.where(seen.failed, scores, -scores)
        for fails in (False, True):
            special = signs & (seen.failed == fails)
            # Among several outputs, a sign does not say which of them it should refine.
            if (against[special] > (PLAUSIBLE if len(fit) == 1 else 0)).any():
                signs = signs & ~special
                inside = special & (against > -PLAUSIBLE)
                rows = inside | (seen.failed != fails) | seen.ordinary
                size = fit.warps.size[0]
                region = self._classifiers[fails].fit(x[rows], inside[rows] == fails, size)
                regions.append((region, fails))
        if signs.any() and len(fit) == 1:
            fit = _censored(fit, x, seen, signs)
        return Reading(fit, regions)
