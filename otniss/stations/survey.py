"""The runs at stations: a survey of the box, full runs at the bounds, and runs at a design.

Where stations go: at the extremes that exploring has found, across the box, and where the fit
is poorest.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array, placed
from .._caveats import OF_OTHER_POINTS, Kind, concerning, located
from ..densities.density import Local, fixed_points
from ..densities.predictive import Predictive
from ..estimation.bounds import SIDES, ParametricEstimate, ProbabilityEstimate
from ..estimation.estimates import Estimate
from ..estimation.records import Record, Survey, combined
from ..estimation.search import UPPER
from ..laws.imprecise_inputs import Inputs
from ..laws.replaced import pinned
from ..sampling.problem import Analysis, Problem, rough_size
from .design import Designer, Wish
from .estimates import probability_of
from .exploration import Exploration
from .first_order import NODES, sweep
from .guide import Guide
from .interpolation import Interpolated

#: Stations this near, in the unit cube, are one. A reach, as in `Estimate`, beyond this and beyond
#: the bound's own noise earns another station.
_SAME, _WORTH_A_STATION = 0.01, 0.03
#: A station may miss a target coefficient of variation by this factor.
_LAXER = 3.0

#: From a record, the estimate whose extremes matter.
Judge = Callable[[Record], ParametricEstimate]


def at_station(problem: Problem, indices: list[int], point: Array) -> Problem:
    """With these parameters held still. A constraint stays if some θ there meets it."""
    structure = pinned(problem.inputs.structure, indices, point)
    constraint = problem.inputs.constraint
    if constraint and constraint.inner_point(structure.space.low, structure.space.high) is None:
        constraint = None
    blank = replace(problem.blank, inputs=Inputs(structure, constraint))
    return replace(problem, blank=blank, density=Predictive(structure, problem.rng), aims={})


def from_station(problem: Problem, record: Record, indices: list[int], point: Array) -> Record:
    """The record of a run `at_station`, as one of the whole problem."""

    def moved(inner: Record) -> Record:
        parts = [replace(part, station=point) for part in inner.parts]
        return replace(inner, inputs=problem.inputs, parts=parts).with_stations(indices=indices)

    return record.mapped(moved)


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
        survey = (
            self._exploration.survey() if self._exploration else Survey(profiles=self._profiles)
        )
        return combined(self._runs).mapped(lambda inner: inner.with_stations(survey=survey))

    def _add(self, t: Array, again: bool = False) -> None:
        new = abs(self._known - t).max(axis=1).min(initial=1) > _SAME
        if (self._runs and self._control.reason) or not (again or new):
            return
        point, problem, done = self._low + t * self._width, self._problem, len(self._runs)
        with self._control.phase(min(done / self._most, 1), min((done + 1) / self._most, 1)):
            run = self._analysis(at_station(problem, self._indices, point))
        if not self._runs or run.has_sample or not self._control.reason:
            self._runs.append(
                from_station(problem, run.mapped(_as_a_station), self._indices, point)
            )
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
        survey = self._exploration.survey() if self._exploration else Survey()
        return Guide(survey) if "guide" in survey else None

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


#: A bound within this share of the range of where it is known to lie is run there.
_NEAR, _SURVEY_SHARE = 0.02, 0.6
#: A full run corrects the fit, which may then put the bound elsewhere. So many stations are tried
#: for a bound, each if it promises to move log Pf by this much.
_ROUNDS, _WORTH_A_RUN = 3, 0.05


def at_bound_stations(survey: Analysis, analysis: Analysis, problem: Problem) -> Record:
    """The history is that of the last run: the upper bound's, if it is wanted."""
    with problem.control.phase(0, _SURVEY_SHARE):
        estimate = probability_of(survey(problem))
    aimed, span = {}, (1 - _SURVEY_SHARE) / len(problem.sides)
    sides = problem.sides if estimate.quantity.stationed else ()
    if estimate.negligible_lower_bound and len(sides) > 1:
        sides = ("upper",)
    for step, side in enumerate(sides):
        with problem.control.phase(_SURVEY_SHARE + span * step, _SURVEY_SHARE + span * (step + 1)):
            estimate, thetas = _at_bound(analysis, problem, estimate, side)
        if thetas:
            aimed[side] = thetas[
                np.argmin(SIDES[side] * estimate.values(np.array(thetas)))
            ].tolist()
    return estimate.record.with_stations(aimed=aimed)


