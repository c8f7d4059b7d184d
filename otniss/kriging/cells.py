"""A surrogate as the cells of free probability boxes see it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..laws.cell_search import CellSearch
from .surrogate import Surrogate


class Locator:
    """Finds where in its cell each point has the extreme prediction.

    Monotony is checked through the points `anchors`, for margins within `reach` of zero.
    """

    def __init__(
        self, surrogate: Surrogate, search: CellSearch, anchors: Array, reach: float
    ) -> None:
        self._mean = surrogate.mean
        # Only near the boundary must the scaled margin be monotone, and only to 1 % of that range.
        near = 0.5 + max(abs(surrogate.warps(np.array(end))).max() for end in (-reach, reach))
        self.search = search.verified(lambda x: np.clip(self._mean(x), -near, near), anchors, 0.005)

    def __call__(self, z: Array) -> Array:
        return self.search(self._mean, z)[1] if self.search.searched else self.search.cornered(z)


def over_cells(surrogate: Surrogate, search: CellSearch, anchors: Array, reach: float) -> Surrogate:
    """Its points hold scores."""
    return replace(surrogate, locate=Locator(surrogate, search, anchors, reach))


def leads(surrogate: Surrogate, failures: Array) -> Array:
    """Its own points, for physical ones that failed."""
    if not isinstance(surrogate.locate, Locator) or not len(failures):
        return failures
    z = surrogate.locate.search.scores(failures)
    return z[surrogate.mean(z) <= 0]
