"""The failure regions of an event, for the algorithms that sample around design points."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ..._arrays import log_sum, placed
from ..._caveats import Caveat, Kind
from ..._typing import Array
from ...densities.designs import fixed_points
from ..job import Job
from ..lockstep import lockstep
from .descent import FARTHEST, Descent, DesignPoint, descend, descend_by_signs, is_known, joined

MOST_REGIONS = 8
#: Scouts go as far as the density, at some θ, is within e^-6 of that at the design points.
_SCOUT_DEPTH = 6.0
#: A region whose density stays below e^-9 of that is dropped.
_NEGLIGIBLE = 9.0
#: How many deviations from its axis the samples about a design point still reach.
_REACH_ACROSS = 2.7
#: Where scouts go in turn while no failure is known.
_BLIND_RADII = (3.0, 5.0, 7.5)
#: As shares of the origin's margin: what the known regions must leave at a scout for its failure
#: to be news, and how far below that a safe scout must fall.
_UNEXPLAINED, _SURPRISING = 0.05, 0.25
#: Two scouts look different ways below this cosine.
_APART = 0.3
_RADII = np.arange(0.25, FARTHEST, 0.25)


def refuse_discrete(job_name: str, names: Sequence[str]) -> None:
    for name in names:
        raise ValueError(
            f"{job_name} needs continuous inputs, and {name!r} is discrete; use "
            "ImpreciseSubsetSimulation or ImpreciseMonteCarlo"
        )


def _compass(size: int) -> Array:
    """Unit vectors in which to look for failure."""
    if size == 1:
        return np.array([[1.0], [-1.0]])
    if size == 2:
        angles = np.arange(16) * np.pi / 8
        return np.column_stack([np.cos(angles), np.sin(angles)])
    spread = ndtri(fixed_points(8 if size == 3 else 16, size))
    spread /= np.linalg.norm(spread, axis=1, keepdims=True)
    return np.vstack([np.eye(size), -np.eye(size), spread, -spread])


class Regions:
    """Design points in the input coordinates of the standard space, with θ at its centre.

    Where the boundary bends towards the origin it holds mass without having a design point. Such
    a stretch counts as a region if its density is within e^-`depth` of the design points'.
    """

    def __init__(self, job: Job, depth: float = _SCOUT_DEPTH) -> None:
        self._depth = depth
        self._job, self._size = job, job.density.inputs
        self.points: list[DesignPoint] = []
        self.caveats: list[Caveat] = []
        self.origin = 1.0

    def margins(self, z: Array, tolerant: bool = False) -> Array:
        return self._job.margins(self._job.density.padded(z), tolerant)

    def _run(self, searches: list[Descent], tolerant: bool) -> list[DesignPoint]:
        found = lockstep(searches, lambda _, z: self.margins(z, tolerant))
        return [point for point in found if point is not None]

    def log_densities(self, z: Array) -> Array:
        density = self._job.density
        return density.standard_log_densities(z, density.structure.space.probes(16))

    def log_masses(self, point: DesignPoint, thetas: Array) -> Array:
        """About the probability of a region's half-space at each θ, judged along its normal."""
        radii = np.r_[-_RADII[::-1], 0, _RADII]
        radii += (point.beta + 0.125) % 0.25
        table = self._job.density.standard_log_densities(radii[:, None] * point.direction, thetas)
        return np.where(
            table.max(axis=1) > -1e5, log_sum(table, radii > point.beta) - log_sum(table), -np.inf
        )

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

    def find(self, given: Sequence[DesignPoint] = (), tolerant: bool = False) -> None:
        """From the given design points, or else from the origin; then wherever scouts fail."""
        origin = np.zeros((1, self._size))
        self.origin = self.margins(origin, tolerant)[0]
        self.points = list(given) or self._run(
            [descend(origin[0], self.origin, self.origin <= 0)], tolerant
        )
        if not self.origin > 0:
            return
        if len(failures := self._job.failures):
            self._follow_scouts(self._job.density.standard(failures), crowded=True)
        fixed = self._job.density.structure.constants
        random = [i for i in range(self._size) if i not in fixed] or [0]
        compass = placed(origin[0], random, _compass(len(random)))
        for radius in _BLIND_RADII:
            if not self.points:
                self._follow_scouts(radius * compass)
        if not self.points:
            self.caveats.append(Kind.MODES_MISSED(cause="no design point was found"))
            return
        if len(random) > 2:
            compass = np.vstack([compass, -self.points[0].direction])
        self._follow_scouts(compass * self.reach(compass, _SCOUT_DEPTH)[:, None])
        kept = self.relevance(self.centres()) > -_NEGLIGIBLE
        kept[: max(len(given), 1 - kept.any())] = True
        self.points = [point for point, keep in zip(self.points, kept) if keep]

    def _expected(self, z: Array) -> Array:
        """The margin over that of the origin, if the known regions were half-spaces."""
        planes = [1 - z @ point.direction / max(point.beta, 0.1) for point in self.points]
        return np.min(planes, axis=0) if planes else np.ones(len(z))

    def _follow_scouts(self, scouts: Array, crowded: bool = False) -> None:
        """Descend from the scouts that fail, or come far nearer to it, for no known reason.

        If they are `crowded` along a curved boundary, many are bound to lead to one design point.
        """
        with np.errstate(invalid="ignore"):
            margins = self.margins(scouts, tolerant=True)
            relative = margins / min(self.origin, 1e300)
        untried, idle = ~np.isnan(margins), 0
        while True:
            expected = self._expected(scouts)
            failing = untried & (margins <= 0) & (expected > _UNEXPLAINED)
            falling = untried & (expected > 0) & (relative < expected - _SURPRISING) & (idle < 1)
            pool = np.flatnonzero(failing if failing.any() else falling)
            if not len(pool):
                return
            if len(self.points) >= MOST_REGIONS or idle >= MOST_REGIONS:
                if failing.any() and not (crowded and len(self.points) < MOST_REGIONS):
                    cause = f"the failure domain has more than {MOST_REGIONS} design points"
                    self.caveats.append(Kind.MODES_MISSED(cause=cause))
                return
            chosen = _far_apart(scouts, pool[np.argsort((relative - expected)[pool])])
            untried[chosen] = False
            before = list(self.points)
            for point in self._run(
                [descend(scouts[i], margins[i], False, self.points) for i in chosen], True
            ):
                self.points = joined(self.points, point)
            left = [
                i
                for i in chosen
                if margins[i] <= 0 and self._expected(scouts[[i]])[0] > _UNEXPLAINED
            ]
            for point in self._run([descend_by_signs(scouts[i]) for i in left], True):
                hides = any(is_known(*known, [point]) for known in self.points)
                if hides or self._is_out_of_reach(point.beta * point.direction):
                    self.points = joined(self.points, point)
            unchanged = all(any(point is old for old in before) for point in self.points)
            idle = idle + 1 if unchanged else 0

    def _is_out_of_reach(self, z: Array) -> bool:
        """Whether a point matters, and samples about the known design points would miss it."""
        along = max((z @ point.direction for point in self.points), default=-1)
        far = along < 0 or z @ z - along**2 > _REACH_ACROSS**2
        return not self.points or bool(far and self.relevance(z[None])[0] > -self._depth)


def _far_apart(scouts: Array, ranked: Array) -> list[int]:
    """The first scout, and the first after it that looks another way."""
    units = scouts[ranked] / np.linalg.norm(scouts[ranked], axis=1, keepdims=True)
    return [ranked[0], *ranked[units @ units[0] < _APART][:1]]
