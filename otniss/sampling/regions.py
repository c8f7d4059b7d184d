"""The failure regions that are known so far: how likely each is, and which points they explain.

All is in the input coordinates of a sampling density's standard space, with θ at its centre.
Lengths are in standard deviations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._arrays import Array, log_sum
from .design_points import MAX_RADIUS, DesignPoint, distances_across, is_known, stencil
from .job import Job

#: The grid on which a density is evaluated along a ray.
_RADII = np.arange(0.25, MAX_RADIUS, 0.25)
#: The samples about a design point also cover a mode within this distance across.
_COVERED_ACROSS = 1.6
#: They do not if that mode's β is smaller by this much.
_COVERED_BETA = 0.5
#: The most moves across planes that bring a scout back to the safe side.
_MAX_MOVES = 20
#: The longest of those moves.
_MAX_MOVE = 4.0


class Regions:
    """The design points of a job."""

    def __init__(self, job: Job) -> None:
        self.density = job.density
        self._thetas = job.thetas
        self.points: list[DesignPoint] = []
        self.origin_margin = 1.0

    def log_masses(self, point: DesignPoint, thetas: Array) -> Array:
        """The log-probability of a half-space at each θ, from the density along its normal."""
        radii = np.r_[-_RADII[::-1], 0, _RADII]
        radii += (point.beta + 0.125) % 0.25  # The boundary falls midway between two nodes.
        table = self.density.standard_log_densities(radii[:, None] * point.direction, thetas)
        return np.where(
            table.max(axis=1) > -1e5, log_sum(table, radii > point.beta) - log_sum(table), -np.inf
        )

    def physical(self, z: Array) -> Array:
        return self.density.physical(self.density.padded(z))

    def physical_gradient(self, point: DesignPoint) -> Array:
        """The gradient of direction · u in the physical inputs, at a design point."""
        step = 0.1
        x = self.physical(stencil(max(point.beta, 0) * point.direction, step))
        moves = x[1:] - x[0]
        scale = np.maximum(abs(moves).max(axis=0), 1e-300)
        return step * np.linalg.lstsq(moves / scale, point.direction, rcond=None)[0] / scale

    def centres(self) -> Array:
        """The likeliest point of each region; the origin if there is no region."""
        centres = [point.direction * max(point.beta, 0) for point in self.points]
        return np.array(centres or [np.zeros(self.density.inputs)])

    def _log_relative_densities(self, z: Array) -> Array:
        """The density at each point over that at the likeliest centre, at the θ best for it."""
        centres = self.centres()
        table = self.density.standard_log_densities(np.vstack([centres, z]), self._thetas)
        reference = table[:, : len(centres)].max(axis=1, keepdims=True)
        # A θ whose support holds no design point gives no scale: the others decide.
        rows = reference[:, 0] > -1e5
        return (table[rows, len(centres) :] - reference[rows]).max(axis=0, initial=-1e6)

    def importance(self) -> tuple[Array, Array]:
        """Each centre's density over that of the likeliest: as sampled, and at its best θ."""
        centres = self.centres()
        squares = (centres**2).sum(axis=1)
        return np.exp((squares.min() - squares) / 2), np.exp(self._log_relative_densities(centres))

    def reach(self, directions: Array, depth: float) -> Array:
        """How far along each direction the density, at some θ, stays within exp(-depth) of that
        at the likeliest design point."""
        squares = (self.centres() ** 2).sum(axis=1)
        radii = _RADII[squares.max() + 8 * depth >= _RADII**2]
        rays = (directions[:, None] * radii[:, None]).reshape(-1, self.density.inputs)
        matters = self._log_relative_densities(rays).reshape(len(directions), -1) > -depth
        least = np.sqrt(squares.min() + depth)
        return np.maximum((matters * radii).max(axis=1), min(least, MAX_RADIUS))


class _PhysicalPlane(NamedTuple):
    """A design point's tangent plane in the physical inputs: gradient · x + constant >= β."""

    point: DesignPoint
    gradient: Array
    constant: float

    def distances(self, x: Array) -> Array:
        return x @ self.gradient + self.constant


