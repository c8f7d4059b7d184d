"""Calls that look for failure where none is expected. Only their sign is read.

A safe point z rules out every half-space of failure that holds it: it *sees* each direction n for
which n·z passes the reach. With every input at one end or the other of its reach, a point sees
about a sixth of the directions, however many inputs there are. The share of random directions that
no safe point has seen is the chance that a flat mode was missed.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist

from ..._caveats import Caveat, Kind
from ..._typing import Array
from ...densities.density import Density
from ...estimation.record import Scouting
from .reach import Reach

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
