"""Scouts: model calls that look for failure where none is expected. Only their sign is read.

The *reach* in a direction is the β below which a flat mode there would add a tenth to Pf. A safe
point z rules out every half-space of failure that holds it: it *sees* each direction n for which
n · z passes the reach. With every input at one end or the other of its reach, a point sees about a
sixth of the directions, however many inputs there are. The share of random directions that no safe
point has seen is the chance that a flat mode was missed.

This module chooses the scouts and keeps that account, on the model and on Kriging alike. Its user
makes the calls. All is in the standard space of a sampling density.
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
from ..laws.univariate.families import normal_log_pdf
from .design_points import MAX_RADIUS

#: A mode matters if it adds this share to Pf.
SIGNIFICANT_SHARE = 0.1
#: At any θ, Pf counts as at least this share of its greatest value.
_MIN_RELATIVE_PF = 1e-10
#: A result warns if the chance of finding a mode is less.
_MIN_CHANCE = 0.9
#: How far scouts go, as a multiple of the reach. It is over 1, so that they see the axes.
_OVERSHOOT = 1.05
#: The number of candidates that the scouts of a round are chosen from.
_CANDIDATES = 384
#: The number of random directions of each kind, to plan a round.
_DIRECTIONS = 1024
#: The number of random directions for the chance that is reported.
_REPORT_DIRECTIONS = 4096
#: The range of the cosines between a known mode and the directions that are tried beside it.
_BESIDE_COSINES = (0.3, 0.95)
#: The grid on which the tails of an input are tabulated, in standard deviations.
_EDGES = np.arange(-14, 14.1, 0.5)
_CELLS = (_EDGES[1:] + _EDGES[:-1]) / 2

#: From unit vectors and their reach: whether the known failures cover a mode in each direction.
Covered = Callable[[Array, Array], Array]


def poor_search_caveats(scouting: Scouting, remedy: str) -> list[Caveat]:
    """The caveat, if any, that a mode may well have been missed."""
    if scouting["directions"] >= _MIN_CHANCE:
        return []
    if unanswered := scouting["unanswered"]:
        remedy = f"The model gave no value at {unanswered} of the points that looked for one."
    return [Kind.POOR_SEARCH(chance=scouting["directions"], remedy=remedy)]


def _tail_depths(log_masses: Array) -> Array:
    """-log of the probability beyond each edge but the last, from the masses of the cells."""
    tails = np.logaddexp.accumulate(log_masses[..., ::-1], axis=-1)[..., ::-1]
    return tails[..., :1] - tails


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)


class Reach:
    """The reach as a function of the direction, over a few θ. Call `aim` first.

    At each θ an input counts as normal, with the mean and the deviation that give its two far
    quantiles. `box` has the lowest and the highest of those quantiles over all θ.
    """

    def __init__(self, density: Density, thetas: Array) -> None:
        structure = density.structure
        self._size = density.inputs
        self._constants = list(structure.constants)
        #: For each imprecise input, the depths of its lower and its upper tail, a row for each θ.
        self._tails: dict[int, list[Array]] = {}
        imprecise = set(structure.space.imprecise)
        groups = [group for group in structure.groups if imprecise & set(group.parameters)]
        for variable, table in density.axis_log_densities(_CELLS, thetas, groups).items():
            self._tails[variable] = [_tail_depths(table[:, ::-1]), _tail_depths(table)]

    def aim(self, probabilities: Array) -> None:
        """Set the reach for these values of Pf, one for each θ."""
        probabilities = np.maximum(probabilities, _MIN_RELATIVE_PF * probabilities.max())
        betas = np.clip(-ndtri(SIGNIFICANT_SHARE * np.minimum(probabilities, 1)), 0, MAX_RADIUS)
        depths = np.interp(betas, _EDGES[:-1], _tail_depths(normal_log_pdf(_CELLS)))
        ends = np.repeat([-betas[:, None], betas[:, None]], self._size, axis=2)
        for variable, tails in self._tails.items():
            for side, (sign, table) in enumerate(zip((-1, 1), tails)):
                far = [np.interp(depth, row, _EDGES[:-1]) for depth, row in zip(depths, table)]
                ends[side, :, variable] = sign * np.array(far)
        ends[:, :, self._constants] = 0
        self._means = ends.mean(axis=0)
        self._half_widths = (ends[1] - ends[0]) / 2
        self.box = np.clip([ends[0].min(axis=0), ends[1].max(axis=0)], -MAX_RADIUS, MAX_RADIUS)

    def __call__(self, directions: Array) -> Array:
        """The reach along each unit vector, at the θ where it is farthest."""
        spreads = np.sqrt(directions**2 @ (self._half_widths**2).T)
        return (directions @ self._means.T + spreads).max(axis=1)


class Scouts:
    """Plans scouts, and keeps account of the directions that they have seen. Call `aim` first."""

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self._density = density
        self._rng = rng
        self._thetas = np.empty(0)
        self._varies = ~np.isin(np.arange(density.inputs), list(density.structure.constants))
        self._safe = np.empty((0, density.inputs))
        self.count = 0
        #: The number of scouts at which the model gave no value.
        self.unanswered = 0

    def aim(self, thetas: Array, probabilities: Array) -> None:
        """Look for the modes that would add a tenth to Pf at one of these θ."""
        if not np.array_equal(thetas, self._thetas):
            self._thetas = thetas
            self.reach = Reach(self._density, thetas)
        self.reach.aim(probabilities)

    def record_safe(self, z: Array) -> None:
        """Note safe points, which need not be scouts."""
        self._safe = np.vstack([self._safe, z])

    def record(self, z: Array, margins: Array) -> None:
        """Note scouts that have been evaluated."""
        self.count += len(z)
        self.unanswered += int(np.isnan(margins).sum())
        self.record_safe(z[margins > 0])

    def _random_directions(self, count: int, sparse: bool = False) -> Array:
        """If `sparse`, each direction involves one to three inputs."""
        inputs = np.flatnonzero(self._varies)
        if not sparse or not len(inputs):
            return _unit(self._varies * self._rng.standard_normal((count, len(self._varies))))
        vectors = np.zeros((count, len(self._varies)))
        for start in (0, count // 3, 2 * count // 3):
            rows = np.arange(start, count)
            components = self._rng.standard_normal(len(rows))
            vectors[rows, self._rng.choice(inputs, len(rows))] = components
        return _unit(vectors)

    def _is_unseen(self, directions: Array, covered: Covered) -> Array:
        reach = self.reach(directions)
        unseen = ~(directions @ self._safe.T >= reach[:, None]).any(axis=1)
        if unseen.any():
            unseen[unseen] = ~covered(directions[unseen], reach[unseen])
        return unseen

    def unseen(self, covered: Covered, known: Array) -> tuple[Array, Array]:
        """Random directions in which a mode could still hide; and their share of each kind.

        The kinds are any direction, those of a few inputs, and those beside the `known`
        directions: real modes often involve few inputs, or share a load with another mode.
        """
        kinds = [self._random_directions(_DIRECTIONS, sparse) for sparse in (False, True)]
        if len(known):
            first, second = known[self._rng.integers(len(known), size=(2, _DIRECTIONS))]
            near = _unit(first + self._rng.uniform(-0.5, 1, (_DIRECTIONS, 1)) * second)
            across = np.where(np.arange(_DIRECTIONS)[:, None] % 2, *kinds)
            across = _unit(across - (across * near).sum(axis=1, keepdims=True) * near)
            cosines = self._rng.uniform(*_BESIDE_COSINES, (_DIRECTIONS, 1))
            kinds.append(_unit(cosines * near + np.sqrt(1 - cosines**2) * across))
        directions = np.vstack(kinds)
        unseen = self._is_unseen(directions, covered)
        return directions[unseen], unseen.reshape(len(kinds), -1).mean(axis=1)

    def plan(
        self, unseen: Array, count: int, to_safety: Callable[[Array, Array], Array]
    ) -> tuple[Array, int]:
        """Up to `count` scouts, each of which sees most of the `unseen` directions that are left;
        and how many of them see any.

        `to_safety` takes points and the box that holds them, and returns points that are expected
        to be safe. A scout that fails rules nothing out.
        """
        signs = self._rng.standard_normal((_CANDIDATES, len(self._varies)))
        # Few inputs have too few corners, so every fourth candidate lies on a face of the box.
        on_face = np.arange(_CANDIDATES)[:, None] % 4 == 0
        signs = np.where(on_face, signs / abs(signs).max(axis=1, keepdims=True), np.sign(signs))
        box = _OVERSHOOT * self.reach.box
        candidates = to_safety(box.mean(axis=0) + signs * (box[1] - box[0]) / 2, box)
        sees = 1.0 * (candidates @ unseen.T >= self.reach(unseen))
        left = np.ones(len(unseen))
        gaps = cdist(candidates, self._safe).min(axis=1, initial=np.inf)
        chosen: list[int] = []
        useful = 0
        while len(chosen) < count and gaps.max(initial=0) > 0:
            gains = sees @ left
            if gains.any():
                best = int(gains.argmax())
                useful += 1
            else:  # The emptiest place may still hold a curved mode.
                best = int(gaps.argmax())
            chosen.append(best)
            left *= 1 - sees[best]
            gaps = np.minimum(gaps, np.linalg.norm(candidates - candidates[best], axis=1))
        return candidates[chosen], useful

    def untried_axes(self) -> Array:
        """The ends of the reach along each axis, but for those within 1 of a safe point.

        A mode that one input drives may bend away from every corner.
        """
        ends = np.vstack([np.diag(end)[self._varies] for end in _OVERSHOOT * self.reach.box])
        return ends[cdist(ends, self._safe).min(axis=1, initial=np.inf) > 1.0]

    def report(self, covered: Covered) -> Scouting:
        """The chance that a mode would have been found, along an axis and in any direction."""
        axes = np.eye(len(self._varies))[self._varies]
        axes = np.vstack([axes, -axes]) if len(axes) else self._random_directions(1)
        missed = self._is_unseen(self._random_directions(_REPORT_DIRECTIONS), covered).mean()
        return {
            "calls": self.count,
            "axes": 1 - float(self._is_unseen(axes, covered).mean()),
            "directions": 1 - float(missed),
            "reach": float(self.reach(axes).max()),
            "unanswered": self.unanswered,
        }
