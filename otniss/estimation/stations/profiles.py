"""The model's margin along each stationed parameter, as functions on their unit cube."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline

from ..._typing import Array

#: Of the range of a profile.
_SLIGHT = 0.02


class Profiles:
    """From a table (profiles, parameters, nodes). The ranges of each profile add up to 1."""

    def __init__(self, table: Array) -> None:
        scales = np.maximum(np.ptp(table, axis=2).sum(axis=1), 1e-300)[:, None, None]
        shapes = (table - table.min(axis=2, keepdims=True)) / scales
        self._grid = np.linspace(0, 1, table.shape[2])
        self._terms = CubicSpline(self._grid, shapes.T).c

    def __call__(self, t: Array) -> Array:
        """As (rows, profiles, parameters)."""
        t = np.clip(t, 0, 1)
        piece = np.minimum((t * (len(self._grid) - 1)).astype(int), len(self._grid) - 2)
        a, b, c, d = self._terms[:, piece, np.arange(t.shape[1])]
        step = (t - self._grid[piece])[..., None]
        return (((a * step + b) * step + c) * step + d).transpose(0, 2, 1)


def peaks(table: Array) -> Array:
    """What a cubic leaves of the profiles, where that is much; none is a multiple of the others."""
    terms = np.vander(np.linspace(0, 1, table.shape[2]), 4)
    rest = table - table @ terms @ np.linalg.pinv(terms)
    rest /= np.maximum(np.ptp(table, axis=2).sum(axis=1), 1e-300)[:, None, None]
    rest *= np.ptp(rest, axis=2, keepdims=True) > _SLIGHT
    _, sizes, shapes = np.linalg.svd(rest.reshape(len(rest), -1), full_matrices=False)
    return shapes[sizes > sizes[0] / 3].reshape(-1, *table.shape[1:])
