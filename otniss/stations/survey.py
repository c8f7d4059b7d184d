"""Where the stations go: a survey of the box by rough runs, and then full runs at the bounds.

The survey visits the extremes that first-order estimates or sweeps have found, fills the box, and
goes on where a bound may hide or the fit is poorest.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Callable

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array, placed
from .._caveats import Kind, concerning, located
from ..densities.density import Local, fixed_points
from ..densities.predictive import Predictive
from ..estimation.bounds import SIDES, ParametricEstimate, ProbabilityEstimate
from ..estimation.records import Record, Survey, combined
from ..laws.imprecise_inputs import Inputs
from ..laws.replaced import pinned
from ..sampling.problem import Analysis, Learn, Problem, rough_size
from .estimates import probability_of
from .exploration import Exploration
from .first_order import NODES, sweep
from .guide import Guide
from .interpolation import Interpolated

#: The factor by which a station of the survey may miss a target error.
_ERROR_FACTOR = 3.0
#: Stations within this distance in the unit cube count as one.
_SAME_STATION = 0.01
#: A possible error above this, in log Pf or as a share of a moment's range, earns another station.
_WORTH_A_STATION = 0.03
#: The most times that a surrogate is trained towards each extreme of its profiles.
_TRAINING_ROUNDS = 2
#: The survey's share of the progress bar.
_SURVEY_SHARE = 0.6
#: The most full runs for one bound. Each corrects the fit, which may then move the bound.
_MAX_BOUND_RUNS = 3
#: The least change of log Pf that a further full run must promise.
_WORTH_A_RUN = 0.05
#: A bound within this share of the range from where an earlier result had it is run there again.
_SAME_BOUND = 0.02
#: What the caveats of the survey's runs begin with.
_IN_A_STATION = "in a run at one value of the constants"

#: Gives the estimate whose extremes the stations look for.
EstimateOf = Callable[[Record], ParametricEstimate]


def run_at_station(
    analysis: Analysis,
    indices: list[int],
    point: Array,
    problem: Problem,
    bound_thetas: dict[str, Array] | None = None,
) -> Record:
    """Run the analysis with these parameters held at `point`, for a record of the whole problem."""
    structure = pinned(problem.inputs.structure, indices, point)
    constraint = problem.inputs.constraint
    if constraint and constraint.inner_point(structure.space.low, structure.space.high) is None:
        constraint = None  # No θ at this station meets it, but the fit still needs the station.
    at_station = replace(
        problem,
        blank=replace(problem.blank, inputs=Inputs(structure, constraint)),
        density=Predictive(structure, problem.rng),
        bound_thetas=bound_thetas or {},
    )

    def in_the_box(record: Record) -> Record:
        parts = [replace(part, station=point) for part in record.parts]
        return replace(record, inputs=problem.inputs, parts=parts).with_stations(indices=indices)

    return analysis(at_station).mapped(in_the_box)


def with_survey(record: Record, survey: Survey) -> Record:
    return record.mapped(lambda inner: inner.with_stations(survey=survey))


def _as_survey_run(run: Record) -> Record:
    """With the caveats that matter for a rough run. It may well see no failure, or be too small
    to trust alone, so it only warns if it saw failures and went wrong."""
    if "outputs" in run.subject:  # Moments get no later runs.
        return run.with_remarks(located(_IN_A_STATION, run.caveats))
    if run.converged or not run.has_sample:
        return run.with_remarks([])
    # Levels that saw failures and still ended have only run out of depth.
    caveats = [
        caveat._replace(side="lower") if caveat.kind == Kind.LEVELS_ENDED else caveat
        for caveat in run.caveats
        if caveat.kind != Kind.TARGET_MISSED
    ]
    return run.with_remarks(located(_IN_A_STATION, caveats))


def _train_at_extremes(problem: Problem, indices: list[int], learn: Learn) -> None:
    """Train a surrogate at the centre, and where its own profiles are least and greatest."""
    structure, space = problem.inputs.structure, problem.inputs.space

    def profiles_at(t: Array) -> Array:
        point = space.low[indices] + t * space.width[indices]
        theta = placed(space.center, indices, point[None])[0]
        at_station = pinned(structure, indices, point)
        margin, design_points = learn(Predictive(at_station, problem.rng))
        z = np.zeros(len(structure.variables))
        if len(design_points):
            z = Local(at_station, theta).standard(design_points[:1])[0]
        return sweep(structure, indices, z, theta, margin)[0]

    central = profiles_at(np.full(len(indices), 0.5))
    for pick in (np.argmin, np.argmax):
        profiles = central
        last = np.full(len(indices), np.inf)
        for _ in range(_TRAINING_ROUNDS):
            t = pick(profiles, axis=1) / (NODES - 1)
            if abs(t - last).max() <= 0.1:
                break
            profiles = profiles_at(t)
            last = t


class _Survey:
    """The rough runs of one problem."""

    def __init__(
        self, analysis: Analysis, indices: list[int], estimate_of: EstimateOf, problem: Problem
    ) -> None:
        self._analysis = analysis
        self._indices = indices
        self._estimate_of = estimate_of
        self._problem = problem
        self._space = problem.inputs.space
        self._control = problem.control
        self._runs: list[Record] = []
        self._exploration: Exploration | None = None
        self._profiles = np.zeros((1, len(indices), NODES))

    def _to_cube(self, points: Array) -> Array:
        return (points - self._space.low[self._indices]) / self._space.width[self._indices]

    @property
    def _stations(self) -> Array:
        points = [np.asarray(run.parts[0].station) for run in self._runs]
        return self._to_cube(np.reshape(points, (-1, len(self._indices))))

    def _record(self) -> Record:
        if self._exploration is None:
            return with_survey(combined(self._runs), {"profiles": self._profiles})
        return with_survey(combined(self._runs), self._exploration.survey())

    def _add(self, t: Array, again: bool = False) -> None:
        """Run a station. The first is always kept, so that a stopped run has a result."""
        is_first = not self._runs
        is_new = abs(self._stations - t).max(axis=1).min(initial=1) > _SAME_STATION
        if (self._control.reason and not is_first) or not (is_new or again):
            return
        point = self._space.low[self._indices] + t * self._space.width[self._indices]
        done = len(self._runs)
        expected = 15 + 2 * len(self._indices)
        with self._control.phase(min(done / expected, 1), min((done + 1) / expected, 1)):
            run = run_at_station(self._analysis, self._indices, point, self._problem)
        if is_first or run.has_sample or not self._control.reason:
            self._runs.append(run.mapped(_as_survey_run))
            if self._exploration is not None and is_new:
                self._exploration.learn_from(t, run.parts[0])

    def _fill(self, count: int, guide: Guide | None = None) -> None:
        """Add stations up to `count`, each as far as it can be from the others. Every second one
        may be a corner. None goes where the guide says that Pf is 0."""
        inner = fixed_points(256, len(self._indices))
        for turn in range(count - len(self._runs)):
            t = inner if turn % 2 else np.vstack([inner, inner.round()])
            if guide is not None:
                t = t[~guide(t).zero]
            if len(t):
                self._add(t[cdist(t, self._stations).min(axis=1).argmax()])

    def of_moments(self) -> Record:
        """Stations at the centre, at the extremes of a sweep, and across the box."""
        dimension = len(self._indices)
        structure = self._problem.inputs.structure
        self._add(np.full(dimension, 0.5))
        middle = (self._space.low + self._space.width / 2)[self._indices]
        theta = placed(self._space.center, self._indices, middle[None])[0]
        with self._control.stoppable():
            medians = np.zeros(len(structure.variables))
            self._profiles = sweep(structure, self._indices, medians, theta, self._problem.margin)
        for profile in self._profiles[:3]:
            self._add(profile.argmin(axis=1) / (NODES - 1))
            self._add(profile.argmax(axis=1) / (NODES - 1))
        self._fill(len(self._runs) + 2 * dimension + 3)
        return self._finish()

    def of_an_event(self) -> Record:
        """Stations at the centre, at the extremes of the guide, and across the box."""
        dimension = len(self._indices)
        centre = np.full(dimension, 0.5)
        calls_before = self._control.calls
        self._add(centre)
        # Exploring may cost as much as the stations that it saves. On a surrogate it is free.
        budget = (dimension + 3) * (self._control.calls - calls_before) or np.inf
        theta = self._space.center
        if self._runs[0].has_sample:
            theta = self._extremes(self._estimate_of(self._record()))["upper"]
        if self._problem.inputs.cells:
            # Only stations show where the worst corner of a free box's cell changes.
            self._fill(3 + dimension // 2)

        exploration = self._exploration = Exploration(self._problem, self._indices, theta, budget)
        for t, run in zip(self._stations, self._runs):
            exploration.learn_from(t, run.parts[0])
        exploration.sweep(centre)
        exploration.spread()
        self._fill(3 + dimension // 2, exploration.guide())
        if (guide := exploration.guide()) is not None:
            # Another failure mode may govern at the worst place, with profiles of its own.
            exploration.sweep(guide.extremes()[0][0])
        exploration.refine(np.zeros(dimension), np.ones(dimension))

        if (guide := exploration.guide()) is None:
            self._fill(5 + 2 * dimension)
        else:
            for t in guide.extremes()[0][:2]:
                self._add(t)
            self._fill(5 + dimension, guide)
        return self._finish()

    def _finish(self) -> Record:
        """Add a few stations where the fit asks for them, and return the record."""
        left = 3 + len(self._indices) // 4
        while left > 0 and not self._control.reason and (wanted := self._wanted()):
            for point in wanted[:left]:
                self._add(self._to_cube(point), again=True)
            left -= len(wanted)
        return self._record()

    def _extremes(self, estimate: ParametricEstimate) -> dict[str, Array]:
        return dict(zip(SIDES, estimate.search(self._space.low, self._space.high).rough_extremes()))

    def _wanted(self) -> list[Array]:
        """For each bound that may lie elsewhere, the point with the greatest expected improvement.
        If neither may, any point where the fit is poor."""
        estimate = self._estimate_of(self._record())
        quantity = estimate.quantity
        if not isinstance(quantity, Interpolated):
            return []
        low, high = self._space.low, self._space.high
        thetas = self._extremes(estimate)
        scale = 1.0
        if not quantity.probability:
            scale = float(np.ptp(estimate.values(np.array([*thetas.values()]))))
        wanted = []
        for side in ("upper", "lower"):
            theta, sign = thetas[side], SIDES[side]
            noise = estimate.errors(theta[None])[0]
            if quantity.probability:
                noise /= max(estimate.values(theta[None])[0], 1e-300)
            reach = quantity.reach(theta, sign, low, high, estimate.allowed)
            if reach > max(_WORTH_A_STATION * scale, min(noise / 2, 0.1 * scale)):
                candidates = quantity.candidates(theta, low, high)
                gains = quantity.gains(theta, candidates, sign).mean(axis=1)
                best = np.argmax(gains * estimate.allowed(candidates))
                wanted.append(candidates[best, self._indices])
        return wanted or self._poorest(quantity, thetas["upper"], _WORTH_A_STATION * scale)

    def _poorest(self, quantity: Interpolated, worst: Array, tolerance: float) -> list[Array]:
        """The point where the fit errs most beyond the noise, if that exceeds the tolerance. Else
        the least precise one in line with the upper bound, whose slopes decide the indices."""
        space, indices = self._space, self._indices
        candidates = quantity.candidates(worst, space.low, space.high)
        points = np.vstack([candidates, space.corners(indices, 64)])[:, indices]
        of_sampling, of_fit = quantity.level_errors(placed(space.center, indices, points))
        criteria = [of_fit - of_sampling]
        if len(indices) > 1:
            in_line = (points != worst[indices]).sum(axis=1) == 1
            criteria.append(np.where(in_line, np.hypot(of_sampling, of_fit), 0))
        for errors in criteria:
            if errors.max() > tolerance:
                return [points[errors.argmax()]]
        return []


def moments_at_stations(
    analysis: Analysis, indices: list[int], estimate_of: EstimateOf, problem: Problem
) -> Record:
    """The survey alone. Each moment has bounds of its own, so none gets a full run; the stations
    have twice the rough size instead."""
    smaller = replace(problem, size=min(2 * rough_size(problem.size), problem.size))
    return _Survey(analysis, indices, estimate_of, smaller).of_moments()


def probability_at_stations(
    plain: Analysis, at_a_bound: Analysis, indices: list[int], problem: Problem
) -> Record:
    """A survey by rough runs of `plain`, and then runs of `at_a_bound` where each bound lies.

    The history is that of the last run: the upper bound's, if that is wanted.
    """
    with problem.control.phase(0, _SURVEY_SHARE):
        margin = problem.margin.for_rough_runs(partial(_train_at_extremes, problem, indices))
        rough = replace(problem.rough(_ERROR_FACTOR), margin=margin)
        estimate = probability_of(_Survey(plain, indices, probability_of, rough).of_an_event())
    if not estimate.quantity.fitted_along:  # Nothing failed, or everything did.
        return estimate.record
    sides = problem.sides
    if len(sides) > 1 and estimate.negligible_lower_bound:
        sides = ("upper",)
    span = (1 - _SURVEY_SHARE) / len(problem.sides)
    aimed = {}
    for step, side in enumerate(sides):
        start = _SURVEY_SHARE + span * step
        with problem.control.phase(start, start + span):
            estimate, thetas = _run_at_bound(at_a_bound, problem, estimate, side)
        if thetas:
            best = np.argmin(SIDES[side] * estimate.values(np.array(thetas)))
            aimed[side] = thetas[best].tolist()
    return estimate.record.with_stations(aimed=aimed)


def _run_at_bound(
    analysis: Analysis, problem: Problem, estimate: ProbabilityEstimate, side: str
) -> tuple[ProbabilityEstimate, list[Array]]:
    """The estimate with full runs at one bound, and the θ that each run was made for."""
    space = problem.inputs.space
    indices = estimate.record.stations.indices
    sign = SIDES[side]
    thetas: list[Array] = []
    while len(thetas) < _MAX_BOUND_RUNS and not problem.control.reason:
        theta = estimate.search(space.low, space.high).extreme(sign)
        if thetas:
            # Only the stations count: each run has found the other parameters for itself.
            tried = placed(theta, indices, np.array(thetas)[:, indices])
            logs = np.log(np.maximum(estimate.values(np.vstack([theta, tried])), 1e-300))
            if (sign * (logs[1:] - logs[0])).min() < _WORTH_A_RUN:
                break
        if estimate.quantity.is_zero(theta[None])[0]:
            break  # A run would only search long for failures that are not there.
        point = theta[indices] if thetas else _earlier_station(problem, indices, theta[indices])
        run = run_at_station(analysis, indices, point, replace(problem, sides=(side,)))
        if problem.control.reason and not run.has_sample:
            break
        thetas.append(placed(theta, indices, point[None])[0])
        caveats = located(f"at the {side} bound", concerning([side], run.caveats))
        if side == "lower":  # The upper bound has runs of its own.
            caveats = [caveat._replace(side=side) for caveat in caveats]
        record = combined([estimate.record, run.with_caveats(caveats)])
        estimate = probability_of(replace(record, history=run.history))
        if not run.has_sample:
            break
    return estimate, thetas


def _earlier_station(problem: Problem, indices: list[int], point: Array) -> Array:
    """The station of an earlier result's bound near `point`, to pool with; or else that point."""
    tolerance = _SAME_BOUND * problem.inputs.space.width[indices]
    for theta in problem.bound_thetas.values():
        if (abs(theta[indices] - point) < tolerance).all():
            return theta[indices]
    return point
