"""What kind of output a condition has: one smooth margin, or the least of several modes."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..kriging.fitting import SURVEY_GROWTH, Fitter, distinct_rows
from ..kriging.modes import Modes
from ..kriging.noise import TWIN, twin
from ..kriging.observations import observe
from ..kriging.signs import MarginFitter
from ..kriging.stencil import stencil
from ..kriging.surrogate import PLAUSIBLE, Surrogate
from ..kriging.system import AnySurrogate
from .options import Options
from .training import TrainingSet


class Readings:
    """Reads one output in two ways: as one smooth margin, and as the least of several modes. The
    reading that foretells the calls better is believed: `lead` is by how much the modes do."""

    def __init__(self, training: TrainingSet, options: Options) -> None:
        self._training, self._fitter = training, Fitter(training.scalings, *options.process)
        self._whole, self._modes = MarginFitter(self._fitter), Modes(training.scalings)
        self._may_split = options.covariance is options.basis is None
        self._smooth: list[Surrogate] = []
        self.candidates: list[AnySurrogate] = []
        self._rows, self._smooth_size, self._twins = np.empty(0, int), 0, 0
        self._tried: set[int] = set()
        self.lead = -np.inf

    def update(self, x: Array, margins: Array, followed: bool) -> None:
        """Fit again if there is news: any call if it is `followed`, else a surprise or many calls.
        A scout lies so far out that it would only bend the fit, unless it is a surprise."""
        rows = np.setdiff1d(np.arange(len(x)), self._rows)
        news = np.ones(len(rows), bool)
        if self.candidates and len(rows):
            (mean, sigma), values = (best := self.candidates[0]).predict(x[rows]), margins[rows]
            scouts = np.array([row.tobytes() in self._training.scouts for row in x[rows]])
            news = np.sign(values) * mean <= PLAUSIBLE * sigma
            news[scouts] |= self._modes.undercut(values[scouts], best.margins(x[rows[scouts]]))
            rows = rows[news | ~scouts]
        many = len(rows) >= (SURVEY_GROWTH - 1) * len(self._rows)
        if len(rows) and (followed or many or news.any()):
            self._rows = np.r_[self._rows, rows]
            self._fit(x[self._rows], margins[self._rows], followed)

    def _fit(self, x: Array, margins: Array, search: bool) -> None:
        rows = distinct_rows(self._training.scaled(x))
        x, margins = self._x, self._margins = x[rows], margins[rows]
        self._seen, modes = observe(self._training.scaled(x), margins), self._modes
        self._splits = self._may_split and self._seen.exact and not self._fitter.noisy
        self._splits &= search or bool(modes.stencils)
        if self._splits:
            modes.fit(x, margins, search and self.lead > -len(x))
        split = self._splits and len(modes) > 1
        if not (split and self.lead > len(x) / 2 and len(x) < SURVEY_GROWTH * self._smooth_size):
            # While the modes lead, only a new stencil is news for it: that may have met noise.
            news = not (split and self.lead > 0) or modes.in_stencil[-1]
            self._smooth = self._whole.fit(x, margins, search and news)
            self._smooth_size = len(x)
            self.lead = modes.lead_over(self._smooth[0], self._seen) if self._splits else -np.inf
        believed = split and self.lead > 0 and (self.lead > len(x) / 2 or not len(modes.strays))
        self.candidates = modes.candidates() if believed else list(self._smooth)

    @property
    def kinked(self) -> bool:
        return self.lead > 0 or len(self._modes) > 1

    def _drags_on(self) -> bool:
        """Whether a stencil is worth its calls while one smooth margin leads: ever more rarely."""
        calls, inputs = self._x.shape
        return calls >= 2 * 4**self._modes.stencils * (inputs + 6)

    def test(self, learned: bool, rng: np.random.Generator) -> Array | None:
        """Calls that settle what kind of output this is: a twin for noise, a stencil for a mode."""
        x, margins, scaled, modes = self._x, self._margins, self._training.scaled, self._modes
        if self.lead < len(x) and self._fitter.wants_twin and self._twins < 4:
            self._twins += 1
            return twin(x, margins, scaled.spread, rng)
        if not self._splits or not (self.lead > 0 or (not learned and self._drags_on())):
            return None
        near = cdist(scaled(x), scaled(x)) < 10 * TWIN
        sentinels = margins[((margins[:, None] == margins) & near).sum(axis=1) > 1]
        for row in modes.strays:
            if row not in self._tried and margins[row] not in sentinels:
                points = stencil(x[row], scaled)
                new = self._training.is_new(points)
                if near[row].sum() == 1 and not self._seen.ordinary[row]:
                    points, new = points[:1], new[:1]  # It may only repeat a sentinel.
                else:
                    self._tried.add(row)
                if new.any() and (self._training.possible(points) == points).all():
                    return points[new]
        return None
