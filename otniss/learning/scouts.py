"""True model calls in the directions that Kriging has not seen.

A safe call at u rules out every half-space of failure that holds u. So a direction d is *seen*
once a safe call lies as far along it as a half-space could still change a bound.
"""

from __future__ import annotations

import itertools
from typing import Callable

import numpy as np
from scipy.special import ndtri, softmax

from .._typing import Array
from ..densities.density import Density
from ..densities.designs import fixed_points
from ..estimation.record import Scouting
from ..kriging.system import AnySurrogate
from .misclassification import Misclassification
from .population import SMALLEST_PROBABILITY
from .training import TrainingSet

#: A region changes a bound if it holds this share of Pf at some θ.
_MATERIAL = 0.1
_RADII = np.arange(-9.0, 9.01, 0.25)
#: A scout this much further out sees a cone of 30 degrees about its direction.
_BEYOND = 1.16
_OBLIQUE_DIRECTIONS = 96
#: The least share of the directions that is worth a call, unless an axis is among them.
_WORTHWHILE = 0.025
#: Scouts try so many axes in pairs, each pair just beyond its reach, and stray by this much.
_PAIRED_AXES, _PAIR_BEYOND, _JITTER = 48, 1.04, 0.01
#: By default there are so many more scouts than inputs, up to this many: enough to see both ends
#: of 16 axes, two at a call.
_SPARE_SCOUTS, _MOST_SCOUTS = 4, 20
#: The reach is judged at both bounds, and at this many θ in all.
_THETAS = 8


def _directions(size: int) -> tuple[Array, int]:
    """Unit vectors, of which so many lead that are axes."""
    axes = np.vstack([np.eye(size), -np.eye(size)])
    if size == 1:
        return axes, 2
    if size == 2:
        angles = np.pi / 16 * np.array([k for k in range(32) if k % 8])
        return np.vstack([axes, np.column_stack([np.cos(angles), np.sin(angles)])]), 4
    oblique = ndtri(fixed_points(_OBLIQUE_DIRECTIONS, size))
    return np.vstack([axes, oblique / np.linalg.norm(oblique, axis=1)[:, None]]), len(axes)


class Directions:
    """Half of the directions, by weight, are the axes: one input often drives a failure mode."""

    def __init__(self, density: Density, thetas: Array, probabilities: Array) -> None:
        self._density = density
        self._directions, self._axes = _directions(density.inputs)
        counts = [self._axes, len(self._directions) - self._axes]
        self._weights = np.repeat(1 / np.maximum(counts, 1), counts)
        self._weights /= self._weights.sum()
        self.reach = np.concatenate(
            [
                self._reach(self._directions[start : start + 32], thetas, probabilities)
                for start in range(0, len(self._directions), 32)
            ]
        )

    def _reach(self, directions: Array, thetas: Array, probabilities: Array) -> Array:
        """How far out a half-space holds a material probability, judged along its normal."""
        rays = (directions[:, None] * _RADII[:, None]).reshape(-1, directions.shape[1])
        table = self._density.standard_log_densities(rays, thetas)
        masses = softmax(table.reshape(len(thetas), len(directions), -1), axis=2)
        tails = np.cumsum(masses[..., ::-1], axis=2)[..., ::-1] - masses / 2
        possible = table.reshape(tails.shape).max(axis=2, keepdims=True) > -1e5
        material = possible & (tails > _MATERIAL * probabilities[:, None, None])
        return np.maximum((material.any(axis=0) * _RADII).max(axis=1) + 0.125, 1.0)

    def _sees(self, points: Array) -> Array:
        return points @ self._directions.T >= self.reach

    def unseen(self, safe: Array, fails: Callable[[Array], Array]) -> Array:
        """A direction in which the surrogate `fails` within reach hides nothing more."""
        rays = self._directions * self.reach[:, None]
        known = np.any([fails(share * rays) for share in (0.7, 0.85, 1.0, _BEYOND)], axis=0)
        return ~known & ~self._sees(safe).any(axis=0)

    def shares_seen(self, unseen: Array) -> tuple[float, float]:
        """Of the axes, and of all directions evenly."""
        rest = unseen[self._axes :] if len(unseen) > self._axes else unseen
        return 1 - float(unseen[: self._axes].mean()), 1 - float(rest.mean())

    def plan(
        self, unseen: Array, fails: Callable[[Array], Array], most: int, rng: np.random.Generator
    ) -> Array:
        """At most `most` points that the surrogate takes for safe, each the one that sees most."""
        rays = self._directions * self.reach[:, None]
        axes = rays[rng.permutation(np.flatnonzero(unseen[: self._axes]))]
        pairs = [a + b for a, b in itertools.combinations(axes[:_PAIRED_AXES], 2) if a @ b == 0]
        candidates = _BEYOND * rays[unseen]
        if rays.shape[1] > 2:
            candidates = np.vstack([candidates, *(_PAIR_BEYOND * pair for pair in pairs)])
        # An output that ignores some input would repeat itself exactly, as a sentinel does.
        candidates = candidates + _JITTER * rng.uniform(-1, 1, candidates.shape)
        candidates = candidates[~fails(candidates)] if len(candidates) else candidates
        sees, left = self._sees(candidates), self._weights * unseen
        chosen: list[int] = []
        while len(chosen) < min(most, len(candidates)):
            gains = sees @ left
            if gains.max() < 0.999 * min(_WORTHWHILE, self._weights[0]):
                break
            chosen.append(int(np.argmax(gains)))
            left = left * ~sees[chosen[-1]]
        return candidates[chosen]


