"""Failures far out that a surrogate only fits as a pocket of their own.

Such a pocket holds no probability, so no pick goes there. But the failure may go on inwards, as
behind a rare switch. So it is followed towards the origin, by signs alone.
"""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..kriging.process import FLAT
from ..kriging.system import SystemSurrogate
from .misclassification import Misclassification
from .training import TrainingSet

#: A move takes one of so many groups of the inputs to one of these shares of its distance.
_GROUPS, _SHARES = 8, (0.05, 0.6, 0.85)


def _apart(risk: Misclassification, x: Array, one_output: bool) -> Array:
    """Which failures no straight path of failure joins to a likely one of the same mode."""
    weights = risk.shares[:2].sum(axis=0) * risk.failed
    edges = np.cumsum(weights) / weights.sum()
    likely = risk.pool.points[np.searchsorted(edges[:-1], (np.arange(32) + 0.5) / 32)]
    paths = x[:, None, None] + np.linspace(0.1, 0.9, 9)[:, None] * (likely - x[:, None])[:, :, None]
    failed = risk.surrogate.mean(paths.reshape(-1, x.shape[1])) <= 0
    joined = np.asarray(failed.reshape(paths.shape[:3]).all(axis=2))
    if one_output and isinstance(modes := risk.surrogate, SystemSurrogate):
        joined &= modes.governed(x)[0][:, None] == modes.governed(likely)[0]
    return ~np.asarray(joined.any(axis=1))


def _moves(z: Array) -> Array:
    """All inputs move a little, or a model that ignores a group would repeat its value."""
    groups = np.where(abs(z) > 0.5, np.cumsum(abs(z) > 0.5) % _GROUPS, -1)
    members = groups == np.arange(_GROUPS)[:, None]
    moves = np.vstack([z * np.where(members, share, 0.99) for share in _SHARES])
    return moves[(moves**2).sum(axis=1) < 0.93 * z @ z]


def inwards(risk: Misclassification, training: TrainingSet) -> Array | None:
    """The next point that is nearer than a pocket's innermost failure."""
    surrogate, x = risk.surrogate, training.failures
    flat = all(piece.process.amplitude < FLAT and not piece.regions for piece in surrogate.pieces)
    if flat or not len(x) or not risk.failed.any():
        return None
    if not len(x := x[_apart(risk, x, isinstance(training.tree, int))]):
        return None
    z = training.density.standard(x)
    z = z[np.argsort((z * z).sum(axis=1))]
    for row, own in enumerate(z):
        # One that lies behind a nearer failure has been followed with that.
        behind = z[:row] @ own > 0.8 * (z[:row] ** 2).sum(axis=1)
        if not behind.any() and len(moves := _moves(own)):
            points = training.physical(moves)
            if len(points := points[training.is_new(points)]):
                return points[:1]
    return None
