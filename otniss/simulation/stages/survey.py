"""Where stations go: across the box, at the profiles' extremes, and where the fit is poorest."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.spatial.distance import pdist

from ..._arrays import placed
from ..._caveats import Kind, located
from ..._typing import Array
from ...estimation.bounds import SIDES, ParametricEstimate
from ...estimation.part import Part
from ...estimation.record import Record, combined
from ...estimation.stations.interpolated import Interpolated
from ...laws.stations import pinned
from ...samplers.sweeps import NODES, sweep, typical
from ..problem import Analysis, Problem, rough_size

#: Stations this near, in the unit cube, are one. A reach, as in `Estimate`, beyond this and beyond
#: the bound's own noise earns another station.
_SAME, _WORTH_A_STATION = 0.01, 0.03
#: A station may miss a target coefficient of variation by this factor.
_LAXER = 3.0

#: From a record, the estimate whose extremes matter.
Judge = Callable[[Record], ParametricEstimate]


def surveyed(analysis: Analysis, indices: list[int], judge: Judge, problem: Problem) -> Record:
    """Rough runs at stations of the parameters `indices`. Each moment has bounds of its own, so
    none will get a full run, and their stations are twice as large."""
    size, moments = rough_size(problem.size), "outputs" in problem.blank.subject
    rough = (
        replace(problem, size=min(2 * size, problem.size))
        if moments
        else problem.eased(size, _LAXER)
    )
    margin = problem.margin.across_stations(problem, indices)
    survey = _Survey(analysis, indices, judge, replace(rough, margin=margin))
    survey.run(failures=not moments)
    return survey.record()


def _latin(count: int, size: int, rng: np.random.Generator) -> Array:
    """Well-spread points, whose values of each parameter are evenly spaced between its ends."""
    grid = np.linspace(0, 1, count)
    designs = (np.column_stack([rng.permutation(grid) for _ in range(size)]) for _ in range(50))
    return max(designs, key=lambda design: pdist(design).min())


def _is_new(t: Array, known: list[Array]) -> bool:
    return all(abs(t - other).max() > _SAME for other in known)


def _as_a_station(run: Record) -> Record:
    """A station may well see no failure, or be too small to trust alone; but not be wrong."""
    faulty = run.has_sample and not run.converged
    aimed = {Kind.TARGET_MISSED} if "event" in run.subject else set()  # The full runs will tell.
    kept = [c for c in run.caveats if (faulty or "outputs" in run.subject) and c.kind not in aimed]
    return replace(run, converged=True, caveats=located("at a station", kept))


class _Survey:
    def __init__(
        self, analysis: Analysis, indices: list[int], judge: Judge, problem: Problem
    ) -> None:
        self._analysis, self._indices, self._judge, self._problem = (
            analysis,
            indices,
            judge,
            problem,
        )
        self._structure, self._control = problem.inputs.structure, problem.control
        space = self._structure.space
        self._low, self._width = space.low[indices], space.width[indices]
        self._runs: list[Record] = []
        self._profiles = np.empty((0, len(indices), NODES))
        self._planned, self._further = 5 + len(indices) * 2, 3 + len(indices) // 4
        self._most = self._planned + self._further + 10

    @property
    def _parts(self) -> list[Part]:
        return [part for run in self._runs for part in run.parts]

    def record(self) -> Record:
        known = self._profiles if len(self._profiles) else np.zeros((1, len(self._indices), NODES))
        record = combined(self._runs)
        return record.mapped(lambda r: replace(r, history={**r.history, "profiles": known}))

    def _add(self, t: Array, again: bool = False) -> None:
        known = [(part.station - self._low) / self._width for part in self._parts]
        if (self._runs and self._control.reason) or not (again or _is_new(t, known)):
            return
        point, problem, done = self._low + t * self._width, self._problem, len(self._runs)
        with self._control.phase(min(done / self._most, 1), min((done + 1) / self._most, 1)):
            run = self._analysis(problem.at_station(self._indices, point))
        if not self._runs or run.has_sample or not self._control.reason:
            self._runs.append(problem.from_station(run.mapped(_as_a_station), self._indices, point))

    def _sweep(self, part: Part, theta: Array, failed: bool) -> list[Array]:
        """Through a station; returns where the new profiles are least and greatest."""
        assert part.station is not None
        there, found = pinned(self._structure, self._indices, part.station), []
        theta = placed(theta, self._indices, part.station[None])[0]
        with self._control.stoppable():
            x = typical(there, part.sample if failed else None, theta)
            new = sweep(self._structure, self._indices, x, theta, self._problem.margin)
            self._profiles = np.vstack([self._profiles, new])
            found = [
                pick(profile, axis=1) / (NODES - 1)
                for profile in new[:3]
                for pick in (np.argmin, np.argmax)
            ]
        return found

    def run(self, failures: bool) -> None:
        """With `failures`, a part's sample holds the failed points, which the sweeps go through."""
        size, space = len(self._indices), self._structure.space
        self._add(np.full(size, 0.5))
        for t in self._sweep(self._parts[0], space.center, failures):
            self._add(t)
        for t in _latin(self._planned - (3 if size > 1 else 0), size, self._problem.rng):
            self._add(t)
        if failures and not self._control.reason:
            # Another failure mode may rule at the worst station, with a shape of its own.
            theta = self._extremes(self._judge(self.record()))["upper"]
            seen = [part for part in self._parts if len(part.sample)] or self._parts
            nearest = min(
                seen, key=lambda p: abs((p.station - theta[self._indices]) / self._width).sum()
            )
            for t in self._sweep(nearest, theta, True)[:1]:
                self._add(t)
        while self._further > 0 and not self._control.reason and (wanted := self._wanted()):
            for t in wanted[: self._further]:
                self._add(t, again=True)
            self._further -= len(wanted)

    def _extremes(self, estimate: ParametricEstimate) -> dict[str, Array]:
        space = self._structure.space
        return dict(zip(SIDES, estimate.search(space.low, space.high).rough_extremes()))

    def _wanted(self) -> list[Array]:
        """For each bound that may lie elsewhere, the station that is likeliest to improve on it.
        If none may, the place where the fit is poorest."""
        estimate, space, found = self._judge(self.record()), self._structure.space, []
        if not isinstance(quantity := estimate.quantity, Interpolated):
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
                candidates = quantity.candidates(theta, space.low, space.high)
                gains = np.maximum(quantity.gains(theta, candidates, sign), 0).mean(axis=1)
                best = candidates[np.argmax(gains * estimate.allowed(candidates)), self._indices]
                found.append((best - self._low) / self._width)
        return found or self._poorest(quantity, thetas["upper"], _WORTH_A_STATION * scale)

    def _poorest(self, quantity: Interpolated, worst: Array, enough: float) -> list[Array]:
        """Where the fit errs most beyond the noise; or else the noisiest place in line with the
        upper bound, whose slopes decide the indices."""
        space, stationed = self._structure.space, self._indices
        thetas = np.vstack(
            [quantity.candidates(worst, space.low, space.high), space.corners(stationed, 64)]
        )
        thetas = placed(space.center, stationed, thetas[:, stationed])
        noises, misses = quantity.level_errors(thetas)
        in_line = (thetas[:, stationed] != worst[stationed]).sum(axis=1) == 1
        for errors in (misses - noises, np.hypot(noises, misses) * in_line * (len(stationed) > 1)):
            if errors.max() > enough:
                return [(thetas[errors.argmax(), stationed] - self._low) / self._width]
        return []
