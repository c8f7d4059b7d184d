"""Fits of outputs of which some calls only give a sign: sentinels, caps and jumps."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..model.limit_state import UNDEFINED
from .censoring import BLUR, draws, sites
from .classifier import Classifier, sign_limits
from .fit import Fit
from .fitting import Fitter
from .kernels import NUGGET
from .observations import Observations
from .process import SampledProcess
from .surrogate import PLAUSIBLE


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