def _at_bound(
    analysis: Analysis, problem: Problem, estimate: ProbabilityEstimate, side: str
) -> tuple[ProbabilityEstimate, list[Array]]:
    """The estimate with the further runs; and the θ that each was meant for."""
    space, indices, sign = problem.inputs.space, estimate.record.stations.indices, SIDES[side]
    slack = _NEAR * space.width[indices]
    thetas: list[Array] = []
    while len(thetas) < _ROUNDS and not problem.control.reason:
        theta = estimate.search(space.low, space.high).extreme(sign)
        if thetas:
            # Only the stations count: each run has found the other parameters for itself.
            tried = placed(theta, indices, np.array(thetas)[:, indices])
            logs = np.log(np.maximum(estimate.values(np.vstack([theta, tried])), 1e-300))
            if (sign * (logs[1:] - logs[0])).min() < _WORTH_A_RUN:
                break
        if estimate.quantity.is_zero(theta[None])[0]:
            break  # A run would only search long for what is not there.
        known = (aim[indices] for aim in problem.aims.values() if not thetas)
        point = next((p for p in known if (abs(p - theta[indices]) < slack).all()), theta[indices])
        run = analysis(replace(at_station(problem, indices, point), sides=(side,)))
        if problem.control.reason and not run.has_sample:
            break
        thetas.append(placed(theta, indices, point[None])[0])
        caveats = located(f"at the {side} bound", concerning([side], run.caveats))
        if side == "lower":  # The upper bound has runs of its own.
            caveats = [caveat._replace(side=side) for caveat in caveats]
            too_deep = {caveat.kind for caveat in caveats} == {Kind.LEVELS_ENDED}
            run = replace(run, converged=run.converged or too_deep)
        run = from_station(problem, replace(run, caveats=caveats), indices, point)
        estimate = probability_of(replace(combined([estimate.record, run]), history=run.history))
        if not run.has_sample:
            break
    return estimate, thetas


#: The size of each run in turn, over that of the first analysis.
_SIZES = (1, 1, 2, 2, 4, 4)
#: A design is confirmed once the exact one is known to lie within this share of its values.
_PRECISION = 0.009
#: The places that each round may explore, for each constant that is not designed.
_PLACES = 10


def at_the_design(analysis: Analysis, earlier: Record, wish: Wish, problem: Problem) -> Record:
    """The record gets the values that the last run has confirmed, if it has."""
    record, last = earlier.with_stations(design=None), np.empty(0)
    guided = "guide" in earlier.stations.survey
    exploration = Exploration.resumed(problem, earlier) if guided else None
    for step, factor in enumerate((*_SIZES, 0)):
        designer = Designer(probability_of(record), wish)
        there = designer.at(last) if len(last) else None
        there = there if there and designer.meets(there) else None
        # A surrogate's doubt is no noise that further runs would lessen.
        done = there and (designer.slack(there) < _PRECISION or (record.kriging.used and step > 1))
        found = there if done else designer.best()
        if there and found and (done or designer.same(found, there)):
            return record.with_stations(design=last)
        if not factor or problem.control.reason or not found or found.interval()[0] > wish.target:
            break
        with problem.control.phase(step / (step + 1), (step + 1) / (step + 2)):
            sized = replace(problem, size=factor * problem.size, sides=("upper",))
            record = _with_a_run(analysis, record, found, sized)
            if exploration is not None:
                record = _explored(exploration, record, found.theta, wish)
        last = found.theta[wish.indices]
    return record


def _with_a_run(analysis: Analysis, record: Record, design: Estimate, problem: Problem) -> Record:
    theta, indices = design.theta, record.stations.indices
    if indices:
        there = replace(at_station(problem, indices, theta[indices]), aims={"upper": theta})
        run = from_station(problem, analysis(there), indices, theta[indices])
    else:
        density = Local(problem.inputs.structure, theta)
        run = analysis(replace(problem, density=density, expected=design.value))
    if not run.has_sample and (problem.control.reason or not indices):
        return record
    said = [c for c in concerning(["upper"], run.caveats) if c.kind not in OF_OTHER_POINTS]
    caveats = located("at the design", said) if run.has_sample else []
    converged = run.converged or not run.has_sample
    return combined([record, replace(run, caveats=caveats, converged=converged, refined={})])


def _explored(exploration: Exploration, record: Record, theta: Array, wish: Wish) -> Record:
    """The worst values of the other constants may be different ones at this design."""
    space, indices = record.inputs.space, record.stations.indices
    t, held = (theta - space.low)[indices] / space.width[indices], np.isin(indices, wish.indices)
    exploration.learn_from(t, record.parts[-1])
    exploration.allow(_PLACES * int((~held).sum()))
    exploration.refine(np.where(held, t, 0), np.where(held, t, 1), (UPPER,))
    survey = exploration.survey()
    return record.mapped(lambda inner: inner.with_stations(survey=survey))


def after_the_run(analysis: Analysis, earlier: Record, problem: Problem) -> Record:
    """What the first run had counted still counts."""

    def added(new: Record, old: Record) -> Record:
        return replace(
            new.with_run(undefined_calls=new.run.undefined_calls + old.run.undefined_calls),
            members=tuple(map(added, new.members, old.members)),
            edges={side: added(edge, old.edges[side]) for side, edge in new.edges.items()},
        )

    record = added(analysis(problem), earlier)
    calls = record.run.calls - record.run.earlier_calls + earlier.run.calls
    return record.with_run(calls=calls, streams=earlier.run.streams + problem.blank.run.streams)
