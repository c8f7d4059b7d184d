"""Where stations go: at the extremes that exploring has found, across the box, and where the fit
is poorest."""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist

from ..._arrays import placed
from ..._caveats import Kind, located
from ..._typing import Array
from ...densities.designs import fixed_points
from ...estimation.bounds import SIDES, ParametricEstimate
from ...estimation.record import Record, combined
from ...estimation.stations.guide import Guide
from ...estimation.stations.interpolated import Interpolated
from ...samplers.sweeps import NODES, sweep
from ..exploration import Exploration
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
    survey.of_moments() if moments else survey.of_an_event()
    return survey.record()


def _as_a_station(run: Record) -> Record:
    """A station may well see no failure, or be too small to trust alone; but not be wrong."""
    faulty = run.has_sample and not run.converged
    aimed = {Kind.TARGET_MISSED} if "event" in run.subject else set()  # The full runs will tell.
    kept = [c for c in run.caveats if (faulty or "outputs" in run.subject) and c.kind not in aimed]
    # Levels that saw failure and still ended have only run out of depth.
    kept = [c._replace(side="lower") if c.kind == Kind.LEVELS_ENDED else c for c in kept]
    return replace(
        run, converged=True, caveats=located("in a run at one value of the constants", kept)
    )


class _Survey:
    def __init__(
        self, analysis: Analysis, indices: list[int], judge: Judge, problem: Problem
    ) -> None:
        self._analysis, self._indices = analysis, indices
        self._judge, self._problem = judge, problem
        self._space, self._control = problem.inputs.space, problem.control
        self._low, self._width = self._space.low[indices], self._space.width[indices]
        self._runs: list[Record] = []
        self._exploration: Exploration | None = None
        self._profiles = np.zeros((1, len(indices), NODES))
        self._further = 3 + len(indices) // 4
        self._most = 15 + 2 * len(indices)

    @property
    def _known(self) -> Array:
        points = [np.asarray(run.parts[0].station) for run in self._runs]
        return (np.reshape(points, (-1, len(self._indices))) - self._low) / self._width

    def record(self) -> Record:
        found = self._exploration.history() if self._exploration else {"profiles": self._profiles}
        return combined(self._runs).mapped(lambda r: replace(r, history={**r.history, **found}))

    def _add(self, t: Array, again: bool = False) -> None:
        new = abs(self._known - t).max(axis=1).min(initial=1) > _SAME
        if (self._runs and self._control.reason) or not (again or new):
            return
        point, problem, done = self._low + t * self._width, self._problem, len(self._runs)
        with self._control.phase(min(done / self._most, 1), min((done + 1) / self._most, 1)):
            run = self._analysis(problem.at_station(self._indices, point))
        if not self._runs or run.has_sample or not self._control.reason:
            self._runs.append(problem.from_station(run.mapped(_as_a_station), self._indices, point))
            if self._exploration is not None and new:
                self._exploration.learn_from(t, run.parts[0])

    def _fill(self, count: int, guide: Guide | None = None) -> None:
        """Up to so many stations: each at the corner, or in turn the inner point, that lies
        farthest from the others. None goes where no failure can be reached."""
        inner = fixed_points(256, len(self._indices))
        for turn in range(count - len(self._runs)):
            t = np.vstack([inner, inner.round()][: 2 - turn % 2])
            t = t if guide is None else t[~guide(t).zero]
            if len(t):
                self._add(t[cdist(t, self._known).min(axis=1).argmax()])

    def of_moments(self) -> None:
        problem, size, structure = self._problem, len(self._indices), self._problem.inputs.structure
        self._add(np.full(size, 0.5))
        centre = placed(self._space.center, self._indices, (self._low + self._width / 2)[None])[0]
        with self._control.stoppable():
            median = np.zeros(len(structure.variables))
            self._profiles = sweep(structure, self._indices, median, centre, problem.margin)
        for profile in self._profiles[:3]:
            for pick in (np.argmin, np.argmax):
                self._add(pick(profile, axis=1) / (NODES - 1))
        self._fill(len(self._runs) + 2 * size + 3)
        self._settle()

    def of_an_event(self) -> None:
        """Exploring takes the calls of the stations that it saves: one for each parameter, and
        three more."""
        size, before = len(self._indices), self._control.calls
        self._add(centre := np.full(size, 0.5))
        calls = (size + 3) * (self._control.calls - before) or np.inf
        theta = self._space.center
        if self._runs[0].has_sample:
            theta = self._extremes(self._judge(self.record()))["upper"]
        # Only stations show where the worst corner of a free box's cell changes.
        self._fill(3 + size // 2 if self._problem.inputs.cells else 0)
        self._exploration = exploration = Exploration(self._problem, self._indices, theta, calls)
        for t, run in zip(self._known, self._runs):
            exploration.learn_from(t, run.parts[0])
        exploration.sweep(centre)
        exploration.spread()
        self._fill(3 + size // 2, self._guide())
        if (guide := self._guide()) is not None:
            # Another failure mode may rule at the worst place, with a shape of its own.
            exploration.sweep(guide.extremes()[0][0])
        exploration.refine(np.zeros(size), np.ones(size))
        if (guide := self._guide()) is not None:
            for t in guide.extremes()[0][:2]:
                self._add(t)
        self._fill(5 + size if guide else 5 + 2 * size, guide)
        self._settle()

    def _guide(self) -> Guide | None:
        history = self._exploration.history() if self._exploration else {}
        return Guide(history) if "guide" in history else None

    def _settle(self) -> None:
        while self._further > 0 and not self._control.reason and (wanted := self._wanted()):
            for t in wanted[: self._further]:
                self._add(t, again=True)
            self._further -= len(wanted)

    def _extremes(self, estimate: ParametricEstimate) -> dict[str, Array]:
        return dict(zip(SIDES, estimate.search(self._space.low, self._space.high).rough_extremes()))

    def _wanted(self) -> list[Array]:
        """For each bound that may lie elsewhere, the station that is likeliest to improve on it.
        If none may, the place where the fit is poorest."""
        estimate, space, found = self._judge(self.record()), self._space, []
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
        space, stationed = self._space, self._indices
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
