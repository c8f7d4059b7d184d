"""Where the failures that are known so far lead one to expect more."""

from __future__ import annotations

import numpy as np

from ..._typing import Array
from ..design_points.descent import DesignPoint, distances_across, is_known
from ..design_points.regions import Regions

#: As shares of a known mode's index: how far scouts go towards it, and beyond what a failure is no
#: news. The second pair is for the corners between modes, once all else is seen.
_CLEAR, _CLOSE = (0.8, 0.9), (0.97, 1.0)
#: A mode within this distance across from a known one, and not this much nearer, is sampled too.
_ALONGSIDE, _NEARER = 1.6, 0.5
_MOST_MOVES, _LONGEST_MOVE = 20, 4.0


class KnownFailures:
    """The half-spaces of the design points, and further `cuts`, in the standard space.

    A sum of skewed loads is flat in the inputs' own units, and bends towards the origin here. So a
    design point may also stand for its tangent plane in those units.
    """

    def __init__(self, regions: Regions) -> None:
        self._regions, self._size = regions, regions.density.inputs
        self.cuts: list[DesignPoint] = []
        self._limit, self._expected = _CLEAR
        #: By direction: the tangent planes in the inputs' units, and those of them that count.
        self._tangents: dict[bytes, tuple[DesignPoint, Array, float]] = {}
        self._straight: dict[bytes, tuple[DesignPoint, Array, float]] = {}

    def _arrays(self, planes: list[DesignPoint]) -> tuple[Array, Array]:
        directions = np.array([plane.direction for plane in planes]).reshape(-1, self._size)
        return directions, np.array([plane.beta for plane in planes])

    @property
    def directions(self) -> Array:
        return self._arrays(self._regions.points)[0]

    def _physical(self, z: Array) -> Array:
        return self._regions.density.physical(self._regions.density.padded(z))

    def _advances(self, z: Array) -> tuple[Array, Array, Array]:
        """How far each point has come towards each plane; their normals, and their indices."""
        planes, straight = self._regions.points + self.cuts, self._straight.values()
        directions, betas = self._arrays(planes + [point for point, _, _ in straight])
        advances = z @ directions.T
        if straight and len(z):
            x = self._physical(z)
            advances[:, len(planes) :] = np.transpose([x @ g + c for _, g, c in straight])
        return advances, directions, np.maximum(betas, 0.1)

    def straighten(self, failed: Array) -> None:
        """After a failure that led to no new mode: add the plane that would have foreseen it."""
        x = self._physical(failed[None])[0]
        for point in self._regions.points:
            if (key := point.direction.tobytes()) not in self._tangents:
                gauge = self._regions.gauge(point)
                foot = self._physical(point.beta * point.direction[None])[0]
                self._tangents[key] = point, gauge, point.beta - foot @ gauge
        depths = {key: x @ g + c - p.beta for key, (p, g, c) in self._tangents.items()}
        if max(depths.values(), default=0) > 0:
            key = max(depths, key=depths.__getitem__)
            self._straight[key] = self._tangents[key]

    def miss(self, z: Array) -> Array:
        """Whether a failure at each point would be news."""
        advances, _, betas = self._advances(z)
        return (advances < self._expected * betas).all(axis=1)

    def is_apart(self, point: DesignPoint) -> bool:
        return not is_known(point, self._regions.points, _ALONGSIDE)

    def account_for(self, directions: Array, reach: Array) -> Array:
        """Whether sampling about the design points takes in a mode in each direction."""
        known, betas = self._arrays(self._regions.points)
        cosines, reach = directions @ known.T, reach[:, None]
        alongside = (distances_across(cosines, betas) < _ALONGSIDE) & (reach > betas - _NEARER)
        return (alongside | (cosines * reach > betas)).any(axis=1)

    def close_in(self) -> bool:
        """Let scouts go up to the known boundary; whether they did not yet."""
        before, (self._limit, self._expected) = self._limit, _CLOSE
        return self._limit > before

    def avoided(self, z: Array, box: Array) -> Array:
        """Each point moves back across the planes that it is beyond, or else towards the origin."""
        z, rows = z.copy(), np.arange(len(z) if self._regions.points or self.cuts else 0)
        for move in range(2 * _MOST_MOVES):
            if not len(rows):
                break
            advances, directions, betas = self._advances(z[rows])
            excess = advances - self._limit * betas
            beyond = excess.max(axis=1) > 0.01 * betas.min()
            rows, excess = rows[beyond], excess[beyond]
            back = np.minimum(excess.max(axis=1), _LONGEST_MOVE)[:, None]
            moved = np.clip(z[rows] - back * directions[excess.argmax(axis=1)], *box)
            z[rows] = moved if move < _MOST_MOVES else 0.85 * z[rows]
        return z
