"""How far out, in each direction, a flat failure mode would still add a tenth to Pf."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ..._typing import Array
from ...densities.density import Density
from ...univariate.base import log_normal
from ..design_points.descent import FARTHEST

MATERIAL = 0.1
#: Where Pf is less than this share of its greatest value, a mode must add a tenth to that share.
_FLOOR = 1e-10
_EDGES = np.arange(-14, 14.1, 0.5)
_CELLS = (_EDGES[1:] + _EDGES[:-1]) / 2


def _depths(log_masses: Array) -> Array:
    """Less the logarithm of the share of the cells that lies beyond each edge but the last."""
    tails = np.logaddexp.accumulate(log_masses[..., ::-1], axis=-1)[..., ::-1]
    return tails[..., :1] - tails


class Reach:
    """In the standard space of a sampling density, for a few θ.

    At each θ an input counts as normal there, with the mean and the deviation that give its two
    far quantiles. `box` has the lowest and the highest of those quantiles over all θ.
    """

    def __init__(self, density: Density, thetas: Array) -> None:
        self._size, imprecise = density.inputs, set(density.structure.space.imprecise)
        groups = (group for group in density.structure.groups if imprecise & set(group.parameters))
        self._tails: dict[int, list[Array]] = {}
        for variable in (variable for group in groups for variable in group.variables):
            axis = _CELLS[:, None] * np.eye(1, self._size, variable)
            table = density.standard_log_densities(axis, thetas)
            self._tails[variable] = [_depths(table[:, ::-1]), _depths(table)]
        self._fixed = list(density.structure.constants)

    def aim(self, probabilities: Array) -> None:
        """For these values of Pf, one for each θ."""
        least = np.maximum(probabilities, _FLOOR * probabilities.max())
        self._indices = np.clip(-ndtri(MATERIAL * np.minimum(least, 1)), 0, FARTHEST)
        depths = np.interp(self._indices, _EDGES[:-1], _depths(log_normal(_CELLS)))
        ends = np.repeat([-self._indices[:, None], self._indices[:, None]], self._size, axis=2)
        for variable, tails in self._tails.items():
            for side, (sign, table) in enumerate(zip((-1, 1), tails)):
                far = [np.interp(depth, row, _EDGES[:-1]) for depth, row in zip(depths, table)]
                ends[side, :, variable] = sign * np.array(far)
        ends[:, :, self._fixed] = 0
        self._means, self._halves = ends.mean(axis=0), (ends[1] - ends[0]) / 2
        self.box = np.clip([ends[0].min(axis=0), ends[1].max(axis=0)], -FARTHEST, FARTHEST)

    def __call__(self, directions: Array) -> Array:
        """Along unit vectors, at the θ where that is farthest."""
        spreads = np.sqrt(directions**2 @ (self._halves**2).T)
        return (directions @ self._means.T + spreads).max(axis=1)
