"""Sweeps of the model, and first-order reliability indices, across the stationed parameters.

First-order reliability indices at many values of the stationed parameters, over every mode.

A search for design points costs a hundredth of a station, as each starts from its neighbour's.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, ndtri

from .._arrays import Array, log_sum, placed
from ..laws.structure import Structure
from ..sampling.design_points import (
    FARTHEST,
    STEP,
    DesignPoint,
    descend,
    is_known,
    joined,
    lockstep,
)

#: A profile has so many nodes. Every eighth is called, and so a peak of a tenth of the range twice.
NODES, _FIRST_STEP = 161, 8
FIRST_CALLS = NODES // _FIRST_STEP + 1
#: A stretch is halved, twice at most, where the profile bends by this share of its range.
_BENT, _MOST_HALVED = 0.05, 6


def _between(values: Array, step: int) -> Array:
    """The new nodes on both sides of the sharpest bends."""
    nodes = np.arange(step, NODES - step, step)
    known = np.where(np.isfinite(values), values, np.nan)
    bends = abs(known[nodes - step] - 2 * known[nodes] + known[nodes + step])
    sizes = np.fmax.reduce(known) - np.fmin.reduce(known)
    bends = np.nan_to_num(bends / np.fmax(sizes, 1e-300)).max(axis=1)
    order = np.argsort(-bends)[:_MOST_HALVED]
    chosen = nodes[order[bends[order] > _BENT]]
    return np.unique(np.r_[chosen - step // 2, chosen + step // 2])


def _filled(values: Array) -> Array:
    rows, finite = np.flatnonzero(~np.isnan(values)), values[np.isfinite(values)]
    if len(rows) < 2 or not len(finite):
        return np.zeros(NODES)
    margin = np.ptp(finite) or 1.0
    known = np.clip(values[rows], finite.min() - margin, finite.max() + margin)
    return CubicSpline(rows, known)(np.clip(np.arange(NODES), rows[0], rows[-1]))


def sweep(
    structure: Structure,
    indices: list[int],
    z: Array,
    theta: Array,
    model: Callable[[Array], Array],
) -> Array:
    """Profiles as (outputs, parameters, nodes), at the normal scores `z` of the inputs. `model`
    gives NaN where it has no value."""
    grids = np.linspace(structure.space.low, structure.space.high, NODES)
    nodes, table = [np.arange(0, NODES, _FIRST_STEP)] * len(indices), np.empty(0)
    for step in (_FIRST_STEP, _FIRST_STEP // 2, 0):
        thetas = np.vstack(
            [placed(theta, [i], grids[node, i, None]) for i, node in zip(indices, nodes)]
        )
        if not len(thetas):
            break
        x = structure.from_normal(np.tile(z, (len(thetas), 1)), thetas)
        values = model(x).reshape(len(thetas), -1)
        if not table.size:
            table = np.full((len(indices), NODES, values.shape[1]), np.nan)
        table[np.repeat(range(len(indices)), [len(node) for node in nodes]), np.hstack(nodes)] = (
            values
        )
        nodes = [_between(table[row], step) for row in range(len(indices))] if step else []
    return np.apply_along_axis(_filled, 2, table.transpose(2, 0, 1))


#: A mode whose index is larger by this much adds too little to be followed.
_BEYOND = 1.0
#: The most modes at one place, and the most directions that are tried at all others.
_MOST_MODES, _MOST_DIRECTIONS = 4, 12
#: Each place gets so many scouts in random directions, this much further out than its modes.
_SCOUTS, _SCOUT_REACH = 3, 4.0
_HALVINGS = 4

Search = Generator[Array, Array, None]


@dataclass
class Place:
    """`t` lies in the unit cube of the stationed parameters. `origin` is the margin at the median
    inputs, and `tried` counts the known directions that it has looked in."""

    t: Array
    origin: float = np.nan
    points: list[DesignPoint] = field(default_factory=list)
    tried: int = 0

    @property
    def beta(self) -> float:
        """Of the union of the half-spaces. Infinite if the search met no boundary."""
        points = sorted(self.points, key=lambda point: point.beta)
        if self.origin <= 0 or len(points) < 2:
            return points[0].beta if points else np.inf if self.origin > 0 else -np.inf
        logs = [log_ndtr(-point.beta) for point in points]
        for index, point in enumerate(points):
            for other in points[:index]:
                cosine = min(abs(point.direction @ other.direction), 0.999)
                gap = other.beta - point.beta * (point.direction @ other.direction)
                logs[index] += log_ndtr(gap / np.sqrt(1 - cosine**2))
        return -float(ndtri(min(np.exp(log_sum(np.array(logs))), 0.9)))

    def misses(self, z: Array) -> Array:
        """Which points lie outside every half-space, or nearly."""
        depths = [z @ point.direction - point.beta for point in self.points]
        return np.max([np.full(len(z), -np.inf), *depths], axis=0) < -0.1


class FirstOrder:
    """The other parameters stay at `theta`. `model` gives NaN where it has no value."""

    def __init__(
        self,
        structure: Structure,
        indices: list[int],
        theta: Array,
        model: Callable[[Array], Array],
        rng: np.random.Generator,
    ) -> None:
        self._structure, self._indices, self._theta = structure, indices, theta
        self._model, self._rng = model, rng
        self._random = np.setdiff1d(range(len(structure.variables)), structure.constants)
        #: The directions of the modes that were found anywhere.
        self.ways: list[DesignPoint] = []
        self.places: list[Place] = []

    def thetas(self, t: Array) -> Array:
        space, indices = self._structure.space, self._indices
        return placed(self._theta, indices, space.low[indices] + t * space.width[indices])

    def scores(self, z: Array) -> Array:
        """With a column for each input: a constant has none in the search."""
        return placed(np.zeros(len(self._structure.variables)), self._random.tolist(), z)

    def _run(self, places: Sequence[Place], searches: list[Search]) -> None:
        thetas = self.thetas(np.array([place.t for place in places]))

        def margins(rows: Array, z: Array) -> Array:
            return self._model(self._structure.from_normal(self.scores(z), thetas[rows]))

        lockstep(searches, margins)
        for place in places:
            for point in place.points:
                # Only the direction counts: how far out it lies differs from place to place.
                way = point._replace(beta=3.0)
                if len(self.ways) < _MOST_DIRECTIONS and not is_known(way, self.ways):
                    self.ways.append(way)

    def indices(self, others: Array) -> Array:
        """A row for each place: its index; and then that at each row of `others`, at no call, as
        the tangent planes stay where they are among the physical inputs."""
        pairs = [(place, point) for place in self.places for point in place.points]
        table = [[place.beta for place in self.places]]
        if not pairs:
            table *= 1 + len(others)
        elif len(others):
            thetas = self.thetas(np.array([place.t for place, _ in pairs]))
            directions = np.array([point.direction for _, point in pairs])
            start = directions * np.array([[point.beta] for _, point in pairs])
            x, steps = self._linearised(start, thetas)
            scales = np.maximum(abs(steps).max(axis=1), 1e-300)
            slopes = (
                np.linalg.pinv(steps / scales[:, None]) @ directions[:, :, None] / scales[..., None]
            )
            for other in others:
                thetas = np.where(np.isin(range(len(other)), self._indices), thetas, other)
                found = iter(self._on_planes(x, slopes, start, thetas))
                moved = (replace(p, points=[next(found) for _ in p.points]) for p in self.places)
                table.append([place.beta for place in moved])
        return np.transpose(table)

    def _linearised(self, z: Array, thetas: Array) -> tuple[Array, Array]:
        """The inputs, and their slopes as (rows, scores, inputs)."""
        count = z.shape[1] + 1
        around = (z[:, None] + STEP * np.eye(count, count - 1, -1)).reshape(-1, count - 1)
        x = self._structure.from_normal(self.scores(around), thetas.repeat(count, axis=0))
        x = x[:, self._random].reshape(len(z), count, -1)
        return x[:, 0], (x[:, 1:] - x[:, :1]) / STEP

    def _on_planes(self, x: Array, slopes: Array, z: Array, thetas: Array) -> list[DesignPoint]:
        for _ in range(3):
            there, steps = self._linearised(z, thetas)
            normals = (steps @ slopes)[..., 0]
            sizes = np.maximum(np.linalg.norm(normals, axis=1), 1e-100)
            betas = ((normals * z).sum(axis=1) + ((x - there) * slopes[..., 0]).sum(axis=1)) / sizes
            z = normals * (betas.clip(-FARTHEST, FARTHEST) / sizes)[:, None]
        return list(map(DesignPoint, normals / sizes[:, None], betas))

    def nearest(self, t: Array, with_points: bool = False) -> Place | None:
        places = [place for place in self.places if place.points or not with_points]
        return min(places, key=lambda place: ((place.t - t) ** 2).sum(), default=None)

    def add(self, ts: Array) -> None:
        """A place is kept only if its search ends."""
        if places := [Place(t) for t in ts]:
            self._run(places, [self._search(place) for place in places])
            self.places += [place for place in places if not np.isnan(place.origin)]

    def follow(self, place: Place, failures: Array) -> None:
        """The scores of failures at that place may show modes, which all others then look for."""
        self._run([place], [self._leads(place, failures[:, self._random])])
        self.catch_up()

    def catch_up(self) -> None:
        while behind := [p for p in self.places if p.tried < len(self.ways)]:
            self._run(behind, [self._known_ways(place, []) for place in behind])

    def _search(self, place: Place) -> Search:
        near, origin = self.nearest(place.t, True), np.zeros(len(self._random))
        known = sorted(near.points, key=lambda point: point.beta) if near else []
        start = known[0].direction * known[0].beta if known else origin
        values = yield np.array([origin, start] if known else [origin])
        place.origin = values[0]
        if np.isnan(place.origin) or not len(origin):
            return
        if point := (yield from descend(start, values[-1], place.origin <= 0)):
            place.points = [point]
        yield from self._known_ways(place, known)
        if place.origin > 0:
            z = self._rng.standard_normal((_SCOUTS, len(origin)))
            for other in place.points:  # Away from what is known to fail.
                z -= np.outer(np.maximum(z @ other.direction, 0), other.direction) * 2
            z /= np.linalg.norm(z, axis=1, keepdims=True)
            yield from self._leads(place, z * min(place.beta + _SCOUT_REACH, FARTHEST))

    def _known_ways(self, place: Place, first: list[DesignPoint]) -> Search:
        ways, place.tried = first + self.ways[place.tried :], len(self.ways)
        if ways and not np.isnan(place.origin) and (place.origin > 0 or not place.points):
            reach = np.clip(place.beta + _BEYOND, -FARTHEST, FARTHEST)
            yield from self._leads(place, reach * np.array([way.direction for way in ways]))

    def _leads(self, place: Place, z: Array) -> Search:
        """Follows those that lie across the boundary, until one brings no news."""
        if not len(z := z[place.misses(z)]):
            return
        values = yield z
        across = values <= 0 if place.origin > 0 else values > 0
        for lead, value in zip(z[across], values[across]):
            if len(place.points) < _MOST_MODES and place.misses(lead[None])[0]:
                point = yield from self._from_beyond(lead, value, place.origin <= 0)
                if is_known(point, place.points):
                    return
                place.points = joined(place.points, point)

    def _from_beyond(
        self, far: Array, value: float, origin_fails: bool
    ) -> Generator[Array, Array, DesignPoint]:
        """Where there is no slope to descend on, the boundary along this ray stands in."""
        near, sign = 0 * far, -1 if origin_fails else 1
        for halving in range(2 * _HALVINGS):
            if halving == _HALVINGS and (point := (yield from descend(far, value, origin_fails))):
                return point
            found = (yield (middle := (near + far) / 2)[None])[0]
            if found > 0 if origin_fails else found <= 0:
                far, value = middle, found
            else:
                near = middle
        length = max(float(np.linalg.norm(far)), 1e-100)
        return DesignPoint(sign * far / length, sign * float(np.linalg.norm(near + far)) / 2)
