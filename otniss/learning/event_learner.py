"""Learning the boundary of an event."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, Callable, Optional

import numpy as np
from scipy.spatial.distance import cdist

from .._arrays import Array
from ..densities.density import Density, Joint
from ..densities.predictive import Predictive
from ..estimation.estimates import NEGLIGIBLE
from ..kriging.coordinates import Features, typical_sizes
from ..kriging.signs import HUGE
from ..kriging.system_surrogate import Surrogate, over_cells
from ..laws.free_boxes import CellSearch
from ..laws.replaced import at_times
from ..laws.structure import Structure
from ..model.control import Control
from ..model.events import Tree
from ..model.lifetime import Schedule
from ..model.limit_state import LimitState, unlimited
from ..sampling.job import Job, Sampler
from . import spot_checks
from .calls import EventCalls
from .event_fit import EventFit
from .goal import Finding, Goal, screened
from .jumps import Jumps
from .learner import PUBLISHED, Learner, best_points
from .scouting import FarFailures, SurrogateScouts, inwards, surprises
from .settings import NEARLY_LEARNED, Options, default_budget


def spans(count: int) -> list[slice]:
    """Of up to a tenth of the periods. They are short at first, since decay may start steeply."""
    ends, longest = [0], math.ceil(count / 10)
    while ends[-1] < count:
        ends.append(ends[-1] + min(max(ends[-1], 1), longest))
    return [slice(*pair) for pair in zip(ends, ends[1:])]


class Sweep:
    """Calls at every time, with the other inputs held still. What the outputs do along it becomes
    a feature of the time, so a process follows a weak spell as smoothly as any decay."""

    def __init__(self, calls: EventCalls, time: int, times: Array) -> None:
        self._calls, self._time, self.times = calls, time, times

    def _rows(self) -> Array:
        """The calls of a whole sweep in the order of the times, if there is one, however old."""
        calls = self._calls
        rows = np.flatnonzero(np.isin(calls.x[:, self._time], self.times))
        others = np.delete(calls.x[rows], self._time, axis=1)
        _, groups = np.unique(others + 0.0, axis=0, return_inverse=True)
        rows = rows[groups.ravel() == np.bincount(groups.ravel(), minlength=1).argmax()]
        rows = rows[np.unique(calls.x[rows, self._time], return_index=True)[1]]
        return rows if len(rows) == len(self.times) else rows[:0]

    def points(self) -> Array:
        """Through the safe call that lies nearest to failure: a failed one may give no margin."""
        calls = self._calls
        own = [point.tobytes() not in calls.aside for point in calls.x]
        order = np.lexsort([abs(calls.margins), calls.margins <= 0, ~np.array(own)])
        points = np.repeat(calls.x[order[:1]], len(self.times), axis=0)
        points[:, self._time] = self.times
        return points[cdist(calls.scaled(points), calls.scaled(calls.x)).min(axis=1) > 0]

    def features(self) -> Features | None:
        """None until it has been called. Only a few of its calls are left to be fitted."""
        calls = self._calls
        if not len(rows := self._rows()):
            return None
        others = np.nan_to_num(np.delete(calls.table, rows[1:], axis=0))
        sizes = typical_sizes(np.where(abs(others) < HUGE, others, 0))
        table = np.clip(np.nan_to_num(calls.table[rows]), -1e200, 1e200) / sizes
        # An output counts by how much it changes, beside its distance from the threshold.
        table = np.arcsinh(table / (1 + abs(np.median(table, axis=0))))
        profiles, strengths, _ = np.linalg.svd(table - table.mean(axis=0), full_matrices=False)
        profiles = profiles[:, strengths > max(0.01 * strengths[0], 1e-9)][:, :3]
        profiles = 4 * profiles / np.ptp(profiles, axis=0)
        places = np.c_[calls.scaled(calls.x[rows])[:, self._time], profiles]
        fitted = [0]
        while len(fitted) < 6 and (gaps := cdist(places, places[fitted]).min(axis=1)).any():
            gaps[cdist(table, table[fitted]).min(axis=1) == 0] = 0  # A repeat reads as a sentinel.
            fitted.append(int(gaps.argmax()))
        calls.swept = rows
        calls.aside |= {point.tobytes() for point in np.delete(calls.x[rows], fitted, axis=0)}
        if not profiles.size:
            return calls.features
        return replace(calls.features, time=self._time, profiles=np.c_[self.times, profiles])


Check = Callable[[Finding, EventCalls], Optional[Array]]


class _InnerControl(Control):
    """For a simulation within a learning step: Ctrl-C must end the step, not just shorten it."""

    def stoppable(self) -> AbstractContextManager[None]:
        return nullcontext()


class EventLearner(Learner[Finding]):
    """`earlier` are the calls of an earlier run, as in `EventCalls`. A published criterion judges
    the points of `sampler` on `job`."""

    calls: EventCalls

    def __init__(
        self,
        options: Options,
        limit: LimitState,
        job: Job,
        sampler: Sampler,
        earlier: tuple[Array, Array] | None = None,
    ) -> None:
        # Whatever the sampling, the surrogate must hold over the whole box.
        covering = isinstance(job.density, Predictive)
        density = job.density if covering else Predictive(job.density.structure, job.rng)
        calls = EventCalls(limit, density, earlier is not None and earlier[1].shape[1] == 1)
        super().__init__(options, calls, job.rng)
        if options.training is not None:
            calls.give(options.training[0], limit.from_outputs(*options.training))
        if earlier is not None:
            calls.give(*earlier)
        self._job, self._sampler, self.seed = job, sampler, int(job.rng.integers(2**63))
        self.fit = EventFit(calls, calls.features, options.kernel(density.inputs))
        self.scouts = SurrogateScouts(calls, options.scouts, job.rng)
        #: The upper bound when the scouts had seen all they should; 0 until then.
        self._scouted = 0.0
        #: The steps since the error was last small.
        self._unlearned = 0
        self._far = FarFailures(calls, self.scouts.reach)
        self.jumps = Jumps(calls, options.kernel(density.inputs) is None)
        self.goal = Goal(density, job.rng)
        self._goals, self._checks, self._once = [self.goal], list[Check](), list[Check]()
        self._sweep: Sweep | None = None
        self._periods = 0
        #: The most modes that one output has shown.
        self._modes = 0
        #: By its bytes, whether each point that followed a failure inwards was expected to be safe.
        self._moves: dict[bytes, bool] = {}
        self._cells: tuple[CellSearch, Array, float] | None = None
        self._scouting, self._greatest = np.empty((0, density.inputs)), 0.0
        #: A row for each step: the calls, both bounds, and the half-widths of their logarithms.
        self.progress: list[list[float]] = []

    @property
    def fitted(self) -> int:
        return len(self.fit.rows)

    @property
    def allowed_error(self) -> float:
        """Behind a failure that had to be followed inwards there may be a jump. A process
        understates its error there, so the threshold does not grow."""
        followed = any(self._moves.get(point.tobytes()) for point in self.calls.failures)
        return self.options.allowed_error(0 if followed and not self._modes else self.fitted)

    @property
    def _may_jump(self) -> bool:
        """Jumps are sought in a single output, and not along a life, whose sweep follows them."""
        return isinstance(self.calls.tree, int) and not self._periods

    @property
    def jumped(self) -> bool:
        return self.fit.surrogate is not None and self.jumps.found(self.fit.surrogate)

    def state(self) -> dict[str, Any]:
        return {**super().state(), "scouts": self.scouts.paths.tolist()}

    def learn_event(
        self, state: dict[str, Any] | None, ranges: dict[int, Array], schedule: Schedule | None
    ) -> None:
        """`ranges` are those of inputs that move between stations: the calls must span them."""
        calls = self.calls
        if schedule is not None and schedule.time is not None and len(schedule.times) > 1:
            self._sweep = Sweep(calls, schedule.time, schedule.times)
            self._periods = len(schedule.times)
        self._checks = [spot_checks.in_failure, spot_checks.before_jump, self._inwards]
        self._checks.append(spot_checks.YoungModes())
        self._once = [spot_checks.beside_undefined]
        self._once += [partial(spot_checks.across, ranges)] if ranges else []
        self.start(calls.density.inputs + 3, state)
        if state is not None and len(calls) and len(paths := np.array(state.get("scouts", []))):
            self.scouts.returned(paths)
        self._greatest = max((own.bounds[1] for own in self.learn(2)), default=0.0)

    def _leads(self) -> Array:
        """Standard points from which to look for failure: failed calls, and the latest."""
        calls, count = self.calls, max(600 // (self.calls.density.inputs + 15), 6)
        rows = np.flatnonzero(calls.margins <= 0)
        rows = np.union1d(self.rng.permutation(rows)[:count], np.arange(len(calls))[-count // 4 :])
        return calls.standard[rows]

    def _assess(self, upto: int | None = None) -> Sequence[Finding]:
        if self._sweep is not None and (features := self._sweep.features()) is not None:
            self._sweep = None
            self.fit = EventFit(self.calls, features, self.options.kernel(len(features.centre)))
        if (features := self.jumps.new_switch()) is not None:
            self.fit = EventFit(self.calls, features, None)
            self._moves, self._modes, self._confirmed, self._scouted = {}, 0, 0, 0.0
        if self._may_jump and upto is None and self.fit.surrogate is not None:
            self.jumps.note(self.fit.surrogate, self.fit.rows)
        surrogate, leads = self.fit.refit(upto), self._leads()
        findings = [goal.assess(surrogate, leads, self.fitted) for goal in self._goals]
        if self._goals[0] is not self.goal or upto is not None:
            return findings
        self.scouts.aim(findings[0])
        fewest = (1 if self._scouted else 3) if findings[0].error < self.allowed_error else np.inf
        if len(rows := self._far.admitted(findings[0].surrogate, fewest)):
            self.calls.aside -= {point.tobytes() for point in self.calls.x[rows]}
            if np.any(surprises(surrogate, self.calls, rows)):
                self._confirmed, self._scouted = 0, 0.0
            return self._assess()
        self._report(findings[0])
        if self._own_budget:
            self._modes = max(self._modes, len(surrogate.pieces) * bool(surrogate.modes))
            budget = default_budget(self.calls.density.inputs, self.fit.kinked, self._modes)
            budget += self._periods
            self.control.maximum_calls = max(budget * self.calls.model.cost, self.control.calls)
        return findings

    def _report(self, finding: Finding) -> None:
        (lower, upper), error = finding.bounds, finding.error
        # The last term is about the error of the step's own small sample.
        bands = np.minimum(2 * np.hypot(finding.errors[:2], 0.05), 5)
        self.progress.append([self.control.calls, lower, upper, *bands])
        done = min(np.sqrt(self.allowed_error / max(error, 1e-9)), 1) if upper else 0
        self.control.report(
            done, f"Kriging puts Pf in [{lower:.3g}, {upper:.3g}], to about {error:.1%}"
        )

    def _tests(self, findings: Sequence[Finding], settled: bool) -> tuple[Array, int]:
        """Scouts come first. No test looks at the threshold, but for the number of scouts that a
        batch takes."""
        calls, batch, first = self.calls, self.options.batch, findings[0]
        learned = max(own.error for own in findings) < max(NEARLY_LEARNED, self.allowed_error)
        self._unlearned = 0 if learned else self._unlearned + 1
        self._scouting = self._scouting[:0]
        if self._sweep is not None and (learned or len(calls) > 2 * calls.density.inputs + 6):
            if len(points := self._sweep.points()):
                return points, 0
            self._sweep = None  # The model gave no value at some time.
        if len(tests := self.jumps.switch_points()):
            calls.aside |= {point.tobytes() for point in tests}
        elif (asked := self.fit.tests(self._unlearned < 3, self.rng)) is not None:
            tests = asked
        elif learned and len(self._far.due):
            tests, self._far.due = self._far.due, tests
            calls.aside |= {point.tobytes() for point in tests}
        elif learned:
            tests = self._spot_checks(findings)
        if self._may_jump and not len(tests) and self._goals[0] is self.goal:
            tests = self.jumps.points(first.surrogate, self.fit.rows, learned, settled, batch)
            calls.aside |= {point.tobytes() for point in tests}
        optional = len(tests)
        if self._goals[0] is not self.goal:
            return tests, optional
        # A search that has ended is taken up again if Pf falls, as a smaller mode then matters.
        due = not 0 < self._scouted <= 3 * first.bounds[1] + 1e-300
        room = -len(tests) % batch if len(tests) else batch
        if not settled:  # They ride in a batch once the failures are roughly known.
            room = (
                min(room, batch * (3 if learned else 2) // 4)
                if first.error < 3 * NEARLY_LEARNED
                else 0
            )
        if due and room:
            self._scouting = self.scouts.plan(first, room)
            if self.scouts.ended:
                self._scouted = first.bounds[1] + 1e-300
                if not len(self._scouting) + len(tests):
                    return self._tests(self._assess(), settled)
        if not len(self._scouting) + len(tests) and self.options.criterion != "mass":
            return self._as_published(first.surrogate), 0
        return np.vstack([calls.physical(self._scouting), tests]), optional + len(self._scouting)

    def _inwards(self, finding: Finding, calls: EventCalls) -> Array | None:
        if self._may_jump and self.jumps.ruled_out(finding.surrogate, self.fit.rows):
            return None
        moved = [row for row, point in enumerate(calls.x) if self._moves.get(point.tobytes())]
        rows = np.union1d(self.fit.surprises, moved).astype(int)
        points = inwards(rows, self.options.batch, finding, calls)
        if points is not None:
            safe = finding.surrogate.mean(points) > 0
            self._moves.update(zip(map(np.ndarray.tobytes, points), safe.tolist()))
        return points

    def _spot_checks(self, findings: Sequence[Finding]) -> Array:
        """The points of as many checks as one batch holds, and of at least one."""
        points = self.calls.x[:0]
        for check in [*self._checks, *self._once]:
            if len(points) < self.options.batch:
                found = [own for f in findings if (own := check(f, self.calls)) is not None]
                points = self.calls.distinct(np.vstack([points, *found]))
                if found and check in self._once:
                    self._once.remove(check)
        return points

    def _as_published(self, surrogate: Surrogate) -> Array:
        """U, EFF or η on the algorithm's own points, level by level."""
        options, stages = self.options, list[tuple[Array, float]]()
        job = replace(self._job, rng=np.random.default_rng(self.seed))
        job = replace(job, observer=lambda u, level: stages.append((u, level)))
        self._sampler(replace(job, limit=unlimited(surrogate.mean, _InnerControl())))
        for u, level in (stage for stage in stages if len(stage[0])):
            _, mean, sigma = surrogate.predict(x := job.density.physical(u))
            rule = PUBLISHED[options.criterion]
            urgency = rule(mean - level, sigma, options.threshold, options.tolerance)
            rows = np.argsort(-urgency)[: min((urgency > 0).sum(), 3000)]
            if len(rows := rows[self.calls.is_new(x[rows])][:300]):
                points = best_points(surrogate, x[rows], np.ones(len(rows)), options.batch, True)
                return self.calls.distinct(points)
        return self.calls.x[:0]

    def _call(self, points: Array, optional: int, picked: int, findings: Sequence[Finding]) -> None:
        calls, limit, scouts = self.calls, self.calls.limit, self._scouting[: len(points)]
        calls.aside |= {point.tobytes() for point in points[: len(scouts)]}
        policy = not np.isnan(limit.undefined)
        if picked == len(points) and limit.cost > 1 and not (policy or calls.lenient):
            # Of separate models, only the one that is uncertain there is called. But a policy needs
            # every call, and the notes of an external run do not say which model had a point.
            surrogate = findings[0].surrogate
            leaves = surrogate.conditions[surrogate.predict(points)[0]].tolist()
            models = [limit.model_of(leaf) for leaf in leaves]
            for model in dict.fromkeys(models):
                leaf = None if model is None else leaves[models.index(model)]
                calls.add(points[[own == model for own in models]], 0, limit.by_condition(leaf))
            return
        far_out = len(scouts) and (len(scouts) == len(points) or not policy)
        try:
            with self.control.scouting() if far_out else nullcontext():
                calls.add(points, optional)
        finally:
            if len(scouts) and not self.control.reason:
                self.scouts.returned(scouts)

    def search_cells(self, search: CellSearch, structure: Structure, reach: float) -> None:
        """From now on, points hold the scores of free boxes, as `structure`'s do. `reach` is the
        farthest margin from zero that a threshold may have."""
        density = Joint(structure)
        # Monotony is checked through the calls, and through some widely spread points.
        u = 1.7 * self.rng.standard_normal((64, density.dimension))
        self._cells = search, np.vstack([density.physical(u), search.scores(self.calls.x)]), reach

    def view(self, margin: float, tree: Tree | None, whole: Surrogate) -> Surrogate:
        seen = whole if self._cells is None else over_cells(whole.of(tree), *self._cells)
        return seen.of(tree).at(margin)

    def focus(
        self, densities: Sequence[Density], margin: float = 0.0, tree: Tree | None = None
    ) -> Sequence[Finding]:
        """Go on until it also holds under other laws, at another threshold, or for a part of the
        event. There is no finding if the run stopped before it had a surrogate."""
        whole = tree is None and not margin
        floor = (lambda: NEGLIGIBLE * self._greatest) if whole else (lambda: 0.0)
        view = partial(self.view, margin, tree)
        self._goals = [Goal(density, self.rng, view, floor) for density in densities]
        self._checks = []
        self._once = [spot_checks.in_failure] if whole else []
        if margin or len(densities) > 1:
            self._once.append(spot_checks.unvisited)
        findings = self.learn(0)
        if whole:
            self._greatest = max([self._greatest, *(own.bounds[1] for own in findings)])
        return findings

    def along_a_life(self, schedule: Schedule) -> Array:
        """Go on until it holds in each span of the life by itself, as the late ones dwarf the
        others. It returns the relative error that is left in each period."""
        time, times, errors = schedule.time, schedule.times, np.zeros(len(schedule.times))
        if time is None or len(times) == 1:
            return errors
        structure, parts = self.calls.density.structure, spans(len(times))
        laws = [Predictive(at_times(structure, time, times[s], True), self.rng) for s in parts]
        for span, finding in zip(parts, self.focus(laws)):
            errors[span] = finding.error if finding.stress.any() else finding.errors[1]
        return errors

    def finding(self, density: Density | None = None, tree: Tree | None = None) -> Finding:
        """Of the surrogate as it is: by the first goal, or under other laws."""
        view = partial(self.view, 0.0, tree)
        goal = self.goal if density is None else Goal(density, self.rng, view)
        return goal.assess(self.fit.refit(), self._leads(), self.fitted)

    def screened(self) -> Surrogate:
        """The surrogate as it is, less the conditions that decide the event nowhere in the box."""
        density, whole = self.calls.density, self.fit.refit()
        wide = density.physical(2 * self.rng.standard_normal((500, density.dimension)))
        last = [] if self.goal.last is None else [self.goal.last.sample.points[::2]]
        return screened(whole, density, np.vstack([wide, self.calls.x, *last]))
