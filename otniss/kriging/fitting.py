"""From the values so far to candidate surrogates, each with its evidence and an honest variance."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
import openturns as ot
from scipy.spatial.distance import cdist
from scipy.special import ndtri, stdtrit

from .._typing import Array
from . import noise
from .families import SMOOTHNESSES, SPARE, Family, plane
from .likelihood import fit_given
from .process import EXACT, Process, smoothness_of
from .scaling import InputScaling, OutputScaling, output_scalings
from .surrogate import VOTERS, Surrogate, credible

_CLOSEST = 1e-4
#: Scales are searched again once the calls have grown by this factor; and those of every family,
#: not only of the few best, by this one.
_SEARCH_GROWTH, SURVEY_GROWTH = 1.15, 1.5
#: The axes are turned from so many calls for each input on, and so many of them are tilted.
_TURN_FROM = _TILTED = 3
#: The variance is calibrated on the errors of so many forecasts, each of which counts up to so
#: many deviations. Until there are any, it assumes errors of this size.
_FORECASTS, _WORST_ERROR, _ASSUMED_ERROR = 8, 5.0, 1.5


def distinct_rows(z: Array) -> Array:
    """The rows that do not nearly repeat an earlier one."""
    return ~np.triu(cdist(z, z) < _CLOSEST, 1).any(axis=0)


class Fitter:
    """Follows one output as its calls grow. `size` is that of the values of a mode: it has no
    kink, and no noise."""

    def __init__(
        self,
        scalings: list[InputScaling],
        covariance: ot.CovarianceModel | None = None,
        basis: ot.Basis | None = None,
        size: float | None = None,
    ) -> None:
        self._own_choice, self._basis, self._size = covariance is basis is None, basis, size
        self._smoothnesses = SMOOTHNESSES[: 1 if size else None]
        self.scalings = scalings if self._own_choice else scalings[:1]
        self._covariance = None if covariance is None else ot.CovarianceModel(covariance)
        #: The searched families, the best first, each with the index of its scaling.
        self._families: list[tuple[int, Family]] = []
        self._searched = self._surveyed = 0
        self._errors = [_ASSUMED_ERROR] * _FORECASTS
        self._best: Surrogate | None = None
        self._family: Family | None = None
        self.noisy = self.wants_twin = False

    def fit(
        self, x: Array, values: Array, search: bool = True, rounded: bool = False
    ) -> list[Surrogate]:
        """The credible candidates for distinct calls. Without `search`, scales stay as they are."""
        self._note_errors(x, values)
        due = self.wants_twin or not self._searched <= len(x) < _SEARCH_GROWTH * self._searched
        outputs, self.wants_twin = output_scalings(values, self._size), False
        outputs = outputs if self._own_choice and not rounded else outputs[:1]
        planes = []
        if self._own_choice and len(x) > x.shape[1] + 1 and not (rounded or self.noisy):
            planes = [plane(s, outputs[0]).warped(x, values, outputs) for s in self.scalings]
        families, candidates = planes, [family.given(x, values) for family in planes]
        if self._covariance is not None:
            z, y = self.scalings[0](x), outputs[0](values)
            fit_given(z, y, self._covariance, self._basis)
            process = Process(z, y, ot.CovarianceModel(self._covariance), self._basis)
            candidates = [Surrogate(process, self.scalings[0], outputs[0])]
        elif all(candidate.process.amplitude > EXACT for candidate in candidates):
            # A stencil shows no scale: a search would find a bump, and forget the mode's slope.
            young = self._size and len(x) < 2 * (x.shape[1] + 3)
            if (search and due and not young) or not (planes or self._families):
                self._search(x, values, outputs, planes, rounded)
            families = planes + [family for _, family in self._families[:VOTERS]]
            candidates += [family.given(x, values) for family in families[len(planes) :]]
        if families:
            self._family = families[np.argmax([candidate.score for candidate in candidates])]
        candidates = credible(candidates)
        self._best = replace(candidates[0], process=copy.copy(candidates[0].process))
        return [self._calibrated(candidate) for candidate in candidates]

    def sketch(self, x: Array, values: Array) -> Surrogate:
        """The likeliest candidate of the last fit, given other calls. It is far quicker."""
        if self._family is None or len(x) <= x.shape[1] + 1:
            return self.fit(x, values, False)[0]
        return self._calibrated(self._family.given(x, values))

    def _calibrated(self, fit: Surrogate) -> Surrogate:
        """The one calibration: by the errors of the latest forecasts, and for an amplitude that
        rests on few values, by Student's law."""
        widening = max(float(np.sqrt(np.mean(np.square(self._errors[-_FORECASTS:])))), 1)
        fit.process.amplitude *= widening * stdtrit(fit.process.freedom, 0.9) / ndtri(0.9)
        return fit

    def _note_errors(self, x: Array, values: Array) -> None:
        """Leave-one-out errors flatter scales that were fitted to those very values. So each new
        call is compared with what the last fit, which had not seen it, expected."""
        if (best := self._best) is not None:
            new = cdist(best.inputs(x), best.process.x).min(axis=1) > 1e-9
            mean, sigma = best.predict(x[new])
            errors = abs(best.output(values[new]) - mean) / np.hypot(sigma, best.noise + EXACT)
            self._errors += np.minimum(errors, _WORST_ERROR).tolist()

    def _search(
        self,
        x: Array,
        values: Array,
        outputs: list[OutputScaling],
        planes: list[Family],
        rounded: bool,
    ) -> None:
        def ranked(families: list[tuple[int, Family]]) -> list[tuple[int, Family]]:
            return sorted(families, key=lambda own: -own[1].scores(x, values, [own[1].output])[0])

        def again(family: Family) -> Family:
            family = replace(family, noisy=self.noisy or rounded).warped(x, values, outputs)
            tilted = _TILTED * (family.inputs.axes is not None)
            return family.searched(x, values, smoothness_of(family.covariance) or np.inf, tilted)

        found = [(index, again(family)) for index, family in self._families[:VOTERS]]
        if not self._surveyed <= len(x) < SURVEY_GROWTH * self._surveyed:
            self._surveyed = len(x)
            for index, inputs in enumerate(self.scalings):
                start = replace(plane(inputs, outputs[0]), basis=self._basis)
                start = replace(start, noisy=self.noisy or rounded)
                warps = {outputs[0], *(family.output for family in planes[index : index + 1])}
                own = [
                    (index, replace(start, output=output).searched(x, values, smoothness))
                    for output in sorted(warps, key=lambda output: output.warp)
                    for smoothness in self._smoothnesses
                ]
                found += own
            if self._own_choice and x.shape[1] >= _TILTED and len(x) >= _TURN_FROM * x.shape[1]:
                # Logarithms may only pay once the axes are turned, as for a ridge along a ratio.
                found = ranked(found)
                for index in {found[0][0], len(self.scalings) - 1}:
                    family = next(own for i, own in found if i == index)
                    for _ in range(2):
                        family = again(family.turned(x, values))
                    found += [
                        (index, family.searched(x, values, s, _TILTED)) for s in self._smoothnesses
                    ]
        kinds: dict[tuple, tuple[int, Family]] = {}
        for index, family in ranked(found):
            kind = index, smoothness_of(family.covariance), family.inputs.axes is None
            kinds.setdefault(kind, (index, family))
        self._families, self._searched = list(kinds.values()), len(x)
        if not (self.noisy or rounded or self._size) and len(x) > x.shape[1] + SPARE:
            best = [family for _, family in self._families[:1]] + planes
            trial = replace(best[0], noisy=True).searched(x, values, np.inf).given(x, values)
            gain = trial.score - max(own.scores(x, values, [own.output])[0] for own in best)
            spread = self.scalings[0].spread
            self.noisy, self.wants_twin = noise.judge(trial, gain, x, values, spread)
            if self.noisy:
                self._families, self._surveyed = [], 0
                self._search(x, values, outputs, [], rounded)
