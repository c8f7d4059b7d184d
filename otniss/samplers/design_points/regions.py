"""The failure regions of an event, for the algorithms that sample around design points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._arrays import log_sum
from ..._typing import Array
from ..job import Job
from .descent import FARTHEST, DesignPoint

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
