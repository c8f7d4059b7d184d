"""From the calls so far to rival surrogates, each with its likelihood."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import openturns as ot
from scipy.spatial.distance import cdist

from .._typing import Array
from .censoring import draws, sites
from .classifier import Classifiers, sign_limits
from .likelihood import Factored, fit_given, fit_scales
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
#: The axes are turned from so many points for each input on, and so many in all; twice a refit.
_TURN_FROM, _FEWEST_TO_TURN, _TURNS = 3, 30, 2
#: Axes fitted to the data flatter the likelihood, by about this much for each input; and their
#: errors on test problems were this many times larger, for their deviations, than those of others.
_TURN_COST, _TURN_WIDENING = 1.5, 1.5
_TURNED = -1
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
        min(seen.values[seen.ordinary & own], key=abs, default=0.0)
        for own in (seen.failed, ~seen.failed)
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
        self._last_turned: Surrogate | None = None
        self._covariance = None if covariance is None else ot.CovarianceModel(covariance)
        self._basis = basis
        self._fits: dict[tuple, tuple[Array, float]] = {}
        self._scores: dict[tuple, float] = {}
        self._outclassed: set[tuple] = set()
        self._classifiers = {sign: Classifiers() for sign in (None, True, False)}
        self._fitted_size, self._afresh = 0, True

    def fit(self, x: Array, margins: Array) -> list[Surrogate]:
        """Every candidate, the likeliest first."""
        kept = distinct_rows(self._scalings[0](x))
        x, margins = x[kept], margins[kept]
        self._afresh = len(x) <= _ALWAYS_REFIT or len(x) > _REFIT_GROWTH * self._fitted_size
        self._fitted_size = len(x) if self._afresh else self._fitted_size
        seen = observe(self._scalings[0](x), margins)
        mixed = seen.failed.any() and not seen.failed.all()
        if seen.ordinary.sum() < max(_FEWEST_VALUES, mixed * min(x.shape[1] + 2, len(x) / 2)):
            return self._from_signs(x, seen.failed)
        candidates = self._from_values(x[seen.ordinary], seen.values[seen.ordinary], seen.step > 0)
        return self._with_signs(candidates, x, seen)

    def _from_signs(self, x: Array, failed: Array) -> list[Surrogate]:
        inputs, output = self._scalings[0], OutputScaling(1.0)
        if failed.all() or not failed.any():
            flat = covariance_model(np.inf, np.ones(x.shape[1]))
            return [Surrogate(Process(inputs(x), 1 - 2.0 * failed, flat), inputs, output)]
        fits = self._classifiers[None].fit(inputs(x), failed, self._afresh)
        return [Surrogate(process, inputs, output, score) for process, score in fits]

    def _from_values(self, x: Array, values: Array, rounded: bool) -> list[Surrogate]:
        plain, *warps = output_scalings(values)
        if self._covariance is not None:
            z, y = self._scalings[0](x), plain(values)
            fit_given(z, y, self._covariance, self._basis)
            process = Process(z, y, ot.CovarianceModel(self._covariance), self._basis)
            return [Surrogate(process, self._scalings[0], plain)]
        best = max(self._scores.values(), default=0.0)
        self._outclassed = {k for k, score in self._scores.items() if score < best - _OUTCLASSED}
        candidates, self._scores = [], {}
        for index in range(self._plain_count):
            own = [self._fitted(index, plain, s, x, values, rounded) for s in SMOOTHNESSES]
            if self._basis is None and not rounded:
                warp = _best_warp(max(own, key=lambda c: c.score), warps, values)
                own += [
                    self._fitted(index, w, s, x, values, False) for w in warp for s in SMOOTHNESSES
                ]
            candidates += own
        if (
            self._basis is None
            and x.shape[1] > 2
            and len(x) >= max(_TURN_FROM * x.shape[1], _FEWEST_TO_TURN)
        ):
            candidates += self._turned(max(candidates, key=lambda c: c.score), x, values, rounded)
        return sorted(candidates, key=lambda candidate: -candidate.score)

    def _turned(self, best: Surrogate, x: Array, values: Array, rounded: bool) -> list[Surrogate]:
        """A scale for each input cannot follow a ridge that runs across them: so turn the axes."""
        fits, last = [], self._last_turned
        if last is not None and last.inputs.origin is best.inputs.origin:
            best = replace(last, output=best.output)
        for _ in range(_TURNS if self._afresh or best.inputs.axes is None else 1):
            inputs = (
                _principal_axes(best) if self._afresh or best.inputs.axes is None else best.inputs
            )
            self._scalings[_TURNED] = inputs
            fits = [self._fitted(_TURNED, best.output, s, x, values, rounded) for s in SMOOTHNESSES]
            best = self._last_turned = max(fits, key=lambda c: c.score)
        return fits

    def _fitted(
        self,
        index: int,
        output: OutputScaling,
        smoothness: float,
        x: Array,
        values: Array,
        rounded: bool,
    ) -> Surrogate:
        inputs, key = self._scalings[index], (index, output.warp == "", smoothness, rounded)
        z, y = inputs(x), output(values)
        terms = trend_terms(self._basis, z)
        idle = key in self._outclassed and index != _TURNED and len(x) % 4
        if self._afresh and not idle or key not in self._fits:
            last = self._fits[key][0] if key in self._fits else None
            logs, score = fit_scales(z, y, terms, smoothness, last, rounded)
            self._fits[key] = logs, np.nan
        logs, penalty = self._fits[key]
        covariance = covariance_model(smoothness, np.exp(logs[:-1]), float(np.exp(logs[-1])))
        process = Process(z, y, covariance, self._basis)
        if np.isnan(penalty):
            self._fits[key] = logs, (penalty := process.log_likelihood - score)
        score = process.log_likelihood - penalty + output.log_jacobian(values)
        if index == _TURNED:
            score -= _TURN_COST * z.shape[1]
            process.amplitude *= _TURN_WIDENING
        self._scores[key] = score - _WARP_COST * (output.warp != "")
        return Surrogate(process, inputs, output, self._scores[key])

    def _with_signs(
        self, candidates: list[Surrogate], x: Array, seen: Observations
    ) -> list[Surrogate]:
        """Signs that the values announce refine their process; the others get a region each."""
        signs, regions = ~seen.ordinary, []
        if signs.any():
            mean, sigma = candidates[0].predict(x)
            against = np.where(seen.failed, mean, -mean) / sigma
            for fails in (False, True):
                own = signs & (seen.failed == fails)
                if (against[own] > _UNANNOUNCED).any():
                    signs = signs & ~own
                    inside = own & (against > -_UNANNOUNCED)
                    rows = inside | (seen.failed != fails) | seen.ordinary
                    regions.append((rows, inside[rows] == fails, fails))
        if signs.any() or seen.step:
            candidates = [_censored(c, x, seen, signs) for c in candidates[:_MOST_CENSORED]]
        for rows, negative, fails in regions:
            inputs = candidates[0].inputs
            fits = self._classifiers[fails].fit(inputs(x[rows]), negative, self._afresh)
            alike = [candidate for candidate in candidates if candidate.inputs is inputs]
            candidates = [
                replace(c, regions=(*c.regions, (process, fails)), score=c.score + score)
                for c, (process, score) in itertools.product(alike[:2], fits)
            ]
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
    scores = np.max([own.log_likelihood(table) for own in factored], axis=0) + jacobians
    return [trial[np.argmax(scores)]] if scores.max() > scores[0] + _WARP_COST / 2 else []


def _principal_axes(surrogate: Surrogate) -> InputScaling:
    """The eigenvectors of the surrogate's own gradients at its points, the steepest first."""
    process, inputs = surrogate.process, surrogate.inputs
    size = process.x.shape[1]
    ahead, behind = (
        (process.x[:, None] + step * np.eye(size)).reshape(-1, size) for step in (0.02, -0.02)
    )
    slopes = (process.mean(ahead) - process.mean(behind)).reshape(-1, size)
    # Each point has the same say, or the steepest mode of a system would hide the others.
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    axes = np.linalg.eigh(slopes.T @ slopes)[1][:, ::-1]
    return replace(inputs, axes=axes if inputs.axes is None else inputs.axes @ axes)
