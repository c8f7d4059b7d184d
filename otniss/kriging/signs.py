"""Surrogates of a margin of which some calls only give a sign, a range or a bound."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
import openturns as ot

from .._typing import Array
from ..model.limit_state import UNDEFINED
from .censoring import draws, sites
from .classifier import Classifiers, sign_limits
from .fitting import Fitter
from .observations import Observations, observe
from .process import NUGGET, Process, SampledProcess, correlation_matrix, covariance_model
from .scaling import OutputScaling
from .surrogate import PLAUSIBLE, Surrogate, credible

#: The variance, in the scaled output, within which an interval may be missed.
BLUR = 1e-8


def within(
    process: Process, prior: Process | None, z: Array, low: Array, high: Array, sampled: bool
) -> Process:
    """The process with the kernel of `process` that lies in intervals at `z`, given `prior`.
    Unless it is `sampled`, each interval becomes a noisy value."""
    amplitude, covariance = process.amplitude, ot.CovarianceModel(process.covariance)
    covariance.setNuggetFactor(NUGGET)
    if prior is None:
        mean = np.full(len(z), process.y.mean())
        matrix = amplitude**2 * (correlation_matrix(covariance, z, z) + 1)
        x, y = z[:0], mean[:0]
    else:
        mean, matrix, x, y = prior.mean(z), prior.posterior_covariance(z), prior.x, prior.y
        covariance = prior.covariance
    problem = mean, matrix, low, high, NUGGET * amplitude**2 + BLUR
    found = sites(*problem)
    if not sampled:
        noise = np.r_[np.zeros(len(x)), found.variances / amplitude**2]
        x, y = np.vstack([x, z[found.rows]]), np.r_[y, found.values]
        return Process(x, y, covariance, process.basis, amplitude, noise)
    values = draws(*problem, found)
    values = np.vstack([np.repeat(y[:, None], values.shape[1], axis=1), values])
    noise = np.r_[np.zeros(len(x)), np.full(len(z), BLUR / amplitude**2)]
    return SampledProcess(np.vstack([x, z]), values, covariance, process.basis, amplitude, noise)


def _censored(fitted: Surrogate, x: Array, seen: Observations, signs: Array) -> Surrogate:
    """Add what the rounded values, and the signs of the rows `signs`, say."""
    rows = signs | (seen.ordinary & (seen.step > 0))
    # A sentinel lies beyond some ordinary value of its sign, if there is one.
    nearest = [
        min(seen.values[seen.ordinary & side], key=abs, default=0.0)
        for side in (seen.failed, ~seen.failed)
    ]
    start = fitted.output(np.where(seen.failed, *nearest) / 2)
    low, high = (
        np.where(seen.ordinary, fitted.output(seen.values + side * seen.step / 2), start + limit)
        for side, limit in zip((-1, 1), sign_limits(seen.failed))
    )
    prior, z = None if seen.step else fitted.process, fitted.inputs(x[rows])
    process = within(fitted.process, prior, z, low[rows], high[rows], bool(signs.any()))
    return replace(fitted, process=process, noise=fitted.noise * (not seen.step))


class MarginFitter:
    """Takes an output as one smooth margin, with regions of their own for its sentinels."""

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self._scaled = fitter, fitter.scalings[0]
        self._classifiers = {kind: Classifiers() for kind in (None, True, False, "waived")}

    def fit(self, x: Array, margins: Array, search: bool) -> list[Surrogate]:
        """The credible candidates for distinct calls, the likeliest first."""
        if not (waived := margins == UNDEFINED).any() or waived.all():
            return self._from_margins(x, margins, search)
        # A call without a value that counts as safe says nothing of the margin, wherever it lies.
        candidates = self._from_margins(x[~waived], margins[~waived], search)
        return self._with_region(candidates, x, ~waived, False, self._classifiers["waived"])

    def _from_margins(self, x: Array, margins: Array, search: bool) -> list[Surrogate]:
        seen = observe(self._scaled(x), margins)
        mixed = seen.failed.any() and not seen.failed.all()
        if seen.ordinary.sum() < max(3, mixed * min(x.shape[1] + 2, len(x) / 2)):
            return self._from_signs(x, seen.failed)
        known = x[seen.ordinary], seen.values[seen.ordinary]
        return self._with_signs(self.fitter.fit(*known, search, bool(seen.step)), x, seen)

    def _from_signs(self, x: Array, failed: Array) -> list[Surrogate]:
        inputs, output = self._scaled, OutputScaling(1.0)
        if failed.all() or not failed.any():
            flat = covariance_model(np.inf, np.ones(x.shape[1]))
            return [Surrogate(Process(inputs(x), 1 - 2.0 * failed, flat), inputs, output)]
        fits = self._classifiers[None].fit(inputs(x), failed)
        return credible(Surrogate(process, inputs, output, score) for process, score in fits)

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
                if (against[classified] > PLAUSIBLE).any():
                    signs = signs & ~classified
                    inside = classified & (against > -PLAUSIBLE)
                    rows = inside | (seen.failed != fails) | seen.ordinary
                    regions.append((rows, inside[rows] == fails, fails))
        if signs.any() or seen.step:
            candidates = [_censored(candidate, x, seen, signs) for candidate in candidates]
        for rows, negative, fails in regions:
            classifier = self._classifiers[fails]
            candidates = self._with_region(candidates, x[rows], negative, fails, classifier)
        return candidates

    def _with_region(
        self,
        candidates: list[Surrogate],
        x: Array,
        negative: Array,
        fails: bool,
        classifier: Classifiers,
    ) -> list[Surrogate]:
        inputs = candidates[0].inputs
        alike = [candidate for candidate in candidates if candidate.inputs is inputs]
        return credible(
            replace(c, regions=(*c.regions, (process, fails)), score=c.score + score)
            for c, (process, score) in itertools.product(alike, classifier.fit(inputs(x), negative))
        )
