"""Failures far out that a surrogate only fits as a pocket of their own.

Such a pocket holds no probability, so no pick goes there. But the failure may go on inwards, as
behind a rare switch. So it is followed towards the origin, by signs alone.
"""

from __future__ import annotations

import numpy as np

from .._typing import Array
from ..kriging.surrogate import Surrogate
from .calls import EventCalls
from .goal import Finding


def _apart(surrogate: Surrogate, x: Array, failures: Array, weights: Array) -> Array:
    """Which of the points no straight path of failure joins to a likely one of `failures`."""
    edges = np.cumsum(weights) / weights.sum()
    likely = failures[np.searchsorted(edges[:-1], (np.arange(32) + 0.5) / 32)]
    paths = x[:, None, None] + np.linspace(0.1, 0.9, 9)[:, None] * (likely - x[:, None])[:, :, None]
    failed = surrogate.mean(paths.reshape(-1, x.shape[1])) <= 0
    joined = np.any(failed.reshape(paths.shape[:3]).all(axis=2), axis=1)
    return np.asarray(~joined)


def _moves(z: Array) -> Array:
    """Each takes one of eight groups of the inputs inwards, by much or by little. All inputs move
    slightly, or a model that ignores a group would repeat its value."""
    groups = np.where(abs(z) > 0.5, np.cumsum(abs(z) > 0.5) % 8, -1)
    members = groups == np.arange(8)[:, None]
    moves = np.vstack([z * np.where(members, share, 0.99) for share in (0.05, 0.6, 0.85)])
    return moves[(moves**2).sum(axis=1) < 0.93 * z @ z]


def inwards(rows: Array, count: int, finding: Finding, calls: EventCalls) -> Array | None:
    """The next points, up to `count`, that are nearer than a pocket's innermost failure. The calls
    `rows` may lie in one."""
    surrogate, (failures, weights) = finding.surrogate, finding.failures()
    if surrogate.flat or surrogate.modes or not len(failures):
        return None
    if not len(rows := rows[calls.margins[rows] <= 0]):
        return None
    z = calls.standard[rows[_apart(surrogate, calls.x[rows], failures, weights)]]
    z, points = z[np.argsort((z * z).sum(axis=1))], failures[:0]
    for row, own in enumerate(z):
        # One that lies behind a nearer failure has been followed with that.
        behind = z[:row] @ own > 0.8 * (z[:row] ** 2).sum(axis=1)
        if len(points) < count and not behind.any() and len(moves := _moves(own)):
            moved = calls.physical(moves)
            points = np.vstack([points, moved[calls.is_new(moved)]])
    return calls.distinct(points)[:count] if len(points) else None
