"""What kind of output a condition has: one smooth margin, or the least of several modes."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..kriging.features import Features
from ..kriging.fit import Fit
from ..kriging.fitting import TWIN
from ..kriging.modes import Modes
from ..kriging.stencil import stencil
from .calls import Calls


class HiddenModes:
    """The reading that foretells the calls better is believed: `lead` is by how much the modes do,
    as a logarithm."""

    def __init__(self, features: Features, zero: float) -> None:
        self.modes, self.lead = Modes(features, zero), -np.inf
        self._tried: set[int] = set()
        #: The stencils that it has asked for, of which some may have begun no mode.
        self._asked = 0

    def fit(self, x: Array, margins: Array, ordinary: Array, smooth: Fit) -> list[Fit]:
        """The fits of the modes, if they are believed."""
        self._x, self._margins, self._ordinary = x, margins, ordinary
        self.modes.fit(x, margins)
        self.lead = self.modes.lead_over(smooth, ordinary)
        whole = self.lead > len(x) / 2 or not len(self.modes.strays)
        return self.modes.fits() if len(self.modes) > 1 and self.lead > 0 and whole else []

    @property
    def kinked(self) -> bool:
        return self.lead > 0 or len(self.modes) > 1

    def stencil(self, calls: Calls, learned: bool) -> Array | None:
        """Calls that start a further mode. While one smooth margin leads, they go only if a plane
        fits most calls, or else if it is not yet `learned` after many, and ever more rarely."""
        x, margins = self._x, self._margins
        stencils = max(self.modes.stencils, self._asked)
        drags_on = not learned and len(x) >= 2 * 4**stencils * (x.shape[1] + 6)
        planar = len(self.modes) and not self.modes.stencils
        if self.lead <= 0 and not (planar or drags_on):
            return None
        near = cdist(calls.scaled(x), calls.scaled(x)) < 10 * TWIN
        sentinels = margins[((margins[:, None] == margins) & near).sum(axis=1) > 1]
        for row in self.modes.strays:
            if row not in self._tried and margins[row] not in sentinels:
                points = stencil(x[row], calls.features)
                new = calls.is_new(points)
                if near[row].sum() == 1 and not self._ordinary[row]:
                    points, new = points[:1], new[:1]  # It may only repeat a sentinel.
                else:
                    self._tried.add(row)
                if new.any() and (calls.possible(points) == points).all():
                    self._asked += row in self._tried
                    return points[new]
        return None
