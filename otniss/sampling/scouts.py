"""Scouts: calls that look for failure where none is expected.

Calls that look for failure where none is expected. Only their sign is read.

A safe point z rules out every half-space of failure that holds it: it *sees* each direction n for
which n·z passes the reach. With every input at one end or the other of its reach, a point sees
about a sixth of the directions, however many inputs there are. The share of random directions that
no safe point has seen is the chance that a flat mode was missed.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from .._arrays import Array
from .._caveats import Caveat, Kind
from ..densities.density import Density
from ..estimation.records import Scouting
from ..laws.univariate.families import log_normal
from .design_points import FARTHEST, DesignPoint, Regions, distances_across, is_known

MATERIAL = 0.1
#: Where Pf is less than this share of its greatest value, a mode must add a tenth to that share.
_FLOOR = 1e-10
_EDGES = np.arange(-14, 14.1, 0.5)
_CELLS = (_EDGES[1:] + _EDGES[:-1]) / 2


def _depths(log_masses: Array) -> Array:
    """Less the logarithm of the share of the cells that lies beyond each edge but the last."""
    tails = np.logaddexp.accumulate(log_masses[..., ::-1], axis=-1)[..., ::-1]
    return tails[..., :1] - tails


class Reach:
    """In the standard space of a sampling density, for a few θ.

    At each θ an input counts as normal there, with the mean and the deviation that give its two
    far quantiles. `box` has the lowest and the highest of those quantiles over all θ.
    """

    def __init__(self, density: Density, thetas: Array) -> None:
        self._size, imprecise = density.inputs, set(density.structure.space.imprecise)
        groups = [group for group in density.structure.groups if imprecise & set(group.parameters)]
        self._tails: dict[int, list[Array]] = {}
        for variable, table in density.axis_log_densities(_CELLS, thetas, groups).items():
            self._tails[variable] = [_depths(table[:, ::-1]), _depths(table)]
        self._fixed = list(density.structure.constants)

    def aim(self, probabilities: Array) -> None:
        """For these values of Pf, one for each θ."""
        least = np.maximum(probabilities, _FLOOR * probabilities.max())
        self._indices = np.clip(-ndtri(MATERIAL * np.minimum(least, 1)), 0, FARTHEST)
        depths = np.interp(self._indices, _EDGES[:-1], _depths(log_normal(_CELLS)))
        ends = np.repeat([-self._indices[:, None], self._indices[:, None]], self._size, axis=2)
        for variable, tails in self._tails.items():
            for side, (sign, table) in enumerate(zip((-1, 1), tails)):
                far = [np.interp(depth, row, _EDGES[:-1]) for depth, row in zip(depths, table)]
                ends[side, :, variable] = sign * np.array(far)
        ends[:, :, self._fixed] = 0
        self._means, self._halves = ends.mean(axis=0), (ends[1] - ends[0]) / 2
        self.box = np.clip([ends[0].min(axis=0), ends[1].max(axis=0)], -FARTHEST, FARTHEST)

    def __call__(self, directions: Array) -> Array:
        """Along unit vectors, at the θ where that is farthest."""
        spreads = np.sqrt(directions**2 @ (self._halves**2).T)
        return (directions @ self._means.T + spreads).max(axis=1)


#: Scouts go a little beyond the reach, so that they see the axes.
_BEYOND = 1.05
_CANDIDATES, _DIRECTIONS, _DIRECTIONS_TO_REPORT = 384, 1024, 4096
#: A result warns if the chance of finding a mode is less.
_POOREST = 0.9
_BESIDE_A_POINT = 1.0
#: The cosines with a known mode of the directions that are tried beside it.
_BESIDE = (0.3, 0.95)

#: From unit vectors and their reach: whether the known failures account for a mode there.
Accounted = Callable[[Array, Array], Array]


def poor_search(scouting: Scouting, remedy: str) -> list[Caveat]:
    if scouting["directions"] >= _POOREST:
        return []
    if unanswered := scouting["unanswered"]:
        remedy = f"The model gave no value at {unanswered} of the points that looked for one."
    return [Kind.POOR_SEARCH(chance=scouting["directions"], remedy=remedy)]


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


class Scouts:
    """In the standard space of a density. `aim` comes first."""

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self._density, self._rng, self._thetas = density, rng, np.empty(0)
        self._free = ~np.isin(np.arange(density.inputs), list(density.structure.constants))
        self._safe = np.empty((0, density.inputs))
        #: How many went, and how many of them got no value.
        self.count = self.unanswered = 0

    def aim(self, thetas: Array, probabilities: Array) -> None:
        """At the modes that would add a tenth to Pf at one of these θ."""
        if not np.array_equal(thetas, self._thetas):
            self._thetas, self.reach = thetas, Reach(self._density, thetas)
        self.reach.aim(probabilities)

    def saw_safe(self, z: Array) -> None:
        self._safe = np.vstack([self._safe, z])

    def returned(self, z: Array, margins: Array) -> None:
        self.count += len(z)
        self.unanswered += int(np.isnan(margins).sum())
        self.saw_safe(z[margins > 0])

    def _random(self, count: int, sparse: bool = False) -> Array:
        """If `sparse`, each direction is that of one to three inputs."""
        free = np.flatnonzero(self._free)
        if not sparse or not len(free):
            return _unit(self._free * self._rng.standard_normal((count, len(self._free))))
        vectors = np.zeros((count, len(self._free)))
        for rows in (np.arange(count)[start:] for start in (0, count // 3, 2 * count // 3)):
            vectors[rows, self._rng.choice(free, len(rows))] = self._rng.standard_normal(len(rows))
        return _unit(vectors)

    def _hidden(self, directions: Array, accounted: Accounted) -> Array:
        reach = self.reach(directions)
        hidden = ~(directions @ self._safe.T >= reach[:, None]).any(axis=1)
        if hidden.any():
            hidden[hidden] = ~accounted(directions[hidden], reach[hidden])
        return hidden

    def unseen(self, accounted: Accounted, known: Array) -> tuple[Array, Array]:
        """Of fresh directions, those in which a mode could still hide; and their share, by kind.

        Real modes are often those of a few inputs, or share a load with some that are `known`. So
        the kinds are those two, and any direction.
        """
        families = [self._random(_DIRECTIONS), self._random(_DIRECTIONS, sparse=True)]
        if len(known):
            first, second = known[self._rng.integers(len(known), size=(2, _DIRECTIONS))]
            near = _unit(first + self._rng.uniform(-0.5, 1, (_DIRECTIONS, 1)) * second)
            across = np.where(np.arange(_DIRECTIONS)[:, None] % 2, *families)
            across = _unit(across - (across * near).sum(axis=1, keepdims=True) * near)
            cosines = self._rng.uniform(*_BESIDE, (_DIRECTIONS, 1))
            families.append(_unit(cosines * near + np.sqrt(1 - cosines**2) * across))
        hidden = self._hidden(directions := np.vstack(families), accounted)
        return directions[hidden], hidden.reshape(len(families), -1).mean(axis=1)

    def plan(
        self, unseen: Array, count: int, to_safety: Callable[[Array, Array], Array]
    ) -> tuple[Array, int]:
        """Up to `count` points, each the one that sees most; and how many of them see anything.

        `to_safety` takes points and the box that holds them, and gives points that are expected to
        be safe: only those tell anything.
        """
        signs = self._rng.standard_normal((_CANDIDATES, len(self._free)))
        # The corners of few inputs are too few, so some points lie between them.
        signs[::4] /= abs(signs[::4]).max(axis=1, keepdims=True)
        signs[np.arange(_CANDIDATES) % 4 > 0] = np.sign(signs[np.arange(_CANDIDATES) % 4 > 0])
        box = _BEYOND * self.reach.box
        candidates = to_safety(box.mean(axis=0) + signs * (box[1] - box[0]) / 2, box)
        sees = 1.0 * (candidates @ unseen.T >= self.reach(unseen))
        left, gaps = np.ones(len(unseen)), cdist(candidates, self._safe).min(axis=1, initial=np.inf)
        chosen: list[int] = []
        useful = 0
        while len(chosen) < count and gaps.max(initial=0) > 0:
            gains = sees @ left
            # With no direction left to see, the emptiest place may still hold a curved mode.
            chosen.append(best := int(np.argmax(gains if gains.any() else gaps)))
            useful, left = useful + int(gains.any()), left * (1 - sees[best])
            gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[best], axis=1))
        return candidates[chosen], useful

    def untried_axes(self) -> Array:
        """The ends of the inputs' reach, one input at a time, but for those beside a safe point.
        A mode that one input drives may bend away from every corner."""
        ends = np.vstack([np.diag(end)[self._free] for end in _BEYOND * self.reach.box])
        return ends[cdist(ends, self._safe).min(axis=1, initial=np.inf) > _BESIDE_A_POINT]

    def report(self, accounted: Accounted) -> Scouting:
        axes = np.eye(len(self._free))[self._free]
        axes = np.vstack([axes, -axes]) if len(axes) else self._random(1)
        missed = self._hidden(self._random(_DIRECTIONS_TO_REPORT), accounted).mean()
        return {
            "calls": self.count,
            "axes": 1 - float(self._hidden(axes, accounted).mean()),
            "directions": 1 - float(missed),
            "reach": float(self.reach(axes).max()),
            "unanswered": self.unanswered,
        }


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
