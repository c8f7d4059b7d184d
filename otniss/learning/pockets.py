"""Failures far out that a surrogate only fits as a pocket of their own.

Such a pocket holds no probability, so no pick goes there. But the failure may go on inwards, as
behind a rare switch. So it is followed towards the origin: by signs alone, or by its slopes if it
has been found to be a mode.
"""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..kriging.process import FLAT
from ..kriging.system import AnySurrogate, SystemSurrogate
from .misclassification import Misclassification
from .training import TrainingSet

#: A move takes one of so many groups of the inputs to one of these shares of its distance.
_GROUPS, _SHARES = 8, (0.05, 0.6, 0.85)
#: A mode is tried so many deviations inside its design point, unless a call lies so near that.
_INSIDE, _BESIDE = 0.2, 0.7


def _apart(risk: Misclassification, x: Array) -> Array:
    """Which failures no straight path of failure joins to a likely one."""
    weights = risk.shares[:2].sum(axis=0) * risk.failed
    edges = np.cumsum(weights) / weights.sum()
    likely = risk.pool.points[np.searchsorted(edges[:-1], (np.arange(32) + 0.5) / 32)]
    paths = x[:, None, None] + np.linspace(0.1, 0.9, 9)[:, None] * (likely - x[:, None])[:, :, None]
    failed = risk.surrogate.mean(paths.reshape(-1, x.shape[1])) <= 0
    joined = np.asarray(failed.reshape(paths.shape[:3]).all(axis=2))
    return ~np.asarray(joined.any(axis=1))


def _moves(z: Array) -> Array:
    """All inputs move a little, or a model that ignores a group would repeat its value."""
    groups = np.where(abs(z) > 0.5, np.cumsum(abs(z) > 0.5) % _GROUPS, -1)
    members = groups == np.arange(_GROUPS)[:, None]
    moves = np.vstack([z * np.where(members, share, 0.99) for share in _SHARES])
    return moves[(moves**2).sum(axis=1) < 0.93 * z @ z]


def _design_point(mode: AnySurrogate, z: Array, training: TrainingSet) -> Array:
    """Half steps of Hasofer and Lind from `z`, of two deviations at most."""
    steps = 0.01 * np.eye(len(z) + 1, len(z), -1)
    for _ in range(12):
        values = mode.mean(training.physical(z + steps))
        slopes = (values[1:] - values[0]) / 0.01
        size = max(float(np.linalg.norm(slopes)), 1e-100)
        move = slopes / size * ((slopes @ z - values[0]) / size - _INSIDE) - z
        z = z + move / 2 / max(float(np.linalg.norm(move)) / 4, 1)
    return z


def _untried_design_point(modes: SystemSurrogate, training: TrainingSet) -> Array | None:
    """A mode that bends is only known near its calls, which may lie far from where it matters."""
    calls = training.density.standard(training.x)
    squares = (calls * calls).sum(axis=1)
    owners = np.argmin([mode.mean(training.x) for mode in modes.members.values()], axis=0)
    for index, mode in enumerate(modes.members.values()):
        if len(own := np.flatnonzero((owners == index) & (training.margins <= 0))):
            z = _design_point(mode, calls[own[np.argmin(squares[own])]], training)
            untried = np.linalg.norm(calls - z, axis=1).min() > _BESIDE
            point = training.physical(z[None])
            if untried and z @ z < 1.1 * squares[own].max() and training.is_new(point)[0]:
                return point
    return None


def inwards(risk: Misclassification, training: TrainingSet, count: int) -> Array | None:
    """The next points, up to `count`, that are nearer than a pocket's innermost failure."""
    surrogate, x = risk.surrogate, training.failures
    flat = all(piece.process.amplitude < FLAT and not piece.regions for piece in surrogate.pieces)
    if flat or not len(x):
        return None
    if isinstance(surrogate, SystemSurrogate) and surrogate.veiled:
        return _untried_design_point(surrogate, training)
    if not risk.failed.any() or not len(x := x[_apart(risk, x)]):
        return None
    z = training.density.standard(x)
    z, points = z[np.argsort((z * z).sum(axis=1))], x[:0]
    for row, own in enumerate(z):
        # One that lies behind a nearer failure has been followed with that.
        behind = z[:row] @ own > 0.8 * (z[:row] ** 2).sum(axis=1)
        if len(points) < count and not behind.any() and len(moves := _moves(own)):
            moved = training.physical(moves)
            points = np.vstack([points, moved[training.is_new(moved)]])
    return training.distinct(points)[:count] if len(points) else None
