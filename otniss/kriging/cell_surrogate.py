"""A surrogate as the cells of free probability boxes see it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._typing import Array
from ..laws.cell_search import CellSearch
from .surrogate import Predictor
from .system import AnySurrogate

#: Only a surrogate's scaled margins this near to zero must be monotone, and to within this much.
_NEAR, _SLACK = 0.3, 0.003


class Locator:
    """Finds where in its cell each point has the extreme prediction, and remembers the last."""

    def __init__(
        self, surrogate: AnySurrogate, search: CellSearch, anchors: Array, reach: float
    ) -> None:
        self._mean = surrogate.mean
        ends = np.array([-reach, reach])
        near = _NEAR + max(abs(piece.output(ends)).max() for piece in surrogate.pieces)
        self.search = search.verified(
            lambda x: np.clip(self._mean(x), -near, near), anchors, _SLACK
        )
        self._last = np.empty(0), np.empty(0)

    def __call__(self, z: Array) -> Array:
        if not self.search.searched:
            return self.search.cornered(z)
        if not np.array_equal(z, self._last[0]):
            self._last = z.copy(), self.search(self._mean, z)[1]
        return self._last[1]


class CellSurrogate(Predictor):
    """Its points hold scores. Candidate surrogates share the locator of the likeliest."""

    def __init__(self, inner: AnySurrogate, locator: Locator) -> None:
        self._inner, self._locator = inner, locator
        self.score, self.margin_at = inner.score, inner.margin_at

    def at(self, margin: float) -> CellSurrogate:
        return CellSurrogate(self._inner.at(margin), self._locator)

    @property
    def plain(self) -> Any:
        return self._inner

    def physical(self, points: Array) -> Array:
        return self._locator(points)

    def leads(self, failures: Array) -> Array:
        z = self._locator.search.scores(failures)
        return z[self.mean(z) <= 0] if len(z) else z

    def mean(self, x: Array) -> Array:
        return self._inner.mean(self._locator(x))

    def margins(self, x: Array) -> Array:
        return self._inner.margins(self._locator(x))

    def lower_limit(self, x: Array, deviations: float) -> Array:
        return self._inner.lower_limit(self._locator(x), deviations)

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self._inner.predict(self._locator(x))

    def covariance(self, x: Array) -> Array:
        return self._inner.covariance(self._locator(x))


def over_cells(
    candidates: list[AnySurrogate], search: CellSearch, anchors: Array, reach: float
) -> list[Any]:
    """Monotony is checked through the points `anchors`, for margins within `reach` of zero."""
    locator = Locator(candidates[0], search, anchors, reach) if candidates else None
    return [CellSurrogate(candidate, locator) for candidate in candidates if locator is not None]