class KnownFailures:
    """Where failure is expected: in the half-spaces of the design points, and in `others`.

    A sum of skewed loads is flat in the physical inputs, and bends towards the origin here. So a
    design point may also stand for its tangent plane in the physical inputs.
    """

    def __init__(self, regions: Regions) -> None:
        self._regions = regions
        self.others: list[DesignPoint] = []
        #: How far scouts go towards a known plane, as a share of its β.
        self._scout_limit = 0.8
        #: The share of β beyond which a failure is expected.
        self._expected_from = 0.9
        #: The physical planes by their direction; and those that have explained a failure.
        self._physical: dict[bytes, _PhysicalPlane] = {}
        self._confirmed: dict[bytes, _PhysicalPlane] = {}

    def close_in(self) -> bool:
        """Let scouts go up to the known boundary, to see the corners between modes. Return
        whether that is a change."""
        before = self._scout_limit
        self._scout_limit = 0.97
        self._expected_from = 1.0
        return self._scout_limit > before

    def _arrays(self, planes: list[DesignPoint]) -> tuple[Array, Array]:
        directions = np.array([plane.direction for plane in planes])
        betas = np.array([plane.beta for plane in planes])
        return directions.reshape(-1, self._regions.density.inputs), betas

    @property
    def directions(self) -> Array:
        return self._arrays(self._regions.points)[0]

    def _distances(self, z: Array) -> tuple[Array, Array, Array]:
        """How far each point lies along the normal of each plane; those normals, and their β."""
        planes = self._regions.points + self.others
        physical = self._confirmed.values()
        directions, betas = self._arrays(planes + [plane.point for plane in physical])
        distances = z @ directions.T
        if physical and len(z):
            x = self._regions.physical(z)
            distances[:, len(planes) :] = np.transpose([plane.distances(x) for plane in physical])
        return distances, directions, np.maximum(betas, 0.1)

    def explain(self, failed: Array) -> None:
        """For a failure that led to no new mode, add the physical plane that holds it, if any."""
        regions = self._regions
        for point in regions.points:
            if (key := point.direction.tobytes()) not in self._physical:
                gradient = regions.physical_gradient(point)
                foot = regions.physical(point.beta * point.direction[None])[0]
                self._physical[key] = _PhysicalPlane(point, gradient, point.beta - foot @ gradient)
        x = regions.physical(failed[None])[0]
        depths = {
            key: float(plane.distances(x)) - plane.point.beta
            for key, plane in self._physical.items()
        }
        if max(depths.values(), default=0) > 0:
            key = max(depths, key=depths.__getitem__)
            self._confirmed[key] = self._physical[key]

    def unexpected(self, z: Array) -> Array:
        """Whether a failure at each point would lie outside all that is known."""
        distances, _, betas = self._distances(z)
        return (distances < self._expected_from * betas).all(axis=1)

    def covers_point(self, point: DesignPoint) -> bool:
        """Whether sampling about the known design points covers this one."""
        return is_known(point, self._regions.points, _COVERED_ACROSS)

    def covers(self, directions: Array, reach: Array) -> Array:
        """Whether sampling about the design points covers a mode at `reach` in each direction."""
        known, betas = self._arrays(self._regions.points)
        cosines = directions @ known.T
        beside = distances_across(cosines, betas) < _COVERED_ACROSS
        beside &= reach[:, None] > betas - _COVERED_BETA
        behind = cosines * reach[:, None] > betas
        return (beside | behind).any(axis=1)

    def to_safety(self, z: Array, box: Array) -> Array:
        """The points, each moved back across the planes that it is beyond, within `box`. One that
        those moves do not free goes towards the origin."""
        z = z.copy()
        rows = np.arange(len(z) if self._regions.points or self.others else 0)
        for move in range(2 * _MAX_MOVES):
            if not len(rows):
                break
            distances, directions, betas = self._distances(z[rows])
            excess = distances - self._scout_limit * betas
            beyond = excess.max(axis=1) > 0.01 * betas.min()
            rows, excess = rows[beyond], excess[beyond]
            if move < _MAX_MOVES:
                back = np.minimum(excess.max(axis=1), _MAX_MOVE)[:, None]
                z[rows] = np.clip(z[rows] - back * directions[excess.argmax(axis=1)], *box)
            else:
                z[rows] *= 0.85
        return z
