"""Cheap estimates across the stationed parameters: sweeps of the model, and FORM indices.

`FirstOrder` finds the design points at many values of those parameters. Each such *place* costs
about a hundredth of a station, since its search starts from a neighbour's design point.

It takes the descent and the bisection from `sampling.design_points`, but does not run a
`ModeSearch`: that sends dozens of scouts to state the chance of a missed mode, which only a station
needs. Here each place sends three, and the places share the directions that they find.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, ndtri

from .._arrays import Array, log_sum, placed
from ..laws.structure import Structure
from ..sampling.design_points import (
    MAX_RADIUS,
    STEP,
    Bracket,
    DesignPoint,
    Search,
    bisect,
    descend,
    is_known,
    lockstep,
    stencil,
    with_point,
)

#: The number of nodes of a profile along one parameter.
NODES = 161
#: A sweep first calls the model at every eighth node: twice on a peak a tenth of the range wide.
_FIRST_STEP = 8
#: The number of those calls, for each parameter.
FIRST_CALLS = NODES // _FIRST_STEP + 1
#: A profile is refined where its second difference passes this share of its range.
_MIN_BEND = 0.05
#: The most bends of a profile that are refined at a time.
_MAX_BENDS = 6

#: The most modes at one place.
_MAX_MODES = 4
#: The most directions that the places share.
_MAX_DIRECTIONS = 12
#: How far beyond its β a place tries a known direction. A mode further out adds too little.
_KNOWN_REACH = 1.0
#: The number of scouts that each place sends in random directions.
_SCOUTS = 3
#: How far beyond its β those scouts go, in standard deviations.
_SCOUT_REACH = 4.0
#: The number of bisections before a descent, and again after one that fails.
_BISECTIONS = 4


def sweep(
    structure: Structure,
    indices: list[int],
    z: Array,
    theta: Array,
    model: Callable[[Array], Array],
) -> Array:
    """The model along each parameter of `indices`, in the shape (outputs, parameters, nodes).

    The other parameters stay at `theta`, and the inputs at the normal scores `z`. `model` gives
    NaN where it has no value. Sharp bends are refined twice, and a spline fills in the rest.
    """
    grids = np.linspace(structure.space.low, structure.space.high, NODES)
    nodes = [np.arange(0, NODES, _FIRST_STEP)] * len(indices)
    table: Array = np.empty(0)
    for step in (_FIRST_STEP, _FIRST_STEP // 2, 0):
        thetas = np.vstack(
            [placed(theta, [i], grids[own, i, None]) for i, own in zip(indices, nodes)]
        )
        if not len(thetas):
            break
        x = structure.from_normal(np.tile(z, (len(thetas), 1)), thetas)
        values = model(x).reshape(len(thetas), -1)
        if not table.size:
            table = np.full((len(indices), NODES, values.shape[1]), np.nan)
        parameters = np.repeat(range(len(indices)), [len(own) for own in nodes])
        table[parameters, np.hstack(nodes)] = values
        if step:
            nodes = [_nodes_at_bends(profile, step) for profile in table]
    return np.apply_along_axis(_interpolated, 2, table.transpose(2, 0, 1))


def _nodes_at_bends(values: Array, step: int) -> Array:
    """The nodes half a step to either side of the sharpest bends of a profile."""
    nodes = np.arange(step, NODES - step, step)
    known = np.where(np.isfinite(values), values, np.nan)
    bends = abs(known[nodes - step] - 2 * known[nodes] + known[nodes + step])
    ranges = np.fmax.reduce(known) - np.fmin.reduce(known)
    bends = np.nan_to_num(bends / np.fmax(ranges, 1e-300)).max(axis=1)
    order = np.argsort(-bends)[:_MAX_BENDS]
    chosen = nodes[order[bends[order] > _MIN_BEND]]
    return np.unique(np.r_[chosen - step // 2, chosen + step // 2])


def _interpolated(values: Array) -> Array:
    """A profile with its NaN filled in, and its infinities brought near the finite values."""
    rows = np.flatnonzero(~np.isnan(values))
    finite = values[np.isfinite(values)]
    if len(rows) < 2 or not len(finite):
        return np.zeros(NODES)
    width = np.ptp(finite) or 1.0
    known = np.clip(values[rows], finite.min() - width, finite.max() + width)
    return CubicSpline(rows, known)(np.clip(np.arange(NODES), rows[0], rows[-1]))


@dataclass
class Place:
    """The design points at one value of the stationed parameters."""

    #: That value, in the unit cube of those parameters.
    t: Array
    #: The margin at the median inputs.
    origin: float = np.nan
    points: list[DesignPoint] = field(default_factory=list)
    #: How many of the shared directions it has tried.
    tried: int = 0

    @property
    def beta(self) -> float:
        """The reliability index of the union of its half-spaces; infinite if it has none."""
        if not self.points:
            return np.inf if self.origin > 0 else -np.inf
        points = sorted(self.points, key=lambda point: point.beta)
        if self.origin <= 0 or len(points) == 1:
            return points[0].beta
        # Each mode counts as far as the likelier ones are safe, given its own design point.
        logs = [log_ndtr(-point.beta) for point in points]
        for index, point in enumerate(points):
            for other in points[:index]:
                cosine = point.direction @ other.direction
                spread = np.sqrt(1 - min(abs(cosine), 0.999) ** 2)
                logs[index] += log_ndtr((other.beta - point.beta * cosine) / spread)
        return -float(ndtri(min(np.exp(log_sum(np.array(logs))), 0.9)))

    def unexpected(self, z: Array) -> Array:
        """Which points lie clearly outside every half-space."""
        depths = [z @ point.direction - point.beta for point in self.points]
        return np.max([np.full(len(z), -np.inf), *depths], axis=0) < -0.1


class FirstOrder:
    """FORM at many values of the parameters `indices`, with the other parameters at `theta`.

    `model` gives the margin at physical points, and NaN where it has none.
    """

    def __init__(
        self,
        structure: Structure,
        indices: list[int],
        theta: Array,
        model: Callable[[Array], Array],
        rng: np.random.Generator,
    ) -> None:
        self._structure = structure
        self._indices = indices
        self._theta = theta
        self._model = model
        self._rng = rng
        #: The inputs that are not constants. The search runs on these alone.
        self._random = np.setdiff1d(range(len(structure.variables)), structure.constants)
        #: The directions of the modes that were found at any place.
        self.ways: list[DesignPoint] = []
        self.places: list[Place] = []

    def thetas(self, t: Array) -> Array:
        """The rows of θ for points of the unit cube."""
        space = self._structure.space
        values = space.low[self._indices] + t * space.width[self._indices]
        return placed(self._theta, self._indices, values)

    def scores(self, z: Array) -> Array:
        """Points of the search as normal scores of all the inputs, with 0 for a constant."""
        return placed(np.zeros(len(self._structure.variables)), self._random.tolist(), z)

    def nearest(self, t: Array, with_points: bool = False) -> Place | None:
        places = [place for place in self.places if place.points or not with_points]
        return min(places, key=lambda place: ((place.t - t) ** 2).sum(), default=None)

    def add(self, ts: Array) -> None:
        """Search at new places. They are kept only if the search ends, and has a value there."""
        if places := [Place(t) for t in ts]:
            self._run(places, [self._search(place) for place in places])
            self.places += [place for place in places if not np.isnan(place.origin)]

    def follow(self, place: Place, failures: Array) -> None:
        """Look for modes at the normal scores of failures at one place; then at all the others."""
        self._run([place], [self._try_points(place, failures[:, self._random])])
        self.catch_up()

    def catch_up(self) -> None:
        """Let every place try the directions that the others have found."""
        while behind := [place for place in self.places if place.tried < len(self.ways)]:
            self._run(behind, [self._try_directions(place, []) for place in behind])

    def indices(self, others: Array) -> Array:
        """A row for each place: its β, and then its β with the other parameters at each row of
        `others`. That takes no call, as the tangent planes stay fixed in the physical inputs."""
        betas = [place.beta for place in self.places]
        pairs = [(place, point) for place in self.places for point in place.points]
        if not pairs or not len(others):
            return np.transpose([betas] * (1 + len(others)))
        thetas = self.thetas(np.array([place.t for place, _ in pairs]))
        directions = np.array([point.direction for _, point in pairs])
        z = directions * np.array([[point.beta] for _, point in pairs])
        x, jacobians = self._linearised(z, thetas)
        scales = np.maximum(abs(jacobians).max(axis=1), 1e-300)
        inverses = np.linalg.pinv(jacobians / scales[:, None])
        gradients = inverses @ directions[:, :, None] / scales[..., None]
        stationed = np.isin(range(len(self._theta)), self._indices)
        table = [betas]
        for other in others:
            found = iter(self._on_planes(x, gradients, z, np.where(stationed, thetas, other)))
            moved = [replace(p, points=[next(found) for _ in p.points]) for p in self.places]
            table.append([place.beta for place in moved])
        return np.transpose(table)

    def _linearised(self, z: Array, thetas: Array) -> tuple[Array, Array]:
        """The physical inputs at each row, and their Jacobians as (rows, scores, inputs)."""
        size = z.shape[1]
        scores = self.scores(stencil(z).reshape(-1, size))
        x = self._structure.from_normal(scores, thetas.repeat(size + 1, axis=0))
        x = x[:, self._random].reshape(len(z), size + 1, -1)
        return x[:, 0], (x[:, 1:] - x[:, :1]) / STEP

    def _on_planes(self, x: Array, gradients: Array, z: Array, thetas: Array) -> list[DesignPoint]:
        """The design points of the physical planes through `x`, by three HL-RF steps from `z`."""
        for _ in range(3):
            there, jacobians = self._linearised(z, thetas)
            normals = (jacobians @ gradients)[..., 0]
            sizes = np.maximum(np.linalg.norm(normals, axis=1), 1e-100)
            gaps = ((x - there) * gradients[..., 0]).sum(axis=1)
            betas = ((normals * z).sum(axis=1) + gaps) / sizes
            z = normals * (betas.clip(-MAX_RADIUS, MAX_RADIUS) / sizes)[:, None]
        return list(map(DesignPoint, normals / sizes[:, None], betas))

    def _run(self, places: Sequence[Place], searches: list[Search[None]]) -> None:
        """Run a search for each place, and share the directions that they find."""
        thetas = self.thetas(np.array([place.t for place in places]))

        def margins(rows: Array, z: Array) -> Array:
            return self._model(self._structure.from_normal(self.scores(z), thetas[rows]))

        lockstep(searches, margins)
        for place in places:
            for point in place.points:
                # Only the direction counts: β differs from place to place.
                way = point._replace(beta=3.0)
                if len(self.ways) < _MAX_DIRECTIONS and not is_known(way, self.ways):
                    self.ways.append(way)

    def _search(self, place: Place) -> Search[None]:
        """Descend from the neighbour's design point; then try known and random directions."""
        neighbour = self.nearest(place.t, with_points=True)
        known = sorted(neighbour.points, key=lambda point: point.beta) if neighbour else []
        origin = np.zeros(len(self._random))
        start = known[0].direction * known[0].beta if known else origin
        margins = yield np.array([origin, start] if known else [origin])
        place.origin = margins[0]
        if np.isnan(place.origin) or not len(origin):
            return
        if point := (yield from descend(start, margins[-1], place.origin <= 0)):
            place.points = [point]
        yield from self._try_directions(place, known)
        if place.origin > 0:
            z = self._rng.standard_normal((_SCOUTS, len(origin)))
            for other in place.points:  # Reflect them away from what is known to fail.
                z -= 2 * np.outer(np.maximum(z @ other.direction, 0), other.direction)
            z /= np.linalg.norm(z, axis=1, keepdims=True)
            yield from self._try_points(place, z * min(place.beta + _SCOUT_REACH, MAX_RADIUS))

    def _try_directions(self, place: Place, first: list[DesignPoint]) -> Search[None]:
        """Try the directions of `first`, and the shared ones that are new to this place."""
        ways = first + self.ways[place.tried :]
        place.tried = len(self.ways)
        if ways and not np.isnan(place.origin) and (place.origin > 0 or not place.points):
            reach = np.clip(place.beta + _KNOWN_REACH, -MAX_RADIUS, MAX_RADIUS)
            yield from self._try_points(place, reach * np.array([way.direction for way in ways]))

    def _try_points(self, place: Place, z: Array) -> Search[None]:
        """Search from each point that lies across the boundary, until one finds nothing new."""
        z = z[place.unexpected(z)]
        if not len(z):
            return
        margins = yield z
        across = margins <= 0 if place.origin > 0 else margins > 0
        for far, margin in zip(z[across], margins[across]):
            if len(place.points) < _MAX_MODES and place.unexpected(far[None])[0]:
                point = yield from _descend_from_boundary(far, margin, place.origin)
                if is_known(point, place.points):
                    return
                place.points = with_point(place.points, point)


def _descend_from_boundary(far: Array, margin: float, origin_margin: float) -> Search[DesignPoint]:
    """A design point, from where the boundary lies between the origin and `far`. If there is no
    slope to descend on, that point of the boundary stands in.

    `follow` would be surer of the mode, but takes more calls, and needs a safe origin.
    """
    origin_fails = origin_margin <= 0
    if origin_fails:
        bracket = Bracket(0 * far, far, origin_margin, margin)
    else:
        bracket = Bracket(far, 0 * far, margin, origin_margin)
    for _ in range(_BISECTIONS):
        bracket = yield from bisect(bracket, undefined_fails=origin_fails)
    if origin_fails:
        point = yield from descend(bracket.safe, bracket.safe_margin, origin_fails)
    else:
        point = yield from descend(bracket.failed, bracket.failed_margin)
    if point is not None:
        return point
    for _ in range(_BISECTIONS):
        bracket = yield from bisect(bracket, undefined_fails=origin_fails)
    direction, beta = DesignPoint.at((bracket.failed + bracket.safe) / 2)
    return DesignPoint(-direction, -beta) if origin_fails else DesignPoint(direction, beta)
