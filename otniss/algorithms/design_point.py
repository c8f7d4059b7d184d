"""The search for one design point, in the standard space of a sampling density."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import NamedTuple, Optional

import numpy as np
from scipy.optimize import nnls

from .._typing import Array

#: Wide enough for a model with some numerical noise; a direction needs no more precision.
_STEP = 0.02
_LONGEST_MOVE = 3.0
_ITERATIONS = 15
FARTHEST = 12.0


class DesignPoint(NamedTuple):
    """A failure region as the half-space direction · u >= beta."""

    direction: Array
    beta: float


Descent = Generator[Array, Array, Optional[DesignPoint]]


def _nearest(planes: list[tuple[Array, float]]) -> Array | None:
    """The point nearest the origin with slope · u + constant <= 0 for each plane.

    This least-distance problem is a non-negative least squares in its dual.
    """
    columns = np.array(
        [np.r_[-slope, constant] / np.linalg.norm(slope) for slope, constant in planes]
    ).T
    target = np.eye(len(columns))[-1]
    residual = columns @ nnls(columns, target)[0] - target
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-6 else None


def is_known(direction: Array, known: Sequence[DesignPoint]) -> bool:
    return any(direction @ point.direction > 0.95 for point in known)


def descend(start: Array, origin_fails: bool, known: Sequence[DesignPoint] = ()) -> Descent:
    """Hasofer-Lind-Rackwitz-Fiessler steps, each from one batch of finite differences.

    Earlier tangent planes are kept while the limit state stays above them. That ends the zigzag
    of the plain method on a convex boundary, and finds the corner of a parallel system.
    """
    sign, u = -1.0 if origin_fails else 1.0, start
    planes: list[tuple[Array, float]] = []
    for iteration in range(_ITERATIONS):
        values = sign * (yield u + np.vstack([np.zeros(len(u)), _STEP * np.eye(len(u))]))
        if not (abs(values) < 1e299).all():
            return None
        slope = (values[1:] - values[0]) / _STEP
        size = np.linalg.norm(slope)
        if size <= 1e-12 * abs(values[0]):
            return None
        # The newest plane must have proved too hopeful; an older one only not too harsh.
        gaps = [(values[0] - old @ u - constant) / size for old, constant in planes]
        planes = [
            plane
            for plane, gap, least in zip(planes[::-1], gaps[::-1], (0.03, -0.03))
            if gap > least and plane[0] @ slope < 0.98 * size * np.linalg.norm(plane[0])
        ][::-1] + [(slope, values[0] - slope @ u)]
        target = _nearest(planes) if len(planes) > 1 else None
        if target is None:
            target = -planes[-1][1] * slope / size**2
        move, beta = np.linalg.norm(target - u), np.linalg.norm(target)
        if is_known(target / max(beta, 1e-300), known):
            return None
        settled = move < 0.1 or (iteration == _ITERATIONS - 1 and abs(values[0]) < 0.3 * size)
        if settled and beta < FARTHEST:
            direction = target / beta if beta > 1e-6 else -slope / size
            return DesignPoint(sign * direction, sign * float(beta))
        u = u + (target - u) * min(1, _LONGEST_MOVE / move)
        if np.linalg.norm(u) > FARTHEST:
            return None
    return None


def crossing(failed_point: Array) -> Descent:
    """The boundary on the way from the origin: for where descents end elsewhere, or nowhere."""
    radius = float(np.linalg.norm(failed_point))
    safe, failed = 0.0, radius
    while failed - safe > 0.1:
        middle = (safe + failed) / 2
        margin = (yield failed_point[None] * middle / radius)[0]
        safe, failed = (safe, middle) if margin <= 0 else (middle, failed)
    return DesignPoint(failed_point / radius, failed)
