"""From the calls so far to candidate surrogates, each with its likelihood."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import openturns as ot
from scipy.spatial.distance import cdist

from .._typing import Array
from ..model.limit_state import UNDEFINED
from . import noise
from .censoring import draws, sites
from .classifier import Classifiers, sign_limits
from .likelihood import Factored, fit_given, fit_ridge, fit_scales
from .observations import Observations, observe
from .process import (
    NUGGET,
    Process,
    SampledProcess,
    correlation_matrix,
    covariance_model,
    trend_terms,
)
from .scaling import InputScaling, OutputScaling, output_scalings
from .surrogate import Surrogate

#: Smooth models favour the first, and kinks the last.
SMOOTHNESSES = (np.inf, 2.5, 1.5)
_CLOSEST = 1e-4
_FEWEST_VALUES = 3
#: Noise can only show among so many more values than inputs.
_SPARE_FOR_NOISE = 6
#: The axes are turned from so many points for each input on, and so many in all; twice a refit.
_TURN_FROM, _FEWEST_TO_TURN, _TURNS = 3, 30, 2
#: Axes fitted to the data flatter the likelihood, by about this much for each input; and their
#: errors on test problems were this many times larger, for their deviations, than those of others.
#: That fades beyond so many points for each input.
_TURN_COST, _TURN_WIDENING, _TURN_SETTLES = 3.5, 1.5, 8
#: The variance, in the scaled output, within which an interval may be missed.
_BLUR = 1e-8
#: A candidate this far behind in log-likelihood is seldom refitted, and only this many get signs.
_OUTCLASSED, _MOST_CENSORED = 12.0, 3
#: What a warp of the output must gain in log-likelihood, for being the best of many.
_WARP_COST = 5.0
#: A sign this many deviations against the ordinary values belongs to a region of its own.
_UNANNOUNCED = 3.0
#: Up to this many points, each step fits afresh; beyond, only after this growth.
_ALWAYS_REFIT, _REFIT_GROWTH = 30, 1.08


def distinct_rows(z: Array) -> Array:
    """The rows that do not nearly repeat an earlier one."""
    return ~np.triu(cdist(z, z) < _CLOSEST, 1).any(axis=0)


def _within(process: Process, prior: Process | None, z: Array, low: Array, high: Array) -> Process:
    """The process with the kernel of `process` that lies in intervals at `z`, given `prior`."""
    amplitude, covariance = process.amplitude, ot.CovarianceModel(process.covariance)
    covariance.setNuggetFactor(NUGGET)
    if prior is None:
        mean = np.full(len(z), process.y.mean())
        matrix = amplitude**2 * (correlation_matrix(covariance, z, z) + 1)
        x, y = z[:0], mean[:0]
    else:
        mean, matrix, x, y = prior.mean(z), prior.posterior_covariance(z), prior.x, prior.y
        covariance = prior.covariance
    problem = mean, matrix, low, high, NUGGET * amplitude**2 + _BLUR
    found = sites(*problem)
    if np.isfinite(high - low).all():
        noise = np.r_[np.zeros(len(x)), found.variances / amplitude**2]
        x, y = np.vstack([x, z[found.rows]]), np.r_[y, found.values]
        return Process(x, y, covariance, process.basis, amplitude, noise)
    values = draws(*problem, found)
    values = np.vstack([np.repeat(y[:, None], values.shape[1], axis=1), values])
    noise = np.r_[np.zeros(len(x)), np.full(len(z), _BLUR / amplitude**2)]
    return SampledProcess(np.vstack([x, z]), values, covariance, process.basis, amplitude, noise)


def _censored(fitted: Surrogate, x: Array, seen: Observations, signs: Array) -> Surrogate:
    """Add what the rounded values, and the signs of the rows `signs`, say."""
    rows = signs | (seen.ordinary & (seen.step > 0))
    if not rows.any():
        return fitted
    # A sentinel lies beyond some ordinary value of its sign, if there is one.
    nearest = [
        min(seen.values[seen.ordinary & side], key=abs, default=0.0)
        for side in (seen.failed, ~seen.failed)
    ]
    start = fitted.output(np.where(seen.failed, *nearest) / 2)
    low, high = (
        np.where(seen.ordinary, fitted.output(seen.values + side * seen.step / 2), start + limit)[
            rows
        ]
        for side, limit in zip((-1, 1), sign_limits(seen.failed))
    )
    prior = None if seen.step else fitted.process
    return replace(
        fitted, process=_within(fitted.process, prior, fitted.inputs(x[rows]), low, high)
    )


class Fitter:
    """Remembers the scales of each candidate model, to start from at the next step."""

    def __init__(
        self,
        scalings: list[InputScaling],
        covariance: ot.CovarianceModel | None,
        basis: ot.Basis | None,
    ) -> None:
        self._plain_count = len(scalings) if covariance is None and basis is None else 1
        self._scalings = dict(enumerate(scalings))
        #: By the index of a plain scaling; the turned one has the index -1 - that.
        self._last_turned: dict[int, Surrogate] = {}
        self._covariance = None if covariance is None else ot.CovarianceModel(covariance)
        self._basis = basis
        self._fits: dict[tuple, tuple[Array, float]] = {}
        self._scores: dict[tuple, float] = {}
        self._outclassed: set[tuple] = set()
        self._classifiers = {sign: Classifiers() for sign in (None, True, False)}
        self._waivers = Classifiers()
        self._fitted_size, self._afresh = 0, True
        self._noisy = self.wants_twin = False

    def _distinct(self, x: Array, values: Array) -> tuple[Array, Array]:
        """It also decides whether this step fits afresh."""
        kept = distinct_rows(self._scalings[0](x))
        size, self.wants_twin = int(kept.sum()), False
        self._afresh = size <= _ALWAYS_REFIT or size > _REFIT_GROWTH * self._fitted_size
        self._fitted_size = size if self._afresh else self._fitted_size
        return x[kept], values[kept]

    def fit_values(self, x: Array, values: Array) -> list[Surrogate]:
        """As `fit`, for an output that has no threshold: every value is taken as it is."""
        return self._with_noise(*self._distinct(x, values))

    def _with_noise(self, x: Array, values: Array) -> list[Surrogate]:
        candidates = self._from_values(x, values, self._noisy)
        if self._noisy or self._covariance is not None or len(x) < x.shape[1] + _SPARE_FOR_NOISE:
            return candidates
        best = next(c for c in candidates if c.inputs.axes is None)
        trial = self._fitted(self._index_of(best), best.output, np.inf, x, values, True)
        gain, spread = trial.score - candidates[0].score, self._scalings[0].spread
        self._noisy, self.wants_twin = noise.judge(trial, gain, x, values, spread)
        return self._from_values(x, values, True) if self._noisy else candidates

    def fit(self, x: Array, margins: Array) -> list[Surrogate]:
        """Every candidate, the likeliest first."""
        x, margins = self._distinct(x, margins)
        if not (waived := margins == UNDEFINED).any() or waived.all():
            return self._from_margins(x, margins)
        # A call without a value that counts as safe says nothing of the margin, wherever it lies.
        candidates = self._from_margins(x[~waived], margins[~waived])
        return _ranked(self._with_region(candidates, x, ~waived, False, self._waivers))

    def _from_margins(self, x: Array, margins: Array) -> list[Surrogate]:
        seen = observe(self._scalings[0](x), margins)
        mixed = seen.failed.any() and not seen.failed.all()
        if seen.ordinary.sum() < max(_FEWEST_VALUES, mixed * min(x.shape[1] + 2, len(x) / 2)):
            return self._from_signs(x, seen.failed)
        known = x[seen.ordinary], seen.values[seen.ordinary]
        if seen.step:
            candidates = [replace(c, noise=0.0) for c in self._from_values(*known, True, False)]
        else:
            candidates = self._with_noise(*known)
        return self._with_signs(candidates, x, seen)

    def _from_signs(self, x: Array, failed: Array) -> list[Surrogate]:
        inputs, output = self._scalings[0], OutputScaling(1.0)
        if failed.all() or not failed.any():
            flat = covariance_model(np.inf, np.ones(x.shape[1]))
            return [Surrogate(Process(inputs(x), 1 - 2.0 * failed, flat), inputs, output)]
        fits = self._classifiers[None].fit(inputs(x), failed, self._afresh)
        return [Surrogate(process, inputs, output, score) for process, score in fits]

    def _from_values(
        self, x: Array, values: Array, noisy: bool, warped: bool = True
    ) -> list[Surrogate]:
        plain, *warps = output_scalings(values)
        if self._covariance is not None:
            z, y = self._scalings[0](x), plain(values)
            fit_given(z, y, self._covariance, self._basis)
            process = Process(z, y, ot.CovarianceModel(self._covariance), self._basis)
            return [Surrogate(process, self._scalings[0], plain)]
        scores = {key: score for key, score in self._scores.items() if key[-1] == noisy}
        best = max(scores.values(), default=0.0)
        self._outclassed = {key for key, score in scores.items() if score < best - _OUTCLASSED}
        candidates, self._scores = [], {}
        for index in range(self._plain_count):
            fits = [self._fitted(index, plain, s, x, values, noisy) for s in SMOOTHNESSES]
            if self._basis is None and warped:
                warp = _best_warp(max(fits, key=lambda c: c.score), warps, values)
                fits += [
                    self._fitted(index, w, s, x, values, noisy) for w in warp for s in SMOOTHNESSES
                ]
            candidates += fits
        if (
            self._basis is None
            and x.shape[1] > 2
            and len(x) >= max(_TURN_FROM * x.shape[1], _FEWEST_TO_TURN)
        ):
            plain_fits = _ranked(candidates)
            # Logarithms may only pay once the axes are turned, as for a ridge along a ratio.
            for index in sorted({self._index_of(plain_fits[0]), self._plain_count - 1}):
                start = next(c for c in plain_fits if c.inputs is self._scalings[index])
                candidates += self._turned(index, start, x, values, noisy, warps * warped)
        return _ranked(candidates)

    def _index_of(self, plain: Surrogate) -> int:
        return next(index for index, scaling in self._scalings.items() if scaling is plain.inputs)

    def _turned(
        self, index: int, best: Surrogate, x: Array, values: Array, noisy: bool, warps: list
    ) -> list[Surrogate]:
        """A scale for each input cannot follow a ridge that runs across them: so turn the axes."""
        turned, outputs = -1 - index, [output_scalings(values)[0]]
        if (last := self._last_turned.get(index)) is not None:
            smoothness = last.process.smoothness or np.inf
            again = self._fitted(turned, outputs[0], smoothness, x, values, noisy)
            outputs = _best_warp(again, warps, values) or outputs
            best = (
                self._fitted(turned, outputs[0], smoothness, x, values, noisy)
                if outputs[0].warp
                else again
            )
        output, smoothness = best.output, best.process.smoothness or np.inf
        if self._afresh or last is None:
            tried = [best] * (last is not None)
            for _ in range(_TURNS):
                self._scalings[turned] = _principal_axes(best)
                tried.append(best := self._fitted(turned, output, smoothness, x, values, noisy))
            best = max(tried, key=lambda candidate: candidate.score)
            process = best.process
            tilt = fit_ridge(process.x, process.y, smoothness, process.scales, process.nugget)
            self._scalings[turned] = replace(best.inputs, axes=best.inputs.axes @ tilt)
        fits = [self._fitted(turned, output, s, x, values, noisy) for s in SMOOTHNESSES]
        self._last_turned[index] = max(fits, key=lambda candidate: candidate.score)
        return fits

    def _fitted(
        self,
        index: int,
        output: OutputScaling,
        smoothness: float,
        x: Array,
        values: Array,
        noisy: bool,
    ) -> Surrogate:
        inputs, key = self._scalings[index], (index, output.warp == "", smoothness, noisy)
        z, y = inputs(x), output(values)
        terms = trend_terms(self._basis, z)
        idle = key in self._outclassed and index >= 0 and len(x) % 4
        if self._afresh and not idle or key not in self._fits:
            last = self._fits[key][0] if key in self._fits else None
            logs, score = fit_scales(z, y, terms, smoothness, last, noisy)
            self._fits[key] = logs, np.nan
        logs, penalty = self._fits[key]
        covariance = covariance_model(smoothness, np.exp(logs[:-1]), float(np.exp(logs[-1])))
        process = Process(z, y, covariance, self._basis)
        if np.isnan(penalty):
            self._fits[key] = logs, (penalty := process.log_likelihood - score)
        score = process.log_likelihood - penalty + output.log_jacobian(values)
        scatter = process.amplitude * process.nugget**0.5 * noisy
        if index < 0:
            score -= _TURN_COST * z.shape[1]
            process.amplitude *= _TURN_WIDENING ** min(_TURN_SETTLES * z.shape[1] / len(z), 1)
        self._scores[key] = score - _WARP_COST * (output.warp != "")
        return Surrogate(process, inputs, output, self._scores[key], noise=scatter)

    def _with_signs(
        self, candidates: list[Surrogate], x: Array, seen: Observations
    ) -> list[Surrogate]:
        """Signs that the values announce refine their process; the others get a region each."""
        signs, regions = ~seen.ordinary, []
        if signs.any():
            mean, sigma = candidates[0].predict(x)
            against = np.where(seen.failed, mean, -mean) / sigma
            for fails in (False, True):
                classified = signs & (seen.failed == fails)
                if (against[classified] > _UNANNOUNCED).any():
                    signs = signs & ~classified
                    inside = classified & (against > -_UNANNOUNCED)
                    rows = inside | (seen.failed != fails) | seen.ordinary
                    regions.append((rows, inside[rows] == fails, fails))
        if signs.any() or seen.step:
            candidates = [_censored(c, x, seen, signs) for c in candidates[:_MOST_CENSORED]]
        for rows, negative, fails in regions:
            classified = self._classifiers[fails]
            candidates = self._with_region(candidates, x[rows], negative, fails, classified)
        return _ranked(candidates)

    def _with_region(
        self,
        candidates: list[Surrogate],
        x: Array,
        negative: Array,
        fails: bool,
        classifier: Classifiers,
    ) -> list[Surrogate]:
        inputs = candidates[0].inputs
        fits = classifier.fit(inputs(x), negative, self._afresh)
        alike = [candidate for candidate in candidates if candidate.inputs is inputs]
        return [
            replace(c, regions=(*c.regions, (process, fails)), score=c.score + score)
            for c, (process, score) in itertools.product(alike[:2], fits)
        ]


def _ranked(candidates: list[Surrogate]) -> list[Surrogate]:
    return sorted(candidates, key=lambda candidate: -candidate.score)


def _best_warp(plain: Surrogate, warps: list[OutputScaling], values: Array) -> list[OutputScaling]:
    """The warp that suits the kernel of the plain fit best, or a smooth one; none if none gains."""
    z, trial = plain.process.x, [plain.output, *warps]
    if len(values) < z.shape[1] + 5:
        return []
    table = np.column_stack([warp(values) for warp in trial])
    jacobians = np.array([warp.log_jacobian(values) for warp in trial])
    kernels = plain.process.covariance, covariance_model(np.inf, np.full(z.shape[1], 30.0))
    factored = [
        Factored(correlation_matrix(k, z, z), trend_terms(None, z), NUGGET) for k in kernels
    ]
    scores = np.max([factor.log_likelihood(table) for factor in factored], axis=0) + jacobians
    return [trial[np.argmax(scores)]] if scores.max() > scores[0] + _WARP_COST / 2 else []


def _principal_axes(surrogate: Surrogate) -> InputScaling:
    """The eigenvectors of the surrogate's own gradients at its points, the steepest first."""
    process, inputs = surrogate.process, surrogate.inputs
    size = process.x.shape[1]
    ahead, behind = (
        (process.x[:, None] + step * np.eye(size)).reshape(-1, size) for step in (0.02, -0.02)
    )
    slopes = (process.mean(ahead) - process.mean(behind)).reshape(-1, size)
    slopes = slopes if inputs.axes is None else slopes @ inputs.axes.T
    # Each point has the same say, or the steepest mode of a system would hide the others.
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    axes = np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1]
    return replace(inputs, axes=axes)
