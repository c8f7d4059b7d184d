"""The search for design points, in the standard space of a sampling density.

Runs many sequential searches side by side, so that the model gets whole batches.

A search is a generator: it yields the points that it wants, is sent their values, and returns
what it found.

The design point of an intersection, from the margin of each member.

In their maximum, one member hides the slope of the others. The same calls give all the slopes.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import Any, Callable, NamedTuple, Optional

import numpy as np
from scipy.optimize import nnls

from .._arrays import Array, log_sum
from .job import Job


def lockstep(
    searches: Sequence[Generator[Any, Array, Any]], evaluate: Callable[[Array, Array], Array]
) -> list[Any]:
    """`evaluate` takes the search that each request comes from, and the requests."""
    found: list[Any] = [None] * len(searches)
    answers: dict[int, Any] = dict.fromkeys(range(len(searches)))
    while True:
        requests = {}
        for index, answer in answers.items():
            try:
                requests[index] = searches[index].send(answer)
            except StopIteration as end:
                found[index] = end.value
        if not requests:
            return found
        sizes = [len(request) for request in requests.values()]
        values = evaluate(np.repeat(list(requests), sizes), np.concatenate(list(requests.values())))
        answers = dict(zip(requests, np.split(values, np.cumsum(sizes)[:-1])))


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


def corner(margins: Callable[[Array], Array], size: int) -> DesignPoint | None:
    """`margins` gives a column for each member, at points of `size` standard inputs. Each step goes
    to the nearest point beyond all their tangent planes. The origin must be safe."""
    u, last, longest = np.zeros(size), np.zeros(size), LONGEST_MOVE
    for _ in range(ITERATIONS):
        table = margins(u + np.vstack([np.zeros(size), STEP * np.eye(size)]))
        if not (abs(table) < 1e299).all():
            return None
        values, slopes = table[0], (table[1:] - table[0]).T / STEP
        flat = np.linalg.norm(slopes, axis=1) <= 1e-12 * abs(values)
        if flat.all() or (values[flat] > 0).any():
            return None
        planes = [(slope, value - slope @ u) for slope, value in zip(slopes[~flat], values[~flat])]
        if (target := nearest(planes)) is None:
            return None
        move, beta = float(np.linalg.norm(target - u)), float(np.linalg.norm(target))
        if move < SETTLED:
            return DesignPoint(target / beta, beta) if 1e-6 < beta < FARTHEST else None
        step = (target - u) * min(1, longest / move)
        if np.linalg.norm(step + last) < np.linalg.norm(step) / 2:  # It zigzags.
            step, longest = step / 2, float(np.linalg.norm(step)) / 2
        u, last = u + step, step
        if np.linalg.norm(u) > FARTHEST:
            return None
    return None


_RADII = np.arange(0.25, FARTHEST, 0.25)


def refuse_discrete(job_name: str, names: Sequence[str]) -> None:
    for name in names:
        raise ValueError(
            f"{job_name} needs continuous inputs, and {name!r} is discrete; use "
            "ImpreciseSubsetSimulation or ImpreciseMonteCarlo"
        )


class Regions:
    """Design points in the input coordinates of the standard space, with θ at its centre; and the
    margin at its `origin`."""

    def __init__(self, job: Job) -> None:
        self.density, self._size, self._thetas = job.density, job.density.inputs, job.thetas
        self.points: list[DesignPoint] = []
        self.origin = 1.0

    def log_densities(self, z: Array) -> Array:
        return self.density.standard_log_densities(z, self._thetas)

    def log_masses(self, point: DesignPoint, thetas: Array) -> Array:
        """About the probability of a region's half-space at each θ, judged along its normal."""
        radii = np.r_[-_RADII[::-1], 0, _RADII]
        radii += (point.beta + 0.125) % 0.25
        table = self.density.standard_log_densities(radii[:, None] * point.direction, thetas)
        return np.where(
            table.max(axis=1) > -1e5, log_sum(table, radii > point.beta) - log_sum(table), -np.inf
        )

    def gauge(self, point: DesignPoint) -> Array:
        """The slopes in the physical inputs of the distance along its direction, at the point."""
        steps = 0.1 * np.eye(self._size + 1, self._size, -1)
        x = self.density.physical(self.density.padded(max(point.beta, 0) * point.direction + steps))
        scale = np.maximum(abs(x[1:] - x[0]).max(axis=0), 1e-300)
        return 0.1 * np.linalg.lstsq((x[1:] - x[0]) / scale, point.direction, rcond=None)[0] / scale

    def centres(self) -> Array:
        centres = [point.direction * max(point.beta, 0) for point in self.points]
        return np.array(centres or [np.zeros(self._size)])

    def relevance(self, z: Array) -> Array:
        """The log-density against that of the likeliest design point, at the θ kindest to z."""
        table, count = self.log_densities(np.vstack([self.centres(), z])), len(self.centres())
        reference = table[:, :count].max(axis=1, keepdims=True)
        # A θ whose support holds no design point gives no scale: the others decide.
        known = reference[:, 0] > -1e5
        return (table[known, count:] - reference[known]).max(axis=0, initial=-1e6)

    def importance(self) -> tuple[Array, Array]:
        """Each design point's density against the likeliest: as sampled, and at its best θ."""
        squares = (self.centres() ** 2).sum(axis=1)
        return np.exp((squares.min() - squares) / 2), np.exp(self.relevance(self.centres()))

    def reach(self, directions: Array, depth: float) -> Array:
        """How far along each direction a failure could still matter, somewhere in the box."""
        radii = _RADII[(self.centres() ** 2).sum(axis=1).max() + 8 * depth >= _RADII**2]
        rays = (directions[:, None] * radii[:, None]).reshape(-1, self._size)
        matters = self.relevance(rays).reshape(len(directions), -1) > -depth
        least = np.sqrt((self.centres() ** 2).sum(axis=1).min() + depth)
        return np.maximum((matters * radii).max(axis=1), min(least, FARTHEST))