class Scouts:
    def __init__(self, training: TrainingSet, most: int | None, rng: np.random.Generator) -> None:
        self._training, self._rng, inputs = training, rng, training.density.inputs
        self._most = min(inputs + _SPARE_SCOUTS, _MOST_SCOUTS) if most is None else most
        #: How many went; and in the standard space, those that were safe or had no value.
        self.count, self._returned = 0, np.empty((0, inputs))

    def _survey(self, surrogate: AnySurrogate, risk: Misclassification | None) -> tuple:
        """The directions that matter, which are unseen, and a test of failure on the surrogate."""
        training, density = self._training, self._training.density
        thetas, probabilities = (
            density.structure.space.center[None],
            np.array([SMALLEST_PROBABILITY]),
        )
        if risk is not None and risk.bounds[1] > 0:
            rows = np.flatnonzero(risk.probabilities > 0)[:_THETAS]
            thetas, probabilities = risk.thetas[rows], risk.probabilities[rows]

        def fails(z: Array) -> Array:
            return surrogate.mean(training.physical(z)) <= 0

        directions = Directions(density, thetas, probabilities)
        safe = np.vstack([density.standard(training.x[training.margins > 0]), self._returned])
        return directions, directions.unseen(safe, fails), fails

    def plan(self, surrogate: AnySurrogate, risk: Misclassification | None) -> Array:
        """The scouts that are due, in the standard space."""
        if self.count >= self._most:
            return self._returned[:0]
        directions, unseen, fails = self._survey(surrogate, risk)
        planned = directions.plan(unseen, fails, self._most - self.count, self._rng)
        return (
            planned[self._training.is_new(self._training.physical(planned))]
            if len(planned)
            else planned
        )

    def send(self, z: Array, batch: Array) -> bool:
        """Call the model on a `batch` that the scouts `z` lead; whether one of them failed."""
        self.count += len(z)
        failed = self._training.add(batch, tolerant=True)[: len(z)]
        self._returned = np.vstack([self._returned, z[~failed]])
        return bool(failed.any())

    def report(self, surrogate: AnySurrogate, risk: Misclassification | None) -> Scouting:
        directions, unseen, _ = self._survey(surrogate, risk)
        axes, all_of_them = directions.shares_seen(unseen)
        reach = float(directions.reach.max())
        return {
            "calls": self.count,
            "axes": axes,
            "directions": all_of_them,
            "reach": reach,
            "unanswered": 0,
        }
