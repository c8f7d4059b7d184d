"""Where stations go: across the box, at the profiles' extremes, and where the fit is in doubt."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.spatial.distance import pdist

from .._arrays import placed
from .._typing import Array
from ..estimation.bounds import SIDES, ParametricEstimate
from ..estimation.part import Part
from ..estimation.stations.fitted import Fitted
from ..laws.stations import pinned
from ..laws.structure import Structure
from ..model.control import Control
from ..samplers.sweeps import NODES, sweep, typical

#: A station takes this share of the size, but no fewer samples than this unless the size is less.
_SHARE, _FEWEST = 0.2, 32
#: Stations this near, in the unit cube, are one. A reach, as in `Estimate`, beyond this and beyond
#: the bound's own noise earns another station.
_SAME, _WORTH_A_STATION = 0.01, 0.03


def station_size(size: int) -> int:
    """Whole replicates of a design."""
    return max(round(_SHARE * size / 8) * 8, min(size, _FEWEST))


def _latin(count: int, size: int, rng: np.random.Generator) -> Array:
    """Well-spread points, whose values of each parameter are evenly spaced between its ends."""
    grid = np.linspace(0, 1, count)
    designs = (np.column_stack([rng.permutation(grid) for _ in range(size)]) for _ in range(50))
    return max(designs, key=lambda design: pdist(design).min())


class Survey:
    """`visit` simulates one station, and `model` gives the outputs for a sweep. `judge` makes the
    estimate whose extremes matter, from the parts and the profiles."""

    def __init__(
        self,
        structure: Structure,
        indices: list[int],
        control: Control,
        visit: Callable[[Structure], Part],
        model: Callable[[Array], Array],
        judge: Callable[[list[Part], Array], ParametricEstimate],
    ) -> None:
        self._structure, self._indices, self._control = structure, indices, control
        self._visit, self._model, self._judge = visit, model, judge
        self._low, self._width = structure.space.low[indices], structure.space.width[indices]
        self.parts: list[Part] = []
        self.profiles = np.empty((0, len(indices), NODES))
        self._planned, self._further = 5 + len(indices) * 2, 3 + len(indices) // 4

    def estimate(self) -> ParametricEstimate:
        return self._judge(self.parts, self.known_profiles)

    @property
    def known_profiles(self) -> Array:
        return self.profiles if len(self.profiles) else np.zeros((1, len(self._indices), NODES))

    def _add(self, t: Array, again: bool = False) -> None:
        known = [(part.station - self._low) / self._width for part in self.parts]
        if self.parts and self._control.reason:
            return
        if again or all(abs(t - own).max() > _SAME for own in known):
            point, steps = self._low + t * self._width, self._planned + self._further + 10
            self._control.phase(len(self.parts) / steps, (len(self.parts) + 1) / steps)
            part = self._visit(pinned(self._structure, self._indices, point))
            if not self.parts or len(part.sample) or not self._control.reason:
                self.parts.append(replace(part, station=point))

    def _sweep(self, part: Part, theta: Array, failed: bool) -> list[Array]:
        """Through a station; returns where the new profiles are least and greatest."""
        assert part.station is not None
        there, found = pinned(self._structure, self._indices, part.station), []
        theta = placed(theta, self._indices, part.station[None])[0]
        with self._control.stoppable():
            x = typical(there, part.sample if failed else None, theta)
            new = sweep(self._structure, self._indices, x, theta, self._model)
            self.profiles = np.vstack([self.profiles, new])
            found = [
                pick(own, axis=1) / (NODES - 1)
                for own in new[:3]
                for pick in (np.argmin, np.argmax)
            ]
        return found

    def run(self, rng: np.random.Generator, failures: bool) -> None:
        """With `failures`, a part's sample holds the failed points, which the sweeps go through."""
        size, space = len(self._indices), self._structure.space
        self._add(np.full(size, 0.5))
        for t in self._sweep(self.parts[0], space.center, failures):
            self._add(t)
        for t in _latin(self._planned - (3 if size > 1 else 0), size, rng):
            self._add(t)
        if failures and not self._control.reason:
            # Another failure mode may rule at the worst station, with a shape of its own.
            theta = self._extremes(self.estimate())["upper"]
            seen = [part for part in self.parts if len(part.sample)] or self.parts
            nearest = min(
                seen, key=lambda p: abs((p.station - theta[self._indices]) / self._width).sum()
            )
            for t in self._sweep(nearest, theta, True)[:1]:
                self._add(t)
        while self._further > 0 and not self._control.reason and (doubts := self._doubts()):
            for t in doubts[: self._further]:
                self._add(t, again=True)
            self._further -= len(doubts)

    def _extremes(self, estimate: ParametricEstimate) -> dict[str, Array]:
        space = self._structure.space
        return dict(zip(SIDES, estimate.search(space.low, space.high).rough_extremes()))

    def _doubts(self) -> list[Array]:
        """For each bound that may lie elsewhere, the station that is likeliest to improve on it.
        If none may, the place where the fit is poorest."""
        estimate, space, found = self.estimate(), self._structure.space, []
        if not isinstance(quantity := estimate.quantity, Fitted):
            return []
        thetas = self._extremes(estimate)
        scale = (
            1.0 if quantity.probability else np.ptp(estimate.values(np.array([*thetas.values()])))
        )
        for side in ("upper", "lower"):
            theta, sign = thetas[side], SIDES[side]
            noise = estimate.errors(theta[None])[0]
            noise /= max(estimate.values(theta[None])[0], 1e-300) if quantity.probability else 1
            reach = quantity.reach(theta, sign, space.low, space.high, estimate.allowed)
            if reach > max(_WORTH_A_STATION * scale, min(noise / 2, 0.1 * scale)):
                rivals = quantity.rivals(theta, space.low, space.high)
                gains = np.maximum(quantity.gains(theta, rivals, sign), 0).mean(axis=1)
                best = rivals[np.argmax(gains * estimate.allowed(rivals)), self._indices]
                found.append((best - self._low) / self._width)
        return found or self._poorest(quantity, thetas["upper"], _WORTH_A_STATION * scale)

    def _poorest(self, quantity: Fitted, worst: Array, enough: float) -> list[Array]:
        """Where the fit errs most beyond the noise; or else the noisiest place in line with the
        upper bound, whose slopes decide the indices."""
        space, own = self._structure.space, self._indices
        thetas = np.vstack([quantity.rivals(worst, space.low, space.high), space.corners(own, 64)])
        thetas = placed(space.center, own, thetas[:, own])
        noises, misses = quantity.level_errors(thetas)
        in_line = (thetas[:, own] != worst[own]).sum(axis=1) == 1
        for errors in (misses - noises, np.hypot(noises, misses) * in_line * (len(own) > 1)):
            if errors.max() > enough:
                return [(thetas[errors.argmax(), own] - self._low) / self._width]
        return []
