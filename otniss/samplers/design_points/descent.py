"""The search for one design point, in the standard space of a sampling density."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import NamedTuple, Optional

import numpy as np
from scipy.optimize import nnls

from ..._typing import Array

#: Wide enough for a model with some numerical noise; a direction needs no more precision.
STEP = 0.02
LONGEST_MOVE = 3.0
ITERATIONS = 15
#: A descent has settled after so short a move; or at its last step, so near to the boundary.
SETTLED, _NEAR_ENOUGH = 0.1, 0.3
#: A tangent plane is dropped within this gap of the limit state, or this cosine of the new one.
_PLANE_GAP, _PARALLEL = 0.03, 0.98
#: Beyond this many deviations, no probability is left that could matter.
FARTHEST = 12.0
#: Two design points are one within this distance across, unless one is this much nearer.
_ACROSS, _NEARER = 1.25, 0.3


class DesignPoint(NamedTuple):
    """A failure region as the half-space direction · u >= beta."""

    direction: Array
    beta: float


Descent = Generator[Array, Array, Optional[DesignPoint]]


def nearest(planes: list[tuple[Array, float]]) -> Array | None:
    """The point nearest the origin with slope · u + constant <= 0 for each plane.

    This least-distance problem is a non-negative least squares in its dual.
    """
    columns = np.array(
        [np.r_[-slope, constant] / np.linalg.norm(slope) for slope, constant in planes]
    ).T
    target = np.eye(len(columns))[-1]
    residual = columns @ nnls(columns, target)[0] - target
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-6 else None


def distances_across(cosines: Array, betas: Array | float) -> Array:
    """From design points to other directions. Near the origin, the samples spread further."""
    return np.sqrt(2 * np.maximum(1 - cosines, 0)) * np.maximum(betas, 3)


def is_known(new: DesignPoint, known: Sequence[DesignPoint], across: float = _ACROSS) -> bool:
    """Whether a known half-space lies the same way, and not much further out."""
    return any(
        new.beta > p.beta - _NEARER
        and distances_across(new.direction @ p.direction, p.beta) < across
        for p in known
    )


def joined(known: Sequence[DesignPoint], new: DesignPoint) -> list[DesignPoint]:
    """A new design point takes the place of those that it hides."""
    if is_known(new, known):
        return list(known)
    return [*(point for point in known if not is_known(point, [new])), new]


def descend(start: Array, margin: float, origin_fails: bool) -> Descent:
    """Hasofer-Lind-Rackwitz-Fiessler steps, each from one batch of finite differences.

    Earlier tangent planes are kept while the limit state stays above them. That ends the zigzag
    of the plain method on a convex boundary, and finds the corner of a parallel system.
    """
    sign, u = -1.0 if origin_fails else 1.0, start
    planes: list[tuple[Array, float]] = []
    for iteration in range(ITERATIONS):
        stencil = u + np.vstack([np.zeros(len(u)), STEP * np.eye(len(u))])
        values = sign * ((yield stencil) if iteration else np.r_[margin, (yield stencil[1:])])
        if not (abs(values) < 1e299).all():
            return None
        slope = (values[1:] - values[0]) / STEP
        size = np.linalg.norm(slope)
        if size <= 1e-12 * abs(values[0]):
            return None
        # The newest plane must have proved too hopeful; an older one only not too harsh.
        gaps = [(values[0] - old @ u - constant) / size for old, constant in planes]
        planes = [
            plane
            for plane, gap, least in zip(planes[::-1], gaps[::-1], (_PLANE_GAP, -_PLANE_GAP))
            if gap > least and plane[0] @ slope < _PARALLEL * size * np.linalg.norm(plane[0])
        ][::-1] + [(slope, values[0] - slope @ u)]
        target = nearest(planes) if len(planes) > 1 else None
        if target is None:
            target = -planes[-1][1] * slope / size**2
        move, beta = np.linalg.norm(target - u), float(np.linalg.norm(target))
        settled = move < SETTLED or (
            iteration == ITERATIONS - 1 and abs(values[0]) < _NEAR_ENOUGH * size
        )
        if settled and beta < FARTHEST:
            direction = target / beta if beta > 1e-6 else -slope / size
            return DesignPoint(sign * direction, sign * beta)
        u = u + (target - u) * min(1, LONGEST_MOVE / move)
        if np.linalg.norm(u) > FARTHEST:
            return None
    return None
